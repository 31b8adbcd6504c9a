import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import LOGISTIC, MARGINS

RAKING = {"estimator": "raking", "auxiliary": MARGINS}
METHODS = ["poisson", "conditional_poisson", "stratified"]


def drawn_by(method, full):
    """A sample of the cohort in which some units have probability 1."""
    if method == "stratified":
        return jt.Sample(full.stratified | (full.stratum == 2), strata=full.stratum)
    return jt.draw(jt.inclusion_probabilities(0.2 + full.z**2, 400), seed=1, method=method)


def test_the_stratified_variance_is_unbiased_over_all_samples():
    data, strata = {"y": np.array([1.0, 4, 9, 2, 7, 20, 3, 5])}, [0, 0, 0, 0, 1, 1, 1, 2]
    choices = itertools.product(itertools.combinations(range(4), 2), [(4, 5), (4, 6), (5, 6)])
    samples = [jt.Sample(np.isin(range(8), [*a, *b, 7]), strata=strata) for a, b in choices]
    totals = [jt.total("y", data, sample) for sample in samples]
    estimates = [total.coef[0] for total in totals]
    assert np.mean(estimates) == pytest.approx(51)
    assert np.mean([total.se[0] ** 2 for total in totals]) == pytest.approx(np.var(estimates))


def test_a_fixed_size_removes_the_variance_of_what_is_proportional_to_pi(full):
    fixed = drawn_by("conditional_poisson", full)
    data, free = {"y": fixed.pi}, jt.Sample(fixed.selected, fixed.pi, method="poisson")
    assert jt.total("y", data, fixed).se[0] < 1e-10
    assert jt.total("y", data, free).se[0] ** 2 == pytest.approx(np.sum(1 - free.pi[free.index]))


def test_fixed_sizes_within_strata_are_recognized(full, sample):
    same = jt.Sample(sample.selected, sample.pi, sample.strata, "conditional_poisson")
    assert_allclose(jt.total("level", full, same).se, jt.total("level", full, sample).se)


@pytest.mark.parametrize("method", METHODS)
def test_replicates_of_a_total_reproduce_the_formula(method, full):
    sample = drawn_by(method, full)
    formula = jt.total("level", full, sample)
    jackknife = jt.total("level", full, sample, variance="jackknife")
    bootstrap = jt.total("level", full, sample, variance="bootstrap", replicates=2000)
    assert_allclose(jackknife.se, formula.se)
    assert_allclose(bootstrap.se, formula.se, rtol=0.06)
    assert bootstrap.replicates.weights.min() >= 0


@pytest.mark.parametrize("variance", ["sandwich", "jackknife", "bootstrap"])
@pytest.mark.parametrize("method", METHODS)
def test_certain_units_add_nothing_to_phase_2(method, variance, full):
    sample = drawn_by(method, full)
    data = {"y": np.where(sample.pi == 1, full.level, 0.0)}
    assert data["y"].any()
    assert jt.total("y", data, sample, variance=variance).se[0] < 1e-10


def test_the_full_data_jackknife_deletes_each_unit():
    y = np.random.default_rng(0).exponential(size=50)
    mean = jt.mean("y", {"y": y}, variance="jackknife")
    assert_allclose(mean.replicates.coef[:, 0], (y.sum() - y) / 49)
    assert not mean.phase2.any()


def test_exported_weights_are_calibrated_and_give_the_covariance(cohort, sample, margins):
    options = {"variance": "bootstrap", "replicates": 300, **RAKING}
    fit = jt.fit(LOGISTIC, cohort, sample, **options)
    replicates, sandwich = fit.replicates, jt.fit(LOGISTIC, cohort, sample, **RAKING)
    totals = replicates.weights[:, replicates.phase == 2].T @ margins[replicates.index]
    assert_allclose(totals, np.tile(margins.sum(axis=0), (300, 1)), rtol=1e-8)
    errors = replicates.coef - fit.coef
    assert_allclose((replicates.scales * errors.T) @ errors, fit.covariance)
    for phase in ("phase1", "phase2"):
        ratios = np.diag(getattr(fit, phase)) / np.diag(getattr(sandwich, phase))
        assert_allclose(np.sqrt(ratios), 1, atol=0.15)
    assert_allclose(jt.fit(LOGISTIC, cohort, sample, **options).se, fit.se, rtol=0)
    assert (jt.fit(LOGISTIC, cohort, sample, seed=1, **options).se != fit.se).all()


@pytest.mark.filterwarnings("ignore:.*of the variance of")
def test_replicates_that_fail_are_reported(cohort, sample):
    # Only one case in group c keeps its coefficient finite.
    cases = np.flatnonzero((cohort.group == "c") & (cohort.case == 1) & sample.selected)
    cohort.loc[cases[1:], "group"] = "a"
    with pytest.warns(jt.DesignWarning, match="2 of 1,000 replicates could not be fitted"):
        fit = jt.fit(LOGISTIC, cohort, sample, variance="jackknife", **RAKING)
    assert fit.replicates.scales.size == 998
    # Of eight units, two are alone in carrying an auxiliary variable.
    few, auxiliary = jt.Sample(np.arange(16) < 8, pi=0.5), np.tile(np.eye(8)[:, :2], (2, 1))
    options = {"estimator": "raking", "auxiliary": auxiliary, "variance": "jackknife"}
    with pytest.raises(jt.ConvergenceError, match="2 of 8 replicates could not be fitted"):
        jt.total("y", {"y": np.arange(16.0)}, few, **options)


def test_strata_with_too_few_units_are_named(full):
    strata, selected = np.full(1200, "many", dtype=object), np.arange(1200) % 3 == 0
    strata[:3] = "few"
    with pytest.raises(jt.InputError, match=r"Stratum 'few' has one .* Merge .* second unit"):
        jt.total("level", full, jt.Sample(selected, strata=strata))
    strata[0] = "alone"
    with pytest.raises(jt.InputError, match=r"Stratum 'few' .* none in the sample"):
        jt.total("level", full, jt.Sample(selected, strata=strata))
    strata[1:3] = "many"
    assert jt.total("level", full, jt.Sample(selected, strata=strata)).se[0] > 0


def test_no_more_units_than_parameters_warns(full):
    with pytest.warns(jt.DesignWarning, match="standard errors mean nothing"):
        jt.mean("level", full, jt.Sample(np.arange(1200) == 0, pi=1 / 1200))


def test_probabilities_that_do_not_fit_the_sample_warn(full):
    with pytest.warns(jt.DesignWarning, match="probably not this sample's"):
        fit = jt.fit(LOGISTIC, full, jt.Sample(full.poisson, full.pi / 3))
    assert "1,200 units" in fit.warnings[0]
    pi = full.pi.copy()
    pi[np.flatnonzero(full.poisson == 0)[:5]] = 0
    with pytest.warns(jt.DesignWarning, match="`pi` is 0 for 5 units"):
        jt.fit(LOGISTIC, full, jt.Sample(full.poisson, pi))
    assert not jt.fit(LOGISTIC, full, jt.Sample(full.poisson, full.pi * full.poisson)).warnings

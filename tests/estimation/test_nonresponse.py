import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import LOGISTIC


@pytest.fixture
def lost(cohort):
    """Specimens go missing, except in stratum 0."""
    gone = (np.random.default_rng(0).random(1200) < 0.3) & (cohort.stratum > 0)
    return cohort.assign(x=cohort.x.mask(gone))


def test_an_unmeasured_unit_is_an_error_that_offers_the_way_on(lost, sample):
    row = sample.index[lost.x[sample.index].isna()][0]
    with pytest.raises(jt.InputError, match=rf"Column 'x' .* row {row} .*`nonresponse=`"):
        jt.fit(LOGISTIC, lost, sample)
    with pytest.raises(jt.InputError, match="give their `sample`"):
        jt.fit(LOGISTIC, lost)


def test_within_strata_respondents_are_a_smaller_stratified_sample(lost, sample):
    fit = jt.fit(LOGISTIC, lost, sample, nonresponse=sample.strata)
    smaller = jt.fit(LOGISTIC, lost, jt.Sample(lost.x.notna(), strata=lost.stratum))
    assert_allclose(fit.weights, smaller.weights, rtol=1e-9)
    assert_allclose(fit.coef, smaller.coef, rtol=1e-8)
    assert_allclose(np.diag(fit.phase2), np.diag(smaller.phase2), rtol=0.01)
    assert_allclose(fit.design_weights, sample.selected / sample.pi)
    by_formula = jt.fit(LOGISTIC, lost, sample, nonresponse="C(stratum)")
    assert_allclose(by_formula.covariance, fit.covariance, rtol=1e-6)


def test_a_gap_in_any_variable_counts(lost, sample):
    row = np.flatnonzero(lost.x.notna())[3]
    lost.loc[row, "group"] = None
    labels = lost.stratum.where(sample.selected)
    weights = jt.fit(LOGISTIC, lost, sample, nonresponse=labels).weights
    assert np.array_equal(weights > 0, lost.x.notna() & lost.group.notna())


def test_every_kind_of_model_finds_its_own_gaps(lost, sample):
    lost["code"] = lost.case.mask(lost.index % 7 == 0)
    indexed = jt.Model(lambda theta, unit: -((unit["x"] - theta[unit["code"]]) ** 2), [0.0, 0.0])
    offset = jt.glm("level ~ I(x**2) + offset(code)")
    for model in (indexed, offset, jt.cox("x", "exposure", "code")):
        weights = jt.fit(model, lost, sample, nonresponse=sample.strata).weights
        assert np.array_equal(weights > 0, lost.x.notna() & lost.code.notna())


def test_without_gaps_nothing_changes(cohort, sample):
    fit = jt.fit(LOGISTIC, cohort, sample, nonresponse="z")
    assert_allclose(fit.covariance, jt.fit(LOGISTIC, cohort, sample).covariance, rtol=0)


def test_the_jackknife_redoes_the_adjustment(lost, sample):
    options = {"nonresponse": "z + case + event", "estimator": "raking", "auxiliary": "z"}
    sandwich = jt.total("x", lost, sample, **options)
    jackknife = jt.total("x", lost, sample, variance="jackknife", **options)
    assert_allclose(jackknife.se, sandwich.se, rtol=0.03)


def test_a_response_model_removes_the_bias_and_its_variance_is_right(full):
    random, truth = np.random.default_rng(1), full.level.sum()
    responds = 1 / (1 + np.exp(-(0.8 + 0.8 * full.z.to_numpy())))
    errors, variances = [], []
    for _ in range(300):
        sample = jt.Sample(random.random(1200) < full.pi, full.pi)
        data = {"z": full.z, "level": full.level.where(random.random(1200) < responds)}
        total = jt.total("level", data, sample, nonresponse="z")
        errors.append(total.coef[0] - truth)
        variances.append(total.se[0] ** 2)
    assert abs(np.mean(errors)) < 0.2 * np.std(errors)
    assert np.sqrt(np.mean(variances)) == pytest.approx(np.std(errors), rel=0.1)


@pytest.mark.parametrize("by_formula", [False, True])
def test_a_group_without_respondents_is_named(by_formula, lost, sample):
    lost.loc[lost.stratum == 2, "x"] = np.nan
    with pytest.raises(jt.InputError, match="Group 2 of"):
        jt.fit(LOGISTIC, lost, sample, nonresponse="C(stratum)" if by_formula else lost.stratum)


@pytest.mark.parametrize("subset", [None, "level > 0"])
def test_a_wave_without_any_result_is_named(cohort, sample, subset):
    wave = sample.selected * (1 + (np.arange(1200) % 3 == 0))
    waves = jt.Sample(sample.selected, sample.pi, wave=wave)
    forgotten = cohort.assign(x=cohort.x.mask(wave == 2))
    with pytest.warns(jt.DesignWarning, match=f"None of the {np.sum(wave == 2)} units of wave 2 "):
        jt.fit(LOGISTIC, forgotten, waves, nonresponse="1", subset=subset)

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jtwophase as jt

from .conftest import LOGISTIC

pytestmark = pytest.mark.filterwarnings("ignore:.*of the variance of")
LINEAR = jt.glm("y ~ x + z")


def corrected(*arguments, **options):
    return jt.fit(*arguments, variance="corrected", **options)


def small(seed, size=40):
    x, z, noise = np.random.default_rng(seed).normal(size=(3, size))
    return pd.DataFrame({"x": x, "z": z, "y": x + noise * np.exp(x / 2)})


@given(st.integers(0, 10**6))
def test_least_squares_on_everyone_is_hc3(seed):
    data = small(seed)
    fit, peer = corrected(LINEAR, data), smf.ols("y ~ x + z", data).fit()
    assert_allclose(fit.covariance, peer.cov_HC3, rtol=1e-7, atol=1e-12)
    deleted = peer.get_influence().dfbeta ** 2
    df = np.minimum(2 * deleted.sum(axis=0) ** 2 / (deleted**2).sum(axis=0), 39)
    assert_allclose(fit.df, df, rtol=1e-7)
    cubes, z = (peer.get_influence().dfbeta / fit.se) ** 3, stats.norm.ppf(0.95)
    for side, limit in zip((-1, 1), fit.confint(0.9).T, strict=True):
        skewness = side * cubes.sum(axis=0) + 1.5 * np.sqrt((cubes**2).sum(axis=0))
        reach = np.maximum(stats.t.ppf(0.95, df), z + skewness * z**2 / 2)
        assert_allclose(limit, fit.coef + side * reach * fit.se, rtol=1e-6)


@given(st.integers(0, 10**6), st.floats(0.05, 0.999))
def test_a_value_at_a_limit_has_the_p_value_of_that_level(seed, level):
    fit = corrected(LINEAR, small(seed))
    for limit in fit.confint(level)[1]:
        assert fit.wald("x", limit).p_value == pytest.approx(1 - level, rel=1e-6)
    assert fit.summary().p_value["x"] == pytest.approx(fit.wald("x").p_value)
    assert_allclose(fit.transform([0, -2, 0]).confint(level)[0], -2 * fit.confint(level)[1, ::-1])


@pytest.mark.parametrize("target", ["population", "cohort"])
def test_the_mean_of_a_long_tail_is_covered_where_students_interval_fails(target):
    def population(seed):
        return {"y": np.random.default_rng(seed).lognormal(0, 1.3, 600)}

    given, truth = (population, [np.exp(1.3**2 / 2)]) if target == "population" else (None, None)
    options = {"estimators": {"own": {"variance": "corrected"}}, "truth": truth, "summarize": False}
    design = np.full(600, 0.1)
    rows = jt.simulate("y", given or population(0), design, reps=600, seed=0, **options)
    students = abs(rows.estimate - rows.truth) < stats.t.ppf(0.975, rows.df) * rows.se
    ours = rows.truth.between(rows.lower, rows.upper)
    assert students.mean() < 0.92 and 0.93 < ours.mean() < 0.98


def test_binary_outcomes_keep_students_interval(full):
    sample = jt.Sample(full.poisson, full.pi)
    full["long"] = np.exp(full.x)
    means = jt.mean(["case", "event", "long"], full, sample, variance="corrected")
    logistic = corrected(jt.glm("case ~ x", "binomial"), full, sample)
    for fit in (logistic, logistic.transform([1, 2]), means.transform([1, -1, 0])):
        assert_allclose(fit.confint().T, stats.t.interval(0.95, fit.df, fit.coef, fit.se))
    for fit in (means, means.transform([1, 0, 1])):
        assert fit.confint()[-1].mean() > fit.coef[-1] + 0.01 * fit.se[-1]


def test_a_prediction_leans_the_same_way_as_its_linear_predictor(full):
    sample = jt.Sample(full.poisson, full.pi)
    for link, mean in {"log": np.exp, "inverse": np.reciprocal}.items():
        fit = corrected(jt.glm("exposure ~ x", "gamma", link=link), full, sample)
        expected = np.sort(mean(fit.transform([1, 0.5]).confint()))
        assert_allclose(fit.predict({"x": [0.5]}).confint(), expected)


def test_a_weighted_glm_uses_its_hat_matrix(full):
    sample = jt.Sample(full.poisson, full.pi)
    fit, drawn = corrected(jt.glm("case ~ x", "binomial"), full, sample), full[sample.selected]
    matrix, pi = np.column_stack([np.ones(sample.n), drawn.x]), drawn.pi.to_numpy()
    risk = 1 / (1 + np.exp(-matrix @ fit.coef))
    curvature = risk * (1 - risk) / pi
    solved = matrix @ np.linalg.inv(matrix.T * curvature @ matrix)
    hat = curvature * np.sum(solved * matrix, axis=1)
    e = solved.T * (drawn.case.to_numpy() - risk) / pi
    assert_allclose(fit.phase1, e * pi / (1 - hat) ** 2 @ e.T, rtol=1e-7)
    assert_allclose(fit.phase2, e * (1 - pi) / (1 - hat * (1 - pi)) ** 2 @ e.T, rtol=1e-7)


def test_two_groups_have_two_thirds_of_bell_and_mccaffreys_degrees_of_freedom():
    # Theirs assume normal errors, whose squares have variance 2σ⁴. Ours take Σe⁴, which is 3σ⁴.
    few, many, model = 60, 540, jt.glm("y ~ x")
    theirs = (1 / few + 1 / many) ** 2 / (1 / few**2 / (few - 1) + 1 / many**2 / (many - 1))
    draws = np.random.default_rng(0).normal(size=(100, few + many))
    ours = [corrected(model, {"x": 1.0 * (np.arange(600) < few), "y": y}).df[1] for y in draws]
    assert stats.hmean(ours) == pytest.approx(2 / 3 * theirs, rel=0.07)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jt.cox("x + z", "exposure", "event"), {}),
        (jt.glm("exposure ~ x + z", "gamma", link="log"), {}),
        (jt.glm("level ~ x"), {"estimator": "raking", "auxiliary": "z * exposure + group"}),
        (jt.glm("level ~ x"), {"nonresponse": "z + group"}),
    ],
)
def test_it_is_nearer_to_the_jackknife_than_the_sandwich_is(model, options, full):
    sample = jt.draw(full.pi / full.pi.sum() * 60, 1, "poisson")
    if "nonresponse" in options:
        full["x"] = full.x.mask(full.index % 3 == 0)
    sandwich, ours, jackknife = (
        jt.fit(model, full, sample, variance=variance, **options).se
        for variance in ("sandwich", "corrected", "jackknife")
    )
    assert (ours > sandwich).all()
    assert (
        np.linalg.norm(np.log(ours / jackknife)) < np.linalg.norm(np.log(sandwich / jackknife)) / 2
    )


def test_means_are_corrected_one_by_one_and_plain_totals_not_at_all(cohort, sample):
    data = small(0)
    means = jt.mean(["x", "y", "z"], data, variance="corrected")
    assert_allclose(means.se, data[["x", "y", "z"]].sem() * np.sqrt(40 / 39))
    plain, total = (jt.total("x", cohort, sample, variance=v) for v in ("sandwich", "corrected"))
    assert_allclose(total.se, plain.se)
    assert total.df < 500 and plain.df == np.inf and "df" not in plain.summary()
    assert jt.total("x", data, variance="corrected").confint()[0] == pytest.approx(data.x.sum())


def test_derived_quantities_have_their_own_degrees_of_freedom():
    data = small(1)
    fit = pickle.loads(pickle.dumps(corrected(LINEAR, data)))
    directly = corrected(jt.glm("y ~ I(x - 2) + z"), data).summary().iloc[0]
    assert_allclose(fit.transform([1, 2, 0]).summary().iloc[0], directly)
    assert fit.transform(lambda b: jnp.exp(b[0] + 2 * b[1])).df == pytest.approx(directly.df)
    assert fit.wald([1, 2, 0]).p_value == pytest.approx(directly.p_value)


def test_joint_tests_and_ellipses_agree_whatever_the_parameters():
    fit = corrected(LINEAR, small(2))
    joint = fit.wald(["x", "z"])
    assert joint.p_value > stats.chi2.sf(joint.statistic, 2)
    assert_allclose(fit.wald([[0, 1, 1], [0, 1, -3], [0, 2, -2]]), joint)
    for point in fit.ellipse(["x", "z"], 0.9)[::37]:
        assert fit.wald(["x", "z"], point).p_value == pytest.approx(0.1)


def test_simulated_intervals_cover_in_a_small_uneven_sample():
    cohort = small(0, 600).assign(x=lambda data: np.exp(data.x / 2))
    uneven = jt.inclusion_probabilities(np.exp(np.linspace(0, 3, 600)), 30)
    model, estimators = jt.glm("z ~ x"), {v: {"variance": v} for v in ("sandwich", "corrected")}
    options = {"reps": 600, "seed": 0, "estimators": estimators, "of": "x"}
    sandwich, ours = jt.simulate(model, cohort, uneven, **options).coverage
    assert sandwich < 0.89 and 0.93 < ours < 0.985


@pytest.mark.parametrize("variance", ["sandwich", "corrected", "bootstrap"])
def test_the_units_that_carry_the_variance_are_named(variance, cohort, sample):
    first, second = sample.index[[7, 300]]
    cohort.loc[[first, second], "x"] = 120 * sample.pi[[first, second]]
    with pytest.warns(
        jt.DesignWarning, match=rf"variance of 'x' comes from rows? ({first}|{second})"
    ):
        found = jt.mean(["z", "x"], cohort, sample, variance=variance)
    assert ('variance="corrected"' in found.warnings[0]) == (variance != "corrected")


def test_ordinary_fits_are_quiet(full):
    samples = [jt.draw(full.pi / full.pi.sum() * 300, seed) for seed in range(100)]
    assert sum(bool(jt.fit(LOGISTIC, full, sample).warnings) for sample in samples) <= 2

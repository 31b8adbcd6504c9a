"""Quantiles and quantile regression, against R's survey, statsmodels, HiGHS and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.stats import norm

import jtwophase as jt

from ..estimation.conftest import MARGINS, SURVEY
from .conftest import clustered

FULL = pd.read_csv(SURVEY / "cohort.csv")
REFERENCE = pd.read_csv(SURVEY / "quantiles.csv", index_col="name")
SAMPLE = jt.Sample(FULL.stratified, strata=FULL.stratum)
COHORT = FULL.assign(x=FULL.x.where(SAMPLE.selected))
MODEL = jt.quantreg("level ~ x + z", 0.75)
LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]
# level = 1 + x + z / 2 + a standard normal, and x = 0.8 z + 0.6 times another.
TRUTH = [1 + norm.ppf(0.75), 1, 0.5]


def normal_se(matrix, q):
    variances = np.diag(np.linalg.inv(matrix.T @ matrix))
    return np.sqrt(q * (1 - q) * variances) / norm.pdf(norm.ppf(q))


TRUE_SE = normal_se(np.column_stack([np.ones(len(FULL)), FULL.x, FULL.z]), 0.75)


@pytest.mark.parametrize("name", ["ipw", "raking"])
def test_quantiles_agree_with_survey(name):
    options = {"estimator": name, "auxiliary": MARGINS} if name == "raking" else {}
    found = jt.quantile(["x", "level"], COHORT, SAMPLE, q=LEVELS, **options)
    expected = REFERENCE.loc[name]
    assert found.names[4:6] == ("x[0.9]", "level[0.1]")
    assert_allclose(found.coef, expected.coef, rtol=0, atol=1e-12)
    # survey's errors rest on a narrower window, and so scatter about these.
    ratios = found.for_cohort().se / expected.se
    assert np.exp(np.log(ratios).mean()) == pytest.approx(1, abs=0.1)


def test_errors_are_those_of_a_proportion_over_the_true_density():
    found = jt.quantile(["x", "level"], COHORT, SAMPLE, q=LEVELS)
    values = FULL[["x", "level"]].to_numpy().repeat(len(LEVELS), axis=1)
    below = jt.mean("below", {"below": 1.0 * (values <= found.coef)}, SAMPLE)
    density = norm.pdf(norm.ppf(LEVELS)) / np.sqrt([[1], [1.3**2 + 0.6**2 + 1]])
    assert_allclose(found.se, below.se / density.ravel(), rtol=0.3)


def test_a_plain_quantile_is_the_regression_on_a_constant():
    plain = jt.quantile("x", COHORT, SAMPLE, q=0.3)
    constant = jt.fit(jt.quantreg("x ~ 1", 0.3), COHORT, SAMPLE)
    expected = np.quantile(FULL.x, 0.3, weights=SAMPLE.selected / SAMPLE.pi, method="inverted_cdf")
    assert (plain.names, plain.coef[0], constant.coef[0]) == (("x",), expected, expected)
    assert_allclose(plain.se, constant.se)


def test_a_quantile_follows_a_transformation():
    found = jt.quantile(["x", "exp(x)"], COHORT, SAMPLE, q=LEVELS)
    assert_allclose(found.coef[5:], np.exp(found.coef[:5]))
    assert_allclose(found.se[5:], found.se[:5] * found.coef[5:], rtol=0.15)
    assert found.warnings == ()


def test_groups_within_a_subset_of_a_survey_agree_with_svyby():
    found = jt.quantile("x", clustered(FULL), q=0.3, by="group", subset="z > -1")
    expected = REFERENCE.loc["groups"]
    assert_allclose(found.coef, expected.coef, rtol=0, atol=1e-12)
    assert np.exp(np.log(found.se / expected.se).mean()) == pytest.approx(1, abs=0.1)
    alone = jt.quantile("x", clustered(FULL), q=0.3, subset="(z > -1) & (group == 'a')")
    assert_allclose(found.se[0], alone.se)


def test_a_unit_of_two_equal_rows_counts_once():
    twice = jt.Cohort(pd.concat([FULL[:300]] * 2).rename_axis("id").reset_index(), unit="id")
    found, expected = jt.fit(MODEL, twice), jt.fit(MODEL, FULL[:300])
    assert_allclose(found.coef, expected.coef, atol=1e-8)
    assert_allclose(found.se, expected.se, rtol=0.15)


def test_regression_agrees_with_statsmodels():
    found = jt.fit(MODEL, FULL[:600])
    expected = smf.quantreg(MODEL.formula, FULL[:600]).fit(q=0.75, p_tol=1e-9, max_iter=5000)
    assert_allclose(found.coef, expected.params, atol=1e-5)
    assert_allclose(found.se, expected.bse, rtol=0.2)
    assert_allclose(found.se, TRUE_SE * np.sqrt(2), rtol=0.2)
    assert_allclose(found.predict(FULL[:3]).coef, expected.predict(FULL[:3]), atol=1e-4)


@pytest.mark.filterwarnings("ignore::jtwophase.errors.DesignWarning")
@given(st.integers(0, 2**31), st.floats(0.02, 0.98), st.booleans(), st.sampled_from([1e-6, 1, 1e8]))
def test_no_coefficients_have_less_loss(seed, q, tied, scale):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=60), rng.integers(2, size=60), rng.standard_cauchy(60)
    x, y = (x.round(), (x + noise).round()) if tied else (x, x + noise)
    weights = np.ones(60) if tied else rng.uniform(1, 3000, 60)
    data = {"level": y * scale, "x": x + 2000, "z": z / scale}
    found = jt.fit(jt.quantreg(MODEL.formula, q), data, jt.Sample(weights > 0, 1 / weights))
    residuals = y - np.column_stack([np.ones(60), data["x"], data["z"]]) @ found.coef / scale
    matrix, costs = np.column_stack([np.ones(60), x, z]), np.outer([q, 1 - q], weights).ravel()
    best = linprog(
        np.r_[np.zeros(6), costs],
        A_eq=np.hstack([matrix, -matrix, np.eye(60), -np.eye(60)]),
        b_eq=y,
    )
    assert weights @ (residuals * (q - (residuals < 0))) == pytest.approx(best.fun, rel=1e-7)
    assert np.isfinite(found.se).all()


def test_the_scale_of_the_weights_does_not_matter():
    data = FULL[:400]
    with pytest.warns(jt.DesignWarning, match="weights 1/pi sum"):
        heavy = jt.fit(
            MODEL, data, jt.Sample(np.ones(400, bool), np.full(400, 1e-4), method="poisson")
        )
    assert_allclose(heavy.se, jt.fit(MODEL, data).se, rtol=1e-6)


def test_errors_follow_a_spread_that_differs_by_group():
    group = np.arange(639) % 3
    level = np.array([1, 4, 1])[group] * np.random.default_rng(0).normal(size=639)
    data = {"level": level, "x": 1.0 * (group == 1), "z": 1.0 * (group == 2)}
    found = jt.fit(jt.quantreg(MODEL.formula), data)
    assert_allclose(found.se, np.sqrt(np.pi / 2 / 213 * np.array([1, 17, 2])), rtol=0.25)


def test_raking_and_the_other_variances():
    plain = jt.fit(MODEL, COHORT, SAMPLE)
    raked = jt.fit(MODEL, COHORT, SAMPLE, estimator="raking", impute="x ~ z + level")
    assert (np.diag(raked.phase2) < 0.9 * np.diag(plain.phase2)).all()
    assert (abs(raked.coef - TRUTH) < 3 * raked.se).all()
    corrected = jt.fit(MODEL, COHORT, SAMPLE, variance="corrected")
    assert (plain.se < corrected.se).all() and (corrected.se < 1.05 * plain.se).all()
    boot = jt.fit(MODEL, COHORT, SAMPLE, variance="bootstrap", replicates=50)
    assert np.mean(boot.se / plain.se) == pytest.approx(1, abs=0.25)
    with pytest.raises(jt.InputError, match="jackknife gives no valid variance"):
        jt.fit(MODEL, COHORT, SAMPLE, variance="jackknife")


def test_anticipation_of_a_plain_quantile_has_its_closed_form():
    guess = jt.conditional("x ~ z", coef=[0, 0.8], sd=0.6)
    z = norm.ppf((np.arange(1000) + 0.5) / 1000)
    found = jt.anticipate(jt.quantreg("x ~ 1", 0.9), {"z": z}, guess)
    above = norm.sf((norm.ppf(0.9) - 0.8 * z) / 0.6)
    assert found.theta == pytest.approx(norm.ppf(0.9), abs=0.02)
    spread = np.sqrt(above * (1 - above))
    # Sampling a half adds each unit's conditional variance once more.
    expected = (0.09 * 1000 + spread @ spread) / (1000 * norm.pdf(norm.ppf(0.9))) ** 2
    assert found.covariance(0.5, "raking") == pytest.approx(expected, rel=0.06)
    pi = jt.optimize(found, 200, estimator="raking").pi
    assert np.corrcoef(pi, spread)[0, 1] > 0.99


@pytest.mark.parametrize("theta", [None, TRUTH])
def test_an_outcome_that_the_design_model_ignores_weights_its_points(theta):
    model, guess = jt.quantreg("level ~ x", 0.75, theta and theta[:2]), FULL.assign(w=FULL.z)
    guess["level"] -= guess.z / 2
    found = jt.anticipate(model, guess, jt.conditional("x ~ w", coef=[0, 0.8], sd=0.6), draws=64)
    expected = normal_se(np.column_stack([np.ones(len(FULL)), FULL.x]), 0.75)
    assert_allclose(found.theta, TRUTH[:2], atol=0.1)
    assert_allclose(np.sqrt(np.diag(found.covariance(1.0))), expected, rtol=0.1)


def test_a_function_as_design_model_and_a_guess_that_is_far_off():
    def draw(key, unit):
        return {"level": 1 + unit["x"] + unit["z"] / 2 + jax.random.normal(key)}

    found = jt.anticipate(MODEL, FULL, draw, theta=TRUTH)
    assert_allclose(np.sqrt(np.diag(found.covariance(1.0))), TRUE_SE, rtol=0.03)
    with pytest.warns(jt.DesignWarning, match="root far from `theta` in 'Intercept'"):
        jt.anticipate(MODEL, FULL, draw, theta=[0.5, 1, 0.5])


@pytest.mark.parametrize(
    ("values", "q", "words"),
    [
        (np.arange(300) % 4, 0.5, "tied at the quantile"),
        (np.arange(300), 0.995, "Only 1 measured units lie beyond"),
        (np.ones(300), 0.5, "degenerate"),
    ],
)
def test_doubts(values, q, words):
    with pytest.warns(jt.DesignWarning) as caught:
        found = jt.quantile("x", {"x": values}, q=q)
    assert any(words in str(each.message) for each in caught)
    assert found.coef == np.quantile(values, q, method="inverted_cdf")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jt.quantreg("y ~ x", 90), "between 0 and 1"),
        (lambda: jt.quantreg("y ~ x", [0.1, 0.9]), "one number"),
        (lambda: jt.quantile("x", FULL, q=[0.5, np.nan]), "between 0 and 1"),
        (lambda: jt.quantile("x", FULL, q=[0.5, 0.5]), "twice"),
        (lambda: jt.quantile("group", FULL), "'group' holds categories"),
        (lambda: jt.quantile("x", COHORT), "give their `sample`"),
        (lambda: jt.fit(MODEL, FULL.assign(z=2 * FULL.x)), "cannot identify 'x'(,| and) 'z'"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(jt.InputError, match=words):
        call()


def test_negative_weights_are_refused():
    outside = FULL.assign(far=np.where(SAMPLE.selected, FULL.z, FULL.z + 2))
    options = {"estimator": "raking", "auxiliary": "far", "calibration": "linear"}
    with pytest.raises(jt.ConvergenceError, match="negative weights"):
        jt.fit(MODEL, outside, SAMPLE, **options)

"""Estimating equations, against the algebra of instrumental variables and against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

import jtwophase as jt

N = 600
RANDOM = np.random.default_rng(0)
Z, HIDDEN, NOISE = RANDOM.normal(size=(3, N))
DATA = pd.DataFrame({"z": Z + 1, "x": 3 - Z + HIDDEN, "y": 4 - Z + 2 * HIDDEN + NOISE})
SAMPLE = jt.draw(np.where(DATA.y > 4, 0.2, 0.5), 1, "poisson")
COHORT = DATA.assign(x=DATA.x.where(SAMPLE.selected))


def instrumental(theta, unit):
    """In no telling order, with a parameter that is only defined by the others."""
    error = unit["y"] - theta["a"] - theta["b"] * unit["x"]
    return theta["a"] * theta["b"] - theta["product"], -error * unit["z"], error


MODEL = jt.Equations(instrumental, {"a": 0.0, "b": 0.0, "product": 0.0})


def by_hand(data, weights):
    """The estimates, each unit's influence on them, and its leverage."""
    rows, instruments = (np.column_stack([np.ones(N), data[name]]) for name in "xz")
    inverse = np.linalg.inv(instruments.T * weights @ rows)
    a, b = coef = inverse @ (instruments.T @ (weights * data.y.to_numpy()))
    influence = (data.y.to_numpy() - rows @ coef)[:, None] * instruments @ inverse.T
    leverage = weights * np.einsum("ki,ij,kj->k", rows, inverse, instruments)
    return [a, b, a * b], np.column_stack([influence, influence @ [b, a]]), leverage


COEF, INFLUENCE, LEVERAGE = by_hand(DATA, np.ones(N))


def test_instrumental_variables():
    found = jt.fit(MODEL, DATA)
    expected = IV2SLS(DATA.y, DATA.assign(c=1)[["c", "x"]], DATA.assign(c=1)[["c", "z"]]).fit()
    assert_allclose(found.coef[:2], expected.params, rtol=1e-10)
    assert_allclose(found.covariance, INFLUENCE.T @ INFLUENCE, rtol=1e-8)
    assert found.warnings == ()
    restored = INFLUENCE / (1 - LEVERAGE.clip(0))[:, None]
    corrected = jt.fit(MODEL, DATA, variance="corrected")
    assert_allclose(corrected.covariance, restored.T @ restored, rtol=1e-6)
    assert repr(MODEL).startswith("Equations(instrumental, parameters 'a'")


def test_weights_replicates_and_raking():
    weights = SAMPLE.selected / SAMPLE.pi
    coef, influence, _ = by_hand(DATA, weights)
    found = jt.fit(MODEL, COHORT, SAMPLE)
    assert_allclose(found.coef, coef, rtol=1e-10)
    assert_allclose(found.se, np.linalg.norm(weights[:, None] * influence, axis=0), rtol=1e-8)
    assert_allclose(jt.fit(MODEL, COHORT, SAMPLE, variance="jackknife").se, found.se, rtol=0.1)
    # Imputed exactly, the influence functions are known, and leave phase 2 nothing to add.
    exact = COHORT.assign(copy=DATA.x)
    raked = jt.fit(MODEL, exact, SAMPLE, estimator="raking", impute="x ~ copy")
    assert_allclose(raked.coef, COEF, rtol=1e-6)


def test_rows_of_a_unit_in_a_weighted_survey():
    unit = np.arange(N) // 3
    weights = 1.0 + unit % 4
    coef, influence, _ = by_hand(DATA, weights)
    found = jt.fit(MODEL, jt.Cohort(DATA.assign(id=unit, w=weights), unit="id", weights="w"))
    sums = (weights[:, None] * influence).reshape(-1, 3, 3).sum(axis=1)
    assert_allclose(found.coef, coef, rtol=1e-10)
    assert_allclose(found.covariance, len(sums) * np.cov(sums.T), rtol=1e-8)


def test_anticipation_is_the_expected_influence():
    guess = jt.conditional("x ~ z + y", DATA)
    found = jt.anticipate(MODEL, DATA.drop(columns="x"), guess, theta=COEF)
    fitted = smf.ols("x ~ z + y", DATA).fit()
    assert_allclose(found.mean, by_hand(DATA.assign(x=fitted.predict()), np.ones(N))[1], atol=1e-9)
    assert_allclose(np.diag(found.covariance(1.0)), (INFLUENCE**2).sum(axis=0), rtol=0.15)
    with jax.enable_x64(True):
        assert_allclose(jt.influence(MODEL, DATA, theta=COEF), INFLUENCE, atol=1e-9)
    with pytest.warns(jt.DesignWarning, match="root far from `theta`"):
        jt.anticipate(MODEL, DATA.drop(columns="x"), guess, theta=[5, 1, 5])
    with pytest.raises(jt.InputError, match="needs a density"):
        jt.anticipate(MODEL, DATA, guess, condition_on_outcome=True)


def test_learn_finds_theta_from_a_start_of_zeros():
    found = jt.anticipate(MODEL, DATA.drop(columns="x"), jt.learn("x ~ z", DATA))
    assert (abs(found.theta - COEF) < np.linalg.norm(INFLUENCE, axis=0)).all()
    assert found.theta[2] == pytest.approx(found.theta[0] * found.theta[1], abs=1e-3)


def mixed_logistic(theta, unit):
    row = jnp.array([1.0, unit["x"]])
    return unit["mix"] @ row * (unit["y"] - jax.nn.sigmoid(row @ theta))


@given(st.integers(0, 2**31), st.sampled_from([1e-8, 1, 1e8]), st.floats(-6, 6))
def test_recombining_the_equations_changes_nothing(seed, scale, start):
    mix = np.random.default_rng(seed).normal(size=(2, 2)) * [[1], [scale]]
    data = {"x": Z * scale, "y": 1.0 * (Z + NOISE > 1), "mix": np.tile(mix / [1, scale], (N, 1, 1))}
    expected = smf.logit("y ~ z", DATA.assign(z=Z, y=data["y"])).fit(disp=0, cov_type="HC0")
    found = jt.fit(jt.Equations(mixed_logistic, [start, 0.0]), data)
    assert_allclose(found.coef * [1, scale], expected.params, rtol=1e-7)
    assert_allclose(found.se * [1, scale], expected.bse, rtol=1e-6)


def test_failures_name_their_cause():
    model, mix = jt.Equations(mixed_logistic, [0.0, 0.0]), np.tile(np.eye(2), (N, 1, 1))
    with pytest.raises((jt.InputError, jt.ConvergenceError), match="perfectly"):
        jt.fit(model, {"x": Z, "y": 1.0 * (Z > 0), "mix": mix})
    with pytest.raises(jt.InputError, match="equations cannot identify 'a'"):
        jt.fit(MODEL, DATA.assign(z=2.0))
    with pytest.raises(jt.InputError, match="each of the 1 parameters, but returns 2"):
        jt.fit(jt.Equations(lambda t, u: [u["x"] - t, u["y"] - t], 0.0), DATA)
    with pytest.raises(jt.InputError, match=r"estimating function is NaN in row \d+ \(z = -"):
        jt.fit(jt.Equations(lambda t, u: jnp.log(u["z"]) - t, 0.0), DATA)
    with pytest.raises(jt.InputError, match="`function` must be a function"):
        jt.Equations("y ~ x", [0.0])

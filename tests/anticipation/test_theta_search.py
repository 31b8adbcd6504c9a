"""Formula models: `theta` estimated from the cohort, and when the outcome is conditioned on."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import jtwophase as jt

from .cases import BINARY, assert_close, assert_moments, binary_grid, by_hand, cohort

FULL = cohort(2000, binary=True)
DATA = FULL.drop(columns="x")
LOGISTIC = jt.glm("y ~ x + a + b", family="binomial")
LINEAR = jt.glm("y ~ x + a")
NORMAL = jt.conditional("x ~ z", coef=[0.0, 0.8], sd=0.6)


def likelihoods(theta):
    eta = theta[0] + theta[1] * np.arange(2) + (DATA[["a", "b"]].to_numpy() @ theta[2:])[:, None]
    return expit((2 * DATA[["y"]].to_numpy() - 1) * eta)


def maximizer(objective):
    return minimize(lambda theta: -objective(theta) / len(DATA), np.zeros(4), tol=1e-9).x


def test_observed_data_give_the_maximum_likelihood_estimate():
    fitted = sm.Logit(FULL.y, sm.add_constant(FULL[["x", "a", "b"]])).fit(disp=0)
    np.testing.assert_allclose(jt.anticipate(LOGISTIC, FULL).theta, fitted.params, rtol=1e-7)


def test_a_design_model_that_ignores_the_outcome_is_integrated_out_and_conditioned():
    x, prior = binary_grid(DATA)
    anticipated = jt.anticipate(LOGISTIC, DATA, BINARY)
    expected = maximizer(lambda theta: np.log((prior * likelihoods(theta)).sum(axis=1)).sum())
    assert_close(anticipated.theta, expected, 1e-5)
    assert_moments(anticipated, by_hand(DATA, x, prior, True, anticipated.theta), 1e-10)
    plain = jt.anticipate(LOGISTIC, DATA, BINARY, condition_on_outcome=False)
    assert_moments(plain, by_hand(DATA, x, prior, False, anticipated.theta), 1e-10)


def test_a_design_model_that_reads_the_outcome_is_taken_as_it_is():
    guess = jt.conditional("x ~ z + y", coef=[-1.4, 2.0, 1.0], family="binomial")
    share = expit(-1.4 + 2 * DATA.z + DATA.y)
    prior = np.column_stack([1 - share, share])
    anticipated = jt.anticipate(LOGISTIC, DATA, guess)
    expected = maximizer(lambda theta: (prior * np.log(likelihoods(theta))).sum())
    assert_close(anticipated.theta, expected, 1e-5)
    assert not anticipated._settings["condition_on_outcome"]
    with pytest.warns(jt.DesignWarning, match="counts it twice"):
        jt.anticipate(LOGISTIC, DATA, guess, condition_on_outcome=True)


def test_a_drawn_outcome_gives_back_its_own_regression():
    guess = jt.conditional("y ~ x + a", coef=[1.0, 2.0, -3.0], sd=0.5)
    anticipated = jt.anticipate(LINEAR, FULL, guess)
    rows = sm.add_constant(FULL[["x", "a"]]).to_numpy()
    assert_close(anticipated.theta, [1.0, 2.0, -3.0], 1e-9)
    assert_close(anticipated.information, rows.T @ rows / 0.25, 1e-6)
    assert_close(anticipated.covariance(1.0), 0.25 * np.linalg.inv(rows.T @ rows), 1e-9)
    with pytest.raises(jt.InputError, match="draws 'y'"):
        jt.anticipate(LINEAR, FULL, guess, condition_on_outcome=True)


def linear_cohort(unit=1.0):
    data, noise = cohort(1000), np.random.default_rng(5).normal(size=1000)
    return data.assign(y=unit * (5 + data.x - data.a + 0.5 * noise)).drop(columns="x")


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_gaussian_model_matches_its_closed_form(unit):
    data = linear_cohort(unit)
    fitted = sm.OLS(data.y, np.column_stack([np.ones(1000), 0.8 * data.z, data.a])).fit()
    anticipated = jt.anticipate(LINEAR, data, NORMAL)
    np.testing.assert_allclose(anticipated.theta, fitted.params, rtol=1e-3)
    dispersion = fitted.ssr / 1000 - 0.36 * fitted.params.iloc[1] ** 2
    assert anticipated._settings["dispersion"] == pytest.approx(dispersion, rel=3e-3)


def test_the_dispersion_is_estimated_beside_given_coefficients():
    data = linear_cohort()
    anticipated = jt.anticipate(LINEAR, data, NORMAL, theta=[5.0, 1.0, -1.0])
    dispersion = np.mean((data.y - 5 - 0.8 * data.z + data.a) ** 2) - 0.36
    assert anticipated._settings["dispersion"] == pytest.approx(dispersion, rel=3e-3)
    assert anticipated.theta.tolist() == [5.0, 1.0, -1.0]


def test_a_gamma_model_recovers_its_coefficients_and_dispersion():
    shape = np.random.default_rng(2).gamma(8.0, 1 / 8, len(FULL))
    data = DATA.assign(y=shape * np.exp(6 + FULL.x + 0.3 * FULL.a))
    anticipated = jt.anticipate(jt.glm("y ~ x + a", family="gamma"), data, BINARY)
    np.testing.assert_allclose(anticipated.theta, [6.0, 1.0, 0.3], atol=0.05)
    assert anticipated._settings["dispersion"] == pytest.approx(1 / 8, rel=0.1)


def test_what_phase_1_cannot_identify_is_named():
    data = linear_cohort()
    with pytest.raises(jt.InputError, match=r"Phase 1 alone cannot identify.*'x'.*`theta`"):
        jt.anticipate(LINEAR, data.assign(z=data.a), NORMAL)


def test_separation_is_named():
    data = FULL.assign(b=1.0 * (FULL.y * FULL.z > 1.5))
    with pytest.raises(jt.ConvergenceError, match="no finite estimate of 'b'"):
        jt.anticipate(LOGISTIC, data)


def test_a_long_step_does_not_strand_the_search_on_a_plateau():
    def density(theta, unit):
        df, scale = jnp.exp(theta[2]), jnp.exp(theta[1])
        return jax.scipy.stats.t.logpdf(unit["y"], df, theta[0], scale)

    for seed in range(30):
        y = 1 + np.random.default_rng(seed).standard_t(4, 600)
        cohort = pd.DataFrame({"y": y, "proxy": y})
        guess = jt.learn("y ~ proxy", cohort)
        found = jt.anticipate(jt.Model(density, [0.0, 0.0, 1.0]), cohort[["proxy"]], guess).theta
        assert found[0] == pytest.approx(stats.t.fit(y)[1], abs=0.05) and found[2] < 3

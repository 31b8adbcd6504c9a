"""Design for a Cox model."""

import jax
import numpy as np
import pytest
from scipy.special import expit, softmax
from statsmodels.duration.hazard_regression import PHReg

import jtwophase as jt

from .cases import BINARY, assert_close, assert_moments, binary_grid, cohort, spread_of

MODEL = jt.cox("x + a + b", "time", "event")
THETA = np.array([1.0, 0.5, -0.3])


def survival(size, ties=False):
    data, rng = cohort(size, binary=True), np.random.default_rng(3)
    time = rng.exponential(np.exp(-data[["x", "a", "b"]].to_numpy() @ THETA))
    censoring = rng.exponential(size=size)
    seen = np.minimum(time, censoring)
    return data.assign(time=seen.round(1) if ties else seen, event=1 * (time < censoring))


def test_observed_data_give_the_derivative_of_the_estimate_in_each_weight():
    data = survival(60, ties=True)
    rows, time, event = data[["x", "a", "b"]].to_numpy(), data.time, data.event == 1
    anticipated = jt.anticipate(MODEL, data)
    fitted = PHReg(time, rows, event, ties="efron").fit()
    assert_close(anticipated.theta, fitted.params, 1e-6)
    assert_close(np.linalg.inv(anticipated.information), fitted.cov_params(), 1e-6)

    def score(weights):
        risk, total = (
            weights * np.exp(rows @ anticipated.theta),
            (weights * event).to_numpy() @ rows,
        )
        for moment in np.unique(time[event]):
            tied = (event & (time == moment)).to_numpy()
            for gone in np.arange(tied.sum()) / tied.sum():
                at_risk = risk * ((time >= moment).to_numpy() - gone * tied)
                total = total - weights[tied].mean() * at_risk @ rows / at_risk.sum()
        return total

    steps = 1e-5 * np.eye(60)[::6]
    residuals = np.array([score(1 + step) - score(1 - step) for step in steps]) / 2e-5
    assert_close(anticipated.mean[::6], residuals @ fitted.cov_params(), 1e-5)


@pytest.mark.parametrize("conditioned", [False, True])
def test_an_unmeasured_covariate_matches_breslow_by_hand(conditioned):
    data = survival(150)
    x, prior = binary_grid(data)
    rows = np.stack(np.broadcast_arrays(x, data[["a"]], data[["b"]]), axis=-1)
    time, event, risk = data.time.to_numpy(), data.event.to_numpy(), np.exp(rows @ THETA)
    at_risk, weights = time[:, None] >= time, prior
    for _ in range(200):
        jumps = event / ((weights * risk).sum(axis=1) @ at_risk)
        hazard = (at_risk @ jumps)[:, None]
        outcome = event[:, None] * np.log(risk) - hazard * risk
        weights = softmax(np.log(prior) + conditioned * outcome, axis=1)
    means = jumps[:, None] * (at_risk.T @ np.einsum("kd,kdj->kj", weights * risk, rows))
    scores = event[:, None, None] * (rows - means[:, None]) - risk[..., None] * (
        hazard[..., None] * rows - (at_risk @ (jumps[:, None] * means))[:, None]
    )
    information = np.einsum("kd,kdi,kdj->ij", weights * hazard * risk, rows, rows) - means.T @ means
    h = scores @ np.linalg.inv(information)
    mean = np.einsum("kd,kdj->kj", weights, h)
    spread = np.einsum("kd,kdi,kdj->kij", weights, h - mean[:, None], h - mean[:, None])
    options = {"theta": THETA, "condition_on_outcome": conditioned}
    assert_moments(jt.anticipate(MODEL, data, BINARY, **options), (mean, spread, information), 1e-6)
    if conditioned:
        with jax.enable_x64(True):
            pure = np.asarray(jt.influence(MODEL, data, BINARY, **options))
        centred = pure - mean[:, None]
        assert_close(pure.mean(axis=1), mean, 1e-8)
        assert_close(centred.mT @ centred / 2, spread, 1e-8)


def test_phase_1_foresees_the_full_data_fit():
    data = survival(4000)
    full, foreseen = (
        jt.anticipate(MODEL, data),
        jt.anticipate(MODEL, data.drop(columns="x"), BINARY),
    )
    np.testing.assert_allclose(foreseen.theta, THETA, atol=0.12)
    pi = 0.05 + 0.3 * data.event * expit(data.z)
    np.testing.assert_allclose(*(np.diag(a.covariance(pi)) for a in (foreseen, full)), rtol=0.15)


def test_a_covariate_far_from_zero_changes_nothing():
    data = survival(150)
    near = jt.anticipate(MODEL, data, BINARY, theta=THETA)
    far = jt.anticipate(MODEL, data.assign(a=data.a + 5000), BINARY, theta=THETA)
    assert_moments(far, (near.mean, spread_of(near), near.information), 1e-7)


def test_refusals():
    data = survival(60)
    with pytest.raises(jt.InputError, match="cannot identify 'b'"):
        jt.anticipate(MODEL, data.assign(b=0.1), theta=THETA)
    with pytest.raises(jt.InputError, match="cannot draw the event"):
        jt.anticipate(MODEL, data, jt.conditional("event ~ 1", coef=[0.0], family="binomial"))

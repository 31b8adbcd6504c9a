"""The reported Monte Carlo error, the warnings, and the default number of draws."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt

from .cases import MODEL, NORMAL, cohort, noisy, spread_of

DATA = cohort(3000)


def true_loss(rough, exact):
    """The largest loss over parameters and estimators, for a tenth of the cohort without caps."""
    losses = []
    for raking in (False, True):
        guessed, true = (
            np.einsum("kjj->kj", spread_of(one)) + (not raking) * one.mean**2
            for one in (rough, exact)
        )

        def variance(size, true=true, raking=raking):
            size = np.maximum(size, 0.01 * size.mean(axis=0))
            pi = 0.1 * size / size.mean(axis=0)
            return (true / pi + raking * exact.mean**2).sum(axis=0)

        losses.append(1 - variance(np.sqrt(true)) / variance(np.sqrt(guessed)))
    return np.max(losses)


@pytest.mark.parametrize("draws", [16, 64, 256])
def test_the_reported_error_is_near_the_true_loss(draws):
    exact = jt.anticipate(MODEL, DATA, NORMAL, condition_on_outcome=True)
    with warnings.catch_warnings(action="ignore", category=jt.DesignWarning):
        rough = jt.anticipate(MODEL, DATA, noisy, draws=draws, condition_on_outcome=True)
    assert 0.7 < rough.monte_carlo_error / true_loss(rough, exact) < 1.8
    assert exact.monte_carlo_error < 1e-12


def test_the_default_is_quiet_and_too_few_draws_warn():
    assert jt.anticipate(MODEL, DATA, noisy, condition_on_outcome=True).monte_carlo_error < 2.5e-3
    with pytest.warns(jt.DesignWarning, match=r"only 4 draws.*`draws=16`"):
        few = jt.anticipate(MODEL, DATA, noisy, draws=4, condition_on_outcome=False)
    assert few.monte_carlo_error > 0.01


def test_the_default_takes_more_draws_for_a_rare_value():
    def rare(key, unit):
        return {"x": jax.random.bernoulli(key, jax.nn.sigmoid(unit["z"] - 4))}

    rough = jt.anticipate(MODEL, DATA, rare, condition_on_outcome=False)
    listed = jt.conditional("x ~ z", coef=[-4, 1], family="binomial")
    exact = jt.anticipate(MODEL, DATA, listed, condition_on_outcome=False)
    assert rough.draws >= 256
    assert 0.5 < rough.monte_carlo_error / true_loss(rough, exact) < 2


def test_a_sharp_outcome_warns_of_few_effective_draws():
    def sharp(theta, unit):
        return -0.5 * jnp.square((unit["seen"] - unit["x"] - theta[0]) / 0.02)

    model, data = jt.Model(sharp, [0.0]), DATA.rename(columns={"x": "seen"})[:200]
    with pytest.warns(jt.DesignWarning, match="effective number of draws"):
        jt.anticipate(model, data, noisy, draws=64, condition_on_outcome=True)


def test_an_outlying_outcome_is_not_overlooked():
    data = cohort(6000)
    data["y"] = data.x + 0.3 * data.a
    data.loc[[1234, 4321], "y"] = 0.8 * data.z + 3.0  # where few draws of x can explain it
    model = jt.glm("y ~ x", theta=[0.0, 1.0], dispersion=0.09)
    exact = jt.anticipate(model, data, NORMAL)
    with warnings.catch_warnings(action="ignore", category=jt.DesignWarning):
        rough = jt.anticipate(model, data, noisy, draws=256, condition_on_outcome=True)
    assert 1 / 3 < rough.monte_carlo_error / true_loss(rough, exact) < 3

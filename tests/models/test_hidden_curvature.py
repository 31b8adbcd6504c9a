"""Hand-written functions whose scores jump."""

import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=600)
DATA = {"x": X, "y": X + RANDOM.normal(size=600)}
WAY_OUT = "not smooth in `theta`.*jt.quantreg"


def loss(theta, unit):
    """The check loss, with a ridge, a square and Huber's loss, in the unit's amounts."""
    error = unit["y"] - theta[0] - theta[1] * unit["x"]
    huber = jnp.where(abs(error) < 0.5, error**2, abs(error) - 0.25)
    return -unit["amounts"] @ jnp.array(
        [error * (0.5 - (error < 0)), theta @ theta, error**2, huber]
    )


def mixed(*amounts):
    return jt.Model(loss, [0.0, 1.0]), DATA | {"amounts": np.tile(amounts, (600, 1))}


@pytest.mark.parametrize("call", [jt.anticipate, jt.fit])
@pytest.mark.parametrize("amounts", [(1, 0, 0, 0), (1, 1e-3, 0, 0), (1, 0, 0.05, 0)])
def test_a_check_loss_is_refused(call, amounts):
    with pytest.raises(jt.InputError, match=WAY_OUT):
        call(*mixed(*amounts))


def test_a_small_part_is_warned_of_with_its_size():
    # The jumps have the density, 0.4, as their curvature, and the square has 0.8.
    with pytest.warns(jt.DesignWarning, match=r"off by a factor of 1\.[3-7]\."):
        jt.anticipate(*mixed(1, 0, 0.4, 0))


@pytest.mark.parametrize("call", [jt.anticipate, jt.fit])
def test_a_continuous_score_passes(call, recwarn):
    call(*mixed(0, 0, 0, 1))
    assert not recwarn.list


def test_signs_in_equations_are_refused():
    median = jt.Equations(lambda theta, unit: 0.5 - (unit["y"] < theta), 0.0)
    with pytest.raises(jt.InputError, match=WAY_OUT):
        jt.fit(median, DATA)

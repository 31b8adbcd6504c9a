"""A change point, whose maximum often lies on a kink and whose score jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.models.fitting.jumps import jump_along


def bent(theta, unit):
    bend = theta[2] * jnp.maximum(unit["x"] - theta[3], 0)
    return -0.5 * (unit["y"] - theta[0] - theta[1] * unit["x"] - bend) ** 2


MODEL = jt.Model(bent, [0, 0, 2, 0.0])


def made_up(seed, mean=lambda x: 2 * np.maximum(x, 0)):
    x, error = np.random.default_rng(seed).normal(size=(2, 500))
    return {"x": x, "y": mean(x) + error}


def profile(data, place):
    matrix = np.column_stack([data["x"] ** 0, data["x"], np.maximum(data["x"] - place, 0)])
    coef, squares = np.linalg.lstsq(matrix, data["y"])[:2]
    return coef, squares[0]


def test_every_fit_is_a_least_squares_minimum():
    on_a_unit = 0
    for seed in range(20):
        data = made_up(seed)
        *coef, place = MODEL.bind(CohortTable(data)).fit().theta
        exact, least = profile(data, place)
        assert_allclose(coef, exact, atol=1e-3)
        assert least <= min(profile(data, place + step)[1] for step in (-1e-5, 1e-5)) + 1e-6
        on_a_unit += np.abs(data["x"] - place).min() < 1e-5
    assert on_a_unit >= 5


@pytest.mark.filterwarnings("ignore::jtwophase.errors.DesignWarning")
def test_a_kink_is_no_degeneracy_and_a_flat_one_is_warned_of():
    for seed in range(4):
        assert np.isfinite(jt.fit(MODEL, made_up(seed)).summary().p_value).all()
    model = jt.Model(bent, [-0.75, -2.2, 4.4, 0])
    assert any(
        "flatter across its kink" in w for w in jt.fit(model, made_up(0, np.square)).warnings
    )


def test_the_information_counts_the_jumps_where_the_model_is_wrong():
    """For y = x² + error, the inverse information on the place is 2.3, and by autodiff 0.57."""
    model = jt.Model(bent, [-0.75, -2.2, 4.4, 0])
    fits = [model.bind(CohortTable(made_up(seed, np.square))).fit() for seed in range(20)]
    assert 1.3 < np.median([500 * np.linalg.inv(fit.information)[3, 3] for fit in fits]) < 3.5


def test_only_a_jump_in_the_score_counts():
    def jump(loss):
        return jump_along(jax.grad(lambda at: loss(at.sum())), jnp.array([0.3]), jnp.ones(1))[0]

    assert jump(lambda e: 3 * jnp.abs(e) + jnp.exp(e)) == pytest.approx(6, rel=1e-3)
    assert jump(lambda e: jnp.maximum(e, 0) ** 2 + jnp.exp(e)) == 0


@pytest.mark.parametrize(
    ("density", "kinked"),
    [
        (lambda t, u: jax.nn.relu(t[0] - u["x"]), True),
        (lambda t, u: jnp.where(u["x"] > t[0], u["x"], t[0]), True),
        (lambda t, u: jnp.where(u["x"] > 0, t[0], 1) * jnp.clip(u["y"], 0, 1), False),
        (lambda t, u: jax.nn.log_sigmoid(t[0] * abs(u["x"])) + jnp.logaddexp(t[0], 1), False),
    ],
)
def test_only_a_switch_on_theta_is_searched(density, kinked):
    assert (
        jt.Model(density, [0.0]).bind(CohortTable(made_up(0))).estimating_function.traits.kinked
        == kinked
    )


def test_theta_is_found_for_a_design_and_the_jackknife_is_refused():
    data = made_up(0)
    with pytest.raises(jt.InputError, match="no valid variance at a kink"):
        jt.fit(MODEL, data, variance="jackknife")
    expected = jt.anticipate(MODEL, {"x": data["x"]}, jt.learn("y ~ x", data))
    assert_allclose(expected.theta, [0, 0, 2, 0], atol=0.5)

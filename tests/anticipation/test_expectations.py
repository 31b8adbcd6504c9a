"""Moments against closed forms and brute-force quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import jtwophase as jt
from jtwophase.backend import split

from .cases import (
    BINARY,
    MODEL,
    NORMAL,
    THETA,
    assert_close,
    assert_moments,
    binary_grid,
    by_hand,
    cohort,
    noisy,
    normal_grid,
    spread_of,
    summarize,
)

DATA = cohort()


def test_observed_data_give_the_usual_influence_functions():
    anticipated = jt.anticipate(MODEL, DATA)
    assert_moments(anticipated, by_hand(DATA, DATA[["x"]].to_numpy(), 1.0, False), 1e-12)
    assert anticipated._covariance_part is None
    assert (anticipated.monte_carlo_error, anticipated.draws) == (0, 1)


@pytest.mark.parametrize("conditioned", [False, True])
def test_a_binary_variable_is_enumerated_at_rank_one(conditioned):
    anticipated = jt.anticipate(MODEL, DATA, BINARY, condition_on_outcome=conditioned)
    assert_moments(anticipated, by_hand(DATA, *binary_grid(DATA), conditioned), 1e-11)
    assert anticipated._covariance_part.shape[1:] == (1, 4)
    assert (anticipated.monte_carlo_error, anticipated.draws) == (0, 2)


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.booleans())
def test_nodes_match_a_fine_grid(theta, conditioned):
    data = DATA[:40]
    anticipated = jt.anticipate(MODEL, data, NORMAL, theta=theta, condition_on_outcome=conditioned)
    assert_moments(anticipated, by_hand(data, *normal_grid(data), conditioned, theta), 1e-6)


@pytest.mark.parametrize("conditioned", [False, True])
@pytest.mark.parametrize("draws", [1000, 1024])
def test_random_draws_approach_the_expectation(conditioned, draws):
    anticipated = jt.anticipate(MODEL, DATA, noisy, draws=draws, condition_on_outcome=conditioned)
    expected = by_hand(DATA, *normal_grid(DATA), conditioned)
    assert_moments(anticipated, expected, 0.04)
    assert_close(anticipated.information, expected[2], 2e-4)


def test_imberg_formula_4_1_6():
    rho, z = 0.8, DATA.z.to_numpy()
    model = jt.Model(lambda theta, unit: -0.5 * (unit["x"] - theta[0]) ** 2, [0.0])
    design = jt.optimize(jt.anticipate(model, DATA, NORMAL), n=30)
    size = np.sqrt(1 - rho**2 + rho**2 * z**2)
    np.testing.assert_allclose(design.pi, 30 * size / size.sum(), rtol=1e-6)


@pytest.mark.parametrize("sd", [1.0, 0.05])
def test_nodes_are_refined_for_a_sharp_outcome(sd):
    x = DATA.x.to_numpy()
    data = {"z": DATA.z, "y": x + sd * DATA.a}
    model = jt.glm("y ~ x", theta=[0.0, 1.0], dispersion=sd**2)
    anticipated = jt.anticipate(model, data, NORMAL)
    variance = 1 / (1 / 0.36 + 1 / sd**2)
    centre = variance * (0.8 * DATA.z / 0.36 + data["y"] / sd**2).to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    x = centre[:, None] + np.sqrt(variance) * nodes
    rows, weights = np.stack([np.ones_like(x), x], -1), np.tile(weights / weights.sum(), (300, 1))
    scores = (data["y"].to_numpy()[:, None] - x)[..., None] * rows / sd**2
    assert_moments(anticipated, summarize(weights, scores, rows, 1 / sd**2), 1e-3)
    assert (anticipated.draws == 32) == (sd == 1)


def test_a_chain_of_a_count_a_binary_and_a_normal_variable():
    chain = [
        jt.conditional("a ~ 1", coef=[-1.0], family="poisson"),
        jt.conditional("b ~ a", coef=[0.0, 0.5], family="binomial"),
        jt.conditional("x ~ z + b", coef=[0.0, 0.8, 1.0], sd=0.6),
    ]
    data = DATA[:20]
    anticipated = jt.anticipate(MODEL, data, chain, condition_on_outcome=True)
    x, chances = normal_grid(data, 41)
    a, b, node = (part.ravel() for part in np.meshgrid(range(16), range(2), range(41)))
    prior = stats.poisson.pmf(a, np.exp(-1)) * expit((2 * b - 1) * a / 2) * chances[node]
    rows = np.stack(np.broadcast_arrays(1.0, x[:, node] + b, a, b), axis=-1)
    y, risk = data[["y"]].to_numpy(), expit(rows @ THETA)
    weights = prior * np.where(y == 1, risk, 1 - risk)
    weights /= weights.sum(axis=1, keepdims=True)
    expected = summarize(weights, (y - risk)[..., None] * rows, rows, risk * (1 - risk))
    assert_moments(anticipated, expected, 1e-7)


def test_two_normal_variables_take_a_grid_of_nodes():
    covariance = np.array([[1.0, 0.5], [0.5, 2.0]])
    joint = jt.multivariate_normal(["u", "v"], mean=[1.0, -1.0], covariance=covariance)

    def log_density(theta, unit):
        return -0.5 * ((unit["u"] - theta["u"]) ** 2 + (unit["v"] - theta["v"]) ** 2)

    anticipated = jt.anticipate(jt.Model(log_density, {"v": -1.0, "u": 0.0}), DATA, joint)
    assert_close(300 * anticipated.mean, np.tile([0.0, 1.0], (300, 1)), 1e-12)
    assert_close(300**2 * spread_of(anticipated)[7], covariance[::-1, ::-1], 1e-12)


def test_later_functions_see_earlier_values_and_may_need_the_usual_keys():
    steps = [
        lambda key, unit: {"count": jax.random.poisson(key, 3.0)},
        lambda key, unit: {"x": unit["count"] + jax.random.normal(key)},
    ]
    model = jt.Model(lambda theta, unit: -0.5 * (unit["x"] - theta[0]) ** 2, [3.0])
    anticipated = jt.anticipate(model, DATA, steps, draws=256)
    assert abs(anticipated.mean.sum()) < 0.03
    assert 300 * anticipated.covariance(1.0)[0, 0] == pytest.approx(4.0, rel=0.02)


def test_far_nodes_may_leave_the_domain_of_the_model():
    model = jt.Model(lambda theta, unit: -0.5 * (jnp.log(unit["x"]) - theta[0]) ** 2, [0.0])
    anticipated = jt.anticipate(model, DATA, jt.conditional("x ~ 1", coef=[27.0], sd=4.0))
    expected = stats.norm(27, 4).expect(np.log, lb=1, ub=60)
    assert anticipated.mean.sum() == pytest.approx(expected, rel=1e-7)


def test_single_precision_agrees_with_double():
    options = {"draws": 64, "condition_on_outcome": True}
    double = jt.anticipate(MODEL, DATA, noisy, **options)
    single = jt.anticipate(MODEL, DATA, noisy, precision="float32", **options)
    assert_moments(single, (double.mean, spread_of(double), double.information), 1e-3)
    assert single.mean.dtype == np.float64
    assert np.abs(single.mean - double.mean).max() > 1e-12
    with pytest.raises(jt.InputError, match="cannot identify 'a', 'b'"):
        jt.anticipate(MODEL, DATA.assign(b=DATA.a / 3), noisy, precision="float32", **options)


def test_scales_may_differ_by_1e8():
    scale = np.array([1.0, 1.0, 1e8, 1e-8])
    data = DATA.assign(a=DATA.a * 1e8, b=DATA.b * 1e-8)
    plain = jt.anticipate(MODEL, DATA, NORMAL, condition_on_outcome=False)
    scaled = jt.anticipate(MODEL, data, NORMAL, theta=THETA / scale, condition_on_outcome=False)
    assert_close(scaled.mean * scale, plain.mean, 1e-10)
    assert_close(spread_of(scaled) * np.outer(scale, scale), spread_of(plain), 1e-10)


def test_a_split_that_fails_gives_way_to_the_plain_path(monkeypatch):
    def broken(*arguments):
        calls.append(arguments)
        raise AttributeError("this JAX has other internals")

    calls, formula = [], jt.glm("y ~ x + a + b", "binomial", THETA)
    usual = jt.anticipate(MODEL, DATA, NORMAL, condition_on_outcome=True)
    monkeypatch.setattr(split, "_opened", broken)
    declared = jt.anticipate(formula, DATA, NORMAL)
    assert not calls
    plain = jt.anticipate(MODEL, DATA, NORMAL, condition_on_outcome=True)
    assert calls
    for found in (declared, plain):
        assert_moments(found, (usual.mean, spread_of(usual), usual.information), 1e-6)

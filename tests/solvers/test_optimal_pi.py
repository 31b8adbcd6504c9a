"""`optimal_pi` against the certified solver, and its derivatives against differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt
from tests.peers import influence, value
from tests.solvers.influences import KINDS, SIZE, UNITS, group_means

H = influence("isotropic", 40, 3)


def loss(h, pi, n, criterion):
    """The share by which the criterion exceeds that of `optimize`."""
    h = np.linalg.qr(h)[0] if criterion == "D" else h
    best = jt.optimize(jt.Anticipation.from_influence(h), n, criterion=criterion, lower=0)
    return value((h.T / np.asarray(pi, float)) @ h, criterion) / best.value - 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("criterion", "ADE")
def test_the_value_is_the_certified_solvers(criterion, dtype):
    rng = np.random.default_rng(0)
    for kind in 4 * KINDS:
        h, n = kind(rng).astype(dtype), rng.uniform(0.02, 0.6) * UNITS
        with jax.enable_x64(dtype == np.float64):
            pi = np.asarray(jt.optimal_pi(h, n, criterion))
        assert pi.dtype == dtype and pi.sum() == pytest.approx(n, rel=1e-5)
        assert abs(loss(h.astype(float), pi, n, criterion)) < 2e-6


def test_nearly_collinear_columns_are_solved_or_refused():
    rng = np.random.default_rng(0)
    year = rng.integers(2015, 2021, UNITS) * 1.0
    basis, triangle = np.linalg.qr(np.c_[year**0, year, year**2, rng.normal(size=UNITS)])
    orthogonal = basis * rng.normal(size=(UNITS, 1))
    h = np.linalg.solve(triangle, orthogonal.T).T
    with jax.enable_x64(True):
        assert abs(loss(orthogonal, jt.optimal_pi(h, 50.0), 50, "D")) < 2e-6
    with pytest.raises(jt.InputError, match=r"dependent.*float64"):
        jt.optimal_pi(h.astype(np.float32), 50.0)


@pytest.mark.parametrize("criterion", "ADE")
def test_two_derivatives_match_differences(criterion):
    rng = np.random.default_rng(1)
    weights, noise = rng.normal(size=UNITS), rng.normal(size=(UNITS, SIZE))

    @jax.jit
    def derivatives(h, n, s):
        def score(s):
            return weights @ jt.optimal_pi(h * (1 + s * noise), n + s, criterion)

        (value, first), (_, second) = jax.jvp(jax.value_and_grad(score), (s,), (1.0,))
        return jnp.stack([value, first, second])

    # The first has units at the cap and, under E, a multiple largest eigenvalue.
    problems = [(influence("isotropic", UNITS, SIZE), 260.0)]
    problems += [(kind(rng), 80.0) for kind in 4 * KINDS if kind != group_means or criterion != "E"]
    with jax.enable_x64(True):
        for h, n in problems:
            down, at, up = (np.asarray(derivatives(h, n, s)) for s in (-1e-5, 0.0, 1e-5))
            np.testing.assert_allclose(at[1:], (up - down)[:2] / 2e-5, rtol=1e-4)


def test_a_derivative_at_a_kink_is_refused():
    h = group_means(np.random.default_rng(0)).astype(np.float32)
    slope = jax.grad(lambda h: jt.optimal_pi(h, 100.0, "E")[0])
    with pytest.raises(jt.ConvergenceError, match="no reliable derivative"):
        slope(h)
    assert np.isnan(jax.jit(slope)(h)).any()


@pytest.mark.parametrize("criterion", "DE")
def test_vmap_in_single_precision(criterion):
    draws = np.stack([influence("normal", 80, 3, seed).reshape(40, 2, 3) for seed in range(3)])
    draws[2, 0] = np.nan
    solve = functools.partial(jt.optimal_pi, criterion=criterion)
    pi = jax.vmap(solve)(1e-12 * draws, jnp.array([8, 20, 8]))
    assert pi.dtype == np.float32 and np.isnan(pi[2]).all()
    for h, n, found in zip(draws[:2], (8, 20), pi, strict=False):
        design = jt.optimize(jt.Anticipation.from_influence(h), n, criterion=criterion, lower=0)
        np.testing.assert_allclose(found, design.pi, atol=1e-3)


def test_zero_rows_have_finite_gradients():
    h = np.vstack([H, np.zeros(3)])
    assert np.isfinite(jax.grad(lambda h: jnp.sum(jt.optimal_pi(h, 10, "A") ** 2))(h)).all()


@pytest.mark.parametrize(
    ("h", "n", "message"),
    [(H, 41, "at most the 40"), (0 * H, 5, "all 0"), (H, [1, 2], "one number")],
)
def test_bad_input(h, n, message):
    with pytest.raises(jt.InputError, match=message):
        jt.optimal_pi(h, n, "A")

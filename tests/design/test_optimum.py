"""Optimal designs against closed forms and cvxpy."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtwophase as jt
from tests.peers import best_value, influence, value_of

SOLVERS = ["dual", "auglag"]
PROBLEMS = {
    "caps at 1": ("normal", 36, 3, 24),
    "heavy tails": ("heavy", 36, 3, 8),
    "multiple eigenvalue": ("isotropic", 36, 3, 9),
    "one parameter": ("heavy", 36, 1, 12),
    "thirty parameters": ("normal", 36, 30, 20),
}


def anticipation(h):
    return jt.Anticipation.from_influence(h)


@functools.cache
def peer(name, criterion):
    kind, units, size, n = PROBLEMS[name]
    h = influence(kind, units, size)
    return h, n, best_value(h, criterion, n)[0]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "DE")
@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_cvxpy(name, criterion, solver):
    h, n, best = peer(name, criterion)
    design = jt.optimize(anticipation(h), n, criterion=criterion, solver=solver, lower=0)
    assert design.converged and design.solver == solver
    assert design.pi.sum() == pytest.approx(n, rel=1e-12)
    assert design.pi.min() > 0 and design.pi.max() <= 1
    assert design.value == pytest.approx(value_of(design.pi, h, criterion), rel=1e-9)
    assert design.value == pytest.approx(best, rel=1e-5)
    assert 1 - best / design.value <= design.gap + 1e-7
    if name == "caps at 1":
        assert (design.pi == 1).sum() >= 2
    if name == "multiple eigenvalue" and criterion == "E":
        eigenvalues = np.linalg.eigvalsh(design.covariance)
        assert eigenvalues[-2] == pytest.approx(eigenvalues[-1], rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(["normal", "heavy", "isotropic"]),
    share=st.floats(0.02, 0.9),
    tol=st.sampled_from([0.3, 1e-2, 1e-4]),
)
def test_loss_never_exceeds_gap(criterion, solver, seed, kind, share, tol):
    h, rng = influence(kind, 200, 3, seed), np.random.default_rng(seed)
    cost, upper = rng.lognormal(size=200), rng.uniform(0.5, 1, 200)
    lower = upper * share * rng.uniform(0, 0.9, 200) * (seed % 2)
    options = {"budget": share * cost @ upper, "cost": cost, "lower": lower, "upper": upper}
    rough = jt.optimize(anticipation(h), criterion=criterion, solver=solver, tol=tol, **options)
    best = jt.optimize(anticipation(h), criterion=criterion, tol=1e-7, **options)
    assert np.all((rough.pi >= lower) & (rough.pi <= upper))
    assert cost @ rough.pi == pytest.approx(options["budget"], rel=1e-12)
    loss = 1 - value_of(best.pi, h, criterion) / value_of(rough.pi, h, criterion)
    assert loss <= rough.gap + 1e-12
    assert rough.gap <= tol


def normal_density(theta, unit):
    return -jnp.log(theta["sigma"]) - (unit["y"] - theta["mu"]) ** 2 / (2 * theta["sigma"] ** 2)


@pytest.mark.parametrize(
    ("of", "shape"),
    [
        ("mu", np.abs),
        ("sigma", lambda u: np.abs(u**2 - 1)),
        (None, lambda u: u**2 + 1),
        ([[1, 1.96]], lambda u: np.abs(u + 1.96 * (u**2 - 1) / 2)),
        (lambda t: t["mu"] - 1.65 * t["sigma"], lambda u: np.abs(u - 1.65 * (u**2 - 1) / 2)),
    ],
)
def test_imberg_table_4_1(of, shape):
    y = np.random.default_rng(1).normal(3, 2, 500)
    model = jt.Model(normal_density, {"mu": y.mean(), "sigma": y.std()})
    design = jt.optimize(jt.anticipate(model, {"y": y}), 20, criterion="A", of=of, lower=0)
    expected = shape((y - y.mean()) / y.std())
    np.testing.assert_allclose(design.pi, 20 * expected / expected.sum(), rtol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_d_design_ignores_scales(solver):
    h = influence("normal", 300, 3)
    plain = jt.optimize(anticipation(h), 40, solver=solver, tol=1e-10)
    scaled = jt.optimize(anticipation(h * [1e-8, 1, 1e8]), 40, solver=solver, tol=1e-10)
    np.testing.assert_allclose(scaled.pi, plain.pi, rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_overall_scale_is_irrelevant(criterion, solver, scale):
    h = influence("normal", 300, 3)
    plain = jt.optimize(anticipation(h), 40, criterion=criterion)
    scaled = jt.optimize(anticipation(h * scale), 40, criterion=criterion, solver=solver)
    assert scaled.value / scale**2 == pytest.approx(plain.value, rel=2e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
def test_census_has_no_phase_two_variance(criterion, solver):
    h = influence("normal", 50, 3)
    design = jt.optimize(anticipation(h), 50, criterion=criterion, solver=solver)
    assert (design.pi == 1).all()
    np.testing.assert_allclose(design.covariance, h.T @ h, rtol=1e-12)
    assert design.efficiency == pytest.approx(1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("n", [5, 30])
def test_units_without_influence_keep_a_chance(criterion, solver, n):
    h = influence("normal", 50, 3)
    h[10:] = 0
    design = jt.optimize(anticipation(h), n, criterion=criterion, solver=solver, lower=0)
    assert design.pi.min() > 0 and design.pi.sum() == pytest.approx(n)
    assert design.pi[:10].sum() == pytest.approx(min(n, 10), rel=1e-6)


def test_default_lower_is_a_hundredth_of_the_equal_probability():
    h = influence("normal", 200, 3)
    h[0] = 0
    assert jt.optimize(anticipation(h), 20).pi[0] == pytest.approx(0.001)


def test_yardsticks():
    h = influence("heavy", 200, 3)
    design = jt.optimize(anticipation(h), 20)
    assert design.efficiency == pytest.approx(value_of(np.full(200, 0.1), h, "D") / design.value)
    assert design.equivalent_n == pytest.approx(20 * design.efficiency)
    np.testing.assert_allclose(design.summary()["equal_se"], np.sqrt(10 * (h**2).sum(axis=0)))
    assert "D-optimal" in repr(design)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_missed_tolerance_is_reported(solver):
    h = influence("isotropic", 200, 3)
    with pytest.warns(jt.DesignWarning, match="above `tol`"):
        design = jt.optimize(anticipation(h), 20, criterion="E", solver=solver, tol=1e-30)
    assert not design.converged and design.warnings
    assert design.pi.sum() == pytest.approx(20)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "DE")
def test_float32_passes_end_with_a_float64_certificate(criterion, solver):
    h = 1e-25 * influence("isotropic", 300, 3)
    options = {"criterion": criterion, "solver": solver}
    single = jt.optimize(anticipation(h), 40, precision="float32", **options)
    expected = (h / single.pi[:, None]).T @ h
    rounding = 1e-15 * expected.max()  # off the diagonal, the sums cancel to nearly 0
    np.testing.assert_allclose(single.covariance, expected, rtol=1e-9, atol=rounding)
    best = jt.optimize(anticipation(h), 40, criterion=criterion, tol=1e-8)
    assert 1 - best.value / single.value <= single.gap <= 1e-6

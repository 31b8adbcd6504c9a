"""Convex problems with kinks, flat directions or collinear parameters, for `auglag`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.backend.switches import with_maximum
from jtwophase.backend.tracing import trace
from jtwophase.core.contributions import Contributions, pack
from tests.peers import influence, solved
from tests.solvers.influences import rare_outcome


def variances(h, pi):
    return (h**2).T @ cp.inv_pos(pi)


def test_largest_variance_with_a_cap_on_the_ratio_of_weights():
    h, pi = influence("isotropic", 60, 3), cp.Variable(60)
    rules = [cp.sum(pi) == 12, pi <= 1, cp.max(pi) <= 2 * cp.min(pi)]
    best = solved(cp.Minimize(cp.max(variances(h, pi))), rules)
    design = jt.optimize(
        jt.Anticipation.from_influence(h),
        12,
        criterion=lambda v: jnp.diag(v).max(),
        constraints=lambda pi, v: pi.max() - 2 * pi.min(),
        convex=True,
    )
    assert design.converged and design.value == pytest.approx(best, rel=2e-6)
    assert 1 - best / design.value <= design.gap + 1e-8
    assert design.pi.max() / design.pi.min() == pytest.approx(2, rel=1e-5)
    assert np.sort(design.se)[-2] == pytest.approx(design.se.max(), rel=1e-5)


@pytest.mark.parametrize("slack", [2, 30])
def test_targets_with_minima_for_sites_of_little_use(slack):
    """With a `slack` of 30 the minima alone meet the targets, so the cost is their sum."""
    h = rare_outcome(np.random.default_rng(1), 400, 4)
    ranks = np.argsort(np.argsort(-(h**2).sum(axis=1)))
    sites = 1.0 * (np.searchsorted([240, 360, 390], ranks, side="right") == np.arange(4)[:, None])
    minima, se = np.array([10, 10, 10, 5]), slack * np.linalg.norm(h, axis=0)
    pi = cp.Variable(400)
    rules = [pi >= 1e-3, pi <= 1, sites @ pi >= minima, variances(h / se, pi) <= 1]
    best = solved(cp.Minimize(cp.sum(pi)), rules)
    anticipated = jt.Anticipation.from_influence(h)
    design = jt.optimize(
        anticipated,
        target_se=dict(zip(anticipated.names, se, strict=True)),
        constraints=jt.Constraint(lambda pi, v: sites @ pi, lower=minima),
        lower=1e-3,
    )
    assert design.converged and design.pi.sum() == pytest.approx(best, rel=2e-6)
    assert np.all(sites @ design.pi >= minima) and np.all(design.se <= se)
    assert (best == pytest.approx(minima.sum())) == (slack == 30)


def test_a_calendar_year_gives_the_design_of_a_centred_one():
    rng = np.random.default_rng(0)
    t, residual = rng.integers(-10, 11, 400), rng.normal(size=(400, 1))
    centred = residual * np.linalg.pinv(np.vander(t, 3).astype(float)).T
    to_raw = np.array([[1, 0, 0], [-2 * 2010, 1, 0], [2010**2, -2010, 1]])
    # The square's coefficient is the same in both, and a cap on its variance binds.
    cap = 0.97 * jt.optimize(jt.Anticipation.from_influence(centred), 40).covariance[0, 0]
    rule = jt.Constraint(lambda pi, v: v[0, 0], upper=cap)
    expected, raw = (
        jt.optimize(jt.Anticipation.from_influence(h), 40, constraints=rule)
        for h in (centred, centred @ to_raw.T)
    )
    assert raw.converged and raw.gap is not None
    np.testing.assert_allclose(raw.pi, expected.pi, rtol=2e-3)
    np.testing.assert_allclose(raw.covariance, to_raw @ expected.covariance @ to_raw.T, rtol=1e-4)
    assert raw.covariance[0, 0] == pytest.approx(cap, rel=1e-5)


def test_factors_and_triangles_change_basis_alike():
    rng = np.random.default_rng(0)
    factors, basis = rng.normal(size=(8, 2, 3)), rng.normal(size=(3, 3))
    matrices = np.einsum("kri,krj->kij", factors, factors)
    with jax.enable_x64(True):
        parts = jax.jit(Contributions.in_basis)(
            Contributions((factors, pack(matrices))), basis
        ).parts
    np.testing.assert_allclose(parts[0], factors @ basis)
    np.testing.assert_allclose(parts[1], pack(basis.T @ matrices @ basis))


@pytest.mark.parametrize(
    ("function", "kinks"),
    [
        (lambda x: jnp.abs(x).sum() + x.min(axis=0) @ np.arange(3.0), [(2, 3, 2), (3, 2)]),
        (lambda x: jnp.clip(x, -0.5, 0.5).max() + jnp.argmax(x), [(2, 3, 2), (2, 3, 2), (6,)]),
        (lambda x: jnp.linalg.norm(x, 1) * x[0, 0] * x[0, 0], [(2, 3, 2), (3,)]),
        (lambda x: jnp.logaddexp(x, 0).sum(), []),
    ],
)
def test_every_kink_is_found_and_the_value_is_kept(function, kinks):
    x, seen = np.random.default_rng(0).normal(size=(2, 3)), []

    def maximum(pieces):
        seen.append(pieces.shape)
        return pieces.max(axis=-1)

    with jax.enable_x64(True):
        value = jax.jit(with_maximum(trace(function, x.shape), maximum))(x)
        assert float(value) == pytest.approx(float(jax.jit(function)(x)))
    assert seen[: len(kinks)] == kinks and bool(seen) == bool(kinks)

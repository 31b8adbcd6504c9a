"""The pass over the units, against plain NumPy."""

import jax
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.core.contributions import Contributions, pack
from jtwophase.core.devices import in_float64, unit_mesh


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    ("rows", "rank", "size", "packed"),
    [(2**15, 1, 3, False), (2**14, 2, 20, False), (2**14, 2, 9, True), (640, 1, 3, False)],
)
@in_float64
def test_every_form_of_the_pass(rows, rank, size, packed, single):
    rng = np.random.default_rng(0)
    factors, weights = rng.normal(size=(rows, rank, size)), rng.normal(size=rows)
    matrices, z = factors.mT @ factors, np.cov(rng.normal(size=(size, 30)))
    mesh = None if rows == 640 else unit_mesh()  # strata are not spread
    held = Contributions((pack(matrices) if packed else factors,), mesh)
    if single:
        held = jax.jit(Contributions.in_float32)(held, rng.uniform(1, 2, size))
        assert held.parts[0].dtype == np.float32
    total, traces = jax.jit(lambda c: (c.weighted_sum(weights), c.traces(z)))(held)
    precision = 1e-5 if single else 1e-12
    np.testing.assert_allclose(total, np.tensordot(weights, matrices, 1), atol=precision * rows)
    np.testing.assert_allclose(traces, (matrices * z).sum(axis=(1, 2)), rtol=10 * precision)


@pytest.mark.parametrize("draws", [1, 2, 7])
def test_anticipation_from_draws(draws):
    h = np.random.default_rng(0).normal(1, 1, (30, draws, 4))
    pi, mean = np.linspace(0.1, 1, 30), h.mean(axis=1)
    anticipated = jt.Anticipation.from_influence(h)
    ipw = np.einsum("kdi,kdj,k->ij", h, h, 1 / pi) / draws
    np.testing.assert_allclose(anticipated.covariance(pi), ipw)
    np.testing.assert_allclose(
        anticipated.covariance(pi, "raking"), ipw - (mean.T * (1 / pi - 1)) @ mean
    )
    assert anticipated.information is None

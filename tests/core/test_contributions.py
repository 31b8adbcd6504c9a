"""The pass over the units and water-filling, against plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jtwophase as jt
from jtwophase.core.contributions import Contributions, pack
from jtwophase.core.devices import in_float64, unit_mesh
from jtwophase.solvers.waterfill import water_level

level_of = in_float64(jax.jit(water_level))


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
    scale = rng.uniform(1, 2, size) if single else None
    held = Contributions((pack(matrices) if packed else factors,), unit_mesh(), scale)
    total, traces = jax.jit(lambda c: (c.weighted_sum(weights), c.traces(z)))(held)
    precision = 1e-5 if single else 1e-12
    np.testing.assert_allclose(total, np.tensordot(weights, matrices, 1), atol=precision * rows)
    np.testing.assert_allclose(traces, (matrices * z).sum(axis=(1, 2)), rtol=10 * precision)


@given(seed=st.integers(0, 10**6), share=st.floats(1e-6, 1 - 1e-6), spread=st.floats(0, 20))
def test_water_level(seed, share, spread):
    rng = np.random.default_rng(seed)
    size, cost = rng.lognormal(0, spread, 50), rng.lognormal(size=50)
    lower, upper = np.sort(rng.uniform(size=(2, 50)), axis=0)
    budget = cost @ (lower + share * (upper - lower))
    found = float(level_of(size, cost, lower, upper, budget, 1.0))
    expected = brentq(lambda x: cost @ np.clip(np.exp(x) * size, lower, upper) - budget, -200, 200)
    np.testing.assert_allclose(
        np.clip(found * size, lower, upper), np.clip(np.exp(expected) * size, lower, upper), 1e-8
    )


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

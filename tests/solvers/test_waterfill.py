import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from jtwophase.core.devices import in_float64
from jtwophase.solvers.dual.waterfill import water_level

level_of = in_float64(jax.jit(water_level))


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

"""Design models for overdispersed counts, and for successes out of trials."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.design_models.binding import bind_design


def moments(design_model, table):
    design = bind_design(design_model, CohortTable(table))
    with jax.enable_x64(True):
        values, logs = jax.device_get(jax.jit(jax.vmap(design.steps[0].support))(design.columns))
    mean = np.vecdot(values["y"], np.exp(logs))
    return mean, np.vecdot((values["y"] - mean[:, None]) ** 2, np.exp(logs))


@pytest.mark.parametrize("dispersion", [0.01, 0.5, 3.0])
def test_listed_counts_have_the_negative_binomials_moments(dispersion):
    mean = np.array([0.01, 1, 8, 50, 3000])
    guess = jt.conditional("y ~ z", family="negative_binomial", coef=[0, 1], dispersion=dispersion)
    wanted = [mean, mean + dispersion * mean**2]
    assert_allclose(moments(guess, {"z": np.log(mean)}), wanted, rtol=0.02)


def test_listed_successes_have_the_binomials_moments():
    table = {"z": np.array([0.0, -4, 1, 5, 0.3]), "n": np.array([0, 3, 40, 900, 10**6])}
    p, guess = expit(table["z"]), jt.conditional("y ~ z", coef=[0, 1], trials="n")
    assert_allclose(moments(guess, table), [table["n"] * p, table["n"] * p * (1 - p)], rtol=1e-6)


def test_fits_to_a_pilot():
    random = np.random.default_rng(0)
    z, n = random.normal(size=4000), random.integers(0, 9, 4000)
    pilot = pd.DataFrame({"z": z, "n": n, "y": random.binomial(n, expit(z - 1))})
    some = pilot[n > 0]
    peer = sm.GLM(np.c_[some.y, some.n - some.y], sm.add_constant(some.z), sm.families.Binomial())
    assert_allclose(jt.conditional("y ~ z", pilot, trials="n").coef, peer.fit().params, atol=1e-7)
    with pytest.raises(jt.InputError, match="more than its 2 `trials`"):
        jt.conditional("y ~ z", pilot, trials=2)
    pilot["y"] = random.poisson(np.exp(1 + 0.5 * z) * random.gamma(2, 0.5, 4000))
    fitted = bind_design(jt.conditional("y ~ z", pilot, "negative_binomial"), CohortTable(pilot))
    assert fitted.settings[0]["dispersion"] == pytest.approx(0.5, abs=0.06)
    with pytest.raises(jt.InputError, match="needs `dispersion`"):
        jt.conditional("y ~ z", family="negative_binomial", coef=[0, 1])

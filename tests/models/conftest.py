import jax
import numpy as np
import pandas as pd
import pytest

import jtwophase as jt


@pytest.fixture(autouse=True)
def float64():
    """These tests call the private JAX functions, which follow the caller's precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data():
    rng = np.random.default_rng(7)
    size = 400
    z = rng.normal(size=size)
    x = 0.7 * z + rng.normal(size=size)
    return pd.DataFrame(
        {
            "z": z,
            "x": x,
            "dose": np.exp(0.3 * z + 0.4 * rng.normal(size=size)),
            "site": rng.choice(["north", "east", "west"], size),
            "kind": np.where(z + rng.normal(size=size) > 0.4, "bad", "good"),
            "grade": rng.choice(["lo", "mid", "hi"], size),
            "stage": rng.integers(1, 5, size),
            "flag": (z + rng.normal(size=size) > 0).astype(int),
            "visits": rng.poisson(np.exp(0.5 + 0.4 * z)),
            "y": rng.binomial(1, 1 / (1 + np.exp(1 - x))),
            "level": 1 + x - z + rng.normal(size=size),
            "cost": rng.gamma(3, np.exp(0.2 * x) / 3),
            "time": np.ceil(8 * rng.exponential(np.exp(-0.5 * x))),
            "event": rng.binomial(1, 0.7, size),
            "w": rng.uniform(0.5, 4, size),
            "odd name": rng.normal(size=size),
        }
    )


def clustered(table):
    """The survey that the R scripts make of tests/estimation/survey/cohort.csv."""
    psu = np.arange(len(table)) // 20
    table = table.assign(psu=psu, region=psu % 3)
    return jt.Cohort(table, weights="cost", strata="region", cluster="psu")

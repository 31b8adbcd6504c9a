"""A phase-1 column keeps its observed values, and a phase-2 column never does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

N = 600
MODEL = jt.glm("y ~ x + age", "binomial", theta=[-1, 1, 0])
CHAIN = [
    jt.conditional("proxy ~ age", family="binomial", coef=[0, 0.5]),
    jt.conditional("x ~ proxy", family="binomial", coef=[-2, 4]),
]
ROWS = np.arange(N)


@pytest.fixture
def full():
    rng = np.random.default_rng(0)
    age, proxy = rng.normal(size=N), rng.integers(0, 2, N)
    x = np.where(rng.random(N) < 0.12, 1 - proxy, proxy)
    return pd.DataFrame(
        {"age": age, "proxy": proxy, "x": x, "y": 1 * (rng.logistic(size=N) < x - 1)}
    )


def scores(cohort, design_model):
    anticipated = jt.anticipate(MODEL, cohort, design_model)
    return anticipated.mean @ anticipated.information


@pytest.mark.parametrize("measured", [0, 100, N])
def test_gaps_are_filled_and_the_rest_is_kept(measured, full):
    gaps = ROWS % 50 == 0
    cohort = full.assign(proxy=full.proxy.mask(gaps), x=full.x.where(measured > ROWS))
    found = scores(cohort, CHAIN)
    assert_allclose(found[~gaps], scores(full, CHAIN[1])[~gaps], atol=1e-12)
    assert_allclose(found[gaps], scores(full[["age", "y"]], CHAIN)[gaps], atol=1e-12)


def test_phase_2_values_never_steer_their_own_unit(full):
    first_wave = full.assign(proxy=full.proxy.where(ROWS < 200), x=full.x.where(ROWS < 200))
    expected = scores(full[["age", "y"]], CHAIN)
    assert_allclose(scores(first_wave, CHAIN), expected)
    assert_allclose(scores(full, CHAIN), expected)


@pytest.mark.parametrize(
    ("proxy", "x", "reason"),
    [
        (ROWS < 500, ROWS < 500, "seems to be what phase 2 measures"),
        (ROWS < 200, ROWS < 0, "most units lack it"),
        (ROWS < 500, ROWS < 200, "seems to have filled its gaps"),
    ],
)
def test_values_that_are_set_aside_are_named(proxy, x, reason, full):
    cohort = full.assign(proxy=full.proxy.where(proxy), x=full.x.where(x))
    with pytest.warns(jt.DesignWarning) as caught:
        found = scores(cohort, CHAIN)
    assert any("'proxy'" in str(w.message) and reason in str(w.message) for w in caught)
    assert_allclose(found, scores(full[["age", "y"]], CHAIN))


@pytest.mark.parametrize("imputations", [1, 10])
def test_an_imputation_fills_gaps_inside_and_outside_the_sample(imputations, full):
    sample = jt.draw(np.full(N, 0.4), seed=0)
    data = full.assign(x=full.x.where(sample.selected))
    gappy = data.assign(proxy=data.proxy.map({0: "lo", 1: "hi"}).mask(ROWS % 50 == 0))
    assert gappy.proxy[sample.selected].isna().any()

    def se(data, impute):
        options = {"estimator": "raking", "impute": impute, "imputations": imputations}
        return jt.fit(MODEL, data, sample, **options).se[1]

    found = se(gappy, ["proxy ~ age", "x ~ proxy"])
    assert found == pytest.approx(se(data, "x ~ proxy"), rel=0.02)
    assert found < 0.92 * jt.fit(MODEL, data, sample).se[1]


@pytest.mark.parametrize("make", [str, jt.learn])
def test_a_wave_fills_gaps_that_measured_units_have_too(make, full):
    sample = jt.draw(np.full(N, 0.4), seed=0)
    complete = full.assign(x=full.x.where(sample.selected))
    gappy = complete.assign(proxy=full.proxy.mask(ROWS % 25 == 0))
    chain = [make("proxy ~ age + y"), make("x ~ proxy + y")]
    found = jt.next_wave(MODEL, gappy, sample, chain, n=100, estimator="raking")
    expected = jt.next_wave(MODEL, complete, sample, chain[1], n=100, estimator="raking")
    assert_allclose(found.se, expected.se, rtol=0.05)


@pytest.mark.parametrize("make", [str, jt.learn])
def test_gaps_that_count_as_nonresponse_leave_the_column_in_phase_one(make, full):
    sample = jt.draw(np.full(N, 0.3), seed=0)
    data = full.assign(x=full.x.where(sample.selected), age=full.age.mask(ROWS % 12 == 0))
    options = {"nonresponse": "y", "estimator": "raking"}
    raked = jt.fit(MODEL, data, sample, impute=[make("age ~ y"), make("x ~ proxy + y")], **options)
    assert raked.se[2] < 0.8 * jt.fit(MODEL, data, sample, nonresponse="y").se[2]


def test_a_column_that_phase_2_filled_all_but_once_is_set_aside(full):
    known = (ROWS < 500) & (ROWS != 3)
    cohort = full.assign(proxy=full.proxy.where(known), x=full.x.where(ROWS < 200))
    with pytest.warns(jt.DesignWarning, match="seems to have filled its gaps"):
        found = scores(cohort, CHAIN)
    assert_allclose(found, scores(full[["age", "y"]], CHAIN))

"""Whoever follows a message about gaps gets a valid estimate, and no further warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

N = 4000
RANDOM = np.random.default_rng(0)
SCORE = RANDOM.random(N)
GOLD = pd.Series(1.0 * (RANDOM.random(N) < SCORE))
FIRST = jt.draw(0.2 + 0.4 * SCORE, 1)
CROWD = abs(GOLD - (RANDOM.random(N) < 0.1)).where(FIRST.selected)
ITEMS = pd.DataFrame({"score": SCORE, "crowd": CROWD, "weight": 1 / FIRST.pi})


def assert_gains(raked, plain, truth):
    assert abs(raked.coef[-1] - truth) < 3 * raked.se[-1] and raked.se[-1] < 0.95 * plain.se[-1]


@pytest.mark.parametrize("formula", ["crowd + gold ~ score", "gold ~ score + crowd"])
def test_a_first_tier_becomes_the_cohort(formula):
    second = jt.draw(np.full(FIRST.n, 0.2), 2)
    items = ITEMS.assign(gold=GOLD[FIRST.index[second.selected]])
    with pytest.warns(jt.DesignWarning) as caught:
        both = jt.Sample(items.gold.notna(), 0.2 * FIRST.pi)
        jt.mean("gold", items, both, impute=jt.learn(formula))
    assert any("jt.Cohort whose `weights`" in str(each.message) for each in caught)
    tier = jt.Cohort(items[FIRST.selected], weights="weight")
    raked = jt.mean("gold", tier, second, impute=jt.learn("gold ~ score + crowd"))
    assert_gains(raked, jt.mean("gold", tier, second), GOLD.mean())


def test_a_scarce_column_of_phase_one_becomes_a_predictor():
    sample = jt.draw(np.full(N, 0.1), 2)
    items = ITEMS.assign(gold=GOLD.where(sample.selected))
    with pytest.warns(jt.DesignWarning, match="as a predictor, with their gaps"):
        plain = jt.mean("gold", items, sample, impute=jt.learn("crowd + gold ~ score"))
    raked = jt.mean("gold", items, sample, impute=jt.learn("gold ~ score + crowd"))
    assert_gains(raked, plain, GOLD.mean())


def test_a_predictor_of_phase_two_gets_a_model():
    sample = jt.draw(np.full(N, 0.1), 2)
    items = pd.DataFrame({"gold": GOLD, "second": GOLD + RANDOM.normal(size=N)})[sample.selected]
    items = ITEMS.join(items)
    with pytest.raises(jt.InputError, match="Put a model of it earlier"):
        jt.anticipate("gold", items, jt.conditional("gold ~ second", coef=[0, 1], sd=1))
    with pytest.raises(jt.InputError, match="come from an earlier entry"):
        jt.mean("gold", items, sample, impute="gold ~ second")
    raked = jt.mean("gold", items, sample, impute=["second ~ score", "gold ~ second"])
    assert_gains(raked, jt.mean("gold", items, sample), GOLD.mean())


def test_a_column_with_few_gaps_is_kept_once_phase_two_has_a_model():
    items = pd.DataFrame({"score": pd.Series(SCORE).mask(np.arange(N) % 20 == 0), "gold": GOLD})
    score = jt.conditional("score ~ 1", coef=[0.5], sd=0.3)
    gold = jt.conditional("gold ~ score", coef=[0, 1], sd=0.4)
    with pytest.warns(jt.DesignWarning, match="add a design model for what phase 2 measures"):
        jt.anticipate(["score", "gold"], items, score)
    found = jt.anticipate("gold", items[["score"]], [score, gold])
    assert_allclose(N * found.mean[:, 0] + found.theta, items.score.fillna(0.5))


def test_validated_times_stay_missing_outside_the_sample():
    x = RANDOM.normal(size=N)
    wait = RANDOM.exponential(np.exp(-0.7 * x))
    true = pd.DataFrame({"time": np.minimum(wait, 0.5), "event": 1.0 * (wait < 0.5)})
    noted = {"t": true.time * RANDOM.lognormal(0, 0.2, N), "e": abs(true.event - (SCORE < 0.1))}
    records = pd.DataFrame({"x": x, "site": GOLD, **noted})
    model, guess = (
        jt.cox("x", "time", "event"),
        jt.conditional("event ~ e", family="binomial", coef=[0, 1]),
    )
    with pytest.raises(jt.InputError, match="state the model with those columns"):
        jt.anticipate(model, records.assign(time=true.time), guess)
    rough = jt.anticipate(jt.cox("x", "t", "e"), records)
    sample = jt.optimize(rough, 600, lower=0.08).draw(1)
    data, impute = records.join(true[sample.selected]), ["event ~ e + x", "log(time) ~ log(t)"]
    plain, truth = jt.fit(model, data, sample), jt.fit(model, records.join(true)).coef[0]
    assert_gains(jt.fit(model, data, sample, estimator="raking", impute=impute), plain, truth)
    by_site = jt.cox("x + strata(site)", "time", "event")
    with pytest.raises(jt.InputError, match=r"leave it missing.*`auxiliary`"):
        jt.fit(by_site, data, sample, estimator="raking", impute=impute)
    raked = jt.fit(by_site, data, sample, estimator="raking", auxiliary=rough.mean)
    assert_gains(raked, plain, truth)

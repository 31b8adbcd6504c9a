"""Draws that are balanced on the cost, and their variance."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import jtwophase as jt
from jtwophase.sampling.balanced import _walk, balanced

from .test_draw import EXTREMES, assert_frequencies, replicate

RANDOM = np.random.default_rng(0)
COST = RANDOM.lognormal(0, 0.7, 400)
PI = jt.inclusion_probabilities(RANDOM.lognormal(0, 0.3, 400), 80)
COHORT = pd.DataFrame({"id": range(400), "y": PI * (5 * COST + RANDOM.normal(size=400))})
STRATA = np.arange(400) % 4
VERSION_2 = Path(__file__).parents[1] / "io" / "version2" / "balanced.jtp"


@pytest.fixture(scope="module")
def anticipated():
    return jt.Anticipation.from_influence(np.random.default_rng(1).normal(size=(400, 1)))


@pytest.mark.parametrize("fixed_size", [False, True])
def test_a_walk_keeps_every_probability_and_what_it_balances(fixed_size):
    pi, cost = np.array([0.02, 0.5, 0.9, 0.3, 0.6, 0.68]), np.array([9.0, 3, 2, 2, 1, 0])
    blocks = (np.tile(each[None, :, None], 100_000) for each in (pi, cost))
    walked = _walk(*blocks, fixed_size, np.random.default_rng(0))[0]
    assert (np.abs(walked.mean(axis=1) - pi) < 4 * np.sqrt(pi * (1 - pi) / 100_000)).all()
    assert np.allclose(cost @ walked, cost @ pi)
    assert np.allclose(walked.sum(axis=0), 3) == fixed_size
    assert (walked % 1 > 0).sum(axis=0).max() == 1 + fixed_size


@pytest.mark.parametrize("strata", [None, np.arange(12) % 3])
def test_frequencies(strata):
    pi = np.tile([0.25, 0.5, 0.75], 4) if strata is not None else np.linspace(0.1, 1, 12)
    cost = np.array([15.0, 0, 1, 2, 2, 2, 3, 1, 4, 1, 2, 8])
    cost[0] = min(cost[0], 0.45 * pi @ cost)
    assert_frequencies(replicate(pi, 500, method="balanced", strata=strata, cost=cost), pi)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 300), st.sampled_from([0, 1, 8]), st.integers(0, 30))
def test_the_cost_is_within_one_units_whatever_the_input(seed, size, spread, count):
    rng = np.random.default_rng(seed)
    cost = rng.lognormal(0, spread, size) * (rng.random(size) < 0.9) * 10.0 ** rng.integers(-99, 99)
    pi, codes = rng.choice([*EXTREMES, 0, 1, *rng.random(20)], size), None
    if count:
        codes = np.unique(rng.integers(0, count, size), return_inverse=True)[1]
        taken = rng.integers(0, np.bincount(codes) + 1)
        pi = (taken / np.bincount(codes))[codes]
    selected = balanced(pi, cost, codes)(rng)
    assert abs((selected - pi) @ cost) <= cost[pi % 1 > 0].max(initial=0) * (1 + 1e-6)
    assert selected[pi == 1].all() and not selected[pi == 0].any()
    assert codes is None or list(np.bincount(codes, selected)) == list(taken)


def test_a_large_cohort_with_a_few_very_dear_units():
    cost = np.r_[np.full(5, 300.0), np.random.default_rng(0).uniform(1, 2, 50_000)]
    pi = np.r_[np.full(5, 0.3), np.full(50_000, 0.02)]
    assert abs((jt.draw(pi, 1, cost=cost).selected - pi) @ cost) < 2
    assert jt.draw(pi[5:], 1, "balanced", cost=7).n == 1000


def test_the_variance_is_that_of_the_residuals_by_every_route():
    sample = jt.draw(PI, 1, cost=COST)
    expanded, cost, c = (each[sample.selected] for each in (COHORT["y"] / PI, COST, 1 - PI))
    residuals = expanded - cost * np.sum(c * cost * expanded) / np.sum(c * cost**2)
    right = np.sqrt(np.sum(c * residuals**2 / (1 - c * cost**2 / np.sum(c * cost**2)) ** 2))
    assert jt.total("y", COHORT, sample).se == approx(right)
    assert jt.total("y", COHORT, sample, variance="jackknife").se == approx(right)
    assert jt.total("y", COHORT, sample, variance="bootstrap").se == approx(right, rel=0.1)
    assert jt.total("y", COHORT, jt.Sample(sample.selected, PI)).se > 4 * right
    elsewhere = jt.Sample(sample.selected, PI, method="balanced", balance=COST)
    assert jt.total("y", COHORT, elsewhere).se == approx(right)


@pytest.mark.parametrize("strata", [None, STRATA])
def test_each_wave_spends_its_budget_and_the_record_keeps_it(anticipated, strata, tmp_path):
    first = jt.optimize(anticipated, budget=50, cost=COST, strata=strata)
    earlier = first.draw(1, "balanced")
    second = jt.optimize(anticipated, budget=30, cost=COST, strata=strata, previous=earlier)
    sample = second.draw(2)
    spent = np.bincount(sample.wave, COST)[1:]
    assert spent == approx([first.cost, second.cost], abs=COST.max())
    assert sample.method == "balanced" and list(sample.balance) == list(COST * sample.selected)
    if strata is not None:
        assert list(np.bincount(strata, sample.wave == 2)) == list(second.allocation)
    versions = []
    for step in (first, second):
        step.save(tmp_path / "a.jtp", cohort=COHORT, id="id", overwrite=True)
        with zipfile.ZipFile(tmp_path / "a.jtp") as record:
            versions.append(json.loads(record.read("record.json"))["format_version"])
    turned = jt.load(tmp_path / "a.jtp", COHORT[::-1])
    assert versions == [1, 2] and turned.cost_sd == approx(second.cost_sd)
    assert list(turned.previous.balance) == list((COST * earlier.selected)[::-1])
    assert list(jt.load(tmp_path / "a.jtp").draw(2).wave) == list(sample.wave)


@pytest.mark.parametrize("strata", [None, STRATA])
def test_how_far_an_ordinary_draw_strays(anticipated, strata):
    previous = jt.draw(np.full(400, 0.1), 1)
    design = jt.optimize(anticipated, budget=60, cost=COST, strata=strata, previous=previous)
    sampler = design._sampler()
    spent = [COST[sampler(seed).wave == 2].sum() for seed in range(1000)]
    assert design.cost_sd == approx(np.std(spent), rel=0.08)
    assert np.mean(spent) == approx(design.cost, abs=0.1 * design.cost_sd)
    assert jt.optimize(anticipated, 50).cost_sd is None


def test_the_stream_is_stable_and_its_record_opens():
    sample = jt.load(VERSION_2)
    assert (sample.method, list(sample.index)) == (
        "balanced",
        list(jt.draw(PI, 1, cost=COST).index),
    )
    assert sample.balance[sample.selected] == approx(COST[sample.selected])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "balanced"}, "needs `cost`"),
        ({"method": "poisson", "cost": COST}, "no effect"),
        ({"cost": -COST}, "zero or more"),
        ({"cost": COST[:9]}, "cost"),
        ({"cost": COST, "strata": STRATA}, "whole number in each stratum"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.draw(PI, 1, **options)


def test_a_unit_that_takes_most_of_the_budget_gets_a_warning():
    with pytest.warns(jt.DesignWarning, match="row 0 costs 500"):
        jt.draw(PI, 1, cost=np.r_[500, COST[1:]])


def test_unequal_probabilities_within_strata():
    pi = PI * (20 / np.bincount(STRATA, PI))[STRATA]
    samples = [jt.draw(pi, seed, strata=STRATA, cost=COST) for seed in range(400)]
    drawn = np.array([sample.selected for sample in samples])
    assert (drawn @ np.eye(4)[STRATA] == 20).all()
    assert (abs(drawn @ COST - pi @ COST) <= COST.max()).all()
    deviates = (drawn.mean(axis=0) - pi) / np.sqrt(pi * (1 - pi) / len(drawn))
    assert abs(deviates).max() < 4 and deviates.std() == approx(1, abs=0.1)
    data = {"y": pi * (COST + 10 * STRATA + np.random.default_rng(1).normal(size=400))}
    se = [jt.total("y", data, sample).se[0] for sample in samples[:40]]
    assert np.mean(se) == approx((drawn @ (data["y"] / pi)).std(), rel=0.12)

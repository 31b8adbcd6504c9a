import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtwophase as jt
from jtwophase.sampling.whole_numbers import best_totals


@pytest.mark.parametrize(
    ("size", "n", "expected"),
    [
        ([10, 20, 100], 2, [1 / 3, 2 / 3, 1]),
        ([100, 1, 1], 2, [1, 0.5, 0.5]),
        ([1, 5, 3], 3, [1, 1, 1]),
        ([0, 1, 3], 1.5, [0, 0.5, 1]),
        ([1e308, 1e308, 1e10, 3e10], 3, [1, 1, 0.25, 0.75]),
    ],
)
def test_inclusion_probabilities(size, n, expected):
    np.testing.assert_allclose(jt.inclusion_probabilities(size, n), expected)


@given(st.lists(st.sampled_from([1e-6, 0.1, 1, 2, 7, 1e6]), min_size=2), st.floats(0.01, 0.99))
def test_inclusion_probabilities_agree_with_repeated_capping(size, fraction):
    size, n = np.array(size), fraction * len(size)
    expected = n * size / size.sum()
    while (expected > 1).any():
        capped = expected >= 1
        expected = np.where(capped, 1, (n - capped.sum()) * size / size[~capped].sum())
    np.testing.assert_allclose(jt.inclusion_probabilities(size, n), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("size", "n", "message"),
    [
        ([1, 2], 3, "is 3, but there are only 2 units"),
        ([1, 0, 0], 2, "only 1 units of positive"),
        ([1, 2], 0, "positive, not 0"),
        ([0, 0], 1, "0 for every unit"),
        ([1, np.nan], 1, "row 1 is nan"),
        ([1, np.inf], 1, "row 1 is inf"),
        ([1, -2], 1, "row 1 is -2"),
    ],
)
def test_bad_sizes(size, n, message):
    with pytest.raises(jt.InputError, match=message):
        jt.inclusion_probabilities(size, n)


def test_known_allocations():
    assert jt.allocate([5, 100, 100], [100, 1, 1], 30).tolist() in ([5, 13, 12], [5, 12, 13])
    assert jt.allocate([100] * 3, [1, 3, 6], 20, already_sampled=[30, 5, 5]).tolist() == [0, 5, 15]
    assert sorted(jt.allocate([50] * 7, 1, 100)) == [14] * 5 + [15] * 2
    assert jt.allocate([50, 1, 50], [0, 1, 1], 20).tolist() == [2, 1, 17]
    assert jt.allocate([4, 0, 9], [0, 1, 1], 13, lower=0).tolist() == [4, 0, 9]
    assert jt.allocate([5, 40, 80], [1, 0, 0], 35).tolist() == [5, 10, 20]
    assert jt.allocate([9], [1], cost=0.1, budget=0.3).tolist() == [3]
    assert jt.allocate([9, 9], [1, 0], cost=[1, 2], budget=100).tolist() == [9, 2]


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.sampled_from(["n", "whole costs", "any costs"]))
def test_agrees_with_brute_force(seed, kind):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 5)
    sizes, upper = rng.integers(1, 12, count), rng.integers(3, 12, count)
    sd = np.r_[1, rng.choice([0, 1, *rng.lognormal(size=4)], count - 1)]
    lower, taken = rng.integers(1, 3, count), rng.binomial(sizes, 0.15)
    fewest = np.maximum(np.minimum(lower, sizes), taken)
    most = np.maximum(np.minimum(upper, sizes), taken)
    totals = np.array(list(itertools.product(*map(range, fewest, most + 1))))
    cost = {"whole costs": rng.integers(1, 9, count), "any costs": rng.lognormal(0, 1.5, count)}
    cost = cost.get(kind, np.ones(count, int))
    spent = (totals - taken) @ cost
    budget = rng.choice(spent) + (0 if kind == "n" else rng.choice([1e-9, 1]))
    if budget == 0:
        return
    limit = {"n": budget} if kind == "n" else {"budget": budget, "cost": cost}
    new = jt.allocate(sizes, sd, lower=lower, upper=upper, already_sampled=taken, **limit)
    assert new.sum() == budget if kind == "n" else new @ cost <= budget
    assert (totals == new + taken).all(axis=1).any()
    best = ((sizes * sd) ** 2 / totals[spent <= budget]).sum(axis=1).min()
    assert np.sum((sizes * sd) ** 2 / (new + taken)) == pytest.approx(best, rel=1e-11)


def test_thousands_of_strata_leave_no_better_exchange():
    rng = np.random.default_rng(0)
    sizes, sd = rng.integers(2, 20_000, 5000), rng.lognormal(size=5000)
    new, weights = jt.allocate(sizes, sd, 5_000_000), (sizes * sd) ** 2
    assert new.sum() == 5_000_000
    gain, loss = weights / (new * (new + 1)), weights / (new * (new - 1))
    assert gain[new < sizes].max() <= loss[new > 2].min()


def test_many_strata_with_costs_agree_with_a_knapsack_table():
    rng = np.random.default_rng(1)
    weights, cost, budget = rng.lognormal(0, 2, 60), rng.integers(3, 40, 60), 7001
    table = np.zeros(budget + 1)
    for weight, price in zip(weights, cost, strict=True):
        options = [np.r_[np.full(t * price, np.inf), table[: -t * price]] + weight / t
                   for t in range(1, 21)]  # fmt: skip
        table = np.min(options, axis=0)
    totals, bound = best_totals(weights, np.full(60, 1), np.full(60, 20), budget, cost * 1.0)
    assert np.sum(weights / totals) == pytest.approx(table[-1], rel=1e-12)
    assert bound == pytest.approx(table[-1], rel=1e-12)


def test_thousands_of_strata_with_costs_come_within_their_bound():
    rng = np.random.default_rng(2)
    weights, cost = rng.lognormal(0, 2, 3000), rng.lognormal(size=3000)
    totals, bound = best_totals(weights, np.full(3000, 2), np.full(3000, 500), 2e5, cost)
    assert cost @ totals <= 2e5
    assert bound <= np.sum(weights / totals) * (1 + 1e-14) < bound * (1 + 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 31}, "is 31, but only 30"),
        ({"n": 0}, "at least 1, not 0"),
        ({"n": 3}, "is 3, but .* takes 4"),
        ({"n": 12, "upper": 5}, "allows only 10"),
        ({"n": 9, "lower": 4, "upper": 3}, "`upper` must be at least `lower`"),
        ({"n": 9, "sd": 0}, "0 in every stratum"),
        ({"n": 9, "sd": [1, np.nan]}, "row 1 is nan"),
        ({"n": 9, "sizes": [10, -3]}, "row 1 is -3"),
        ({"n": 9, "already_sampled": [11, 0]}, "row 0 is 11"),
        ({}, "Give either"),
        ({"n": 9, "cost": 2}, "Give either"),
        ({"budget": 5, "cost": [1, 2]}, "is 5, but .* costs 6"),
        ({"budget": 9, "cost": [1, 0]}, "`cost` must be positive"),
        (
            {"n": 9, "sizes": pd.Series({"b": 20, "a": 10}), "sd": pd.Series({"a": 1, "b": 2})},
            "different orders",
        ),
    ],
)
def test_bad_allocation_input(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.allocate(**{"sizes": [10, 20], "sd": [1, 2], **options})

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jtwophase as jt
from jtwophase.sampling.conditional_poisson import working_log_odds
from jtwophase.sampling.draw import prepare_wave

EXTREMES = [5e-324, 1e-30, 1e-12, 1e-7, 0.5, 1 - 1e-7, 1 - 1e-12, 1 - 1e-15]


def enumerate_design(log_odds, n):
    subsets = itertools.combinations(range(log_odds.size), n)
    samples = np.array([np.isin(np.arange(log_odds.size), subset) for subset in subsets])
    return samples, special.softmax(samples @ log_odds)


def by_recursion(log_odds, n, unit):
    """A unit's probability given the size, from the others' size distribution, term by term."""
    sizes = np.r_[1.0, np.zeros(n)]
    for p in special.expit(np.delete(log_odds, unit)):
        sizes = sizes * (1 - p) + np.r_[0, sizes[:-1]] * p
    return special.expit(log_odds[unit] + np.log(sizes[n - 1] / sizes[n]))


def replicate(pi, reps, **options):
    sampler = prepare_wave(pi, **options)
    return np.array([sampler(seed).selected for seed in range(reps)])


def assert_frequencies(selected, pi):
    counts, reps = selected.sum(axis=0), len(selected)
    tail = np.minimum(stats.binom.cdf(counts, reps, pi), stats.binom.sf(counts - 1, reps, pi))
    assert tail.min() > 1e-4 / len(pi)


@given(st.integers(0, 10**6), st.integers(2, 9), st.sampled_from([0.1, 1, 4, 10]))
def test_working_probabilities_agree_with_enumeration(seed, size, spread):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, size))
    samples, chances = enumerate_design(spread * rng.normal(size=size), n)
    pi = np.clip(chances @ samples, 1e-300, 1 - 1e-16)
    samples, chances = enumerate_design(working_log_odds(pi, n), n)
    np.testing.assert_allclose(chances @ samples, pi, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    "pi",
    [
        [0.5, 0.5],
        [0.01, 0.99],
        [1e-12, 1 - 1e-12],
        [1e-12, 1e-12, 1 - 2e-12],
        [1e-12, 0.3, 0.7, 1 - 1e-12],
        [1e-300, 0.5, 0.5],
        [1e-300, 1 - 1e-16],
        [1e-9, 1 - 1e-9, 1 - 1e-13, 1e-13],
    ],
)
def test_nearly_degenerate_probabilities(pi):
    n = round(sum(pi))
    samples, chances = enumerate_design(working_log_odds(np.array(pi), n), n)
    np.testing.assert_allclose(chances @ samples, pi, atol=1e-13, rtol=0)
    assert jt.draw(pi, seed=1).n == n


@pytest.mark.parametrize(
    ("size", "n", "spread"),
    [(1100, 550, 0.3), (4000, 500, 1.5), (3000, 2, 2), (300, 297, 0.002), (202, 101, 0.05)],
)
def test_interpolated_crowds_agree_with_recursion(size, n, spread):
    pi = jt.inclusion_probabilities(np.random.default_rng(0).lognormal(0, spread, size), n)
    n, pi = n - np.sum(pi == 1), np.sort(pi[pi < 1])
    log_odds = working_log_odds(pi, n)
    for unit in (0, pi.size // 2, pi.size - 1):
        assert by_recursion(log_odds, n, unit) == pytest.approx(pi[unit], rel=1e-10)


def test_whole_samples_have_the_conditional_poisson_distribution():
    samples, chances = enumerate_design(np.array([-1.5, -0.5, 0, 0.4, 2]), 2)
    drawn = replicate(chances @ samples, 6000)
    counts = (drawn[:, None] == samples).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts, 6000 * chances).pvalue > 1e-3


@pytest.mark.parametrize(("size", "n"), [(1100, 550), (4000, 500)])
def test_fixed_size_with_the_asked_probabilities(size, n):
    pi = jt.inclusion_probabilities(np.random.default_rng(1).lognormal(size=size), n)
    drawn = replicate(pi, 1500)
    assert (drawn.sum(axis=1) == n).all()
    assert_frequencies(drawn, pi)
    # A group's count shows a small common bias, and its variance a wrong acceptance rule.
    group, variances = pi < 0.3, pi * (1 - pi)
    counts, inside = drawn[:, group].sum(axis=1), variances[group].sum()
    assert abs(counts.mean() - pi[group].sum()) < 4 * counts.std() / np.sqrt(1500)
    assert counts.var() == pytest.approx(inside * (1 - inside / variances.sum()), rel=0.12)


def test_capped_probabilities_match_the_drawn_frequencies():
    pi = jt.inclusion_probabilities([100, 1, 1], 2)
    assert_frequencies(replicate(pi, 1000), np.array([1, 0.5, 0.5]))


@pytest.mark.parametrize("n", [3, 50_000])
def test_a_million_units(n):
    pi = jt.inclusion_probabilities(np.random.default_rng(2).lognormal(0, 1.5, 10**6), n)
    sample = jt.draw(pi, seed=3)
    assert sample.n == n
    assert sample.selected[pi == 1].all()


def test_a_sum_that_is_nearly_whole_or_not_whole():
    shape = np.linspace(1, 3, 120) / 240
    assert set(replicate(shape * 49.9999999, 200).sum(axis=1)) == {50}
    drawn = replicate(shape * 49.5, 2000)
    assert set(drawn.sum(axis=1)) == {49, 50}
    assert drawn.sum(axis=1).mean() == pytest.approx(49.5, abs=0.04)
    assert_frequencies(drawn, shape * 49.5)
    assert_frequencies(replicate([0.2], 500), np.array([0.2]))


@pytest.mark.parametrize("method", ["poisson", "conditional_poisson"])
def test_extreme_probabilities(method):
    pi = np.r_[1, 0, np.full(300, 1e-12), np.full(300, 1 - 1e-12), 0.5, 0.5]
    assert_frequencies(replicate(pi, 200, method=method), pi)
    assert jt.draw(np.ones(5), 0, method).selected.all()


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(EXTREMES), st.integers(1, 250), min_size=1, max_size=4))
def test_any_mixture_of_extreme_probabilities_can_be_drawn(counts):
    pi = np.repeat(list(counts), list(counts.values()))
    assert abs(jt.draw(pi, 0).n - pi.sum()) < 1


def test_poisson_units_are_independent():
    pi = np.linspace(0.05, 0.9, 40)
    drawn = replicate(pi, 2000, method="poisson")
    assert_frequencies(drawn, pi)
    assert drawn.sum(axis=1).var() == pytest.approx(np.sum(pi * (1 - pi)), rel=0.1)


def test_simple_random_within_strata():
    strata = np.tile(["b", "a", "a", "c"], 5)
    sample = jt.draw({"a": 3, "b": 5, "c": 1}, 0, strata=strata)
    assert sample.method == "stratified"
    drawn = replicate(sample.pi, 600, strata=strata)
    assert (drawn[:, strata == "a"].sum(axis=1) == 3).all()
    assert_frequencies(drawn, np.tile([1, 0.3, 0.3, 0.2], 5))


def test_streams_are_stable():
    pi = np.linspace(0.05, 0.45, 20)
    assert jt.draw(pi, 1).index.tolist() == [6, 7, 10, 16, 18]
    assert jt.draw(pi, 1, "poisson").index.tolist() == [2, 9, 10, 18, 19]
    assert jt.draw({0: 2, 1: 3}, 1, strata=np.arange(20) % 2).index.tolist() == [0, 2, 7, 9, 19]


@pytest.mark.parametrize("method", ["poisson", "conditional_poisson"])
def test_a_draw_is_unrelated_to_data_made_with_the_same_seed(method):
    data = np.random.default_rng(7).random(4000)
    selected = jt.draw(np.full(4000, 0.2), 7, method).selected
    assert abs(np.corrcoef(data, selected)[0, 1]) < 0.06


@pytest.mark.parametrize("method", ["poisson", "conditional_poisson"])
def test_waves_with_one_seed_reach_the_cumulative_probabilities(method):
    before, after = np.full(12, 0.25), np.linspace(0.25, 1, 12)
    first = prepare_wave(before, method)
    drawn = [prepare_wave(after, method, previous=first(s))(s).selected for s in range(500)]
    assert_frequencies(np.array(drawn), after)


def test_later_waves_add_exactly_n_new_units():
    strata = np.arange(200) % 2
    sample = jt.draw({0: 10, 1: 30}, 5, strata=strata)
    for number in (2, 3):
        entry = np.zeros(200)
        entry[~sample.selected] = jt.inclusion_probabilities(1 + np.arange(200 - sample.n), 25)
        earlier = sample
        sample = prepare_wave(sample.pi + entry * (1 - sample.pi), previous=sample)(5)
        assert np.sum(sample.wave == number) == 25
        assert (sample.wave[earlier.selected] == earlier.wave[earlier.selected]).all()
    assert (sample.seeds, sample.method, sample.n) == ((5, 5, 5), "conditional_poisson", 90)


def test_stratified_waves_pool_and_may_split_strata():
    first = jt.draw({0: 10, 1: 4}, 0, strata=np.arange(80) % 2)
    finer = np.arange(80) % 4
    second = prepare_wave(np.full(80, 0.5), strata=finer, previous=first)(0)
    assert np.bincount(finer[second.selected]).tolist() == [10] * 4
    assert second.selected[first.selected].all()
    with pytest.raises(jt.InputError, match="pooling the waves would bias"):
        prepare_wave(np.full(80, 0.5), strata=np.arange(80) // 40, previous=first)(0)
    with pytest.raises(jt.InputError, match="fewer units than are already drawn"):
        prepare_wave(np.full(80, 0.05), strata=finer, previous=first)(0)
    with pytest.raises(jt.InputError, match="at least that of the earlier waves"):
        prepare_wave(np.full(80, 0.2), previous=first)(0)


@pytest.mark.parametrize(
    ("pi", "options", "message"),
    [
        ([0.5, 1.2], {}, "row 1 is 1.2"),
        ([0.5, np.nan], {}, "row 1 is nan"),
        ([0, 0], {}, "nothing to draw"),
        ([0.5, 0.5], {"method": "poison"}, "Did you mean 'poisson'"),
        ([0.5, 0.5], {"seed": -1}, "`seed`"),
        ([0.5, 0.5], {"method": "stratified"}, "needs `strata`"),
        ([0.4, 0.6], {"strata": ["a", "a"]}, "varies within stratum 'a'"),
        ([0.4, 0.4], {"strata": ["a", "a"]}, "0.8 in 'a'"),
        ({"a": 3}, {"strata": ["a", "a"]}, "has 2 units, not 3"),
        ({"a": 1}, {"strata": ["a", "b"]}, "also 'b'"),
        ({"c": 1}, {"strata": ["a", "b"]}, "no stratum 'c'"),
    ],
)
def test_bad_input(pi, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.draw(pi, **{"seed": 0, **options})

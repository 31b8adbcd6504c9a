import itertools

import numpy as np
import pytest

import jtwophase as jt
from tests.peers import influence

pytestmark = pytest.mark.filterwarnings("ignore:The allocation is within")


def neyman_sum(values, codes, centred):
    groups = [values[codes == code] for code in np.unique(codes)]
    return sum(len(g) * (g.std() if centred else np.sqrt(np.mean(g**2))) for g in groups)


@pytest.mark.parametrize("estimator", ["ipw", "raking"])
def test_cuts_are_as_good_as_brute_force(estimator):
    h = np.sort(np.random.default_rng(0).lognormal(size=60))
    draws = h[:, None, None] * ([[1]] if estimator == "ipw" else [[1], [-1]])
    anticipated = jt.Anticipation.from_influence(draws)
    cuts = itertools.combinations(range(1, 60), 2)
    every = (np.searchsorted(pair, np.arange(60), "right") for pair in cuts)
    best = min(every, key=lambda codes: neyman_sum(h, codes, estimator == "ipw"))
    found = jt.optimal_strata(anticipated, 3, 9, estimator=estimator)
    ours, theirs = (
        jt.optimize(anticipated, 9, strata=s, estimator=estimator) for s in (found, best)
    )
    assert ours.value <= theirs.value


@pytest.mark.parametrize("criterion", "ADE")
def test_strata_come_near_the_unit_level_design(criterion):
    h = influence("normal", 600, 3) * np.random.default_rng(1).lognormal(size=(600, 1))
    anticipated = jt.Anticipation.from_influence(np.stack([1.5 * h, -0.5 * h], axis=1))
    codes = jt.optimal_strata(anticipated, 6, 90, criterion=criterion)
    assert np.unique(codes).tolist() == list(range(6))
    stratified = jt.optimize(anticipated, 90, criterion=criterion, strata=codes)
    assert stratified.value < 1.07 * jt.optimize(anticipated, 90, criterion=criterion).value
    assert stratified.efficiency > 2


def test_units_that_look_alike_stay_together():
    anticipated = jt.Anticipation.from_influence(np.repeat([[[1], [-1]], [[3], [-3]]], 20, axis=0))
    assert jt.optimal_strata(anticipated, 2, 10).tolist() == [0] * 20 + [1] * 20
    with pytest.raises(jt.InputError, match="only 2 kinds"):
        jt.optimal_strata(anticipated, 3, 10)

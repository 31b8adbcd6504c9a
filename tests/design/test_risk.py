"""The worst case, against trying every choice of halved and doubled variances."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jtwophase as jt

SIZE = 10
STRATA = np.array([0, 0, 0, 1, 1, 1, 1, 2, 2, 2])
EARLIER = jt.Sample(np.arange(SIZE) < 2, np.linspace(0.35, 0.05, SIZE))
FACTORS = np.array(list(itertools.product([0.5, 2], repeat=SIZE)))


def influences(seed, draws=4):
    rng = np.random.default_rng(seed)
    return rng.lognormal(size=(SIZE, 1, 2)) * (rng.normal(size=(SIZE, draws, 2)) + 0.5)


def anticipation(h):
    return jt.Anticipation.from_influence(h, ["a", "b"])


def scaled(h, factors, estimator):
    """Raking recovers each unit's mean, so only the spread about it is scaled."""
    kept = h.mean(axis=1, keepdims=True) * (estimator == "raking")
    return anticipation(kept + np.sqrt(factors)[:, None, None] * (h - kept))


@given(st.integers(0, 999), st.sampled_from(["ipw", "raking"]), st.sampled_from([None, EARLIER]))
def test_no_choice_of_variances_is_worse_and_one_is_as_bad(seed, estimator, previous):
    h = influences(seed)
    options = {"of": [[1, -2]], "estimator": estimator, "previous": previous}
    design = jt.optimize(anticipation(h), 3, **options)
    earlier = 0 if previous is None else previous.pi
    equal = earlier + (1 - earlier) * 3 / (SIZE if previous is None else SIZE - 2)
    values = h @ np.array([[1, 0, 1], [0, 1, -2]])
    fixed = values.mean(axis=1) ** 2 * (estimator == "raking")
    variances = (values**2).mean(axis=1) - fixed
    theirs, ours = (fixed.sum(axis=0) + FACTORS / pi @ variances for pi in (equal, design.pi))
    worst = (theirs / ours).min(axis=0)
    assert_allclose(design.summary()["worst_efficiency"], worst, rtol=1e-3)
    assert design.worst_efficiency == pytest.approx(worst[-1], rel=1e-3)
    factors = np.where(design.risk > 0, 2, 0.5)
    found = design.efficiency_under(scaled(h, factors, estimator))
    assert found == pytest.approx(design.worst_efficiency, rel=1e-9)
    added = factors * variances[:, -1] * (1 / design.pi - 1)
    assert_allclose(design.risk, (factors == 2) * added / added.sum(), atol=1e-12)


@pytest.mark.parametrize("estimator", ["ipw", "raking"])
def test_strata_are_doubled_or_halved_whole(estimator):
    h, options = influences(1), {"strata": STRATA, "criterion": "A", "estimator": estimator}
    for design in (
        jt.optimize(anticipation(h), 7, **options),
        jt.standard_design(anticipation(h), "balanced", 6, **options),
    ):
        choices = np.array(list(itertools.product([0.5, 2], repeat=3)))[:, STRATA]
        worst = min(design.efficiency_under([scaled(h, each, estimator) for each in choices]))
        assert design.worst_efficiency == pytest.approx(worst, rel=1e-9)


@pytest.mark.parametrize("criterion", ["D", "E"])
def test_other_criteria_and_scenarios_are_near_their_worst_case(criterion):
    rng = np.random.default_rng(2)
    scenarios = rng.lognormal(0, 0.6, (40_000, 1, 2)) * rng.normal(size=(2, 40_000, 1, 2)) * [1, 2]
    pi = jt.inclusion_probabilities(np.sqrt(np.sum(scenarios**2, axis=(0, 2, 3))), 4000)
    design = jt.standard_design(
        [*map(anticipation, scenarios)], "given", pi=pi, criterion=criterion
    )

    def efficiency(doubled):
        wrong = [scaled(h, np.where(doubled, 2, 0.5), "ipw") for h in scenarios]
        return np.exp(np.log(design.efficiency_under(wrong)).mean())

    worst = min(efficiency(pi < cut) for cut in np.quantile(pi, np.linspace(0.3, 0.95, 14)))
    assert design.worst_efficiency == pytest.approx(worst, rel=0.03)  # first order only
    np.testing.assert_array_equal(design.risk > 0, pi <= pi[design.risk > 0].max())


@pytest.mark.parametrize(("kind", "n"), [("simple", 4), ("bernoulli", 4), ("bernoulli", SIZE)])
def test_equal_probabilities_risk_nothing(kind, n):
    design = jt.standard_design(anticipation(influences(3)), kind, n)
    assert design.worst_efficiency == design.efficiency
    assert not design.risk.any()


def test_the_risk_follows_its_units_through_a_record(tmp_path):
    cohort = pd.DataFrame({"id": list("abcdefghij")})
    design = jt.optimize(anticipation(influences(4)), 3, of=[[1, -2]])
    assert pickle.loads(pickle.dumps(design)).worst_efficiency == design.worst_efficiency
    design.save(tmp_path / "design.jtp", cohort=cohort, id="id")
    loaded = jt.load(tmp_path / "design.jtp", cohort[::-1])
    np.testing.assert_array_equal(loaded.risk, design.risk[::-1])
    assert loaded.worst_efficiency == design.worst_efficiency < design.efficiency
    pd.testing.assert_frame_equal(loaded.summary(), design.summary())

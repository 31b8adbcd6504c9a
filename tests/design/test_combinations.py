"""Options in combination: every design is feasible, and its loss is within its gap."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import jtwophase as jt
from tests.design.strata.test_optimum import EVERY, LABELS, SIZES, cohort, covariances
from tests.peers import influence, solved, value

COST = np.array([1, 2.5, 0, 3.1, 0.7])
FIRST = jt.draw({"a": 1, "b": 2, "c": 2, "d": 4, "e": 3}, seed=0, strata=LABELS)
TAKEN = np.array([1, 2, 2, 4, 3])
LATER = (EVERY >= TAKEN).all(axis=1)


def raked_covariances(known, unknown):
    """For h = known ± unknown, at every allocation."""
    within = [unknown[label == LABELS].T @ unknown[label == LABELS] for label in "abcde"]
    return known.T @ known + np.tensordot(SIZES / EVERY, within, 1)


def assert_best(design, losses, allowed, taken=0):
    """`losses` holds the criterion, or the cost, of every allocation."""
    chosen = (design.allocation + taken == EVERY).all(axis=1)
    assert allowed[chosen].tolist() == [True]
    assert 1 - losses[allowed].min() / losses[chosen][0] <= design.gap + 1e-12
    assert design.converged and design.gap <= 1e-6


@pytest.mark.parametrize(("criterion", "seed"), list(itertools.product("ADE", range(2))))
def test_strata_with_scenarios_raking_costs_and_an_earlier_wave(criterion, seed):
    pairs = [(cohort(seed), cohort(seed + 10)), (cohort(seed + 20), 9 * cohort(seed + 30))]
    scenarios = [jt.Anticipation.from_influence(np.stack([k + u, k - u], 1)) for k, u in pairs]
    of = np.array([[1, -1, 0], [0, 2, 1]])
    options = {"criterion": criterion, "of": of, "estimator": "raking", "strata": LABELS}
    design = jt.optimize(
        scenarios, budget=17, cost=np.repeat(COST, SIZES), previous=FIRST, **options
    )
    every = [of @ raked_covariances(*pair) @ of.T for pair in pairs]
    losses = np.sqrt(np.prod([[value(v, criterion) for v in each] for each in every], axis=0))
    assert_best(design, losses, LATER & ((EVERY - TAKEN) @ COST <= 17), TAKEN)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cost", [COST, np.ones(5), np.sqrt(COST)])
def test_strata_with_targets_and_an_earlier_wave(seed, cost):
    h = cohort(seed)
    variances = np.diagonal(covariances(h, EVERY), axis1=1, axis2=2)
    wanted = np.quantile(variances[LATER], 0.3, axis=0) * (1 + 1e-9)
    design = jt.optimize(
        jt.Anticipation.from_influence(h, list("xyz")),
        target_se=dict(zip("xyz", np.sqrt(wanted), strict=True)),
        cost=np.repeat(cost, SIZES),
        strata=LABELS,
        previous=FIRST,
    )
    spent = (EVERY - TAKEN) @ cost + 1e-30
    assert_best(design, spent, LATER & (variances <= wanted).all(axis=1), TAKEN)


def test_a_cap_on_a_tiny_variance_holds_in_whole_numbers():
    for seed in range(4):
        h = 1e-7 * cohort(seed)
        every, sized = covariances(h, EVERY), EVERY.sum(axis=1) == 20
        losses = np.array([value(v, "E") for v in every])
        caps = np.unique(every[sized, 0, 0])
        cap = caps[3:5].mean()
        design = jt.optimize(
            jt.Anticipation.from_influence(h),
            20,
            criterion="E",
            strata=LABELS,
            constraints=lambda pi, v, cap=np.array([cap]): v[0, 0] - cap,  # noqa: B008
        )
        assert_best(design, losses, sized & (every[:, 0, 0] <= cap))


@pytest.mark.filterwarnings("ignore:The allocation is within")
@pytest.mark.parametrize("goal", [{"budget": 1300, "criterion": "E"}, {"target_se": 2.3}])
def test_a_search_cut_short_is_near_the_best_and_prints_nothing(goal, capfd):
    rng, labels = np.random.default_rng(0), np.arange(3600) % 60
    h = rng.normal(size=(3600, 3)) * rng.lognormal(sigma=0.6, size=(60, 3))[labels]
    anticipated = jt.Anticipation.from_influence(h / np.linalg.norm(h, axis=0))
    design = jt.optimize(anticipated, strata=labels, cost=rng.uniform(1, 4, 60)[labels], **goal)
    assert design.cost <= goal.get("budget", np.inf)
    assert design.se.max() <= goal.get("target_se", np.inf)
    assert design.gap < 1e-3 and design.converged == (not design.warnings)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("seed", range(3))
def test_few_large_strata_of_like_cost_close_the_gap(seed):
    rng, labels = np.random.default_rng(seed), np.arange(6000) % 6
    h = rng.normal(size=(6000, 3)) * rng.lognormal(size=(6, 3))[labels]
    options = {"budget": 8003, "cost": rng.choice([10, 40], 6000), "strata": labels}
    assert jt.optimize(jt.Anticipation.from_influence(h), **options).converged


H = influence("normal", 40, 3)
ANTICIPATED = jt.Anticipation.from_influence(H, list("abc"))
LIMIT = np.linalg.norm(H, axis=0)


def test_the_gap_of_a_wave_to_a_target_is_a_share_of_what_the_wave_costs():
    first = jt.draw(np.linspace(0.2, 0.5, 40), seed=1, method="poisson")
    wanted = 0.99 * np.diag(ANTICIPATED.covariance(first.pi))
    targets = dict(zip("abc", np.sqrt(wanted), strict=True))
    design = jt.optimize(ANTICIPATED, target_se=targets, previous=first)
    pi = cp.Variable(40)
    rules = [(H**2).T @ cp.inv_pos(pi) <= wanted, pi >= first.pi, pi <= 1]
    least = solved(cp.Minimize(cp.sum(pi - first.pi)), rules)
    assert design.converged and (design.se**2 <= wanted).all()
    assert 1 - least / np.sum(design.pi - first.pi) <= design.gap + 3e-7


@pytest.mark.parametrize("solver", ["dual", "auglag"])
def test_a_target_that_the_lower_bounds_meet_does_not_hide_another(solver):
    options = {"lower": 0.3, "solver": solver}
    both = jt.optimize(ANTICIPATED, target_se={"a": 99, "b": 1.6 * LIMIT[1], "c": 99}, **options)
    pi = cp.Variable(40)
    rules = [H[:, 1] ** 2 @ cp.inv_pos(pi) <= (1.6 * LIMIT[1]) ** 2, pi >= 0.3, pi <= 1]
    assert both.cost == pytest.approx(solved(cp.Minimize(cp.sum(pi)), rules), rel=1e-5)


@pytest.mark.parametrize("strata", [None, np.arange(40) // 10])
def test_a_target_at_the_limit_takes_all_who_bear_on_it(strata):
    h = H.copy()
    h[20:, 0] = 0
    se = np.linalg.norm(h, axis=0) * [1, 1.2, 1.2]
    anticipated = jt.Anticipation.from_influence(h, list("abc"))
    design = jt.optimize(anticipated, target_se=dict(zip("abc", se, strict=True)), strata=strata)
    assert (design.pi[:20] == 1).all() and design.n < 35
    assert (design.se <= se * (1 + 1e-12)).all()
    targets = dict(zip("abc", LIMIT, strict=True))
    assert jt.optimize(ANTICIPATED, target_se=targets, strata=strata).n == 40


@pytest.mark.parametrize(
    ("options", "allocation"),
    [
        ({"n": 40, "strata": np.arange(40)}, [1] * 40),
        ({"target_se": 50, "strata": np.arange(40)}, [1] * 40),
        ({"n": 9, "strata": np.zeros(40)}, [9]),
        ({"n": 4, "strata": np.arange(40) // 20}, [2, 2]),
        ({"n": 20, "strata": np.arange(40) // 20, "lower": 0.5, "upper": 0.5}, [10, 10]),
    ],
)
def test_strata_that_leave_no_choice(options, allocation):
    design = jt.optimize(ANTICIPATED, **options)
    assert design.allocation.tolist() == allocation and design.converged


def test_spare_money_is_reported_where_upper_is_no_whole_number():
    with pytest.warns(jt.DesignWarning, match="costs only 20"):
        jt.optimize(ANTICIPATED, budget=99, cost=1, strata=np.arange(40) // 10, upper=0.55)


def test_an_expected_size_is_shown_as_such():
    assert ", about 3.3 of 40 units" in repr(jt.optimize(ANTICIPATED, budget=10, cost=3))
    assert ", 10 of 40 units" in repr(jt.optimize(ANTICIPATED, 10))


def test_a_design_shares_nothing_with_its_arguments():
    of, strata = np.array([[1.0, 1, 0]]), np.arange(40) // 10
    design = jt.optimize(ANTICIPATED, 12, of=of, strata=strata)
    of[:], strata[:] = [0, 0, 1], 0
    assert design.efficiency_under(ANTICIPATED) == pytest.approx(design.efficiency)


def test_a_simple_random_sample_keeps_its_efficiency_under_its_own_assumptions():
    anticipated = jt.Anticipation.from_influence(H + 1)
    simple = jt.standard_design(anticipated, "simple", 10)
    assert simple.efficiency_under(anticipated) == pytest.approx(simple.efficiency)


def test_a_function_named_like_a_parameter_is_not_taken_for_it():
    anticipated = jt.Anticipation(H, None, list("abc"), theta=np.ones(3), unflatten=lambda t: t)
    design = jt.optimize(anticipated, 12, of=lambda theta: {"a": 3 * theta[1]})
    assert design.summary()["se"]["a"] == pytest.approx(3 * design.se[1])

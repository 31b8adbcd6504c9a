"""Costs, targets, constraints, scenarios, raking and waves, against cvxpy and SciPy."""

import re

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jtwophase as jt
from tests.peers import best_value, influence, solved, value, value_of

SOLVERS = ["dual", "auglag"]
H = influence("normal", 36, 3) * np.linspace(0.2, 2, 36)[:, None]
ANTICIPATED = jt.Anticipation.from_influence(H, names=["a", "b", "c"])
COST = np.random.default_rng(2).uniform(1, 5, 36)
SITE = np.arange(36) // 12
IN_SITE = (np.arange(3)[:, None] == SITE).astype(float)
PER_SITE = jt.Constraint(lambda pi, covariance: IN_SITE @ pi, lower=3.5, name="per site")


def assert_optimal(design, best):
    assert design.converged
    assert design.value == pytest.approx(best, rel=1e-5)
    assert 1 - best / design.value <= design.gap + 1e-7


def by_slsqp(objective, budget, units=36):
    result = minimize(
        objective,
        np.full(units, budget / units),
        bounds=[(0.01 * budget / units, 1)] * units,
        constraints={"type": "eq", "fun": lambda pi: pi.sum() - budget},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return np.exp(result.fun)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
def test_costs_and_bounds(criterion, solver):
    options = {"cost": COST, "lower": np.linspace(0.2, 0, 36), "upper": 0.6}
    design = jt.optimize(ANTICIPATED, budget=35, criterion=criterion, solver=solver, **options)
    assert_optimal(design, best_value(H, criterion, 35, **options)[0])
    assert COST @ design.pi == pytest.approx(35) == design.cost
    assert (design.pi == 0.6).any() and (design.pi == options["lower"]).any()


def test_free_units_are_measured_and_spare_money_is_reported():
    cost = np.where(SITE == 0, 0, COST)
    assert (jt.optimize(ANTICIPATED, budget=20, cost=cost).pi[:12] == 1).all()
    with pytest.warns(jt.DesignWarning, match="costs only"):
        assert (jt.optimize(ANTICIPATED, budget=1e4, cost=cost).pi == 1).all()


def cheapest(targets, extra=lambda pi: []):
    pi = cp.Variable(36)
    rules = [H[:, j] ** 2 @ cp.inv_pos(pi) <= se**2 for j, se in targets.items()]
    return solved(cp.Minimize(COST @ pi), [*rules, pi <= 1, *extra(pi)])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("slack", [[1.6, 1.6, 1.6], [1.01, 1.02, 3], [6, 4, 5]])
def test_targets(slack, solver):
    se = np.sqrt((H**2).sum(axis=0)) * slack
    targets = dict(zip("abc", se, strict=True))
    design = jt.optimize(ANTICIPATED, target_se=targets, cost=COST, lower=0, solver=solver)
    best = cheapest(dict(enumerate(se)))
    assert (design.se <= se).all() and design.converged
    assert design.cost == pytest.approx(best, rel=1e-5)
    assert 1 - best / design.cost <= design.gap + 1e-7


def test_target_for_a_combination_and_with_constraints():
    design = jt.optimize(ANTICIPATED, target_se=15, of=[[1, -1, 0]])
    assert design.summary()["se"]["of[0]"] == pytest.approx(15, rel=1e-6)
    design = jt.optimize(ANTICIPATED, target_se={"a": 11}, cost=COST, lower=0, constraints=PER_SITE)
    assert design.cost == pytest.approx(cheapest({0: 11}, lambda pi: [IN_SITE @ pi >= 3.5]), 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_target_met_by_the_lower_bounds(solver):
    assert (jt.optimize(ANTICIPATED, target_se=1e3, lower=0.1, solver=solver).pi == 0.1).all()


def test_unreachable_target_gives_the_limit():
    with pytest.raises(jt.InputError, match=f"everyone gives {np.linalg.norm(H[:, 1]):.6g}"):
        jt.optimize(ANTICIPATED, target_se={"b": 1})


@pytest.mark.parametrize("criterion", "ADE")
def test_linear_constraints(criterion):
    design = jt.optimize(ANTICIPATED, 12, criterion=criterion, lower=0, constraints=[PER_SITE])
    assert_optimal(design, best_value(H, criterion, 12, extra=lambda pi: [IN_SITE @ pi >= 3.5])[0])
    assert design.solver == "auglag"
    assert 3.5 <= (IN_SITE @ design.pi).min() < 3.5001


@pytest.mark.parametrize("limits", [{"lower": 4}, {"lower": 4, "upper": 4}])
def test_constraints_with_no_room(limits):
    rule = jt.Constraint(PER_SITE.function, **limits)
    design = jt.optimize(ANTICIPATED, 12, lower=0, constraints=rule)
    assert_optimal(design, best_value(H, "D", 12, extra=lambda pi: [IN_SITE @ pi == 4])[0])
    np.testing.assert_allclose(IN_SITE @ design.pi, 4, rtol=1e-9)


def test_cap_on_a_variance():
    cap = 0.9 * jt.optimize(ANTICIPATED, 12, lower=0).covariance[0, 0]
    design = jt.optimize(ANTICIPATED, 12, lower=0, constraints=lambda pi, v: v[0, 0] - cap)
    rule = lambda pi: [H[:, 0] ** 2 @ cp.inv_pos(pi) <= cap]  # noqa: E731
    assert_optimal(design, best_value(H, "D", 12, extra=rule)[0])
    assert design.covariance[0, 0] <= cap


def test_nonlinear_constraint_is_certified_only_on_the_users_word():
    rule = jt.Constraint(lambda pi, v: jnp.sum(pi**2), upper=4.3)
    best = best_value(H, "D", 12, extra=lambda pi: [cp.sum_squares(pi) <= 4.3])[0]
    assert_optimal(jt.optimize(ANTICIPATED, 12, lower=0, constraints=rule, convex=True), best)
    unproven = jt.optimize(ANTICIPATED, 12, lower=0, constraints=rule)
    assert unproven.gap is None and unproven.converged


def test_impossible_constraints_are_named():
    rules = [jt.Constraint(PER_SITE.function, lower=[13, 0, 0], name="per site")]
    with pytest.raises(jt.InputError, match=r"'per site', element 0, reaches .* at least 13"):
        jt.optimize(ANTICIPATED, 14, constraints=rules)


def test_changed_closure_is_not_run_stale():
    weights = IN_SITE[0].copy()
    rule = jt.Constraint(lambda pi, v: weights @ pi, lower=7)
    assert jt.optimize(ANTICIPATED, 12, constraints=rule).pi[:12].sum() == pytest.approx(7)
    weights[:] = IN_SITE[1]
    assert jt.optimize(ANTICIPATED, 12, constraints=rule).pi[12:24].sum() == pytest.approx(7)


def test_custom_criteria():
    best = jt.optimize(ANTICIPATED, 12, criterion="A")
    linear = jt.optimize(ANTICIPATED, 12, criterion=lambda v: jnp.trace(v) / 3)
    assert_optimal(linear, best.value)

    squares = jt.optimize(ANTICIPATED, 12, criterion=lambda v: jnp.sum(v**2), convex=True)
    assert_optimal(squares, by_slsqp(lambda pi: np.log((((H.T / pi) @ H) ** 2).sum()), 12))


def test_custom_criterion_that_is_a_logarithm():
    small = jt.Anticipation.from_influence(H / 1000)
    design = jt.optimize(small, 12, criterion=lambda v: jnp.linalg.slogdet(v)[1])
    best = jt.optimize(small, 12)
    assert design.gap is None and design.converged
    assert design.value == pytest.approx(3 * np.log(best.value), abs=1e-5)
    assert design.efficiency == pytest.approx(best.efficiency, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
def test_scenarios(criterion, solver):
    other = 50 * influence("normal", 36, 3, seed=5) * [3, 1, 1]
    scenarios = [ANTICIPATED, jt.Anticipation.from_influence(other, ANTICIPATED.names)]
    design = jt.optimize(scenarios, 12, criterion=criterion, solver=solver)
    best = by_slsqp(lambda pi: np.log([value_of(pi, h, criterion) for h in (H, other)]).mean(), 12)
    assert design.converged and 1 - best / design.value <= design.gap + 1e-12
    assert design.value == pytest.approx(best, rel=1e-3 if criterion == "E" else 1e-5)
    equal = np.full(36, 1 / 3)
    expected = [
        value_of(equal, h, criterion) / value_of(design.pi, h, criterion) for h in (H, other)
    ]
    np.testing.assert_allclose(design.efficiency_under(scenarios), expected)


KNOWN = influence("normal", 36, 3, seed=7)
TWO_DRAWS = jt.Anticipation.from_influence(np.stack([KNOWN + H, KNOWN - H], axis=1))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", "ADE")
def test_raking(criterion, solver):
    design = jt.optimize(
        TWO_DRAWS, 12, criterion=criterion, estimator="raking", solver=solver, lower=0
    )
    assert_optimal(design, best_value(H, criterion, 12, offset=np.linalg.qr(KNOWN)[1])[0])
    np.testing.assert_allclose(design.covariance, TWO_DRAWS.covariance(design.pi, "raking"))
    assert design.draw(1).estimator == "raking"


@pytest.mark.parametrize(
    ("criterion", "options"),
    [
        *[(c, {"solver": s}) for c in "ADE" for s in SOLVERS],
        ("D", {"constraints": jt.Constraint(PER_SITE.function, lower=5.5), "lower": 0}),
    ],
)
def test_later_wave(criterion, options):
    first = jt.draw(np.full(36, 1 / 6), seed=1)
    design = jt.optimize(ANTICIPATED, 12, criterion=criterion, previous=first, **options)
    assert design.n == 12 and (design.pi >= first.pi).all()
    extra = (lambda pi: [IN_SITE @ pi >= 5.5]) if "constraints" in options else None
    assert_optimal(design, best_value(H, criterion, design.pi.sum(), lower=1 / 6, extra=extra)[0])
    both = design.draw(seed=1)
    assert both.selected.sum() == 18 and both.selected[first.selected].all()
    equal = np.full(36, 0.5)
    assert design.efficiency == pytest.approx(value_of(equal, H, criterion) / design.value)


def test_later_wave_with_costs_targets_or_all_that_is_left():
    first = jt.draw(np.full(36, 1 / 6), seed=1)
    design = jt.optimize(ANTICIPATED, budget=30, cost=COST, previous=first)
    assert COST[~first.selected] @ ((design.pi - 1 / 6) * 1.2)[~first.selected] == pytest.approx(30)
    design = jt.optimize(ANTICIPATED, target_se={"a": 10}, cost=COST, previous=first)
    assert COST @ design.pi == pytest.approx(cheapest({0: 10}, lambda pi: [pi >= 1 / 6]), rel=1e-5)
    assert (jt.optimize(ANTICIPATED, 30, previous=first).pi == 1).all()
    with pytest.raises(jt.InputError, match="already reach"):
        jt.optimize(ANTICIPATED, target_se=100, previous=first)


def test_precision_curve_and_compare():
    curve = jt.precision_curve(ANTICIPATED, [6, 36], of="b")
    assert curve["se b"][0] == pytest.approx(np.abs(H[:, 1]).sum() / np.sqrt(6), rel=1e-3)
    np.testing.assert_allclose(curve["equal se b"], np.linalg.norm(H[:, 1]) * np.sqrt([6, 1]))
    table = jt.compare({"best": jt.optimize(ANTICIPATED, 36)})
    assert table.loc["best", "value"] == pytest.approx(value(H.T @ H, "D"))


def test_a_kink_that_stalls_the_solver_is_named_as_the_cause():
    anticipated = jt.Anticipation.from_influence(influence("heavy", 600, 3))
    with pytest.raises(jt.InputError, match=r"(?s)Equal probabilities meet.*kink.*`lower`"):
        jt.optimize(
            anticipated, 60, constraints=lambda pi, v: jnp.sort(pi)[-1] - 10 * jnp.sort(pi)[0]
        )
    assert jt.optimize(anticipated, 60, lower=0.03, upper=0.3).converged


def test_targets_need_no_determinant():
    h = np.column_stack([H[:, :2], H[:, 0] + H[:, 1]])
    se = 1.5 * np.linalg.norm(h, axis=0).max()
    anticipated = jt.Anticipation.from_influence(h)
    design = jt.optimize(anticipated, target_se=se)
    assert design.criterion == "A" and design.se.max() == pytest.approx(se, rel=1e-6)
    assert design.efficiency_under(anticipated) == pytest.approx(design.efficiency)


def test_a_wave_with_tight_constraints_is_found_or_told_its_size():
    anticipated, found = jt.Anticipation.from_influence(H), []
    rule = jt.Constraint(PER_SITE.function, lower=6.0, name="per site")
    for seed in range(4):
        options = {"previous": jt.draw(np.full(36, 1 / 6), seed), "constraints": rule}
        try:
            design = jt.optimize(anticipated, 12, **options)
        except jt.InputError as error:
            design = jt.optimize(
                anticipated, int(re.findall(r"`n=(\d+)`", str(error))[0]), **options
            )
        assert design.converged and (IN_SITE @ design.pi >= 6 - 1e-7).all()
        found.append(design.n)
    assert set(found) == {12, 13}


def test_float32_passes_fall_back_on_nearly_collinear_parameters():
    rng = np.random.default_rng(0)
    year = rng.integers(2000, 2021, 600) * 1.0
    h = np.linalg.pinv(np.c_[year**0, year / 1e3, year**2 / 1e6]).T * rng.normal(size=(600, 1))
    single, double = (
        jt.optimize(jt.Anticipation.from_influence(h), 60, precision=precision, tol=1e-4)
        for precision in ("float32", "float64")
    )
    assert single.converged and single.value == pytest.approx(double.value, rel=1e-3)

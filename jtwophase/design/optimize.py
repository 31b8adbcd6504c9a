"""The optimal design."""

from typing import Any

import jax
import numpy as np

from ..core.checks import as_choice, as_number, compact
from ..core.devices import in_float64
from ..core.processes import failing_together
from ..core.types import Floats
from ..errors import InputError, warn
from .assembly import assemble
from .constraints import KINKS, as_constraints, describe
from .goal import Goal
from .posing import Outcome
from .request import Request, as_bounds, as_previous, as_spending
from .result import Design
from .strata import Strata
from .stratified import design_strata
from .units import design_units


@in_float64
def optimize(
    anticipated: Any,
    n: float | None = None,
    *,
    criterion: Any = "D",
    of: Any = None,
    estimator: str = "ipw",
    cost: Any = None,
    budget: float | None = None,
    target_se: Any = None,
    lower: Any = None,
    upper: Any = 1.0,
    strata: Any = None,
    previous: Any = None,
    constraints: Any = (),
    convex: bool = False,
    solver: str = "auto",
    tol: float = 1e-6,
    precision: str = "float64",
) -> Design:
    """The inclusion probabilities that minimize a criterion of the anticipated covariance.

    Args:
        anticipated: An `Anticipation`, or a list of them: scenarios, whose mean log criterion is
            minimized.
        n: The number of units still to be sampled. Give this, `budget` or `target_se`.
        criterion: "A", "D" or "E", the mean, geometric mean or largest eigenvalue of the
            covariance; or a JAX function from that matrix to a number.
        of: What is to be precise: a name, a list of names, a (q, p) matrix of linear
            combinations, or a JAX function of `theta`. By default, all parameters.
        estimator: The analysis to design for: "ipw" or "raking".
        cost: The cost of measuring each unit.
        budget: The expected cost of the new units.
        target_se: A dict from names to standard errors, or one number for all of `of`. The
            design is then the cheapest that reaches them, and `gap` is about its cost.
        lower: The least probability, for all units or for each. By default, 1% of the
            equal-probability design's, and two units in each stratum.
        upper: The greatest probability, for all units or for each.
        strata: A label per unit. The design is then a whole number of units per stratum.
        previous: The `Sample` of earlier waves. The probabilities then cover all waves.
        constraints: A list of `Constraint`s, or of functions of `(pi, covariance)` that must be
            at most 0.
        convex: Your word that your own criterion and constraints are convex, which makes `gap`
            a proof. Linear ones are recognized without it.
        solver: "dual", "auglag", or "auto" for the fastest that fits the problem.
        tol: The `gap` to reach.
        precision: "float32" runs all but the last passes in single precision, for GPUs whose
            float64 is slow. The certificate is in float64 either way.
    """
    goal = Goal(anticipated, criterion, of, estimator)
    if target_se is not None and goal.dependent():
        goal = Goal(anticipated, "A", of, estimator)  # with targets it only describes the result
    goal.require_informative()
    with failing_together():
        goal.require_same_order(cost=cost, lower=lower, upper=upper, strata=strata)
        previous, constraints = as_previous(goal, previous), as_constraints(constraints)
        lower, upper = as_bounds(goal, lower, upper)
    if jax.process_count() > 1 and (constraints or previous is not None):
        raise InputError("`constraints` and `previous` need all units in one process.")
    costs, allowed, targets = as_spending(goal, previous, n, cost, budget, target_se)
    general = bool(constraints) or (goal.kind == "custom" and targets is None)
    request = Request(
        goal=goal,
        cost=costs,
        priced=cost is not None,
        budget=allowed,
        targets=targets,
        lower=lower,
        upper=upper,
        previous=previous,
        constraints=constraints,
        convex=bool(convex),
        solver=_solver(solver, general),
        tol=as_number(tol, "tol", positive=True),
        precision=as_choice(precision, "precision", ("float64", "float32")),
    )
    if strata is None:
        outcome = design_units(request)
    else:
        groups = Strata.of(goal, strata)
        outcome, strata = design_strata(request, groups), groups.labels[groups.codes]
    gap = float(np.clip(np.nan_to_num(outcome.gap, nan=1), 0, 1))
    doubts = _doubts(request, outcome, gap)
    for doubt in doubts:
        warn(doubt)
    return assemble(
        goal,
        outcome.pi,
        outcome.covariance,
        outcome.cost,
        request.waiting_cost,
        gap=gap if outcome.proven else None,
        converged=gap <= request.tol,
        solver=request.solver,
        history=outcome.history,
        strata=strata,
        allocation=outcome.allocation,
        previous=previous,
        settings=_settings(request),
        warnings=doubts,
    )


def _solver(solver: str, general: bool) -> str:
    if as_choice(solver, "solver", ("auto", "dual", "auglag")) == "auto":
        return "auglag" if general else "dual"
    if solver == "dual" and general:
        raise InputError(
            'The dual solver handles only "A", "D" and "E" with a budget or targets, and bounds. '
            'For your own criterion or constraints use solver="auglag" or "auto".'
        )
    return solver


def _doubts(request: Request, outcome: Outcome, gap: float) -> list[str]:
    doubts = []
    if gap > request.tol and outcome.allocation is not None:
        doubts.append(
            f"The allocation {'is' if outcome.proven else 'seems to be'} within {100 * gap:.2g}% "
            "of the best one in whole units, but is not proven to be within "
            f"`tol` = {request.tol:g}. Raise `tol` to accept it."
        )
    elif gap > request.tol:
        doubts.append(
            f"The {request.solver} solver stopped after {outcome.history[-1, 0]:.0f} passes with a "
            f"gap of {gap:.2g}, above `tol` = {request.tol:g}. The design is feasible."
            + (KINKS if outcome.may_have_kinks else "")
        )
    if outcome.at_upper and outcome.cost < request.budget * (1 - 1e-9):
        doubts.append(
            f"`budget` is {request.budget:,.10g}, but measuring every unit that `upper` allows "
            f"costs only {outcome.cost:,.10g}."
        )
    return doubts


def _settings(request: Request) -> dict[str, Any]:
    def short(values: Floats) -> float | str:
        low, high = compact(values).min(), compact(values).max()
        return float(low) if low == high else f"from {low:g} to {high:g}"

    settings: dict[str, Any] = {"upper": short(request.upper), "tol": request.tol}
    if request.targets is not None:
        targets = request.targets
        settings["target_se"] = dict(zip(targets.labels, targets.se.tolist(), strict=True))
    else:
        settings["budget" if request.priced else "n"] = request.budget
    if request.priced:
        settings["cost"] = short(request.cost)
    if request.lower is not None:
        settings["lower"] = short(request.lower)
    if request.constraints:
        settings["constraints"] = describe(request.constraints)
    return settings

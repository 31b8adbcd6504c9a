"""A request as a problem in real numbers, with a variable for each unit or for each stratum."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.tracing import trace
from ..core.contributions import Contributions
from ..core.types import Floats, Ints
from ..errors import ConvergenceError
from ..solvers.problem import Candidate, DesignProblem
from ..solvers.solve import solve
from .efficiency import evaluate
from .request.arguments import Request
from .request.constraints import KINKS
from .request.criterion import is_semidefinite
from .result import Design


def relaxation(
    request: Request,
    contributions: list[Contributions],
    offset: Floats,
    budget: float,
    **padded: Array | Floats | float,
) -> DesignProblem:
    """The solver's problem. `padded` are the variables' `cost`, `lower` and `upper`."""
    goal, given = request.goal, request.constraints
    fields: dict[str, Any] = {
        "budget": np.float64(budget),
        "tol": np.float64(request.tol),
        **padded,
    }
    fields |= {"offset": offset, "combinations": (request.targets or goal).combinations}
    if given is not None:
        fraction, shapes = request.equal_fraction or 1.0, (np.shape(padded["cost"]), offset.shape)
        given.require_finite(np.full(goal.units, fraction), goal.equal_covariance(fraction))
        function = trace(lambda x, v: given.function(request.per_unit(x), v), *shapes)
        fields["constraints"] = (function, given.floor, given.ceiling)
    custom = request.custom.for_solver() if request.custom else None
    return DesignProblem(tuple(contributions), criterion=request.criterion, custom=custom, **fields)


def optimum(
    request: Request, problem: DesignProblem, or_nearest: bool = False
) -> tuple[Candidate, Floats]:
    """The best design and the solver's history. One that is not feasible is refused."""
    goal, scale = request.goal, None
    if request.precision == "float32":
        scale = np.sqrt(np.diagonal(goal.phase1, axis1=1, axis2=2) / goal.units)
        scale = np.where(scale > 0, scale, 1)
    guess = goal.equal_covariance(request.equal_fraction or 1.0)
    best, history = solve(request.solver, problem, guess, scale)
    if or_nearest or np.isfinite(np.asarray(best.gap)):
        return best, history
    broken = request.broken(best.pi, best.covariance)
    if broken and request.constraints:
        raise request.unmet(broken)
    raise ConvergenceError(
        f"The {request.solver.name} solver found no feasible design with a finite criterion"
        f"{''.join(f'; {phrase}' for phrase in broken)}. "
        "Rescale the parameters, or try the other solver."
    )


def is_proven(request: Request, best: Candidate) -> bool:
    """Whether the convexity that makes the gap a bound is known to hold."""
    goal, stratified = request.goal, request.strata is not None
    covariance, slopes = jax.device_get((best.covariance, best.constraint_sensitivity))
    if request.custom is not None:
        # Between whole numbers the bound takes many tangents, and checks the premises at one.
        convex, in_logs = request.convex and not stratified, stratified or len(goal.scenarios) > 1
        if not request.custom.is_certifiable(goal.focus(covariance), convex, in_logs):
            return False
    # A determinant is known to be convex only if what no design changes is a covariance.
    if request.criterion in ("D", "custom") or len(goal.scenarios) > 1:
        se = np.sqrt(np.diagonal(goal.focus(covariance), axis1=1, axis2=2).clip(1e-300))
        if np.linalg.eigvalsh(goal.focus(goal.offset) / se[:, None] / se[..., None]).min() < -1e-9:
            return False
    if request.constraints is None:
        return True
    is_convex = request.convex or request.constraints.function.is_affine
    return is_convex and all(map(is_semidefinite, slopes, covariance))


def conclude(
    request: Request,
    pi: Floats,
    covariance: Floats,
    cost: float,
    gap: float,
    history: Floats,
    *,
    proven: bool,
    at_upper: bool,
    allocation: Ints | None = None,
) -> Design:
    """The result, with its warnings. Unless `proven`, `gap` is from a stationary point only."""
    gap, strata, warnings = float(np.clip(np.nan_to_num(gap, nan=1), 0, 1)), request.strata, []
    if gap > request.tol and strata is not None:
        warnings.append(
            f"The allocation {'is' if proven else 'seems to be'} within {100 * gap:.2g}% "
            "of the best one in whole units, but is not proven to be within "
            f"`tol` = {request.tol:g}. Raise `tol` to accept it."
        )
    elif gap > request.tol:
        kinks = KINKS if request.may_have_kinks else ""
        warnings.append(
            f"The {request.solver.name} solver stopped after {history[-1, 0]:.0f} passes with a "
            f"gap of {gap:.2g}, above `tol` = {request.tol:g}. The design is feasible.{kinks}"
        )
    if at_upper and cost < request.budget * (1 - 1e-9):
        warnings.append(
            f"`budget` is {request.budget:,.10g}, but measuring every unit that `upper` allows "
            f"costs only {cost:,.10g}."
        )
    return evaluate(
        request.goal,
        pi,
        covariance,
        cost,
        request.waiting_cost,
        request.settings(),
        gap=gap if proven else None,
        converged=gap <= request.tol,
        solver=request.solver.name,
        history=history,
        strata=None if strata is None else strata.labels[strata.codes],
        codes=None if strata is None else strata.codes,
        allocation=allocation,
        _all_strata=None if strata is None else strata.spread_over_processes(pi),
        costs=request.cost if request.priced else None,
        previous=request.previous,
        warnings=tuple(warnings),
    )

"""Between a request and the solvers: what unit-level and stratified designs have in common."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..checks import Floats, Ints
from ..contributions import Contributions
from ..errors import ConvergenceError
from ..solvers.problem import Candidate, Problem
from ..solvers.solve import Solution, solve
from .constraints import ConstraintSet, unmet
from .goal import is_semidefinite
from .request import Request


class Outcome(NamedTuple):
    """A design in the making."""

    pi: Floats
    covariance: Floats
    gap: float
    proven: bool
    """If not, `gap` measures only the distance from a stationary point."""
    history: Floats
    allocation: Ints | None = None


class Posed(NamedTuple):
    problem: Any
    constraints: ConstraintSet | None


def pose(
    request: Request,
    contributions: tuple[Contributions, ...],
    offset: Floats,
    vectors: tuple[Any, Any, Any],
    budget: float,
    units: Ints | None,
) -> Posed:
    """The solver's problem. `vectors` are the padded cost, lower bounds and upper bounds.

    `units` gives each unit's position among the variables, where that is not its own row.
    """
    goal, targets, constraints = request.goal, request.targets, None
    if request.constraints:
        units = np.arange(goal.local_units) if units is None else units
        constraints = ConstraintSet(request.constraints, units, len(vectors[0]), offset.shape)
        fraction = request.equal_fraction or 1.0
        constraints.require_finite(
            np.full(len(vectors[0]), fraction), goal.equal_covariance(fraction)
        )
    leaves: list[Any] = [offset, (targets or goal).combinations, *vectors]
    leaves += [np.float64(budget), np.float64(request.tol)]
    problem = Problem(
        contributions,
        *leaves,
        criterion="cost" if targets else goal.kind,  # type: ignore[misc]
        custom=None if targets else goal.log_criterion(),
        constraints=constraints and constraints.for_solver(),
    )
    return Posed(problem, constraints)


def run(request: Request, posed: Posed) -> Solution:
    """Solve, and refuse a result that is not feasible."""
    goal, scale = request.goal, None
    if request.precision == "float32":
        scale = np.sqrt(np.diagonal(goal.phase1, axis1=1, axis2=2) / goal.units)
        scale = np.where(scale > 0, scale, 1)
    guess = goal.equal_covariance(request.equal_fraction or 1.0)
    solution = solve(posed.problem, guess, request.solver, scale)
    best = solution.best
    if np.isfinite(np.asarray(best.gap)):
        return solution
    broken = posed.constraints.broken(best.pi, best.covariance) if posed.constraints else []
    if request.targets:
        ratios = request.targets.ratios(np.asarray(best.covariance))
        broken += [
            f"the standard error of {label!r} reaches {se * ratio**0.5:.6g} and must be {se:.6g}"
            for label, se, ratio in zip(
                request.targets.labels, request.targets.se, ratios, strict=True
            )
            if ratio > 1
        ]
    if broken and posed.constraints:
        raise unmet(broken)
    raise ConvergenceError(
        f"The {request.solver} solver found no feasible design with a finite criterion. "
        f"{'; '.join(broken)}{'. ' * bool(broken)}Rescale the parameters, or try the other solver."
    )


def is_proven(request: Request, posed: Posed, best: Candidate, stratified: bool) -> bool:
    """Whether the gap is a bound: always, but for a user's function not known to be convex."""
    goal = request.goal
    covariance, slopes = jax.device_get((best.covariance, best.constraint_sensitivity))
    # Between whole numbers the bound takes many tangents, and checks the premises at one.
    convex, pooled = request.convex and not stratified, stratified or len(goal.scenarios) > 1
    if not request.targets and not goal.is_certifiable(covariance, convex, pooled):
        return False
    if posed.constraints is None:
        return True
    is_convex = request.convex or posed.constraints.function.is_affine
    return is_convex and all(map(is_semidefinite, slopes, covariance))

"""Between a request and the solvers: what unit-level and stratified designs have in common."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.contributions import Contributions
from ..core.types import Floats, Ints
from ..errors import ConvergenceError
from ..solvers.problem import Candidate, Problem
from ..solvers.solve import Solution, solve
from .constraints import KINKS, RELAX, ConstraintSet, unmet
from .criterion import is_semidefinite
from .request import Request


class Outcome(NamedTuple):
    """A design in the making."""

    pi: Floats
    covariance: Floats
    cost: float
    """Of the new units."""
    at_upper: bool
    """Whether it takes all that the upper bounds allow."""
    gap: float
    proven: bool
    """If not, `gap` measures only the distance from a stationary point."""
    history: Floats
    allocation: Ints | None = None
    may_have_kinks: bool = False


@dataclass(frozen=True)
class Posed:
    """A request, with the problem that stands for it."""

    request: Request
    problem: Problem
    constraints: ConstraintSet | None

    def with_numbers(self, **numbers: float) -> "Posed":
        """With another `budget` or `tol`, which compiles nothing."""
        leaves: dict[str, Any] = {name: np.float64(value) for name, value in numbers.items()}
        return replace(self, problem=replace(self.problem, **leaves))

    def solve(self, or_nearest: bool = False) -> Solution:
        """Solve, and refuse a result that is not feasible."""
        request, goal, scale = self.request, self.request.goal, None
        if request.precision == "float32":
            scale = np.sqrt(np.diagonal(goal.phase1, axis1=1, axis2=2) / goal.units)
            scale = np.where(scale > 0, scale, 1)
        guess: Any = goal.equal_covariance(request.equal_fraction or 1.0)
        solution = solve(self.problem, guess, request.solver, scale)
        if or_nearest or np.isfinite(np.asarray(solution.best.gap)):
            return solution
        broken = self.broken(solution.best.pi, solution.best.covariance)
        if broken and self.constraints:
            raise unmet(broken, advice=self.advice())
        raise ConvergenceError(
            f"The {request.solver} solver found no feasible design with a finite criterion"
            f"{''.join(f'; {phrase}' for phrase in broken)}. "
            "Rescale the parameters, or try the other solver."
        )

    @property
    def may_have_kinks(self) -> bool:
        custom = self.request.goal.custom if self.request.targets is None else None
        functions = [each.function for each in (self.constraints, custom) if each is not None]
        return not all(function.is_affine for function in functions)

    def advice(self) -> str:
        """Why no feasible design was found: the constraints, or the solver."""
        request = self.request
        if not self.may_have_kinks:
            return RELAX
        if request.targets is None and request.previous is None:
            lower, upper = np.asarray(self.problem.lower), np.asarray(self.problem.upper)
            equal = np.clip(np.full(len(self.problem.cost), request.equal_fraction), lower, upper)
            spends = np.isclose(np.asarray(self.problem.cost) @ equal, self.problem.budget, 1e-9, 0)
            if spends and not self.broken(equal, self.problem.covariance(equal)):
                return "Equal probabilities meet them all, so the solver has failed." + KINKS
        return RELAX + KINKS

    def broken(self, pi: Array | Floats, covariance: Array | Floats) -> list[str]:
        """A phrase for each constraint and each target that a design misses."""
        targets, covariance = self.request.targets, np.asarray(covariance)
        broken = self.constraints.broken(np.asarray(pi), covariance) if self.constraints else []
        return broken + (targets.missed(covariance) if targets else [])

    def is_proven(self, best: Candidate, stratified: bool) -> bool:
        """Whether the gap is a bound: always, but for a user's function not known to be convex."""
        request, goal = self.request, self.request.goal
        covariance, slopes = jax.device_get((best.covariance, best.constraint_sensitivity))
        if goal.custom is not None and request.targets is None:
            # Between whole numbers the bound takes many tangents, and checks the premises at one.
            convex = request.convex and not stratified
            in_logs = stratified or len(goal.scenarios) > 1
            if not goal.custom.is_certifiable(goal.focus(covariance), convex, in_logs):
                return False
        if self.constraints is None:
            return True
        is_convex = request.convex or self.constraints.function.is_affine
        return is_convex and all(map(is_semidefinite, slopes, covariance))


def pose(
    request: Request,
    contributions: tuple[Contributions, ...],
    offset: Floats,
    vectors: tuple[Any, Any, Any],
    budget: float,
    units: Ints | None = None,
) -> Posed:
    """The solver's problem. `vectors` are the padded cost, lower bounds and upper bounds.

    `units` gives each unit's position among the variables, where that is not its own row.
    """
    goal, targets, constraints = request.goal, request.targets, None
    if request.constraints:
        units = np.arange(goal.local_units) if units is None else units
        length, fraction = len(vectors[0]), request.equal_fraction or 1.0
        constraints = ConstraintSet(request.constraints, units, length, offset.shape)
        constraints.require_finite(np.full(length, fraction), goal.equal_covariance(fraction))
    arrays: dict[str, Any] = dict(zip(("cost", "lower", "upper"), vectors, strict=True))
    arrays |= {"offset": offset, "combinations": (targets or goal).combinations}
    arrays |= {"budget": np.float64(budget), "tol": np.float64(request.tol)}
    problem = Problem(
        contributions=contributions,
        criterion="cost" if targets else goal.kind,
        custom=goal.custom.for_solver() if goal.custom and not targets else None,
        constraints=constraints.for_solver() if constraints else None,
        **arrays,
    )
    return Posed(request, problem, constraints)

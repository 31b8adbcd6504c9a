"""The arguments of `optimize`, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, get_args

import numpy as np
from jax import Array

from ...core.checks import as_choice, as_number, as_probabilities, as_vector, compact, require_each
from ...core.processes import all_sum
from ...core.types import ArrayLike, Floats, Precision, Target
from ...errors import InputError
from ...sampling.sample import Sample
from ...solvers.problem import Criterion
from ...solvers.protocol import Solver
from ..result import entry_rates
from ..strata.variance import Strata
from .constraints import KINKS, ConstraintSet
from .criterion import CustomCriterion
from .goal import Goal
from .targets import Targets, TargetSE, as_targets

_Variables = TypeVar("_Variables", Array, Floats)

DEFAULT_LOWER = 0.01
"""As a share of the equal-probability design's probability."""


@dataclass(frozen=True)
class Request:
    """A goal with its budget or targets. Scalars are held as broadcast views, at no cost."""

    goal: Goal
    cost: Floats
    priced: bool
    """Whether `cost` was given. If not, the budget is a number of units."""
    budget: float
    """What the new units may cost: 0 with `targets`, which take its place."""
    targets: Targets | None
    lower: Floats | None
    upper: Floats
    strata: Strata | None
    previous: Sample | None
    constraints: ConstraintSet | None
    convex: bool
    criterion: Criterion
    """What the solver minimizes: with `targets` it is the cost, and not the goal's criterion."""
    solver: Solver
    tol: float
    precision: Precision

    @property
    def amount(self) -> str:
        """The argument that gave the budget."""
        return "budget" if self.priced else "n"

    @property
    def custom(self) -> CustomCriterion | None:
        return None if self.targets else self.goal.custom

    @property
    def may_have_kinks(self) -> bool:
        return not all(each.function.is_affine for each in (self.constraints, self.custom) if each)

    @cached_property
    def waiting_cost(self) -> float:
        """The cost of all units not yet drawn."""
        return total(self.cost if self.previous is None else self.cost[~self.previous.selected])

    @cached_property
    def equal_fraction(self) -> float:
        """The one probability for all waiting units that spends the budget or meets the targets."""
        if (targets := self.targets) is None:
            return min(self.budget / self.waiting_cost, 1.0)
        return self.goal.fraction_that_reaches(
            lambda covariance: targets.ratios(covariance).max() - 1, self.previous, 0.1
        )

    def slopes(self, covariance: Floats) -> Floats:
        """The gradient in V, up to a factor, of the targets if there are any, or of the goal."""
        return (self.targets or self.goal).slopes(covariance)

    def cost_of(self, pi: Floats) -> float:
        """Σ cost_k π_k: the expected cost of all waves, as seen before the first."""
        return total(np.broadcast_to(compact(self.cost) * compact(pi), pi.shape))

    def new_cost(self, pi: Floats) -> float:
        """Σ cost_k (π_k − π⁰_k) / (1 − π⁰_k) over the waiting units: the wave's expected cost."""
        if self.previous is None:
            return self.cost_of(pi)
        return total(self.cost * entry_rates(self.previous) * (pi - self.previous.pi))

    def require_affordable(self, least: float, most: float, remedy: str = "") -> float:
        """The budget, once it is known to lie between what the bounds cost."""
        budget = self.budget
        asked, verb = f"`{self.amount}` is {budget:,.10g}", "cost" if self.priced else "sum to"
        if budget < least * (1 - 1e-12):
            raise InputError(
                f"{asked}, but the lower bounds {verb} {least:,.10g}. "
                f"Raise it, or reduce `lower`{remedy}."
            )
        if budget > most * (1 + 1e-12) and not self.priced:
            raise InputError(
                f"{asked}, but the upper bounds sum to {most:,.10g}. Reduce it, or raise `upper`."
            )
        if budget >= most * (1 - 1e-14):  # the sum that gave `most` has rounding errors
            return most
        return max(budget, least)

    def per_unit(self, variables: _Variables) -> _Variables:
        """The probabilities that a solver's padded variables stand for."""
        return variables[self.strata.codes] if self.strata else variables[: self.goal.units]

    def broken(self, variables: Array | Floats, covariance: Array | Floats) -> list[str]:
        """A phrase for each constraint and each target that a design misses."""
        covariance = np.asarray(covariance)
        missed = self.targets.missed(covariance) if self.targets else []
        if self.constraints is None:
            return missed
        return self.constraints.broken(self.per_unit(np.asarray(variables)), covariance) + missed

    def unmet(self, broken: list[str], where: str = "") -> InputError:
        """The error for constraints that the nearest design found still breaks."""
        more = f"; and {len(broken) - 6} more" if len(broken) > 6 else ""
        advice = "Relax these, or change the number of units."
        if self.strata is None and self._equal_probabilities_do():
            advice = "Equal probabilities meet them all, so the fault is the solver's."
        advice += KINKS if self.may_have_kinks else ""
        return InputError(
            f"No design{where} was found that spends the budget within the bounds and meets all "
            f"constraints. At the nearest, {'; '.join(broken[:6])}{more}. {advice}"
        )

    def _equal_probabilities_do(self) -> bool:
        earlier = np.zeros(self.goal.units) if self.previous is None else self.previous.pi
        pi = earlier + (self.equal_fraction or 1.0) * (1 - earlier)
        bounded = (pi <= self.upper).all() and (self.lower is None or (pi >= self.lower).all())
        return bool(bounded) and not self.broken(pi, self.goal.covariance(pi))

    def settings(self) -> dict[str, object]:
        """What was asked, as JSON values."""
        settings: dict[str, object] = {"upper": _short(self.upper), "tol": self.tol}
        if (targets := self.targets) is not None:
            settings["target_se"] = dict(zip(targets.labels, targets.se.tolist(), strict=True))
            settings |= {"target": "cohort"} if targets.uncounted.any() else {}
        else:
            settings[self.amount] = self.budget
        if self.priced:
            settings["cost"] = _short(self.cost)
        if self.lower is not None:
            settings["lower"] = _short(self.lower)
        return settings | ({"constraints": self.constraints.names} if self.constraints else {})


def _short(values: Floats) -> float | str:
    low, high = compact(values).min(), compact(values).max()
    return float(low) if low == high else f"from {low:g} to {high:g}"


def total(values: Floats) -> float:
    """The sum over the units of all processes."""
    distinct = compact(values)
    return float(all_sum(distinct.sum() * (values.size / max(distinct.size, 1))))


def as_spending(
    goal: Goal,
    previous: Sample | None,
    n: float | None,
    cost: ArrayLike | None,
    budget: float | None,
    target_se: TargetSE | None,
    target: Target,
) -> tuple[Floats, float, Targets | None]:
    """The cost of each unit, and either the budget or the targets."""
    if sum(given is not None for given in (n, budget, target_se)) != 1:
        raise InputError("Give exactly one of `n`, `budget` (with `cost`) and `target_se`.")
    if as_choice(target, "target", get_args(Target)) == "cohort" and target_se is None:
        raise InputError(
            "`target` says whose value `target_se` is for, and has no effect without it."
        )
    if budget is not None and cost is None:
        raise InputError("`budget` needs `cost`, the cost of measuring each unit.")
    if n is not None and cost is not None:
        raise InputError(
            "`cost` has no effect with `n`. Give `budget` or `target_se` in its place."
        )
    costs = _per_unit(as_vector, 1 if cost is None else cost, "cost", goal.local_units)
    if cost is not None:
        require_each(costs >= 0, costs, "cost", "be zero or more")
    waiting = goal.units - (0 if previous is None else int(all_sum(previous.n)))
    if not waiting:
        raise InputError("`previous` holds every unit, so there is no one left to sample.")
    if cost is not None and not total(costs if previous is None else costs[~previous.selected]):
        raise InputError("`cost` is 0 for every unit that is left, so all can be measured.")
    if target_se is not None:
        return costs, 0.0, as_targets(goal, target_se, target)
    if n is not None:
        return costs, as_sample_size(n, waiting), None
    return costs, as_number(budget, "budget", positive=True), None


def as_sample_size(n: float, waiting: int) -> float:
    if not 0 < as_number(n, "n") <= waiting:
        raise InputError(
            f"`n` is {n:,}, but must be positive and at most the {waiting:,} units "
            "that are there to be sampled."
        )
    if n < 1:
        raise InputError(
            f"`n` is {n:g}, but counts units. For that share of them, give {n * waiting:,.6g}."
        )
    return float(n)


def as_bounds(
    goal: Goal, lower: ArrayLike | None, upper: ArrayLike | None
) -> tuple[Floats | None, Floats]:
    upper = _per_unit(as_probabilities, 1 if upper is None else upper, "upper", goal.local_units)
    require_each(compact(upper) > 0, upper, "upper", "be positive, or the estimate is biased")
    if lower is not None:
        lower = _per_unit(as_probabilities, lower, "lower", goal.local_units)
        require_each(lower <= upper, lower, "lower", "not exceed `upper`")
    return lower, upper


def _per_unit(check: Callable[..., Floats], values: ArrayLike, name: str, units: int) -> Floats:
    if isinstance(values, str):
        raise InputError(
            f"`{name}` takes numbers, not a column's name. Give the column: cohort[{values!r}]."
        )
    return check(values, name, units)


def require_earlier_waves(goal: Goal, previous: object) -> None:
    if not isinstance(previous, Sample):
        raise InputError(
            f"`previous` must be the Sample of the earlier waves, not {type(previous).__name__}."
        )
    if previous.selected.size != goal.local_units:
        raise InputError(
            f"`previous` covers {previous.selected.size:,} units, "
            f"but the anticipation covers {goal.local_units:,}."
        )

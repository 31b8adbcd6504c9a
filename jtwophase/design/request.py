"""The arguments of `optimize` that say what may be spent and on whom, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.checks import as_number, as_probabilities, as_vector, compact, require_each
from ..core.processes import total as over_processes
from ..core.types import Floats
from ..errors import InputError
from ..sampling.sample import Sample
from .constraints import Constraint
from .goal import Goal
from .reference import entry_rates, fraction_that_reaches
from .targets import Targets, as_targets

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
    previous: Sample | None
    constraints: list[Constraint]
    convex: bool
    solver: str
    tol: float
    precision: str

    @cached_property
    def waiting_cost(self) -> float:
        """The cost of all units not yet drawn."""
        return total(self.cost if self.previous is None else self.cost[~self.previous.selected])

    @cached_property
    def equal_fraction(self) -> float:
        """The one probability for all waiting units that spends the budget or meets the targets."""
        if (targets := self.targets) is None:
            return min(self.budget / self.waiting_cost, 1.0)
        return fraction_that_reaches(
            lambda covariance: targets.ratios(covariance).max() - 1, self.goal, self.previous, 0.1
        )

    def cost_of(self, pi: Floats) -> float:
        """The expected cost of all waves, as seen before the first."""
        return total(np.broadcast_to(compact(self.cost) * compact(pi), pi.shape))

    def new_cost(self, pi: Floats) -> float:
        """The expected cost of the wave that raises the probabilities to `pi`."""
        if self.previous is None:
            return self.cost_of(pi)
        return total(self.cost * entry_rates(self.previous) * (pi - self.previous.pi))

    def require_affordable(self, least: float, most: float, remedy: str = "") -> float:
        """The budget, once it is known to lie between what the bounds cost."""
        budget = self.budget
        asked = f"`{'budget' if self.priced else 'n'}` is {budget:,.10g}"
        verb = "cost" if self.priced else "sum to"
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


def total(values: Floats) -> float:
    """The sum over the units of all processes."""
    distinct = compact(values)
    return float(over_processes(distinct.sum() * (values.size / max(distinct.size, 1))))


def as_spending(
    goal: Goal, previous: Sample | None, n: Any, cost: Any, budget: Any, target_se: Any
) -> tuple[Floats, float, Targets | None]:
    """The cost of each unit, and either the budget or the targets."""
    if sum(given is not None for given in (n, budget, target_se)) != 1:
        raise InputError("Give exactly one of `n`, `budget` (with `cost`) and `target_se`.")
    if budget is not None and cost is None:
        raise InputError("`budget` needs `cost`, the cost of measuring each unit.")
    if n is not None and cost is not None:
        raise InputError(
            "`cost` has no effect with `n`. Give `budget` or `target_se` in its place."
        )
    costs = _per_unit(as_vector, 1 if cost is None else cost, "cost", goal.local_units)
    if cost is not None:
        require_each(costs >= 0, costs, "cost", "be zero or more")
    waiting = goal.units - (0 if previous is None else previous.n)
    if not waiting:
        raise InputError("`previous` holds every unit, so there is no one left to sample.")
    if cost is not None and not total(costs if previous is None else costs[~previous.selected]):
        raise InputError("`cost` is 0 for every unit that is left, so all can be measured.")
    if target_se is not None:
        return costs, 0.0, as_targets(goal, target_se)
    if budget is not None:
        return costs, as_number(budget, "budget", positive=True), None
    return costs, as_sample_size(n, waiting), None


def as_sample_size(n: Any, waiting: int) -> float:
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


def as_bounds(goal: Goal, lower: Any, upper: Any) -> tuple[Floats | None, Floats]:
    upper = _per_unit(as_probabilities, 1 if upper is None else upper, "upper", goal.local_units)
    require_each(compact(upper) > 0, upper, "upper", "be positive, or the estimate is biased")
    if lower is not None:
        lower = _per_unit(as_probabilities, lower, "lower", goal.local_units)
        require_each(lower <= upper, lower, "lower", "not exceed `upper`")
    return lower, upper


def _per_unit(check: Callable[..., Floats], values: Any, name: str, units: int) -> Floats:
    if isinstance(values, str):
        raise InputError(
            f"`{name}` takes numbers, not a column's name. Give the column: cohort[{values!r}]."
        )
    return check(values, name, units)


def as_previous(goal: Goal, previous: Any) -> Sample | None:
    if previous is None:
        return None
    if not isinstance(previous, Sample):
        raise InputError(
            f"`previous` must be the Sample of the earlier waves, not {type(previous).__name__}."
        )
    if previous.selected.size != goal.local_units:
        raise InputError(
            f"`previous` covers {previous.selected.size:,} units, "
            f"but the anticipation covers {goal.local_units:,}."
        )
    return previous

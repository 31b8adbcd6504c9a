"""From probabilities and their covariance to a `Design`, with its yardsticks."""

import math
from typing import Any

from ..core.types import Floats
from ..sampling.sample import Sample
from .goal import Goal
from .reference import equal_covariance, fraction_that_reaches
from .result import Design


def assemble(
    goal: Goal,
    pi: Floats,
    covariance: Floats,
    cost: float,
    waiting_cost: float,
    *,
    settings: dict[str, Any],
    previous: Sample | None = None,
    warnings: list[str] | None = None,
    **details: Any,
) -> Design:
    """`cost` is that of the new units, and `waiting_cost` that of all not yet drawn."""
    fraction = min(max(cost / waiting_cost, 1e-15), 1.0)
    equal = equal_covariance(goal, fraction, previous)
    own = goal.log_values(covariance).mean()

    def shortfall(other: Floats) -> float:
        return math.expm1(min(goal.log_values(other).mean() - own, 100))

    waiting = goal.units - (0 if previous is None else previous.n)
    inherited = [doubt for each in goal.scenarios for doubt in each.warnings]
    return Design(
        pi=pi,
        names=goal.names,
        covariance=covariance.mean(axis=0),
        phase1=goal.phase1.mean(axis=0),
        equal_covariance=equal.mean(axis=0),
        value=goal.value(covariance),
        efficiency=1 + shortfall(equal),
        equivalent_n=waiting * fraction_that_reaches(shortfall, goal, previous, fraction),
        cost=cost,
        criterion=goal.criterion,
        estimator=goal.estimator,
        previous=previous,
        settings=goal.settings() | settings | {"equal_probability": fraction},
        warnings=tuple(dict.fromkeys([*inherited, *(warnings or [])])),
        _asked=goal.asked,
        **details,
    )

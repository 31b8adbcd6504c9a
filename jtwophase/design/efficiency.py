"""A design's efficiency against a sample, or a further wave, with equal probabilities."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.checks import compact
from ..core.processes import all_sum
from ..core.types import Floats, Ints
from ..sampling.sample import Sample
from .request.goal import Goal
from .result import Brief, Deferred, Design, WholeStudy
from .risk.assessment import equal_probabilities, worst_case


def evaluate(
    goal: Goal,
    pi: Floats,
    covariance: Floats,
    cost: float,
    waiting_cost: float,
    settings: Mapping[str, object],
    *,
    kind: str | None = None,
    codes: Ints | None = None,
    costs: Floats | None = None,
    previous: Sample | None = None,
    warnings: tuple[str, ...] = (),
    **details: Any,
) -> Design:
    """The `Design` for `pi`, whose efficiency is criterion(V_equal) / criterion(V).

    `cost` is that of the new units and `waiting_cost` that of all not yet drawn, so their ratio is
    the equal probability. `codes` number the groups from which a fixed number is drawn at random.
    """
    fraction = min(max(cost / waiting_cost, 1e-15), 1.0)
    equal, own = goal.equal_covariance(fraction, previous), goal.log_values(covariance).mean()

    def shortfall(other: Floats) -> float:
        return math.expm1(min(goal.log_values(other).mean() - own, 100))

    waiting = goal.units - (0 if previous is None else int(all_sum(previous.n)))
    worst = Deferred(
        lambda: worst_case(
            goal, pi, equal_probabilities(fraction, previous, len(pi)), covariance, codes
        )
    )
    if goal.units != goal.local_units:  # all processes must take part, and only one may ask later
        worst.get()
    whole = None
    if previous is not None:
        spent = all_sum(previous.n if costs is None else costs[previous.selected].sum())
        share = min(max((spent + cost) / (spent + waiting_cost), 1e-15), 1.0)
        simple = goal.equal_covariance(share)
        as_precise = goal.units * goal.fraction_that_reaches(shortfall, None, share)
        whole = WholeStudy(simple.mean(axis=0), 1 + shortfall(simple), as_precise)
    return Design(
        pi=pi,
        names=goal.names,
        covariance=covariance.mean(axis=0),
        phase1=goal.phase1.mean(axis=0),
        equal_covariance=equal.mean(axis=0),
        value=goal.value(covariance),
        efficiency=1 + shortfall(equal),
        equivalent_n=waiting * goal.fraction_that_reaches(shortfall, previous, fraction),
        cost=cost,
        criterion=goal.criterion,
        estimator=goal.estimator,
        previous=previous,
        settings={**goal.settings(), **settings, "equal_probability": fraction},
        warnings=tuple(dict.fromkeys([*goal.warnings, *warnings])),
        _worst=worst,
        _whole=whole,
        _distributed=goal.units != goal.local_units,
        _costs=None if costs is None else np.broadcast_to(compact(costs).copy(), costs.shape),
        _brief=Brief(
            *goal.asked, goal.derived_rows(), fraction, kind, goal.scenarios[0].row_labels
        ),
        **details,
    )

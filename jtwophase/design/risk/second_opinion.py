"""A design from a fitted regression, judged by a learned design model that assumes less."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.contributions import host_traces
from ...errors import ConvergenceError, InputError, coded
from ...solvers.numerics.roots import false_position
from ..request.arguments import Request
from ..result import Design
from ..strata.variance import centred
from .assessment import equal_probabilities

_ALARM = 1.5
"""The second opinion is itself a guess, so a smaller loss is too often a false alarm."""
_FLOORS = (0.25, 0.5, 0.75, 0.9)
"""The values of `lower` to try, as shares of the highest that can be afforded."""


def second_opinion(
    request: Request, design: Design, solve: Callable[[Request], Design]
) -> list[str]:
    """A warning if the design is likely to do worse than a random sample, with a tested remedy."""
    if not (loss := _loss(request, design)) > _ALARM:
        return []
    least, floor = _ALARM, None
    for share in _FLOORS:
        tried = float(f"{share * _highest_floor(request):.2g}")
        lower = np.maximum(tried, 0 * request.upper if request.lower is None else request.lower)
        if (lower > request.upper).any():
            break
        try:
            found = _loss(request, solve(replace(request, lower=lower)))
        except (ConvergenceError, InputError):
            break
        if found < least:
            least, floor = found, tried
        if least <= 1:
            break
    remedy = "raise `lower` as far as the other limits allow"
    if floor is not None:
        remedy = f"give `lower={floor:g}`, which brings that figure to {least:.2f}"
    return [
        "This design is likely to do worse than a random sample. By a design model that is "
        "learned from the same measurements and assumes less, its phase-2 variance is "
        f"{loss:,.1f} times that of equal probabilities. "
        + coded("use_learn", "Use jt.learn as the design model")
        + f", or {remedy}."
    ]


def _loss(request: Request, design: Design) -> float:
    """The phase-2 variance over that of equal probabilities: a geometric mean over scenarios."""
    goal, logs = request.goal, []
    if not any(each.second_opinion for each in goal.scenarios):
        return 1.0
    equal = equal_probabilities(design.settings["equal_probability"], design.previous, goal.units)
    alone = len(goal.scenarios) == 1
    slopes = request.slopes(design.covariance[None] if alone else goal.covariance(design.pi))
    for scenario, slope in zip(goal.scenarios, slopes, strict=True):
        if scenario.second_opinion is None:
            continue
        rows, counts, mean, spread = scenario.second_opinion
        own = even = host_traces(spread, slope)
        if scenario.has_mean:
            own = even = even + host_traces(mean[:, None], slope)
        if scenario.has_mean and request.strata:
            within = centred(mean, request.strata.codes[rows], counts)
            own = host_traces(spread, slope) + host_traces(within, slope)
        added = (counts * own) @ (1 / design.pi[rows] - 1), (counts * even) @ (1 / equal[rows] - 1)
        logs.append(math.log(added[0] / added[1]) if min(added) > 0 else 0)
    return math.exp(np.mean(logs))


def _highest_floor(request: Request) -> float:
    """The least probability if the cost of an equal-probability sample all went to raising it."""
    if (previous := request.previous) is None:
        return request.equal_fraction
    allowed = request.equal_fraction * request.waiting_cost

    def overspend(floor: float) -> float:
        return request.new_cost(np.maximum(previous.pi, floor)) / allowed - 1

    return false_position(overspend, (0, -1), (1, overspend(1)), tolerance=1e-3)

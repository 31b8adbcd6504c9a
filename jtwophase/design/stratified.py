"""Designs that take a whole number of units at random from each stratum."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.contributions import Contributions, host_traces, unpack
from ..core.padding import capacity, pad
from ..core.types import Floats, Ints
from ..errors import InputError
from .counts import Counts, counts_for
from .posing import Outcome, pose
from .request import Request
from .rounding import round_design
from .strata import Strata
from .targets import already_reached


class _Allocation(NamedTuple):
    totals: Ints
    gap: float
    proven: bool = True
    earlier: Floats = np.empty((0, 2))
    """The history of the solution in real numbers."""


def design_strata(request: Request, strata: Strata) -> Outcome:
    request, counts = _with_room(request, strata, counts_for(request, strata))
    totals, gap, proven, earlier = _allocate(request, strata, counts)
    return Outcome(
        pi=(totals / strata.sizes)[strata.codes],
        covariance=strata.covariance(totals),
        cost=counts.new_cost(totals),
        at_upper=bool((totals == counts.most).all()),
        gap=gap,
        proven=proven,
        history=np.vstack([earlier, [earlier[:, 0].max(initial=0) + 1, gap]]),
        allocation=totals - counts.taken,
    )


def _with_room(request: Request, strata: Strata, counts: Counts) -> tuple[Request, Counts]:
    """Refuse targets that are out of reach or reached, and settle those with no room."""
    if (targets := request.targets) is None:
        return request, counts
    best = strata.covariance(counts.most)
    targets.require_reachable(best, everyone=bool((counts.most == strata.sizes).all()))
    if counts.taken.all() and not targets.missed(strata.covariance(counts.taken)):
        raise already_reached()
    targets, held = targets.without_tight(best, strata.contributions[:, None], len(strata.sizes))
    fewest = np.where(held, counts.most, counts.fewest)
    return replace(request, targets=targets), counts._replace(fewest=fewest)


def _allocate(request: Request, strata: Strata, counts: Counts) -> _Allocation:
    goal, forced = request.goal, counts.only_choice()
    if forced is not None and not request.constraints:
        return _Allocation(forced, 0.0)
    at_stake = (request.targets or goal).combinations
    added = unpack(strata.contributions.sum(axis=1))
    if forced is None and not (np.sum(at_stake @ added * at_stake, axis=2) > 0).any():
        raise InputError(
            "The influence functions do not vary within any stratum, so no allocation is better "
            "than another. Give `anticipate` a design model for what phase 2 measures."
        )
    linear = goal.kind == "A" and len(goal.scenarios) == 1 and request.targets is None
    if linear and request.solver == "dual":
        return _neyman(strata, counts)
    return _relax_and_round(request, strata, counts, goal.phase1 - added)


def _neyman(strata: Strata, counts: Counts) -> _Allocation:
    """A sum of variances is a sum over strata, whose exact optimum needs no relaxation."""
    rows = strata.goal.combinations[0]
    totals, gain = counts.best_for(host_traces(strata.contributions[0], rows.T @ rows / len(rows)))
    return _Allocation(totals, gain / strata.goal.value(strata.covariance(totals)))


def _relax_and_round(
    request: Request, strata: Strata, counts: Counts, offset: Floats
) -> _Allocation:
    sizes, length = strata.sizes, capacity(len(strata.sizes))
    parts: list[Any] = [pad(each, length, fill=0) for each in strata.contributions]
    vectors = (
        pad(counts.cost * sizes, length, fill=0),
        pad(counts.fewest / sizes, length, fill=1),
        pad(counts.most / sizes, length, fill=1),
    )
    budget = counts.budget
    if request.targets is not None:  # only a first guess
        budget = counts.cost @ np.clip(request.equal_fraction * sizes, counts.fewest, counts.most)
    contributions = tuple(Contributions((part,)) for part in parts)
    posed = pose(request, contributions, offset, vectors, budget, strata.codes)
    relaxed, history = posed.solve()
    totals, gap = round_design(posed, relaxed, counts)
    return _Allocation(totals, gap, posed.is_proven(relaxed, stratified=True), history)

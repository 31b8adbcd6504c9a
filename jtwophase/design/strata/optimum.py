"""The optimal allocation."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.contributions import Contributions, host_traces, unpack
from ...core.padding import pad
from ...core.types import Floats, Ints
from ...errors import InputError, coded
from ..relaxation import conclude, is_proven, optimum, relaxation
from ..request.arguments import Request
from ..request.targets import already_reached
from ..result import Design
from .branch_and_bound import best_whole_numbers
from .limits import Limits, limits_for
from .variance import Strata


def design_strata(request: Request, strata: Strata) -> Design:
    limits, sizes = limits_for(request, strata), strata.sizes
    if request.targets is not None:
        limit, everyone = strata.covariance(limits.most), bool((limits.most == sizes).all())
        parts = strata.contributions[:, None]
        targets, held = request.targets.within_reach(limit, everyone, parts, len(sizes))
        if limits.taken.all() and not request.targets.missed(strata.covariance(limits.taken)):
            raise already_reached()
        request = replace(request, targets=targets)
        limits = limits._replace(fewest=np.where(held, limits.most, limits.fewest))
    totals, gap, proven, history = _allocate(request, strata, limits)
    return conclude(
        request,
        (totals / sizes)[strata.codes],
        strata.covariance(totals),
        limits.new_cost(totals),
        gap,
        np.vstack([history, [history[:, 0].max(initial=0) + 1, gap]]),
        proven=proven,
        at_upper=bool((totals == limits.most).all()),
        allocation=totals - limits.taken,
    )


def _allocate(request: Request, strata: Strata, limits: Limits) -> tuple[Ints, float, bool, Floats]:
    """The totals, their gap, whether it is proven, and the history of any relaxation."""
    goal, sizes, forced = request.goal, strata.sizes, limits.only_choice()
    if forced is not None and not request.constraints:
        return forced, 0.0, True, np.empty((0, 2))
    rows, added = (request.targets or goal).combinations, unpack(strata.contributions.sum(axis=1))
    if forced is None and not (np.sum(rows @ added * rows, axis=2) > 0).any():
        raise InputError(
            "The influence functions do not vary within any stratum, so no allocation is better "
            "than another. "
            + coded("no_design_model", "Give `anticipate`")
            + " a design model for what phase 2 measures."
        )
    if (request.criterion, request.solver.name, len(goal.scenarios)) == ("A", "dual", 1):
        # A sum of variances is a sum over strata, whose exact optimum needs no relaxation.
        traces = host_traces(strata.contributions[0], rows[0].T @ rows[0] / len(rows[0]))
        totals, gain = limits.best_for(traces)
        return totals, gain / goal.value(strata.covariance(totals)), True, np.empty((0, 2))
    parts: list[Any] = [pad(each, fill=0) for each in strata.contributions]
    problem = relaxation(
        request,
        [Contributions((part,)) for part in parts],
        goal.phase1 - added,
        limits.budget,
        cost=pad(limits.cost * sizes, fill=0),
        lower=pad(limits.fewest / sizes, fill=1),
        upper=pad(limits.most / sizes, fill=1),
    )
    relaxed, history = optimum(request, problem)
    totals, gap = best_whole_numbers(request, problem, relaxed, limits)
    return totals, gap, is_proven(request, relaxed), history

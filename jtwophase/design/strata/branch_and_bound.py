"""From the best real-valued allocation to the best whole numbers, with a proof.

The method is branch and bound. Tangents at the allocations tried so far give a linear program that
bounds the objective within a box of totals, and whose solution is the next allocation to try. The
least bound of the boxes still open holds for all allocations, so the search may stop at any time.
It stops after a fixed amount of work, not of time, and so ends the same way on every machine.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.progress import progress
from ...core.types import Floats, Ints
from ...solvers.problem import Candidate, DesignProblem
from ..request.arguments import Request
from .cuts import Cuts, Tangents, Trial, at_most, joined, relax
from .limits import ROUNDING, Limits

_FEW_STRATA = 25
_WORK_FOR_FEW = 4_000_000
"""In coefficients of linear programs: a few seconds' worth, which mostly closes the gap."""
_WORK_FOR_MANY = 1_000_000
"""More would gain little. This applies only once an allocation is feasible."""
_WORK_PER_BOX = 6_000
_SPARE_CUTS = 30
_MOST_CLASSES = 4
_FRACTION = 1e-6
"""The least that a linear program's solution can be trusted to differ from a whole number."""


class _Box(NamedTuple):
    bound: float
    low: Ints
    high: Ints
    centre: Ints
    """Where its linear program is exact."""
    cuts: Cuts
    """The budget, and limits on sums of totals."""


def best_whole_numbers(
    request: Request, problem: DesignProblem, relaxed: Candidate, limits: Limits
) -> tuple[Ints, float]:
    """The best whole-number totals found, and a bound on their relative loss."""
    search = _Search(Tangents(request, problem, limits), relaxed, limits)
    with progress("Rounding to whole units") as show:
        while search.boxes and search.gap > request.tol and not search.exhausted:
            search.step()
            show(f"gap {search.gap:.1e}")
    if search.broken:
        raise request.unmet(search.broken, " with whole numbers of units")
    return search.best.totals.astype(np.int64), search.gap


class _Search:
    """Branch and bound. `best` is the incumbent, and `broken` what it fails to meet."""

    def __init__(self, tangents: Tangents, relaxed: Candidate, limits: Limits) -> None:
        self._limits, self._tangents = limits, tangents
        real = np.asarray(relaxed.pi)[: len(limits.sizes)] * limits.sizes
        real = np.clip(real, limits.fewest, limits.most)
        self._lasting = self._tangents.at(real, relaxed.density).cuts
        self._classes = _cost_classes(limits.cost)
        self.best = self._tangents.at(_first_guess(real, limits))
        self.broken = self._tangents.broken(self.best)
        self._spare: Cuts = self.best.cuts
        centre, budget = np.rint(real).astype(np.int64), self._tangents.budget_cuts()
        self.boxes = [_Box(-math.inf, limits.fewest, limits.most, centre, budget)]
        self._work = 0

    @property
    def gap(self) -> float:
        if self.broken:
            return math.inf
        return max([0, *(self.best.objective - box.bound for box in self.boxes)])

    @property
    def exhausted(self) -> bool:
        persist = self.broken or len(self._limits.sizes) <= _FEW_STRATA
        return self._work > (_WORK_FOR_FEW if persist else _WORK_FOR_MANY)

    def step(self) -> None:
        """Bound one box anew, and split it unless that alone made headway."""
        self._work += _WORK_PER_BOX
        # Depth first finds a feasible allocation, and then the least bound first closes the gap.
        box = self.boxes.pop(-1 if self.broken else np.argmin([box.bound for box in self.boxes]))
        if (box.low == box.high).all():
            self._consider(self._tangents.at(box.low))
            return
        totals, bound = self._relax(box)
        if bound >= (math.inf if self.broken else self.best.objective):
            return
        whole = self._limits.rounded(totals)
        self._learn(self._consider(self._tangents.at(whole)))
        if np.abs(totals - whole).max() > ROUNDING:
            self._learn(self._tangents.at(totals))
        headway = bound - box.bound >= 0.1 * abs(self.best.objective - box.bound) > 0
        box = box._replace(bound=bound)
        self.boxes += [box] if headway else _split(box, totals, self._classes)

    def _relax(self, box: _Box) -> tuple[Floats, float]:
        cuts, sizes = joined(box.cuts, self._lasting, self._spare), self._limits.sizes
        totals, bound, binding, size = relax(cuts, sizes, box.centre, box.low, box.high)
        self._work += size
        idle = ~binding[len(binding) - len(self._spare.constant) :]
        kept = max(_SPARE_CUTS, 2 * np.sum(~idle))
        self._spare = self._spare.rows(np.argsort(idle, kind="stable")[:kept])
        return totals, max(self._tangents.least_objective(bound), box.bound)

    def _learn(self, trial: Trial) -> None:
        """Keep the trial's cuts that are new and that tighten the linear program at that point."""
        known = joined(self._lasting, self._spare)
        values, known_values = (c.at(trial.totals, self._limits.sizes) for c in (trial.cuts, known))
        claimed = known_values[known.on_objective].max()
        cuts_off = values > np.where(trial.cuts.on_objective, claimed + 1e-13 * abs(claimed), 0)
        seen = {weights.tobytes() for weights in known.weights}
        is_new = np.array([weights.tobytes() not in seen for weights in trial.cuts.weights], bool)
        self._spare = joined(trial.cuts.rows(cuts_off & is_new), self._spare)

    def _consider(self, trial: Trial) -> Trial:
        if self.broken or trial.objective < self.best.objective:
            broken = self._tangents.broken(trial)
            if (len(broken), trial.objective) < (len(self.broken), self.best.objective):
                self.best, self.broken = trial, broken
        return trial


def _first_guess(real: Floats, limits: Limits) -> Ints:
    if math.isinf(limits.budget):
        return limits.rounded(real)
    # These traces have `real` as their optimum in real numbers.
    return limits.best_for(real**2 / limits.sizes * np.maximum(limits.cost, 1e-9))[0]


def _cost_classes(cost: Floats) -> Floats:
    """A row of ones for the strata above each of the widest steps in cost, counting from 0.

    Trading units between strata of like cost frees almost no money. Only a whole number of units
    for each such class shows how much of a budget must stay unspent.
    """
    levels = np.unique(cost[cost > 0])
    if len(levels) == 1:  # the budget, or the bound on the cost, is whole already
        return np.empty((0, len(cost)))
    steps = np.diff(levels, prepend=0) / levels
    widest = np.argsort(-steps)[: min(_MOST_CLASSES, np.sum(steps > 0.2))]
    return (cost >= levels[np.sort(widest)[::-1], None]).astype(np.float64)


def _split(box: _Box, totals: Floats, classes: Floats) -> list[_Box]:
    """Two boxes, with the one nearer to `totals` last."""
    sums = classes @ totals
    if (uneven := np.flatnonzero(np.abs(sums - np.rint(sums)) > _FRACTION)).size:
        row, value = classes[uneven[:1]], sums[uneven[0]]
        last = math.floor(value)
        sides = at_most(row, np.array([last])), at_most(-row, np.array([-last - 1]))
        halves = [box._replace(cuts=joined(box.cuts, side)) for side in sides]
    else:
        stratum, last = _parting(box, totals)
        value, high, low = totals[stratum], box.high.copy(), box.low.copy()
        high[stratum], low[stratum] = last, last + 1
        halves = [box._replace(high=high), box._replace(low=low)]
    nearest = np.rint(totals).astype(np.int64)
    halves = [half._replace(centre=np.clip(nearest, half.low, half.high)) for half in halves]
    return halves if value > last + 0.5 else halves[::-1]


def _parting(box: _Box, totals: Floats) -> tuple[int, int]:
    """The stratum to branch on, and the last total of its lower half.

    It is the most fractional one or, if all are whole, the farthest from the centre, where the
    linear program is least exact.
    """
    fractions = np.abs(totals - np.rint(totals))
    urgency = fractions if fractions.max() > _FRACTION else np.abs(totals - box.centre)
    stratum = int(np.argmax(np.where(box.low < box.high, urgency, -1)))
    last = math.floor(totals[stratum] + _FRACTION * np.sign(box.centre[stratum] - totals[stratum]))
    return stratum, int(np.clip(last, box.low[stratum], box.high[stratum] - 1))

"""The limits on the whole number of units in each stratum."""

from typing import NamedTuple

import numpy as np

from ...core.types import Floats, Ints
from ...errors import InputError, listing
from ...sampling.draw import require_poolable
from ...sampling.whole_numbers import best_totals, spendable
from ..request.arguments import DEFAULT_LOWER, Request
from .variance import Strata

ROUNDING = 1e-9
"""How far a computed number of units may lie from the whole number that it stands for."""


class Limits(NamedTuple):
    """What limits each stratum's total over all waves."""

    sizes: Ints
    taken: Ints
    """By earlier waves."""
    fewest: Ints
    most: Ints
    cost: Floats
    budget: float
    """For all waves together. Infinite with targets."""
    exact: bool
    """Whether the whole budget must be spent, as when it is a number of units."""

    def new_cost(self, totals: Floats | Ints) -> float:
        return float(self.cost @ (totals - self.taken))

    def allows(self, totals: Ints) -> bool:
        if self.exact:
            return bool(totals.sum() == self.budget)
        return bool(self.cost @ totals <= spendable(self.budget))

    def best_for(self, traces: Floats) -> tuple[Ints, float]:
        """The totals that minimize Σ traces_g / π_g, and the most that others could gain."""
        weights = np.maximum(traces, 0) * self.sizes
        # Strata that do not vary share, by size, what the others cannot absorb.
        weights = np.maximum(weights, 1e-20 * weights.max() * (self.sizes / self.sizes.sum()) ** 2)
        cost = None if self.exact else np.where(self.cost > 0, self.cost, 1e-300)
        totals, bound = best_totals(weights, self.fewest, self.most, self.budget, cost)
        return totals, max(float(np.sum(weights / totals)) - bound, 0)

    def rounded(self, real: Floats) -> Ints:
        """Round down, then up by largest remainder for as long as the budget lasts."""
        totals = np.floor(real + ROUNDING).astype(np.int64)
        order = np.argsort(totals - real, kind="stable")[: np.sum(real - totals > ROUNDING)]
        room = spendable(self.budget) - self.cost @ totals
        totals[order[np.cumsum(self.cost[order]) <= room]] += 1
        return totals

    def only_choice(self) -> Ints | None:
        """The totals, if the limits leave nothing to choose."""
        if self.exact and self.budget == self.fewest.sum():
            return self.fewest
        if (self.exact and self.budget == self.most.sum()) or (self.fewest == self.most).all():
            return self.most
        return None


def limits_for(request: Request, strata: Strata) -> Limits:
    """Turn the bounds and the budget into numbers of units, and refuse what cannot be met."""
    taken = np.zeros_like(strata.sizes)
    if request.previous is not None:
        # One unit at each extreme shows whether a stratum's probabilities differ, in any process.
        ends = [strata.extreme(end, request.previous.pi) for end in (np.minimum, np.maximum)]
        require_poolable(np.concatenate(ends), strata.labels, np.tile(np.arange(taken.size), 2))
        taken = strata.totals(request.previous.selected).astype(taken.dtype)
    fewest, most = (np.maximum(limit, taken) for limit in _bounds(request, strata))
    if (fewest > most).any():
        raise InputError(
            "`lower` and `upper` leave no whole, positive number of units in stratum "
            f"{listing(strata.labels[fewest > most])}. Widen them, or merge strata."
        )
    cost = strata.cost_per_unit(request.cost, request.previous)
    fewest = np.where(cost == 0, most, fewest)
    limits = Limits(strata.sizes, taken, fewest, most, cost, np.inf, exact=False)
    if request.targets is not None:
        return limits
    if not request.priced and request.budget % 1:
        raise InputError(f"With `strata`, `n` must be a whole number, not {request.budget}.")
    remedy = " (by default two units a stratum), or merge strata"
    budget = request.require_affordable(limits.new_cost(fewest), limits.new_cost(most), remedy)
    return limits._replace(budget=budget + float(cost @ taken), exact=not request.priced)


def _bounds(request: Request, strata: Strata) -> tuple[Ints, Ints]:
    sizes = strata.sizes
    most = np.floor(strata.extreme(np.minimum, request.upper) * sizes + ROUNDING)
    if request.lower is None:  # two units are the fewest that show a stratum's variance
        fewest = np.maximum(np.ceil(DEFAULT_LOWER * request.equal_fraction * sizes), 2)
        fewest = np.minimum(fewest, most)
    else:
        fewest = np.ceil(strata.extreme(np.maximum, request.lower) * sizes - ROUNDING)
    return np.maximum(fewest, 1).astype(np.int64), most.astype(np.int64)

"""Minimize the sum of weight / total over whole-number totals, within bounds and a budget."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.types import Floats, Ints

_MOST_STATES = 4000
_MOST_CHANGE = 100
_MOST_WORK = 5_000_000


def best_totals(
    weights: Floats, lower: Ints, upper: Ints, budget: float, cost: Floats | None = None
) -> tuple[Ints, float]:
    """The best totals with `cost @ totals <= budget`, and a lower bound on the least objective.

    The bound equals the objective of the totals when they are proven optimal, as they always are
    with equal costs. Strata of weight 0 stay at `lower`, so the budget may not all be spent.
    The caller ensures that `lower` is affordable, and at least 1 where the weight is positive.
    """
    cost = np.ones(weights.size) if cost is None else cost
    totals, active = np.array(lower, dtype=np.int64), weights > 0
    if not active.any():
        return totals, 0.0
    scale = weights.max()
    problem = _Knapsack(
        weights[active] / scale,
        cost[active],
        totals[active],
        np.asarray(upper, dtype=np.int64)[active],
        spendable(budget) - float(cost[~active] @ totals[~active]),
    )
    base, price = problem.by_priority()
    if price == 0 or np.ptp(problem.cost) == 0:
        totals[active] = base
        return totals, scale * problem.value(base)
    totals[active], bound = _search(problem, base, price)
    return totals, scale * bound


def spendable(budget: float) -> float:
    """The budget with room for rounding error, so that 0.3 buys three units at 0.1."""
    return budget * (1 + 1e-13)


@dataclass(frozen=True)
class _Knapsack:
    weights: Floats
    cost: Floats
    lower: Ints
    upper: Ints
    budget: float

    def value(self, totals: Ints) -> float:
        return float(np.sum(self.weights / totals))

    def slack(self, totals: Ints) -> float:
        return float(self.budget - self.cost @ totals)

    def at_price(self, log_price: float) -> Ints:
        """The totals that minimize Σ weight / t + price Σ cost t, stratum by stratum."""
        worth = np.exp(np.minimum(np.log(self.weights) - np.log(self.cost) - log_price, 80))
        return np.clip(0.5 + np.sqrt(0.25 + worth), self.lower, self.upper).astype(np.int64)

    def by_priority(self) -> tuple[Ints, float]:
        """Take units in order of gain per cost until one is too dear; also give its priority.

        This is Wright's algorithm, with a bisection on the priority in place of his queue.
        """
        if self.slack(self.upper) >= 0:
            return self.upper, 0.0
        priorities = np.log(self.weights) - np.log(self.cost)
        cheap, dear = priorities.min() - 2 * np.log(self.upper.max()) - 1, priorities.max()
        for _ in range(64):
            middle = (cheap + dear) / 2
            fits = self.slack(self.at_price(middle)) >= 0
            cheap, dear = (cheap, middle) if fits else (middle, dear)
        totals = self.at_price(dear)
        tied = self.at_price(cheap) - totals
        affordable = np.cumsum(self.cost * tied) <= self.slack(totals)
        return totals + tied * affordable, float(np.exp(dear))

    def topped_up(self, totals: Ints) -> Ints:
        """Spend the rest of the budget on the strata whose units are still affordable."""
        while True:
            room = np.where(self.cost <= self.slack(totals), self.upper, totals)
            more, _ = replace(self, lower=totals, upper=room).by_priority()
            if (more == totals).all():
                return totals
            totals = more


def _search(problem: _Knapsack, base: Ints, price: float) -> tuple[Ints, float]:
    """Improve on `base`, which minimizes value + price * cost, by dynamic programming.

    Any totals exceed the Lagrangian bound by the price of their unspent budget plus a penalty for
    each stratum that departs from `base`. Strata join the search in order of their least penalty,
    and a state whose penalties exceed the best excess so far is dropped. So the search ends early,
    and is exact unless it meets one of its limits on size.
    """
    slack = problem.slack(base)
    bound = problem.value(base) - price * slack
    best = problem.topped_up(base)
    excess = problem.value(best) - bound
    least = _penalties(problem, base, price, slice(None), np.array([-1, 1])).min(axis=1)
    changes = np.arange(-_MOST_CHANGE, _MOST_CHANGE + 1)
    spent, penalty = np.zeros(1), np.zeros(1)
    trail: list[tuple[int, Ints, Ints]] = []
    unexplored, work = np.inf, 0  # the least penalty of anything that a limit cut off
    for stratum in np.argsort(least, kind="stable"):
        if least[stratum] >= excess or work > _MOST_WORK:
            unexplored = min(unexplored, least[stratum])
            break
        options = _penalties(problem, base, price, slice(stratum, stratum + 1), changes)[0]
        unexplored = min(unexplored, options[0], options[-1])
        parent, option = np.nonzero(penalty[:, None] + options < excess)
        work += penalty.size * 10 + parent.size
        spent = spent[parent] + problem.cost[stratum] * changes[option]
        penalty = penalty[parent] + options[option]
        keep = _undominated(spent, penalty - price * spent)
        if keep.size > _MOST_STATES:
            keep = keep[np.argsort(penalty[keep] + price * np.abs(slack - spent[keep]))]
            unexplored = min(unexplored, penalty[keep[_MOST_STATES:]].min())
            keep = keep[:_MOST_STATES]
        spent, penalty = spent[keep], penalty[keep]
        trail.append((stratum, parent[keep], changes[option[keep]]))
        excesses = np.where(spent <= slack, penalty + price * (slack - spent), np.inf)
        if excesses.size and excesses.min() < excess:
            best, excess = _retrace(base, trail, int(excesses.argmin())), excesses.min()
    best = problem.topped_up(best)
    return best, min(problem.value(best), bound + unexplored)


def _penalties(
    problem: _Knapsack, base: Ints, price: float, strata: slice, changes: Ints
) -> Floats:
    """The rise in value + price * cost for each stratum (rows) and change (columns)."""
    start = base[strata, None]
    totals = start + changes
    allowed = (totals >= problem.lower[strata, None]) & (totals <= problem.upper[strata, None])
    gain = problem.weights[strata, None] / start / np.maximum(totals, 1)
    return np.where(allowed, changes * (price * problem.cost[strata, None] - gain), np.inf)


def _undominated(spent: Floats, value: Floats) -> Ints:
    """The states whose value is below that of every cheaper one."""
    order = np.lexsort((value, spent))
    record = np.minimum.accumulate(value[order])
    return order[np.diff(record, prepend=np.inf) < 0]


def _retrace(base: Ints, trail: list[tuple[int, Ints, Ints]], state: int) -> Ints:
    totals = base.copy()
    for stratum, parents, changes in reversed(trail):
        totals[stratum] += changes[state]
        state = parents[state]
    return totals

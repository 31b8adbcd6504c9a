"""Sharing out a sample: among strata by Neyman's rule, or among units in proportion to size."""

import itertools

import numpy as np
import pandas as pd

from ..core.checks import as_count, as_number, as_vector, is_reordering, require_each
from ..core.types import ArrayLike, Bools, Floats, Ints
from ..errors import InputError
from .whole_numbers import best_totals, spendable


def allocate(
    sizes: ArrayLike,
    sd: ArrayLike,
    n: int | None = None,
    *,
    lower: ArrayLike = 2,
    upper: ArrayLike | None = None,
    cost: ArrayLike | None = None,
    budget: float | None = None,
    already_sampled: ArrayLike | None = None,
) -> Ints:
    """The whole numbers of new units per stratum that minimize the variance of a total.

    This is Neyman allocation without rounding: the least sum of (size × sd)² / units.

    Args:
        sizes: The number of units in each stratum.
        sd: The standard deviation in each stratum.
        n: The number of new units. Give this, or `budget` and `cost`.
        lower: The fewest units of a stratum, over all waves; never more than its size. A stratum
            whose `sd` is positive gets at least one.
        upper: The most units of a stratum, over all waves; never more than its size.
        cost: The cost of one unit in each stratum.
        budget: The most that the new units may cost.
        already_sampled: The units that earlier waves took from each stratum.

    Notes:
        With `n` or equal costs, the result is the exact optimum, by Wright's algorithm. Unequal
        costs make a knapsack problem, which is solved exactly unless the search reaches its limit
        on work. A stratum whose `sd` is 0 gets `lower`, and more only if `n` cannot be reached
        otherwise.

    Example:
        >>> import jtwophase as jt
        >>> jt.allocate(sizes=[100, 100], sd=[1.0, 3.0], n=40).tolist()
        [10, 30]
    """
    _require_same_order(
        sizes=sizes, sd=sd, lower=lower, upper=upper, cost=cost, already_sampled=already_sampled
    )
    sizes = _as_counts(sizes, "sizes")
    sd = as_vector(sd, "sd", sizes.size)
    require_each(sd >= 0, sd, "sd", "be zero or more")
    if not (sd * (sizes > 0)).any():
        raise InputError(
            "`sd` is 0 in every stratum, so no allocation is better than another. "
            "For proportional allocation give `sd=1`."
        )
    weights = (sizes * (sd / sd.max())) ** 2
    taken = _as_counts(
        0 if already_sampled is None else already_sampled, "already_sampled", sizes.size
    )
    require_each(taken <= sizes, taken, "already_sampled", "not exceed `sizes`")
    fewest, most = _bounds(sizes, taken, lower, upper, weights > 0)
    if (n is None) == (budget is None) or (cost is None) != (budget is None):
        raise InputError("Give either `n`, or both `budget` and `cost`.")
    if n is not None:
        return _of_size(as_count(n, "n"), weights, sizes, taken, fewest, most) - taken
    cost = as_vector(cost, "cost", sizes.size)
    require_each(cost > 0, cost, "cost", "be positive")
    budget = as_number(budget, "budget", positive=True)
    if (needed := cost @ (fewest - taken)) > spendable(budget):
        raise InputError(
            f"`budget` is {budget:,.10g}, but reaching `lower` in every stratum costs "
            f"{needed:,.10g}. Raise the budget, reduce `lower` or merge strata."
        )
    return best_totals(weights, fewest, most, budget + float(cost @ taken), cost)[0] - taken


def _of_size(n: int, weights: Floats, sizes: Ints, taken: Ints, fewest: Ints, most: Ints) -> Ints:
    if n > (left := (sizes - taken).sum()):
        raise InputError(f"`n` is {n:,}, but only {left:,} units are there to be sampled.")
    if n > (allowed := (most - taken).sum()):
        raise InputError(f"`n` is {n:,}, but `upper` allows only {allowed:,} new units.")
    if n < (needed := (fewest - taken).sum()):
        raise InputError(
            f"`n` is {n:,}, but reaching `lower` in every stratum takes {needed:,} new units. "
            "Raise `n`, reduce `lower` or merge strata."
        )
    totals, _ = best_totals(weights, fewest, most, n + taken.sum())
    # Once every stratum that varies is full, the rest go to the others, by size.
    for needs_first in np.flatnonzero(totals < np.minimum(most, 1)):
        totals[needs_first] = totals.sum() < n + taken.sum()
    return best_totals(np.where(totals > 0, sizes**2.0, 0), totals, most, n + taken.sum())[0]


def _bounds(
    sizes: Ints, taken: Ints, lower: ArrayLike, upper: ArrayLike | None, varies: Bools
) -> tuple[Ints, Ints]:
    fewest = np.minimum(np.maximum(_as_counts(lower, "lower", sizes.size), varies), sizes)
    most = sizes if upper is None else np.minimum(_as_counts(upper, "upper", sizes.size), sizes)
    require_each(most >= fewest, most, "upper", "be at least `lower`, and 1 where `sd` is positive")
    return np.maximum(fewest, taken), np.maximum(most, taken)


def _as_counts(values: ArrayLike, name: str, size: int | None = None) -> Ints:
    counts = as_vector(values, name, size)
    whole = (counts >= 0) & (counts < 2**53) & (counts % 1 == 0)
    require_each(whole, counts, name, "hold whole numbers, zero or more")
    return counts.astype(np.int64)


def _require_same_order(**arguments: object) -> None:
    """Catch `value_counts()`, which sorts by size, beside `groupby()`, which sorts by label."""
    indexes = {name: v.index for name, v in arguments.items() if isinstance(v, pd.Series)}
    for first_name, name in itertools.combinations(indexes, 2):
        if is_reordering(indexes[first_name], indexes[name]):
            raise InputError(
                f"`{first_name}` and `{name}` list the strata in different orders. "
                "Call `.sort_index()` on both."
            )


def inclusion_probabilities(size: ArrayLike, n: float) -> Floats:
    """Probabilities proportional to `size` that sum to `n`, with none above 1.

    What the cap takes from the largest units is handed on to the rest. A size of 0 gives 0.

    Example:
        >>> import jtwophase as jt
        >>> jt.inclusion_probabilities([1, 1, 2, 40], n=2)
        array([0.25, 0.25, 0.5 , 1.  ])
    """
    size = as_vector(size, "size")
    require_each(size >= 0, size, "size", "be zero or more")
    n = as_number(n, "n", positive=True)
    if not size.any():
        raise InputError("`size` is 0 for every unit, so it says nothing about whom to draw.")
    size = size / size.max()
    ascending = np.sort(size[size > 0])
    if n > ascending.size:
        which = "units" if ascending.size == size.size else "units of positive `size`"
        raise InputError(f"`n` is {n:,.10g}, but there are only {ascending.size:,} {which}.")
    if n == ascending.size:
        return (size > 0).astype(np.float64)
    # Were the units after position i capped, `left[i]` would remain to share among the others.
    left = n - np.arange(ascending.size)[::-1]
    totals = np.cumsum(ascending)
    last = np.flatnonzero(left * ascending <= totals)[-1]
    shares = np.minimum(size, ascending[last]) / ascending[: last + 1].sum()
    return np.where(size > ascending[last], 1.0, np.minimum(left[last] * shares, 1.0))

"""Inequalities that all feasible allocations obey, and the linear program that they make.

A cut is a sum over strata of terms in n_g, y_g and log y_g, where y_g = 1/π_g − 1/N_g. Each term
is convex or concave in n_g, so straight pieces below it are easy to find. The pieces are exact for
the two units on either side of a centre, so that the program's solution is whole in nearly all
strata, and its bound counts the loss from rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.types import Bools, Floats, Ints

_KNOTS = np.array([0, 1, 2, 4, 16, 2**40])
"""Distances from the centre."""
_MANY_PIECES = 2000
"""From here the simplex method takes many times as long as the interior-point one."""
_INFEASIBLE = 2


class Cuts(NamedTuple):
    """Rows of constant + Σ_g weights_g · (n_g, y_g, log y_g): at most 0, or the objective."""

    constant: Floats
    weights: Floats
    """Of shape (rows, 3, strata)."""
    on_objective: Bools

    def at(self, totals: Floats | Ints, sizes: Ints) -> Floats:
        return self.constant + np.tensordot(self.weights, terms(totals, sizes), 2)

    def rows(self, chosen: Bools | Ints) -> "Cuts":
        return Cuts(self.constant[chosen], self.weights[chosen], self.on_objective[chosen])


class Relaxed(NamedTuple):
    """The solution of the linear program."""

    totals: Floats
    bound: float
    """No allocation in the box has a smaller objective. Infinite if none is feasible."""
    binding: Bools
    """The cuts that hold the bound up."""
    size: int
    """The number of coefficients, as a measure of work."""


def terms(totals: Floats | Ints, sizes: Ints) -> Floats:
    """(n_g, y_g, log y_g), of shape (3, strata). A stratum of one unit has y_g = 1."""
    y = sizes / totals - (sizes > 1) / sizes
    return np.stack([totals, y, np.log(y)])


def at_most(by_unit: Floats, limits: Floats) -> Cuts:
    """The cuts by_unit · n ≤ limits."""
    weights = np.stack([by_unit, 0 * by_unit, 0 * by_unit], axis=1)
    return Cuts(-limits, weights, np.zeros(len(limits), bool))


def joined(*parts: Cuts) -> Cuts:
    return Cuts(*map(np.concatenate, zip(*parts, strict=True)))


def relax(cuts: Cuts, sizes: Ints, centre: Ints, low: Ints, high: Ints) -> Relaxed:
    """Minimize the objective that `cuts` allow, for totals from `low` to `high`."""
    from scipy.optimize import linprog

    strata, start, end = _pieces(centre, low, high)
    lengths, step = np.abs(end - start), np.sign(end - start)

    def slopes_to(other: Ints) -> Floats:
        change = terms(other, sizes[strata]) - terms(start, sizes[strata])
        return np.einsum("rtk,tk->rk", cuts.weights[:, :, strata], change / np.abs(other - start))

    # The first step's slope stays below a convex term, and the chord below a concave one.
    slopes, values = np.minimum(slopes_to(start + step), slopes_to(end)), cuts.at(centre, sizes)
    goal = cuts.on_objective
    scale = np.abs(slopes[:, start == centre[strata]]).max(axis=1)
    scale[goal] = scale[goal].max()
    scale[scale == 0] = 1
    result = linprog(
        np.append(np.zeros(len(strata)), 1),
        np.column_stack([slopes / scale[:, None], -1.0 * goal]),
        (goal * values[goal].max() - values) / scale,
        bounds=np.vstack([np.column_stack([0 * lengths, lengths]), [-np.inf, np.inf]]),
        method="highs-ds" if len(strata) < _MANY_PIECES else "highs-ipm",
        options={"presolve": False, "maxiter": 10_000},
    )
    if not result.success:
        bound = math.inf if result.status == _INFEASIBLE else -math.inf
        return Relaxed(centre.astype(float), bound, np.zeros_like(goal), slopes.size)
    # Any multipliers ≥ 0 give a bound, which therefore owes nothing to the solver's tolerances.
    multipliers = np.maximum(-result.ineqlin.marginals, 0) / scale
    multipliers /= multipliers[goal].sum()
    bound = multipliers @ values + np.minimum(multipliers @ slopes, 0) @ lengths
    totals = centre + np.bincount(strata, step * result.x[:-1], len(centre))
    return Relaxed(np.clip(totals, low, high), bound, multipliers > 0, slopes.size)


def _pieces(centre: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints, Ints]:
    """The stratum, start and end of each piece, going outwards from the centre."""
    knots = np.clip(centre + np.stack([_KNOTS, -_KNOTS])[:, :, None], low, high)
    start, end = knots[:, :-1], knots[:, 1:]
    kept = start != end
    return np.nonzero(kept)[2], start[kept], end[kept]

"""Inequalities that all feasible allocations obey, and the linear program that they make.

A cut is a sum over strata of terms in n_g, y_g and log y_g, where y_g = 1/π_g − 1/N_g. Each term
is convex or concave in n_g, so straight pieces below it are easy to find. The pieces are exact for
the two units on either side of a centre, so that the program's solution is whole in nearly all
strata, and its bound counts the loss from rounding.

The covariance is a matrix ⪰ 0 plus Σ A_g y_g, with y_g = 1/π_g − 1/N_g, so every log criterion is
convex in log y, and tangents in log y lie below it. Constraints are convex in π and y, and so are
the cost, and A and E in one scenario. These take the closer tangents in π and y.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.compilation import compiled
from ...core.padding import pad
from ...core.types import Bools, Floats, Ints
from ...sampling.whole_numbers import spendable
from ...solvers.problem import DesignProblem, Focused, PerUnit
from ..request.arguments import Request
from .limits import ROUNDING, Limits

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


class Trial(NamedTuple):
    totals: Floats | Ints
    objective: float
    """The logarithm of the criterion, or of the new units' cost."""
    covariance: Floats
    cuts: Cuts


class _Slopes(NamedTuple):
    """Rows of values + direct (π' − π) + traces (1/π' − 1/π)."""

    values: Floats
    direct: Floats
    traces: Floats


class Tangents:
    def __init__(self, request: Request, problem: DesignProblem, limits: Limits) -> None:
        self._request, self._problem, self._limits = request, jax.device_put(problem), limits
        scenarios, size, _ = problem.combinations.shape
        self._no_density = np.zeros((scenarios, size, size))
        self._of_cost = not problem.has_budget
        self._in_logs = not (self._of_cost or (problem.criterion in ("A", "E") and scenarios == 1))
        self._grain = _common_divisor(limits.cost)

    def at(self, totals: Floats | Ints, density: Array | None = None) -> Trial:
        """The objective and its cuts at `totals`. For E, `density` picks the tangent."""
        chosen = self._no_density if density is None else np.asarray(density)
        value, covariance, criterion, constraints, (floor, ceiling) = jax.device_get(
            _linearize(self._problem, self._pi(totals), chosen)
        )
        if self._of_cost:
            value = _log(self._limits.new_cost(totals))
        cuts = joined(
            self._objective_cut(totals, criterion),
            self._limit_cuts(totals, constraints, ceiling, sign=1),
            self._limit_cuts(totals, constraints, floor, sign=-1),
        )
        return Trial(totals, float(value), covariance, cuts)

    def broken(self, trial: Trial) -> list[str]:
        """A phrase for each requirement that a whole-number trial misses."""
        missed = [] if self._limits.allows(trial.totals.astype(int)) else ["the budget is missed"]
        return missed + self._request.broken(self._pi(trial.totals), trial.covariance)

    def budget_cuts(self) -> Cuts:
        limits = self._limits
        signs = np.array([] if self._of_cost else [1, -1] if limits.exact else [1])
        budget = limits.budget if limits.exact else spendable(limits.budget)
        if self._grain and not self._of_cost:
            budget = self._grain * math.floor(budget / self._grain + ROUNDING)
        return at_most(np.outer(signs, limits.cost), signs * budget)

    def least_objective(self, bound: float) -> float:
        """What a bound on the cuts' objective implies for that of a `Trial`."""
        if self._of_cost and self._grain and math.isfinite(bound):
            bound = self._grain * math.ceil(bound / self._grain * (1 - 1e-12) - ROUNDING)
        return bound if self._in_logs else _log(bound)

    def _pi(self, totals: Floats | Ints) -> Floats:
        return pad(totals / self._limits.sizes, len(self._problem.cost), fill=1)

    def _objective_cut(self, totals: Floats | Ints, slopes: _Slopes) -> Cuts:
        limits = self._limits
        values, traces = slopes.values, np.maximum(slopes.traces[:, : len(totals)], 0)
        if self._of_cost:
            values, weights = np.array([limits.new_cost(totals)]), _weights(limits.cost[None])
        elif self._in_logs:
            weights = _weights(by_log=traces * terms(totals, limits.sizes)[1])
        else:
            values = np.exp(values)
            weights = _weights(by_y=values * traces)
        return self._through(totals, values, weights, on_objective=True)

    def _limit_cuts(self, totals: Floats | Ints, slopes: _Slopes, limit: Floats, sign: int) -> Cuts:
        finite, strata = np.isfinite(limit), len(totals)
        by_unit = slopes.direct[finite, :strata] / self._limits.sizes
        weights = _weights(by_unit, slopes.traces[finite, :strata])
        excess = (slopes.values - limit)[finite]
        return self._through(totals, sign * excess, sign * weights, on_objective=False)

    def _through(
        self, totals: Floats | Ints, values: Floats, weights: Floats, on_objective: bool
    ) -> Cuts:
        """The cuts with these weights that take these values at `totals`."""
        constant = values - np.tensordot(weights, terms(totals, self._limits.sizes), 2)
        cuts = Cuts(constant, weights, np.full(len(values), on_objective))
        return cuts.rows(np.isfinite(constant))  # a user's function may have no slope here


def _weights(
    by_unit: Floats | float = 0.0, by_y: Floats | float = 0.0, by_log: Floats | float = 0.0
) -> Floats:
    return np.stack(np.broadcast_arrays(by_unit, by_y, by_log), axis=1)


def _log(value: float) -> float:
    return math.log(max(value, 1e-300))


def _common_divisor(cost: Floats) -> float:
    """An amount of which every allocation's cost is a multiple, or 0 if none is evident."""
    for unit in (cost.max(), 0.01):
        if unit and np.allclose(multiples := np.rint(cost / unit), cost / unit, rtol=1e-12, atol=0):
            return float(unit * np.gcd.reduce(multiples.astype(np.int64))) * (multiples.max() < 1e9)
    return 0.0


@compiled()
def _linearize(problem: DesignProblem, pi: PerUnit, density: Focused) -> tuple[object, ...]:
    """The objective, V, the slopes of the objective and of the limits, and the limits' bounds."""
    covariance = problem.covariance(pi)
    leading = jnp.linalg.eigh(problem.focus(covariance))[1][..., -1:]
    density = jnp.where(density.any(), density, leading @ leading.mT)

    def slopes(function: Callable[[Array, Array], Array]) -> _Slopes:
        direct, by_covariance = jax.jacrev(function, argnums=(0, 1))(pi, covariance)
        return _Slopes._make(
            (function(pi, covariance), direct, jax.vmap(problem.traces)(by_covariance))
        )

    return (
        problem.objective(pi, covariance),
        covariance,
        slopes(lambda pi, v: problem.minorant(pi, v, density)[None]),
        slopes(lambda *at: problem.limits(*at)[0]),
        problem.limits(pi, covariance)[1:],
    )

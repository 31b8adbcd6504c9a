"""A stratified problem, evaluated at an allocation: its objective, its faults and its cuts.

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
from ...core.types import Floats, Ints
from ...sampling.whole_numbers import spendable
from ...solvers.problem import DesignProblem, Focused, PerUnit
from ..request.arguments import Request
from .cuts import Cuts, at_most, joined, terms
from .limits import ROUNDING, Limits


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

"""From the best real-valued allocation to the best whole numbers, with a proof.

The method is outer approximation. Tangents to the criterion and the constraints, at each
allocation tried, make a mixed-integer linear program that nowhere overestimates the problem. Its
solution is the next allocation to try, and its bound is the proof.

The tangents are taken in log y_g, with y_g = 1/π_g − 1/N_g. The covariance is a matrix ⪰ 0 plus
Σ A_g y_g, so every log criterion is convex in log y, which in turn is convex in n_g.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import Floats, Ints
from ..compilation import compiled
from ..progress import progress
from ..sampling.whole_numbers import best_totals, spendable
from ..solvers.criteria import minorant, objective
from ..solvers.lagrangian import rows
from ..solvers.problem import Candidate, Problem
from .constraints import unmet
from .integer_program import IntegerProgram, Tangent
from .posing import Posed

_MOST_ROUNDS = 40
_FEW_STRATA = 40
"""With more, the search is cut short: the loss is then tiny, and the programs are slow."""


class Counts(NamedTuple):
    """What limits each stratum's total over all waves."""

    sizes: Ints
    fewest: Ints
    most: Ints
    cost: Floats
    budget: float | None
    exact: bool
    """Whether the whole budget must be spent, as when it is a number of units."""

    def best_for(self, traces: Floats) -> tuple[Ints, float]:
        """The totals that minimize Σ traces_g / π_g, and the most that others could gain."""
        weights = np.maximum(traces, 0) * self.sizes
        # Strata that do not vary share, by size, what the others cannot absorb.
        weights = np.maximum(weights, 1e-20 * weights.max() * (self.sizes / self.sizes.sum()) ** 2)
        cost = None if self.exact else np.where(self.cost > 0, self.cost, 1e-300)
        totals, bound = best_totals(weights, self.fewest, self.most, self.budget or 0, cost)
        return totals, max(float(np.sum(weights / totals)) - bound, 0)

    def allows(self, totals: Ints) -> bool:
        if self.exact:
            return totals.sum() == self.budget
        return self.budget is None or self.cost @ totals <= spendable(self.budget)


class _Trial(NamedTuple):
    totals: Ints
    objective: float
    broken: list[str]


def round_design(posed: Posed, relaxed: Candidate, counts: Counts) -> tuple[Ints, float]:
    """The best whole-number totals found, and a bound on their relative loss."""
    problem, strata = posed.problem, len(counts.sizes)
    real = np.asarray(relaxed.pi)[:strata] * counts.sizes
    _, criterion, constraints = _tangents(problem, real, counts, relaxed.density)
    program = IntegerProgram(counts, real, minimize_cost=counts.budget is None)
    program.add(real, criterion, constraints)
    trials: dict[bytes, _Trial] = {}

    def attempt(totals: Ints) -> bool:
        if (key := totals.tobytes()) in trials:
            return False
        value, criterion, constraints = _tangents(problem, totals, counts, None)
        program.add(totals, criterion, constraints)
        trials[key] = _Trial(totals, value, _broken(posed, totals, counts, constraints))
        return True

    def best() -> _Trial:
        return min(trials.values(), key=lambda trial: (len(trial.broken), trial.objective))

    if counts.budget is None:
        attempt(np.clip(np.ceil(real - 1e-9).astype(np.int64), counts.fewest, counts.most))
    else:
        attempt(counts.best_for(real**2 / counts.sizes * np.maximum(counts.cost, 1e-9))[0])
    bound, few = -math.inf, strata <= _FEW_STRATA
    with progress("Rounding to whole units") as show:
        for round_ in range(_MOST_ROUNDS):
            needs_search = few or bool(best().broken) or counts.budget is None
            totals, lowest = program.solve(whole=needs_search)
            bound = max(bound, lowest)
            is_new = totals is not None and attempt(totals)
            show(f"round {round_ + 1}, gap {best().objective - bound:.1e}")
            done = not best().broken and (not few or best().objective - bound <= problem.tol / 2)
            if done or not is_new:
                break
    if best().broken:
        raise unmet(best().broken, " with whole numbers of units")
    return best().totals, best().objective - bound


def _padded(problem: Problem, totals: Any, counts: Counts) -> Floats:
    pi = np.ones(len(problem.cost))
    pi[: len(totals)] = totals / counts.sizes
    return pi


def _tangents(
    problem: Problem, totals: Any, counts: Counts, density: Any
) -> tuple[float, Tangent, Tangent]:
    pi, strata = _padded(problem, totals, counts), len(totals)
    given = density is not None
    density = np.asarray(density) if given else problem.focus(problem.offset)
    value, *tangents = jax.device_get(_linearize(problem, pi, density, given))
    criterion, constraints = (
        Tangent(values, direct[:, :strata], traces[:, :strata], floor, ceiling)
        for values, direct, traces, floor, ceiling in tangents
    )
    return float(value), criterion, constraints


@compiled()
def _linearize(problem: Problem, pi: Any, density: Any, given: Any) -> tuple[Any, ...]:
    covariance = problem.covariance(pi)
    leading = jnp.linalg.eigh(problem.focus(covariance))[1][..., -1:]
    density = jnp.where(given, density, leading @ leading.mT)

    def tangent(function: Any, floor: Any, ceiling: Any) -> tuple[Any, ...]:
        direct, slopes = jax.jacrev(function, argnums=(0, 1))(pi, covariance)
        return function(pi, covariance), direct, jax.vmap(problem.traces)(slopes), floor, ceiling

    others = slice(problem.criterion != "cost", None)
    _, floor, ceiling = rows(problem, pi, covariance)
    return (
        objective(problem, pi, covariance),
        tangent(lambda *at: minorant(problem, *at, density)[None], None, None),
        tangent(lambda *at: rows(problem, *at)[0][others], floor[others], ceiling[others]),
    )


def _broken(posed: Posed, totals: Ints, counts: Counts, constraints: Tangent) -> list[str]:
    problem = posed.problem
    broken = [] if counts.allows(totals) else ["the budget is missed"]
    if problem.criterion == "cost":
        targets = math.prod(problem.combinations.shape[:2])
        broken += ["a standard error misses its target"] * bool(
            (constraints.values[:targets] > 1 + 1e-12).any()
        )
    if posed.constraints is not None:
        pi = _padded(problem, totals, counts)
        broken += posed.constraints.broken(pi, _covariance(problem, pi))
    return broken


_covariance = compiled()(Problem.covariance)

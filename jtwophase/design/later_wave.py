"""Unit-level designs that add to earlier waves.

A unit not yet drawn enters with probability (π − π⁰) / (1 − π⁰). Putting the cost of that to the
solver would make drawn units free, and so raise their probabilities to 1. Their weights would then
no longer stand for the units like them. So the solver counts the cost of all units alike.
"""

import dataclasses
import math

import numpy as np
from jax import Array

from ..backend.compilation import compiled
from ..core.devices import spread_rows, unit_mesh
from ..core.padding import pad
from ..core.types import Floats
from ..errors import InputError
from ..sampling.sample import Sample
from ..solvers.criteria import objective
from ..solvers.problem import Candidate, Problem
from ..solvers.solve import Solution
from ..solvers.waterfill import restore_budget
from .constraints import unmet
from .posing import Posed
from .reference import entry_rates, find_root

_MOST_SOLVES = 20
_MOST_MISSES = 8


def spend_on_wave(posed: Posed, previous: Sample, lower: Floats, upper: Floats) -> Solution:
    """Find the budget over all units at which the waiting ones spend exactly the wave's."""
    request = posed.request
    weights = request.cost * entry_rates(previous)
    wanted = np.float64(request.budget + weights @ previous.pi)
    entry_cost = spread_rows(pad(weights, len(posed.problem.cost), fill=0), unit_mesh())
    found: list[tuple[list[str], Solution]] = []
    excesses: list[float] = []  # of the designs that meet the constraints

    def overspend(budget: float) -> float:
        """0 as soon as the design, scaled to the wave's budget, is good enough."""
        attempt = posed.with_numbers(budget=budget, tol=request.tol / 2)
        solution = attempt.solve(or_nearest=bool(posed.constraints))
        settled, excess = _settle(attempt.problem, solution.best, entry_cost, wanted)
        broken = posed.broken(settled.pi, settled.covariance) if posed.constraints else []
        found.append((broken, solution._replace(best=settled)))
        if np.isinf(np.asarray(solution.best.gap)):
            # No design has this total, and the sign of its price says which way to go.
            step = max(abs(float(excess)), 0.01 * request.budget)
            hopeless = not excesses and len(found) >= _MOST_MISSES
            return 0.0 if hopeless else -math.copysign(step, float(solution.best.shadow_price))
        excesses.append(float(excess))
        enough = max(request.tol, 2 * float(solution.best.gap))
        return 0.0 if float(settled.gap) <= enough and not broken else float(excess)

    budget = float(posed.problem.budget)
    excess = overspend(budget)
    end = upper if excess < 0 else lower
    at_end = request.cost_of(end), request.new_cost(end) - request.budget
    find_root(overspend, at_end, (budget, excess), 0, _MOST_SOLVES)
    broken, solution = min(found, key=lambda each: (bool(each[0]), float(each[1].best.gap)))
    if np.isfinite(np.asarray(solution.best.gap)) and not broken:
        return solution
    if not excesses:
        raise unmet(broken, advice=posed.advice())
    excess = min(excesses, key=abs)
    amount = (math.ceil if excess > 0 else math.floor)(request.budget + excess)
    raise InputError(
        "The constraints leave this wave too little room. They bind the probabilities over all "
        "waves, in which drawn units must follow the same rule as the others, and the nearest "
        f"optimal design that meets them spends {request.budget + excess:,.6g} on new units. "
        f"Give `{'budget' if request.priced else 'n'}={amount}`, or relax them."
    )


def cheapest_wave(posed: Posed, previous: Sample) -> Solution:
    """Reach the targets, with a gap that is a share of what this wave adds to the cost."""
    request, sunk = posed.request, posed.request.cost_of(previous.pi)

    def attempt(tol: float) -> tuple[Solution, float]:
        best, history = posed.with_numbers(tol=tol).solve()
        cost = request.cost_of(np.asarray(best.pi)[: len(previous.pi)])
        added = max(1 - sunk / cost, 1e-12)
        best = best._replace(gap=np.asarray(best.gap) / added)
        return Solution(best, history / [1, added]), added

    solution, added = attempt(request.tol)
    if solution.best.gap <= request.tol:
        return solution
    return min(solution, attempt(request.tol * added / 2)[0], key=lambda each: float(each.best.gap))


@compiled()
def _settle(
    problem: Problem, best: Candidate, entry_cost: Array, wanted: Array
) -> tuple[Candidate, Array]:
    """Scale the design to the wave's budget, and carry its certificate to the new total cost."""
    pi = restore_budget(dataclasses.replace(problem, cost=entry_cost, budget=wanted), best.pi)
    covariance = problem.covariance(pi)
    change = objective(problem, pi, covariance) - objective(problem, best.pi, best.covariance)
    gap = best.gap + change + best.shadow_price * problem.spending(pi - best.pi)
    return best._replace(pi=pi, covariance=covariance, gap=gap), entry_cost @ best.pi - wanted

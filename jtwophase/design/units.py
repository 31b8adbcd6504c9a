"""Designs that give every unit its own probability."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..checks import Floats, compact
from ..compilation import compiled
from ..contributions import Contributions
from ..devices import local_rows, padded_copy, require_memory, spread_rows, unit_mesh
from ..errors import InputError
from ..solvers.criteria import objective
from ..solvers.problem import Candidate, Problem
from ..solvers.solve import Solution
from ..solvers.waterfill import restore_budget
from .constraints import unmet
from .posing import Outcome, Posed, is_proven, pose, run
from .reference import find_root
from .request import DEFAULT_LOWER, Request, total

_LEAST_LOWER = 1e-12
"""What `lower=0` means, as a share of the equal probability. It costs that share of the budget."""
_SCALARS_FROM = 2**17
"""From this many rows, uniform bounds stay scalars: quicker, but compiled apart from arrays."""
_VECTORS = {"dual": 16, "auglag": 64}
_MOST_SOLVES = 20


def design_units(request: Request) -> Outcome:
    goal, mesh = request.goal, unit_mesh()
    parts = [each._parts(goal.estimator) for each in goal.scenarios]
    length = len(parts[0][0])
    _require_room(request, parts, mesh)
    lower, upper = _bounds(request)
    budget = _budget(request, lower, upper)
    least, most = _cost_of(request, lower), _cost_of(request, upper)
    if request.targets is None and not least < budget < most:
        lower = upper = lower if budget <= least else upper
    contributions = tuple(
        Contributions(tuple(spread_rows(part, mesh) for part in each), mesh) for each in parts
    )
    cost = spread_rows(padded_copy(request.cost, length), mesh)
    vectors = (cost, _on_device(lower, length, mesh), _on_device(upper, length, mesh))
    posed = pose(request, contributions, goal.offset, vectors, budget, None)
    if request.previous is None or request.targets or lower is upper:
        solution = run(request, posed)
    else:
        solution = _solve_wave(request, posed, (least, most), mesh)
    best = solution.best
    pi = local_rows(best.pi)[: goal.local_units]
    proven = is_proven(request, posed, best, stratified=False)
    gap = max(float(best.gap), _LEAST_LOWER)  # nothing finer can be proven, for rounding too
    return Outcome(pi, np.asarray(best.covariance), gap, proven, solution.history)


def _require_room(request: Request, parts: list[list[Floats]], mesh: Mesh) -> None:
    needed = 8.0 * len(parts[0][0]) * (_VECTORS[request.solver] + len(parts))
    if mesh.devices.flat[0].platform != "cpu":  # a CPU reads the anticipation where it lies
        needed += sum(part.nbytes for each in parts for part in each)
    ways_out = "Use `strata`, or spread the rows over several devices or machines."
    if request.solver == "auglag":
        ways_out += " The dual solver needs a quarter as much."
    require_memory(needed, f"Optimizing over {request.goal.local_units:,} units", ways_out)


def _bounds(request: Request) -> tuple[Floats, Floats]:
    share = DEFAULT_LOWER if request.lower is None else _LEAST_LOWER
    floor = share * (request.equal_fraction or _LEAST_LOWER)
    size, upper = request.goal.local_units, compact(request.upper)
    lower = np.minimum(
        np.maximum(0 if request.lower is None else compact(request.lower), floor), upper
    )
    if request.previous is not None:
        lower, upper = (
            np.maximum(lower, request.previous.pi),
            np.maximum(upper, request.previous.pi),
        )
    if request.priced:  # a unit that costs nothing is always worth measuring
        lower = np.where(request.cost == 0, upper, lower)
    return np.broadcast_to(lower, size), np.broadcast_to(upper, size)


def _budget(request: Request, lower: Floats, upper: Floats) -> float:
    """The budget over all waves or, for targets, a first guess at it."""
    previous, goal = request.previous, request.goal
    spent = 0.0 if previous is None else _cost_of(request, previous.pi)
    if request.targets is not None:
        everyone = total(upper) == goal.units
        request.targets.require_reachable(
            goal.phase1 if everyone else goal.covariance(upper), everyone
        )
        if previous is not None and request.equal_fraction == 0:
            raise InputError("The earlier waves already reach `target_se`: no more are needed.")
        guess = spent + request.equal_fraction * request.waiting_cost
        return float(np.clip(guess, _cost_of(request, lower), _cost_of(request, upper)))
    least, most = expected_new_cost(request, lower), expected_new_cost(request, upper)
    budget = request.require_affordable(least, most)
    if budget in (least, most):
        return _cost_of(request, lower if budget == least else upper)
    if previous is None:
        return budget
    share = (budget - least) / (most - least)
    return (1 - share) * _cost_of(request, lower) + share * _cost_of(request, upper)


def expected_new_cost(request: Request, pi: Floats) -> float:
    """What the wave that raises the probabilities to `pi` is expected to cost."""
    if request.previous is None:
        return _cost_of(request, pi)
    return total(_entry_cost(request) * (pi - request.previous.pi))


def _entry_cost(request: Request) -> Floats:
    """A unit not yet drawn enters with probability (π − π⁰) / (1 − π⁰)."""
    previous: Any = request.previous
    waiting = ~previous.selected & (previous.pi < 1)
    return np.divide(request.cost, 1 - previous.pi, out=np.zeros(waiting.size), where=waiting)


def _solve_wave(
    request: Request, posed: Posed, limits: tuple[float, float], mesh: Mesh
) -> Solution:
    """Find the budget over all units at which the waiting ones spend exactly the wave's.

    Putting the wave's budget to the solver would make drawn units free, and so raise their
    probabilities to 1. Their weights would then no longer stand for the units like them.
    """
    previous: Any = request.previous
    weights = _entry_cost(request)
    wanted = np.float64(request.budget + total(weights * previous.pi))  # type: ignore[operator]
    entry_cost = spread_rows(
        padded_copy(weights, len(posed.problem.cost) // jax.process_count()), mesh
    )
    found: list[tuple[bool, Solution]] = []

    def overspend(budget: float) -> float:
        halved = np.float64(request.tol / 2)
        problem = dataclasses.replace(posed.problem, budget=np.float64(budget), tol=halved)
        solution = run(request, posed._replace(problem=problem))
        settled, excess = _settle(problem, solution.best, entry_cost, wanted)
        broken = posed.constraints and posed.constraints.broken(settled.pi, settled.covariance)
        found.append((bool(broken), solution._replace(best=settled)))
        enough = max(request.tol, 2 * float(solution.best.gap))
        return 0.0 if float(settled.gap) <= enough and not broken else float(excess)

    budget = float(posed.problem.budget)
    excess = overspend(budget)
    bounds = _bounds(request)
    end = int(excess < 0)
    at_end = expected_new_cost(request, bounds[end]) - float(request.budget or 0)
    find_root(overspend, (limits[end], at_end), (budget, excess), 0, _MOST_SOLVES)
    broken, solution = min(found, key=lambda each: (each[0], float(each[1].best.gap)))
    if broken and posed.constraints:
        raise unmet(posed.constraints.broken(solution.best.pi, solution.best.covariance))
    return solution


@compiled()
def _settle(
    problem: Problem, best: Candidate, entry_cost: Any, wanted: Any
) -> tuple[Candidate, Any]:
    """Scale the design to the wave's budget, and carry its certificate to the new total cost."""
    pi = restore_budget(dataclasses.replace(problem, cost=entry_cost, budget=wanted), best.pi)
    covariance = problem.covariance(pi)
    change = objective(problem, pi, covariance) - objective(problem, best.pi, best.covariance)
    gap = best.gap + change + best.shadow_price * problem.spending(pi - best.pi)
    return best._replace(pi=pi, covariance=covariance, gap=gap), entry_cost @ best.pi - wanted


def _cost_of(request: Request, pi: Floats) -> float:
    return total(np.broadcast_to(compact(request.cost) * compact(pi), pi.shape))


def _on_device(bound: Floats, length: int, mesh: Mesh) -> Any:
    if length >= _SCALARS_FROM and not mesh.is_multi_process and compact(bound).size == 1:
        return np.float64(bound[0])
    return spread_rows(padded_copy(bound, length, fill=1), mesh)

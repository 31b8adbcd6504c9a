"""Designs that give every unit its own probability."""

from dataclasses import replace

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..core.checks import compact
from ..core.contributions import Contributions
from ..core.devices import local_rows, require_memory, spread_rows, unit_mesh
from ..core.padding import pad
from ..core.types import Floats
from ..errors import InputError
from ..solvers.problem import LEAST_LOWER
from ..solvers.solve import Solution
from .later_wave import cheapest_wave, spend_on_wave
from .posing import Outcome, Posed, pose
from .request import DEFAULT_LOWER, Request, total
from .targets import Targets, already_reached

_SCALARS_FROM = 2**17
"""From this many rows, uniform bounds stay scalars: quicker, but compiled apart from arrays."""
_VECTORS = {"dual": 16, "auglag": 64}


def design_units(request: Request) -> Outcome:
    goal = request.goal
    parts = [each.parts for each in goal.scenarios]
    _require_room(request, parts)
    lower, upper = _bounds(request)
    if request.targets is None:
        posed, solution = _spend(request, parts, lower, upper)
    else:
        posed, solution = _reach(request, request.targets, parts, lower, upper)
    best = solution.best
    pi = local_rows(best.pi)[: goal.local_units]
    return Outcome(
        pi=pi,
        covariance=np.asarray(best.covariance),
        cost=request.new_cost(pi) if request.priced or request.targets else request.budget,
        at_upper=request.priced and request.budget >= request.new_cost(upper),
        gap=max(float(best.gap), LEAST_LOWER),  # nothing finer can be proven, for rounding too
        proven=posed.is_proven(best, stratified=False),
        history=solution.history,
        may_have_kinks=posed.may_have_kinks,
    )


def _spend(
    request: Request, parts: list[list[Floats]], lower: Floats, upper: Floats
) -> tuple[Posed, Solution]:
    """The best design that spends the budget."""
    least, most = request.new_cost(lower), request.new_cost(upper)
    budget = request.require_affordable(least, most)
    if budget in (least, most):
        only = lower if budget == least else upper
        posed = _pose(request, parts, only, only, request.cost_of(only))
        return posed, posed.solve()
    if request.previous is None:
        posed = _pose(request, parts, lower, upper, budget)
        return posed, posed.solve()
    guess = np.interp(budget, [least, most], [request.cost_of(lower), request.cost_of(upper)])
    posed = _pose(request, parts, lower, upper, float(guess))
    return posed, spend_on_wave(posed, request.previous, lower, upper)


def _reach(
    request: Request, targets: Targets, parts: list[list[Floats]], lower: Floats, upper: Floats
) -> tuple[Posed, Solution]:
    """The cheapest design that reaches the targets."""
    goal, previous = request.goal, request.previous
    everyone = total(upper) == goal.units
    best = goal.phase1 if everyone else goal.covariance(upper)
    targets.require_reachable(best, everyone)
    if request.equal_fraction == 0 and previous is not None:
        raise already_reached()
    if request.equal_fraction == 0 and request.lower is None and not request.constraints:
        raise InputError(
            "`target_se` is reached however few units are measured. Check its scale, and that "
            "what phase 2 measures bears on these parameters."
        )
    sunk = 0.0 if previous is None else request.cost_of(previous.pi)
    guess = sunk + request.equal_fraction * request.waiting_cost
    targets, held = targets.without_tight(best, parts, goal.local_units)
    lower = np.where(held, upper, lower) if held.any() else lower
    guess = float(np.clip(guess, request.cost_of(lower), request.cost_of(upper)))
    posed = _pose(replace(request, targets=targets), parts, lower, upper, guess)
    return posed, posed.solve() if previous is None else cheapest_wave(posed, previous)


def _bounds(request: Request) -> tuple[Floats, Floats]:
    share = DEFAULT_LOWER if request.lower is None else LEAST_LOWER
    floor = share * (request.equal_fraction or LEAST_LOWER)
    size, upper = request.goal.local_units, compact(request.upper)
    lower = np.clip(0 if request.lower is None else compact(request.lower), floor, upper)
    if request.previous is not None:
        lower, upper = (np.maximum(bound, request.previous.pi) for bound in (lower, upper))
    if request.priced:  # a unit that costs nothing is always worth measuring
        lower = np.where(request.cost == 0, upper, lower)
    return np.broadcast_to(lower, size), np.broadcast_to(upper, size)


def _pose(
    request: Request, parts: list[list[Floats]], lower: Floats, upper: Floats, budget: float
) -> Posed:
    mesh, length = unit_mesh(), len(parts[0][0])
    contributions = tuple(
        Contributions(tuple(spread_rows(part, mesh) for part in each), mesh) for each in parts
    )
    cost = spread_rows(pad(request.cost, length, fill=0), mesh)
    vectors = (cost, _on_device(lower, length, mesh), _on_device(upper, length, mesh))
    return pose(request, contributions, request.goal.offset, vectors, budget)


def _on_device(bound: Floats, length: int, mesh: Mesh) -> Array | np.float64:
    if length >= _SCALARS_FROM and not mesh.is_multi_process and compact(bound).size == 1:
        return np.float64(bound[0])
    return spread_rows(pad(bound, length, fill=1), mesh)


def _require_room(request: Request, parts: list[list[Floats]]) -> None:
    needed = 8.0 * len(parts[0][0]) * (_VECTORS[request.solver] + len(parts))
    if unit_mesh().devices.flat[0].platform != "cpu":  # a CPU reads the anticipation where it lies
        needed += sum(part.nbytes for each in parts for part in each)
    ways_out = "Use `strata`, or spread the rows over several devices or machines."
    if request.solver == "auglag":
        ways_out += " The dual solver needs a quarter as much."
    require_memory(needed, f"Optimizing over {request.goal.local_units:,} units", ways_out)

"""Designs that give every unit its own probability.

In a later wave, a unit not yet drawn enters with probability (π − π⁰) / (1 − π⁰). Putting the cost
of that to the solver would make drawn units free, and so raise their probabilities to 1. Their
weights would then no longer stand for the units like them. So it counts all units' costs alike.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.compilation import compiled
from ..backend.resident import filled
from ..core.checks import compact
from ..core.contributions import Contributions
from ..core.devices import local_rows, on_cpu, require_memory, spread_rows, unit_mesh
from ..core.padding import pad
from ..core.types import Floats
from ..errors import InputError
from ..sampling.sample import Sample
from ..solvers.dual.waterfill import restore_budget
from ..solvers.numerics.roots import false_position
from ..solvers.problem import LEAST_LOWER, Candidate, DesignProblem, PerUnit, Scalar
from .relaxation import conclude, is_proven, optimum, relaxation
from .request.arguments import DEFAULT_LOWER, Request, total
from .request.targets import Targets, already_reached
from .result import Design, entry_rates

_SCALARS_FROM = 2**17
"""From this many rows, uniform bounds stay scalars: quicker, but compiled apart from arrays."""
_MOST_SOLVES = 20
_MOST_MISSES = 8


def design_units(request: Request) -> Design:
    """The optimal π_k for each unit, under a budget or under targets."""
    _require_room(request)
    lower, upper = _bounds(request)
    if request.targets is None:
        best, history = _spend(request, lower, upper)
    else:
        best, history = _reach(request, request.targets, lower, upper)
    pi = local_rows(best.pi)[: request.goal.local_units]
    return conclude(
        request,
        pi,
        np.asarray(best.covariance),
        request.new_cost(pi) if request.priced or request.targets else request.budget,
        max(float(best.gap), LEAST_LOWER),  # nothing finer can be proven, for rounding too
        history,
        proven=is_proven(request, best),
        at_upper=request.priced and request.budget >= request.new_cost(upper),
    )


def _spend(request: Request, lower: Floats, upper: Floats) -> tuple[Candidate, Floats]:
    """The best design that spends the budget."""
    least, most = request.new_cost(lower), request.new_cost(upper)
    budget = request.require_affordable(least, most)
    if budget in (least, most):
        only = lower if budget == least else upper
        return optimum(request, _problem(request, only, only, request.cost_of(only)))
    problem = _problem(request, lower, upper, budget)
    if request.previous is None:
        return optimum(request, problem)
    ends = [(request.cost_of(lower), least - budget), (request.cost_of(upper), most - budget)]
    return _spend_on_wave(request, problem, request.previous, ends)


def _spend_on_wave(
    request: Request, problem: DesignProblem, previous: Sample, ends: list[tuple[float, float]]
) -> tuple[Candidate, Floats]:
    """Find the budget over all units at which the waiting ones spend exactly the wave's.

    `ends` are that budget, and what the wave overspends, at the lower and at the upper bounds.
    """
    weights = request.cost * entry_rates(previous)
    wanted = np.float64(request.budget + total(weights * previous.pi))
    length = len(problem.cost) // jax.process_count()
    entry_cost = spread_rows(pad(weights, length, fill=0), unit_mesh())
    found: list[tuple[list[str], Candidate, Floats]] = []
    excesses: list[float] = []  # of the designs that met the constraints before they were scaled

    def overspend(budget: float) -> float:
        """The wave's cost less its budget, or 0 once the rescaled design is good enough."""
        attempt = _with(problem, budget=budget, tol=request.tol / 2)
        best, history = optimum(request, attempt, or_nearest=request.constraints is not None)
        settled, excess = _settle(attempt, best, entry_cost, wanted)
        found.append((broken := request.broken(settled.pi, settled.covariance), settled, history))
        if math.isinf(gap := float(best.gap)):
            # No design has this total, and the sign of its price says which way to go.
            step = max(abs(float(excess)), 0.01 * request.budget)
            hopeless = not excesses and len(found) >= _MOST_MISSES
            return 0.0 if hopeless else -math.copysign(step, float(best.shadow_price))
        excesses.append(float(excess))
        return excesses[-1] * (bool(broken) or not float(settled.gap) <= max(request.tol, 2 * gap))

    budgets, overspent = zip(*ends, strict=True)
    excess = overspend(guess := float(np.interp(0, overspent, budgets)))
    false_position(overspend, ends[excess < 0], (guess, excess), 0, _MOST_SOLVES)
    broken, best, history = min(found, key=lambda each: (bool(each[0]), float(each[1].gap)))
    if math.isfinite(float(best.gap)) and not broken:
        return best, history
    if not excesses:
        raise request.unmet(broken)
    needed = request.budget + min(excesses, key=abs)
    raise InputError(
        "The constraints leave this wave too little room. They bind the probabilities over all "
        "waves, in which drawn units must follow the same rule as the others, and the nearest "
        f"optimal design that meets them spends {needed:,.6g} on new units. Give `{request.amount}="
        f"{math.ceil(needed) if needed > request.budget else math.floor(needed)}`, or relax them."
    )


@compiled()
def _settle(
    problem: DesignProblem, best: Candidate, entry_cost: PerUnit, wanted: Scalar
) -> tuple[Candidate, Scalar]:
    """Scale the design to the wave's budget, and carry its certificate to the new total cost."""
    pi = restore_budget(replace(problem, cost=entry_cost, budget=wanted), best.pi)
    covariance = problem.covariance(pi)
    change = problem.objective(pi, covariance) - problem.objective(best.pi, best.covariance)
    gap = best.gap + change + best.shadow_price * problem.spending(pi - best.pi)
    return best._replace(pi=pi, covariance=covariance, gap=gap), entry_cost @ best.pi - wanted


def _reach(
    request: Request, targets: Targets, lower: Floats, upper: Floats
) -> tuple[Candidate, Floats]:
    """The cheapest design that reaches the targets. Its gap is relative to the new units' cost."""
    goal, previous = request.goal, request.previous
    everyone = total(upper) == goal.units
    limit = goal.phase1 if everyone else goal.covariance(upper)
    parts = [(part.host for part in each.held) for each in goal.scenarios]
    targets, held = targets.within_reach(limit, everyone, parts, goal.local_units)
    if request.equal_fraction == 0 and previous is not None:
        raise already_reached()
    if request.equal_fraction == 0 and request.lower is None and not request.constraints:
        raise InputError(
            "`target_se` is reached however few units are measured. Check its scale, and that "
            "what phase 2 measures bears on these parameters."
        )
    request = replace(request, targets=targets)
    problem = _problem(request, np.where(held, upper, lower) if held.any() else lower, upper, 0)
    if previous is None:
        return optimum(request, problem)
    tol, found = request.tol, []
    for _ in range(2):
        best, history = optimum(request, _with(problem, tol=tol))
        cost = request.cost_of(local_rows(best.pi)[: goal.local_units])
        added = max(1 - request.cost_of(previous.pi) / cost, 1e-12)
        found.append((best._replace(gap=np.asarray(best.gap) / added), history / [1, added]))
        if found[-1][0].gap <= request.tol:
            break
        tol *= added / 2
    return min(found, key=lambda each: float(each[0].gap))


def _with(problem: DesignProblem, **numbers: float) -> DesignProblem:
    """The problem with another `budget` or `tol`, which compiles nothing new."""
    leaves: dict[str, Any] = {name: np.float64(value) for name, value in numbers.items()}
    return replace(problem, **leaves)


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


def _problem(request: Request, lower: Floats, upper: Floats, budget: float) -> DesignProblem:
    goal, mesh = request.goal, unit_mesh()
    length = goal.scenarios[0].held[0].shape[0]

    def is_uniform(values: Floats) -> bool:
        return length >= _SCALARS_FROM and compact(values).size == 1

    def spread(values: Floats, padding: float) -> Array:
        if is_uniform(values):
            return filled(values[0], len(values), length, padding, mesh)
        return spread_rows(pad(values, length, padding), mesh)

    def bound(values: Floats) -> Array | float:
        is_scalar = is_uniform(values) and not mesh.is_multi_process
        return np.float64(values[0]) if is_scalar else spread(values, 1)

    parts = [tuple(part.device for part in each.held) for each in goal.scenarios]
    contributions = [Contributions(own, mesh) for own in parts]
    return relaxation(
        request,
        contributions,
        goal.offset,
        budget,
        cost=spread(request.cost, 0),
        lower=bound(lower),
        upper=bound(upper),
    )


def _require_room(request: Request) -> None:
    scenarios = request.goal.scenarios
    needed = 8.0 * scenarios[0].held[0].shape[0] * (request.solver.vectors + len(scenarios))
    # A CPU reads the anticipation where it lies. Passes in float32 read a copy of half the size.
    uploads, halves = not on_cpu(unit_mesh()), request.precision == "float32"
    for part in (part for each in scenarios for part in each.held):
        needed += part.nbytes * ((uploads and not part.on_device) + halves / 2)
    ways_out = "Use `strata`, or spread the rows over several devices or machines."
    if request.solver.name == "auglag":
        ways_out += " The dual solver needs a quarter as much."
    require_memory(
        needed, f"Optimizing over {request.goal.local_units:,} units", ways_out, "devices"
    )

"""The general solver: an augmented Lagrangian on u, where π = softplus(u).

The budget and every further constraint have a multiplier, and E's constraint V ⪯ tI has a matrix
one. Each round takes L-BFGS steps on the augmented Lagrangian, moves the multipliers, restores
the budget exactly and certifies that design. The bounds are a box in u, kept by projection.

Steps are taken in v, where u = u₀ + d v and d gives every unit a curvature of 1. What remains of
the Hessian has low rank, so the number of steps does not grow with N.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .criteria import inner
from .lagrangian import Multipliers, Penalty, certify, differentiate, make_penalty, rows
from .linesearch import Point, forget, line_search
from .problem import Candidate, Problem, better, no_candidate
from .waterfill import fill, ideal_size, restore_budget

_LBFGS = optax.scale_by_lbfgs(memory_size=4)
_LONGEST_STEP = 3.0
_PASSES_A_ROUND = 12
_PATIENCE = 15


class State(NamedTuple):
    best: Candidate
    passes: Array
    stalled: Array
    idle: Array
    latest: Candidate
    pi: Array
    """Where the last round ended, before the budget was restored."""
    curvature: Array
    """The Lagrangian's second derivative in each log π_k."""
    multipliers: Multipliers
    stiffness: Array
    """The penalty, in units of the curvature."""
    residual: Array


class _Descent(NamedTuple):
    point: Point
    memory: Any
    trials: Array
    failures: Array
    finished: Array


def start(problem: Problem, guess: Array) -> State:
    """Begin at the A-optimal design, with its multiplier."""
    scenarios, size, _ = problem.combinations.shape
    even = jnp.broadcast_to(jnp.eye(size) / size, (scenarios, size, size))
    weights = problem.unfocus(even / (scenarios * inner(even, problem.focus(guess))[:, None, None]))
    traces = problem.traces(weights)
    pi, _ = fill(problem, ideal_size(traces, problem.cost))
    covariance = problem.covariance(pi)
    free = (pi > problem.lower) & (pi < problem.upper)
    elasticity = jnp.sum(jnp.where(free, traces / pi, 0)) / inner(weights, covariance).sum()
    elasticity = jnp.maximum(elasticity, 1e-6)
    vector = jnp.zeros_like(rows(problem, pi, covariance)[0])
    if problem.criterion == "cost":
        price = 1 / problem.budget
        vector = vector.at[: scenarios * size].set(1 / (elasticity * scenarios * size))
    else:
        price = elasticity / jnp.maximum(problem.spending(pi * free), 1e-3 * problem.budget)
        vector = vector.at[0].set(price)
    zero, nothing = jnp.zeros((), int), no_candidate(problem)
    return State(
        best=nothing,
        passes=zero + 1,
        stalled=jnp.array(False),
        idle=zero,
        latest=nothing._replace(pi=pi, covariance=covariance),
        pi=pi,
        curvature=2 * price * problem.cost * pi,
        multipliers=Multipliers(vector, even),
        stiffness=jnp.full_like(price, 3),
        residual=nothing.gap,
    )


def step(problem: Problem, state: State) -> State:
    """One round."""
    movable = (state.curvature > 0) & (problem.lower < problem.upper) & (problem.cost > 0)
    reach = jnp.where(movable, state.pi * lax.rsqrt(state.curvature), 0)
    penalty = make_penalty(
        problem, state.latest, reach, state.multipliers, state.stiffness, state.idle
    )
    descent = _minimize(problem, state, reach, penalty)
    pi, slopes = descent.point.details
    multipliers = slopes.multipliers
    if problem.criterion == "cost":
        latest = certify(problem, jnp.clip(pi, problem.lower, problem.upper), multipliers, penalty)
    else:
        latest = certify(problem, restore_budget(problem, pi), multipliers, penalty)
        if problem.constraints is None:
            pi, multipliers = latest.pi, multipliers._replace(vector=latest.shadow_price[None])
    nearer = jnp.isinf(state.best.gap) & (slopes.residual < 0.9 * state.residual)
    idle = jnp.where(nearer | (latest.gap < 0.9 * state.best.gap), 0, state.idle + 1)
    # A stiffer penalty speeds the multipliers, but only helps if L-BFGS keeps up with it.
    stiffen = (descent.trials < _PASSES_A_ROUND) & (slopes.residual > 0.2 * state.residual)
    return State(
        best=better(state.best, latest),
        passes=state.passes + descent.trials + 1 + (problem.criterion == "E"),
        stalled=idle >= _PATIENCE,
        idle=idle,
        latest=latest,
        pi=pi,
        curvature=jnp.abs(slopes.traces) / pi + jnp.abs(slopes.price) * pi,
        multipliers=multipliers,
        stiffness=state.stiffness * jnp.where(stiffen, 4, 1),
        residual=slopes.residual,
    )


def _minimize(problem: Problem, state: State, reach: Array, penalty: Penalty) -> _Descent:
    """Projected L-BFGS on the augmented Lagrangian, as far as this round's multipliers merit."""
    origin_u = _inverse_softplus(state.pi)
    scale = reach / -jnp.expm1(-state.pi)
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    floor = (_inverse_softplus(problem.lower) - origin_u) * inverse
    ceiling = (_inverse_softplus(problem.upper) - origin_u) * inverse

    def evaluate(v: Array) -> Point:
        # Since π ≤ 1, the exponential cannot overflow.
        odds = jnp.exp(origin_u + scale * v)
        pi = jnp.log1p(odds)
        value, slopes = differentiate(problem, pi, state.multipliers, penalty)
        gradient = (slopes.price - slopes.traces / pi**2) * odds / (1 + odds) * scale
        return Point(v, value, gradient, (pi, slopes))

    def projected_gradient(point: Point) -> Array:
        return jnp.clip(point.gradient, point.position - ceiling, point.position - floor)

    def descend(descent: _Descent) -> _Descent:
        origin = descent.point
        pull = projected_gradient(origin)
        direction, memory = _LBFGS.update(pull, descent.memory, origin.position)
        # A unit that the gradient takes to a bound goes straight there.
        direction = jnp.where(pull == origin.gradient, direction, pull)
        lost = ~(jnp.vdot(direction, origin.gradient) > 0)
        # Heavy tails would otherwise drive some π to 0 within one step.
        limit = _LONGEST_STEP * inverse
        direction = jnp.clip(jnp.where(lost, pull, direction), -limit, limit)
        point, trials, succeeded = line_search(
            evaluate,
            origin,
            lambda length: jnp.clip(origin.position - length * direction, floor, ceiling),
            longest=1,
        )
        _, slopes = point.details
        distance = jnp.linalg.norm(projected_gradient(point))
        trials, failures = descent.trials + trials, descent.failures + ~succeeded
        finished = (
            (distance <= 0.7 * slopes.residual)
            | (slopes.slack + 2 * distance**2 <= problem.tol / 2)
            | (trials >= _PASSES_A_ROUND)
            | (failures > 1)
        )
        return _Descent(point, forget(memory, lost | ~succeeded), trials, failures, finished)

    v, zero = jnp.zeros_like(state.pi), jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, v))
    unevaluated = blank._replace(value=blank.value + jnp.inf)
    start = _Descent(unevaluated, _LBFGS.init(v), zero, zero, jnp.array(False))
    return lax.while_loop(lambda descent: ~descent.finished, descend, start)


def _inverse_softplus(pi: Array) -> Array:
    return jnp.log(jnp.expm1(pi))

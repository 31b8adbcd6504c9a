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
from .waterfill import fill, fill_to_variance, ideal_size, restore_budget, snap_to_bounds

_LONGEST_STEP = 3.0
_PATIENCE = 15


class _Effort(NamedTuple):
    """How well each round is minimized."""

    memory: int
    passes: int
    accuracy: float
    """The distance from the minimum at which to stop, as a share of the residual."""
    damping: float
    """The least curvature, as a share of the budget's."""


_BRISK = _Effort(memory=4, passes=12, accuracy=0.7, damping=0)
# A constraint that forces sampling where it is of little use cancels those units' price, and
# leaves the problem nearly linear in them.
_THOROUGH = _Effort(memory=12, passes=40, accuracy=0.1, damping=0.1)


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
    """The least so far."""
    margin: Array


class _Descent(NamedTuple):
    point: Point
    memory: Any
    trials: Array
    failures: Array
    finished: Array


def start(problem: Problem, guess: Array) -> State:
    """Begin at the A-optimal design, with its multipliers."""
    scenarios, size, _ = problem.combinations.shape
    even = jnp.broadcast_to(jnp.eye(size) / size, (scenarios, size, size))
    weights = problem.unfocus(even) / scenarios
    vector = jnp.zeros_like(rows(problem, jnp.ones_like(problem.cost), guess)[0])
    if problem.criterion == "cost":
        allowed = 1 - inner(weights, problem.offset).sum()
        pi, level = fill_to_variance(problem, problem.traces(weights), allowed)
        covariance, price = problem.covariance(pi), 1 / problem.spending(pi)
        multiplier = jnp.minimum(level**2 * price, 1e6) / (scenarios * size)
        vector = vector.at[: scenarios * size].set(multiplier)
    else:
        weights /= scenarios * inner(weights, guess)[:, None, None]
        pi, level = fill(problem, ideal_size(problem.traces(weights), problem.cost))
        covariance = problem.covariance(pi)
        price = level**-2 / inner(weights, covariance).sum()
        price = jnp.clip(price, 1e-9 / problem.budget, 1e3 / problem.budget)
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
        margin=jnp.minimum(problem.tol, 1e-6) / 8,
    )


def step(problem: Problem, state: State) -> State:
    """One round."""
    effort = _BRISK if problem.constraints is None and problem.criterion != "cost" else _THOROUGH
    movable = (state.curvature > 0) & (problem.lower < problem.upper) & (problem.cost > 0)
    reach = jnp.where(movable, state.pi * lax.rsqrt(state.curvature), 0)
    penalty = make_penalty(
        problem, state.latest, reach, state.multipliers, state.stiffness, state.margin
    )
    descent = _minimize(problem, state, reach, penalty, effort)
    pi, slopes = descent.point.details
    pi, multipliers = snap_to_bounds(problem, pi), slopes.multipliers
    if problem.criterion == "cost":
        latest = certify(problem, pi, multipliers, penalty)
    else:
        latest = certify(problem, restore_budget(problem, pi), multipliers, penalty)
        if problem.constraints is None:
            pi, multipliers = latest.pi, multipliers._replace(vector=latest.shadow_price[None])
    price = 1 / problem.spending(pi) if problem.criterion == "cost" else multipliers.vector[0]
    damping = effort.damping * jnp.abs(price) * problem.cost
    nearer = slopes.residual < 0.9 * state.residual
    idle = jnp.where(nearer | (latest.gap < 0.9 * state.best.gap), 0, state.idle + 1)
    # A stiffer penalty speeds the multipliers, but only helps if L-BFGS keeps up with it.
    stiffen = (descent.trials < effort.passes) & (slopes.residual > 0.2 * state.residual)
    # Failing at the last hair's breadth suggests limits with no room between them.
    cramped = jnp.isinf(latest.gap) & (slopes.residual < 2 * state.margin)
    return State(
        best=better(state.best, latest),
        passes=state.passes + descent.trials + 1 + (problem.criterion == "E"),
        stalled=idle >= _PATIENCE,
        idle=idle,
        latest=latest,
        pi=pi,
        curvature=jnp.abs(slopes.traces) / pi + (jnp.abs(slopes.price) + damping) * pi,
        multipliers=multipliers,
        stiffness=state.stiffness * jnp.where(stiffen, 4, 1),
        residual=jnp.minimum(slopes.residual, state.residual),
        margin=state.margin * jnp.where(cramped, 0.1, 1),
    )


def _minimize(
    problem: Problem, state: State, reach: Array, penalty: Penalty, effort: _Effort
) -> _Descent:
    """Projected L-BFGS on the augmented Lagrangian, as far as this round's multipliers merit."""
    lbfgs = optax.scale_by_lbfgs(memory_size=effort.memory)
    origin_odds = jnp.expm1(state.pi)
    origin_u, scale = jnp.log(origin_odds), reach * (1 + origin_odds) / origin_odds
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
        direction, memory = lbfgs.update(pull, descent.memory, origin.position)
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
            ((distance <= effort.accuracy * slopes.residual) & (trials > 2))
            | (slopes.slack + 2 * distance**2 <= problem.tol / 2)
            | (trials >= effort.passes)
            | (failures > 1)
        )
        return _Descent(point, forget(memory, lost | ~succeeded), trials, failures, finished)

    v, zero = jnp.zeros_like(state.pi), jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, v))
    unevaluated = blank._replace(value=blank.value + jnp.inf)
    start = _Descent(unevaluated, lbfgs.init(v), zero, zero, jnp.array(False))
    return lax.while_loop(lambda descent: ~descent.finished, descend, start)


def _inverse_softplus(pi: Array) -> Array:
    return jnp.log(jnp.expm1(pi))

"""The dual solver for E and for precision targets: L-BFGS on the weights of the variances.

Any Z ⪰ 0 of trace 1 has tr(Z V) ≤ λ_max(V), and water-filling minimizes tr(Z V(π)). That
minimum is a lower bound, and the design that attains it an upper one. They meet at the best Z,
which is sought as R Rᵀ / ‖R‖². For targets Z is diagonal, and the bound is the least cost at
which the weighted mean of variance over target is 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .certificate import possible_gain
from .criteria import diagonal, inner, objective
from .linesearch import Point, forget, line_search
from .problem import Candidate, Problem, better, no_candidate
from .spectral import power
from .waterfill import fill, fill_to_variance, ideal_size

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_PATIENCE = 100


class _Balance(NamedTuple):
    pi: Array
    price: Array
    totals: Array
    change: Array
    steps: Array


class State(NamedTuple):
    best: Candidate
    passes: Array
    stalled: Array
    point: Point
    memory: Any
    idle: Array


def start(problem: Problem, guess: Array) -> State:
    focused = problem.focus(guess)
    if problem.criterion == "cost":
        # A target that the lower bounds meet never binds, and any weight on it can hide the rest.
        at_lower = problem.covariance(jnp.zeros_like(problem.cost) + problem.lower)
        missed = diagonal(problem.focus(at_lower)) > 1
        root = (missed | ~missed.any()).astype(guess.dtype)
    else:
        relative = focused / diagonal(focused).max(axis=1)[:, None, None]
        root = power(relative, 0.5, float(jnp.finfo(guess.dtype).eps))
    root /= jnp.linalg.norm(root.ravel())
    nothing, zero = no_candidate(problem), jnp.zeros((), int)
    point = Point(root, nothing.gap, jnp.zeros_like(root), nothing)
    return State(nothing, zero, jnp.array(False), point, _LBFGS.init(root), zero)


def step(problem: Problem, state: State) -> State:
    origin = state.point
    direction, memory = _LBFGS.update(origin.gradient, state.memory, origin.position)
    lost = ~(jnp.vdot(direction, origin.gradient) > 0)
    direction = jnp.where(lost, origin.gradient, direction)

    def evaluate(root: Array) -> Point:
        if problem.criterion == "cost":
            return _cheapest_response(problem, root, origin.details.shadow_price)
        return _best_response(problem, root)

    point, trials, succeeded = line_search(
        evaluate, origin, lambda length: origin.position - length * direction, longest=1e3
    )
    gained = (point.details.gap < 0.99 * state.best.gap) | (point.value < origin.value - 1e-10)
    idle = jnp.where(gained, 0, state.idle + trials)
    return State(
        better(state.best, point.details),
        state.passes + trials,
        idle >= _PATIENCE,
        point,
        forget(memory, lost | ~succeeded),
        idle,
    )


def respond(problem: Problem, root: Array) -> Candidate:
    """The design that water-filling gives for Z = R Rᵀ, with its certificate."""
    return _best_response(problem, root).details


def density(root: Array) -> Array:
    """R Rᵀ / ‖R‖² for each scenario."""
    return root @ root.mT / inner(root, root)[:, None, None]


def _best_response(problem: Problem, root: Array) -> Point:
    """The design that minimizes the mean over scenarios of log tr(Z V), with that bound."""
    weights = problem.unfocus(density(root))
    traces = jnp.stack(
        [each.traces(matrix) for each, matrix in zip(problem.contributions, weights, strict=True)]
    )
    pi, price, unfinished = _balance_scenarios(problem, traces, inner(weights, problem.offset))
    covariance = problem.covariance(pi)
    focused = problem.focus(covariance)
    bound, gradient = jax.value_and_grad(lambda r: jnp.log(inner(density(r), focused)).mean())(root)
    gap = objective(problem, pi, covariance) - bound + unfinished
    found = Candidate(pi, covariance, gap, price, density(root), jnp.zeros_like(covariance))
    return Point(root, -bound, -gradient, found)


def _balance_scenarios(problem: Problem, traces: Array, fixed: Array) -> tuple[Array, Array, Array]:
    """Minimize mean_s log(fixed_s + Σ traces_sk / π_k): the design, its price and what is left."""

    def totals(pi: Array) -> Array:
        return len(traces) * (fixed + jnp.sum(traces / pi, axis=1))

    if len(traces) == 1:
        # Dividing by the sum keeps the sizes near 1 whatever the parameters' units.
        scale = jnp.sum(traces)
        pi, level = fill(problem, ideal_size(traces[0] / scale, problem.cost))
        return pi, scale * level**-2 / totals(pi)[0], jnp.zeros_like(level)

    def improve(last: _Balance) -> _Balance:
        pi, level = fill(problem, ideal_size((1 / last.totals) @ traces, problem.cost))
        change = jnp.max(jnp.abs(totals(pi) / last.totals - 1))
        return _Balance(pi, level**-2, totals(pi), change, last.steps + 1)

    pi, one = jnp.ones_like(problem.cost), jnp.ones_like(problem.budget)
    start = _Balance(pi, one, totals(pi), one, jnp.array(0))
    end = lax.while_loop(lambda last: (last.change > 1e-13) & (last.steps < 100), improve, start)
    left = possible_gain(problem, end.pi, (1 / end.totals) @ traces, end.price)
    return end.pi, end.price, left


def _cheapest_response(problem: Problem, root: Array, last_price: Array) -> Point:
    """The cheapest design whose weighted mean of variance over target is just under 1."""
    shares = jax.vmap(jnp.diag)(root**2 / jnp.sum(root**2))
    weights = problem.unfocus(shares)
    traces = problem.traces(weights)
    allowed = 1 - inner(weights, problem.offset).sum()
    # Aiming just under the targets lets the iterates meet them all, for a quarter of `tol`.
    margin = jnp.minimum(problem.tol, 1e-6) / 4 * jnp.clip(last_price, 1e-4, 1)
    pi, level = fill_to_variance(problem, traces, allowed - margin)
    covariance = problem.covariance(pi)
    ratios = diagonal(problem.focus(covariance))
    spent = problem.spending(pi)
    multiplier = level**2 / spent
    excess, gradient = jax.value_and_grad(lambda r: jnp.sum(r**2 * ratios) / jnp.sum(r**2) - 1)(
        root
    )
    gap = jnp.where(ratios.max() <= 1, -multiplier * excess, jnp.inf)
    found = Candidate(pi, covariance, gap, 1 / multiplier, shares, jnp.zeros_like(covariance))
    return Point(root, -jnp.log(spent) - multiplier * excess, -multiplier * gradient, found)

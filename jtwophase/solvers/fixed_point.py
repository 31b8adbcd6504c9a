"""The dual solver for A and D: π ← fill(√(tr(Z A_k) / cost_k)), with Z the criterion's gradient.

Both log criteria are concave in V, so the tangent at V lies above them, water-filling minimizes
the tangent, and every step improves the design. For A, one step is exact.
The iteration is that of Imberg, Axelson-Fisk and Jonasson (2023).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .certificate import fitted_price, possible_gain
from .criteria import objective
from .problem import Candidate, Problem, no_candidate
from .waterfill import fill, ideal_size

_PATIENCE = 8


class State(NamedTuple):
    best: Candidate
    passes: Array
    stalled: Array
    traces: Array
    least_gap: Array
    idle: Array


def start(problem: Problem, guess: Array) -> State:
    return _state(problem, _traces(problem, guess))


def step(problem: Problem, state: State) -> State:
    guess = jax.lax.rsqrt(state.best.shadow_price)
    pi, level = fill(problem, ideal_size(state.traces, problem.cost), guess)
    covariance = problem.covariance(pi)
    traces = _traces(problem, covariance)
    price = fitted_price(problem, pi, traces, guess=level**-2)
    gap = possible_gain(problem, pi, traces, price)
    best = state.best._replace(pi=pi, covariance=covariance, gap=gap, shadow_price=price)
    idle = jnp.where(gap < 0.9 * state.least_gap, 0, state.idle + 1)
    least_gap = jnp.minimum(gap, state.least_gap)
    return State(best, state.passes + 1, idle >= _PATIENCE, traces, least_gap, idle)


def respond(problem: Problem, root: Array) -> Candidate:
    """The design that water-filling gives for Z = R Rᵀ, with its certificate."""
    traces = problem.traces(problem.unfocus(root @ root.mT))
    return step(problem, _state(problem, traces)).best


def _state(problem: Problem, traces: Array) -> State:
    nothing, zero = no_candidate(problem), jnp.zeros((), int)
    # The price if all variance were due to phase 2, and no unit were at a bound.
    nothing = nothing._replace(shadow_price=1 / problem.budget)
    return State(nothing, zero, jnp.array(False), traces, nothing.gap, zero)


def _traces(problem: Problem, covariance: Array) -> Array:
    return problem.traces(jax.grad(objective, argnums=2)(problem, problem.upper, covariance))

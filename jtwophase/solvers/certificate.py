"""The bound on how much any other design could gain."""

import jax.numpy as jnp
from jax import Array

from ..contributions import sums
from .problem import Problem


def possible_gain(problem: Problem, pi: Array, traces: Array, price: Array) -> Array:
    """The most by which a Lagrangian can fall from its value at `pi`, within the bounds.

    The Lagrangian is convex in log π through V, with slopes −r_k = −traces_k / π_k, and linear
    in π with slopes `price`. So it falls by at most Σ r_k log(x_k / π_k) − price_k (x_k − π_k)
    at another design x, and each term has its maximum at x_k = r_k / price_k, clipped.
    This holds for any multipliers: poor ones loosen the bound, but never break it.
    """
    slope = jnp.maximum(traces, 0) / pi
    ideal = jnp.where(price > 0, slope / price, jnp.inf)
    change = jnp.clip(ideal, problem.lower, problem.upper) - pi
    ratio = change / pi
    # At least log(1 + ratio), equal to it to third order, and several times as quick.
    log_bound = ratio * (6 + ratio) / (6 + 4 * ratio)
    return sums(slope * log_bound - price * change)[0]


def price_correction(problem: Problem, pi: Array, traces: Array, price: Array) -> Array:
    """The change in the budget's multiplier that best suits the units between their bounds."""
    free = (pi > problem.lower) & (pi < problem.upper)
    spent, surplus = sums(free * problem.cost * pi, jnp.where(free, traces / pi - price * pi, 0))
    return jnp.where(spent > 0, surplus / spent, 0)

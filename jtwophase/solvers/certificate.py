"""The bound on how much any other design could gain."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.contributions import Terms, sums
from .problem import Problem


def possible_gain(
    problem: Problem, pi: Array, traces: Array, price: Array, toll: Any = 0.0
) -> Array:
    """The most by which a Lagrangian can fall from its value at `pi`, within the bounds.

    The Lagrangian is convex in log π through V, with slopes −r_k = −traces_k / π_k, and linear
    in π with slopes a_k = price cost_k + toll_k. At another design x it falls by at most
    Σ r_k log(x_k / π_k) − a_k (x_k − π_k), and each term is greatest at x_k = r_k / a_k, clipped.
    This holds for any multipliers: poor ones loosen the bound, but never break it.
    """
    slope, own_price = jnp.maximum(traces, 0) / pi, price * problem.cost + toll
    ideal = jnp.where(own_price > 0, slope / own_price, jnp.inf)
    change = jnp.clip(ideal, problem.lower, problem.upper) - pi
    # At least log(x / π), equal to it to third order, and several times as quick.
    log_bound = change * (6 * pi + change) / (pi * (6 * pi + 4 * change))
    gain = slope * log_bound - own_price * change
    # Ending in a select makes this one loop on a CPU. XLA's fused sum would make it five.
    return jnp.sum(jnp.where(change == 0, 0, gain))


def fitted_price(
    problem: Problem, pi: Array, traces: Array, guess: Array, toll: Any = 0.0
) -> Array:
    """The budget's multiplier that best suits the units between their bounds, if there are any."""

    def terms(pi: Array, traces: Array, cost: Array, toll: Array, low: Array, high: Array) -> Terms:
        free = (pi > low) & (pi < high)
        return jnp.where(free, cost * pi, 0), jnp.where(free, traces / pi - toll * pi, 0)

    spent, earned = sums(terms, pi, traces, problem.cost, toll, problem.lower, problem.upper)
    return jnp.where(spent > 0, earned / spent, guess)

"""Water-filling: probabilities proportional to a size, within bounds, that spend a budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.contributions import Terms, sums
from .problem import Problem

_MOST_STEPS = 200


class _Search(NamedTuple):
    level: Array
    too_low: Array
    too_high: Array
    steps: Array
    found: Array


def water_level(
    size: Array, cost: Array, lower: Array, upper: Array, budget: Array, guess: Array
) -> Array:
    """The κ at which Σ cost_k clip(κ size_k, lower_k, upper_k) equals the budget.

    The sum is piecewise linear in κ, so Newton's method ends exactly, in a few steps that are far
    cheaper than a sort. Bisection of log κ takes over where a step leaves the bracket.
    """
    limits = jnp.finfo(size.dtype)

    def spending_and_slope(level: Array, size: Array, cost: Array, *bounds: Array) -> Terms:
        pi = jnp.clip(level * size, *bounds)
        return cost * pi, jnp.where(pi == level * size, cost * size, 0)

    def step(search: _Search) -> _Search:
        level = search.level
        spent, slope = sums(spending_and_slope, level, size, cost, lower, upper)
        excess = spent - budget
        too_low = jnp.where(excess < 0, level, search.too_low)
        too_high = jnp.where(excess > 0, level, search.too_high)
        newton = level - excess / slope
        inside = (newton > too_low) & (newton < too_high)
        proposal = jnp.where(inside, newton, jnp.sqrt(too_low) * jnp.sqrt(too_high))
        found = (jnp.abs(excess) <= 16 * limits.eps * budget) | ~(
            jnp.abs(proposal - level) > 2 * limits.eps * level
        )
        return _Search(
            jnp.where(found, level, proposal), too_low, too_high, search.steps + 1, found
        )

    extreme = jnp.asarray(limits.max**0.5, size.dtype)
    guess = jnp.clip(jnp.nan_to_num(guess, nan=1), 1 / extreme, extreme)
    start = _Search(guess, 1 / extreme, extreme, jnp.array(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s.found & (s.steps < _MOST_STEPS), step, start).level


def ideal_size(traces: Array, cost: Array) -> Array:
    """√(traces / cost), to which the π that minimize Σ traces_k / π_k are proportional.

    It is never zero, so units with no influence share what the others cannot absorb.
    """
    tiny = jnp.finfo(traces.dtype).tiny
    ratio = jnp.maximum(traces, 0) / jnp.where(cost > 0, cost, 1)
    return jnp.where(cost > 0, jnp.sqrt(ratio + tiny ** (2 / 3)), tiny ** (-1 / 2))


def fill(problem: Problem, size: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """The design clip(κ size) that spends the problem's budget, and its κ."""
    if guess is None:
        guess = problem.budget / jnp.vdot(problem.cost, size)
    level = water_level(size, problem.cost, problem.lower, problem.upper, problem.budget, guess)
    return jnp.clip(level * size, problem.lower, problem.upper), level


def fill_to_variance(problem: Problem, traces: Array, allowed: Array) -> tuple[Array, Array]:
    """The cheapest design with Σ traces_k / π_k = allowed, and its κ.

    In 1/π this too is water-filling, with variance in the place of cost.
    """
    size, traces = ideal_size(traces, problem.cost), jnp.maximum(traces, 0)
    guess = allowed / jnp.sum(traces / size)
    inverse = water_level(1 / size, traces, 1 / problem.upper, 1 / problem.lower, allowed, guess)
    return jnp.clip(size / inverse, problem.lower, problem.upper), 1 / inverse


def snap_to_bounds(problem: Problem, pi: Array) -> Array:
    """Put exactly on its bound any unit that is past it, or short of it by rounding alone."""
    pi = jnp.where(pi <= problem.lower * (1 + 1e-12), problem.lower, pi)
    return jnp.where(pi >= problem.upper * (1 - 1e-12), problem.upper, pi)


def restore_budget(problem: Problem, pi: Array) -> Array:
    """Scale `pi` to spend the budget, moving units at a bound only if the rest cannot do it."""
    size = pi * jnp.where(pi == problem.upper, 1e3, jnp.where(pi == problem.lower, 1e-3, 1))
    return fill(problem, size, jnp.ones_like(problem.budget))[0]

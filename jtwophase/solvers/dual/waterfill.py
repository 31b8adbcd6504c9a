"""Water-filling: probabilities proportional to a size, within bounds, that spend a budget."""

import jax.numpy as jnp
from jax import Array

from ...core.contributions import Terms, sums
from ..numerics.roots import newton
from ..problem import Covariances, DesignProblem, PerUnit, Scalar, inner


def water_level(
    size: PerUnit, cost: PerUnit, lower: PerUnit, upper: PerUnit, budget: Scalar, guess: Scalar
) -> Scalar:
    """The κ at which Σ cost_k clip(κ size_k, lower_k, upper_k) equals the budget.

    The sum is piecewise linear in κ, so Newton's method ends exactly, in a few steps that are far
    cheaper than a sort. Bisection of log κ takes over where a step leaves the bracket.
    """
    limits = jnp.finfo(size.dtype)

    def spending_and_slope(level: Array, size: Array, cost: Array, *bounds: Array) -> Terms:
        pi = jnp.clip(level * size, *bounds)
        return cost * pi, jnp.where(pi == level * size, cost * size, 0)

    def excess(level: Scalar) -> tuple[Scalar, Scalar, None]:
        spent, slope = sums(spending_and_slope, level, size, cost, lower, upper)
        return spent - budget, slope, None

    extreme = jnp.asarray(limits.max**0.5, size.dtype)
    bracket, tolerance = (1 / extreme, extreme), 16 * limits.eps * budget
    guess = jnp.clip(jnp.nan_to_num(guess, nan=1), *bracket)
    return newton(excess, guess, bracket, lambda a, b: jnp.sqrt(a) * jnp.sqrt(b), tolerance)[0]


def ideal_size(traces: PerUnit, cost: PerUnit) -> PerUnit:
    """√(traces / cost), to which the π that minimize Σ traces_k / π_k are proportional.

    It is never zero, so units with no influence share what the others cannot absorb.
    """
    tiny = jnp.finfo(traces.dtype).tiny
    ratio = jnp.maximum(traces, 0) / jnp.where(cost > 0, cost, 1)
    return jnp.where(cost > 0, jnp.sqrt(ratio + tiny ** (2 / 3)), tiny ** (-1 / 2))


def fill(
    problem: DesignProblem, size: PerUnit, guess: Scalar | None = None
) -> tuple[PerUnit, Scalar]:
    """The design clip(κ size) that spends the problem's budget, and its κ."""
    if guess is None:
        guess = problem.budget / jnp.vdot(problem.cost, size)
    level = water_level(size, problem.cost, problem.lower, problem.upper, problem.budget, guess)
    return jnp.clip(level * size, problem.lower, problem.upper), level


def fill_to_variance(
    problem: DesignProblem, weights: Covariances, margin: Scalar | float = 0.0
) -> tuple[PerUnit, Scalar]:
    """The cheapest design with Σ_s tr(weights_s V_s) = 1 − margin, and its κ.

    In 1/π this too is water-filling, with variance in the place of cost.
    """
    traces, allowed = problem.traces(weights), 1 - inner(weights, problem.offset).sum() - margin
    size, traces = ideal_size(traces, problem.cost), jnp.maximum(traces, 0)
    guess = allowed / jnp.sum(traces / size)
    inverse = water_level(1 / size, traces, 1 / problem.upper, 1 / problem.lower, allowed, guess)
    return jnp.clip(size / inverse, problem.lower, problem.upper), 1 / inverse


def snap_to_bounds(problem: DesignProblem, pi: PerUnit) -> PerUnit:
    """Put exactly on its bound any unit that is past it, or short of it by rounding alone."""
    pi = jnp.where(pi <= problem.lower * (1 + 1e-12), problem.lower, pi)
    return jnp.where(pi >= problem.upper * (1 - 1e-12), problem.upper, pi)


def restore_budget(problem: DesignProblem, pi: PerUnit) -> PerUnit:
    """Scale `pi` to spend the budget, moving units at a bound only if the rest cannot do it."""
    size = pi * jnp.where(pi == problem.upper, 1e3, jnp.where(pi == problem.lower, 1e-3, 1))
    return fill(problem, size, jnp.ones_like(problem.budget))[0]

"""The duality gap: a bound on how much any other design could gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.contributions import Terms, sums
from .auglag.kinks import PerKink, tangent
from .problem import Candidate, Covariances, DesignProblem, Focused, PerRow, PerUnit, Scalar


class Multipliers(NamedTuple):
    vector: PerRow
    """Of any budget, and then of `limits`: positive against a ceiling, negative against a floor."""
    density: Focused
    """For E: a matrix Z ⪰ 0 of trace 1 for each scenario."""
    shares: PerKink = ([], [])
    """Of the pieces at each kink of the user's functions."""


def certify(
    problem: DesignProblem, pi: PerUnit, multipliers: Multipliers, leeway: PerRow | float = 0.0
) -> tuple[Candidate, PerUnit]:
    """`pi` with its duality gap, `slack` + `gain_at_no_more_cost`.

    `pi` must spend the budget, and may pass each limit by its `leeway`. Also returns each unit's
    tr(Z A_k), where Z is the Lagrangian's derivative in V.
    """
    covariance, (vector, density, shares) = problem.covariance(pi), multipliers
    smooth = tangent(problem, shares)
    own = jax.grad(smooth.minorant, argnums=(0, 1))(pi, covariance, density)
    values, pull_back = jax.vjp(lambda *at: smooth.limits(*at)[0], pi, covariance)
    constraints = pull_back(vector[len(vector) - len(values) :])
    toll, sensitivity = jax.tree.map(jnp.add, own, constraints)
    traces, price = problem.traces(sensitivity), jnp.zeros(())
    if problem.has_budget:
        price = _fitted_price(problem, pi, traces, toll, guess=vector[0])
    gap = slack(problem, pi, covariance, multipliers, leeway)
    gap += gain_at_no_more_cost(problem, pi, traces, price * problem.cost + toll, price)
    return Candidate(pi, covariance, gap, price, density, constraints[1]), traces


def slack(
    problem: DesignProblem,
    pi: PerUnit,
    covariance: Covariances,
    multipliers: Multipliers,
    leeway: PerRow | float,
) -> Scalar:
    """Complementary slackness: objective − minorant + Σ λ_i (limit_i − value_i).

    The budget is left out. The result is infinite if a limit is broken.
    """
    values, floor, ceiling = problem.limits(pi, covariance)
    vector, density, shares = multipliers
    vector, leeway = jnp.stack(jnp.broadcast_arrays(vector, leeway))[:, len(vector) - len(values) :]
    limit = jnp.where(vector > 0, ceiling, jnp.where(vector < 0, floor, values))
    smooth = tangent(problem, shares)
    excess = problem.objective(pi, covariance) - smooth.minorant(pi, covariance, density)
    if any(shares):  # at a convex kink, neither difference is negative
        lowered = values - smooth.limits(pi, covariance)[0]
        excess = jnp.abs(excess) + jnp.abs(vector * lowered).sum()
    held = jnp.maximum(floor - values, values - ceiling) <= leeway
    return jnp.where(held.all(), excess + jnp.vdot(vector, limit - values), jnp.inf)


def gain_at_no_more_cost(
    problem: DesignProblem, pi: PerUnit, traces: PerUnit, price: PerUnit, shadow_price: Scalar
) -> Scalar:
    """`possible_gain`, over the designs that matter: those that cost no more than `pi`.

    A minimum for a site can cancel its units' price. The least error would then make them seem
    free, and each worth raising to its bound. A small surcharge prevents that.
    """
    if problem.has_limits:
        usual = jnp.abs(shadow_price) if problem.has_budget else 1 / problem.spending(pi)
        price += jnp.minimum(problem.tol, 1e-6) / 4 * usual * problem.cost
    return possible_gain(problem, pi, traces, price)


def possible_gain(problem: DesignProblem, pi: PerUnit, traces: PerUnit, price: PerUnit) -> Scalar:
    """The most by which a Lagrangian can fall from its value at `pi`, within the bounds.

    The Lagrangian is convex in log π through V, with slopes −r_k = −traces_k / π_k, and linear
    in π with slopes a_k = price_k. At another design x it falls by at most
    Σ r_k log(x_k / π_k) − a_k (x_k − π_k), and each term is greatest at x_k = r_k / a_k, clipped.
    This holds for any multipliers: poor ones loosen the bound, but never break it.
    """
    slope = jnp.maximum(traces, 0) / pi
    ideal = jnp.where(price > 0, slope / price, jnp.inf)
    change = jnp.clip(ideal, problem.lower, problem.upper) - pi
    # At least log(x / π), equal to it to third order, and several times as quick.
    log_bound = change * (6 * pi + change) / (pi * (6 * pi + 4 * change))
    gain = slope * log_bound - price * change
    # Ending in a select makes this one loop on a CPU. XLA's fused sum would make it five.
    return jnp.sum(jnp.where(change == 0, 0, gain))


def _fitted_price(
    problem: DesignProblem, pi: PerUnit, traces: PerUnit, toll: PerUnit, guess: Scalar
) -> Scalar:
    """The budget's multiplier Σ (traces / π − toll π) / Σ cost π, over units between their bounds.

    `toll` is the Lagrangian's direct slope in π. If every unit is at a bound, it is `guess`.
    """

    def terms(pi: Array, traces: Array, cost: Array, toll: Array, low: Array, high: Array) -> Terms:
        free = (pi > low) & (pi < high)
        return jnp.where(free, cost * pi, 0), jnp.where(free, traces / pi - toll * pi, 0)

    spent, earned = sums(terms, pi, traces, problem.cost, toll, problem.lower, problem.upper)
    return jnp.where(spent > 0, earned / spent, guess)

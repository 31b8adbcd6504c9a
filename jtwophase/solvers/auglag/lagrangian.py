"""The augmented Lagrangian: its penalties, its value and its derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..certificate import Multipliers, slack
from ..numerics.spectral import power, project
from ..problem import Covariances, DesignProblem, Focused, PerRow, PerUnit, Scalar, inner
from .kinks import PerKink, pieces_at, rounded, rounding, tangent

FEASIBLE = 1e-10
"""The share of its reach by which a row may pass its limit."""

_PROBES = 8
_MATRIX_STIFFNESS = 6


class Spectrum(NamedTuple):
    """For E: the constraint is penalized as W (V / unit − t I) W ⪯ 0, scenario by scenario."""

    unit: Array
    stretch: Focused
    """W, which makes a step of length 1 move every direction about equally."""
    unstretch: Focused
    margin: Focused
    """How far below t each direction aims: well below, where that costs next to nothing."""


class Penalty(NamedTuple):
    """What stays fixed through a round."""

    stiffness: Scalar
    reach: PerRow
    """How far each row moves in a step of length 1, which makes rows comparable."""
    margin: PerRow
    """How far inside its limits each row aims, so that the iterates end up feasible."""
    spectrum: Spectrum | None
    roundings: PerKink


class Slopes(NamedTuple):
    """The derivative in π_k is price_k − traces_k / π_k²."""

    traces: PerUnit
    price: PerUnit
    multipliers: Multipliers
    """The multipliers at which the plain Lagrangian has this derivative: the next round's."""
    residual: Scalar
    """The length of the step that would satisfy the constraints."""
    slack: Scalar


def rows(problem: DesignProblem, pi: PerUnit, covariance: Covariances) -> Float[Array, "3 rows"]:
    """The value, floor and ceiling of the budget, if there is one, and then of the `limits`."""
    budget = jnp.stack([problem.spending(pi), problem.budget, problem.budget])
    return jnp.column_stack([budget] * problem.has_budget + [problem.limits(pi, covariance)])


def make_penalty(
    problem: DesignProblem,
    pi: PerUnit,
    covariance: Covariances,
    reach: PerUnit,
    multipliers: Multipliers,
    stiffness: Scalar,
    margin: Scalar,
    stretch: Focused,
) -> Penalty:
    """Scale the constraints, given `reach`: how far a step of length 1 moves each π_k."""
    reach = jnp.where((pi > problem.lower) & (pi < problem.upper), reach, 0.1 * reach)
    values, floor, ceiling = rows(problem, pi, covariance)
    row_reach, roundings = _reaches(problem, pi, covariance, reach, multipliers.shares)
    row_reach = jnp.where(row_reach > 0, row_reach, jnp.where(values == 0, 1, jnp.abs(values)))
    pressure = jnp.maximum(1, jnp.sum(jnp.abs(multipliers.vector) * row_reach))
    spectrum = None
    if problem.criterion == "E":
        spectrum = _spectrum(
            problem, covariance, reach / pi**2, multipliers.density, margin, stretch
        )
    if any(multipliers.shares):
        # A constraint that is slack now may bind within the round.
        weights = jnp.maximum(jnp.abs(multipliers.vector), 0.1 / row_reach)
        slopes = _pressures(problem, pi, covariance, weights, multipliers.shares)
        roundings = jax.tree.map(partial(rounding, stiffness=stiffness), roundings, slopes)
    margin = jnp.minimum(margin / pressure * row_reach, (ceiling - floor) / 2)
    return Penalty(stiffness, row_reach, margin, spectrum, roundings)


def differentiate(
    problem: DesignProblem, pi: PerUnit, multipliers: Multipliers, penalty: Penalty
) -> tuple[Scalar, Slopes]:
    """f + Σ_i (ν_i² − λ_i²) / 2ρ_i and its slopes: the Powell–Hestenes–Rockafellar Lagrangian.

    f is the objective, λ the multipliers and ρ = stiffness / reach². The next multipliers are ν = ρ
    (c − clip(c)), where c = rows + λ / ρ is clipped to a margin inside its limits.
    """

    def augmented(pi: Array, covariance: Array) -> tuple[Array, tuple[Multipliers, Array]]:
        smooth, shares, misses = rounded(problem, multipliers.shares, penalty.roundings)
        values, floor, ceiling = rows(smooth, pi, covariance)
        weight = penalty.stiffness / penalty.reach**2
        shifted = values + multipliers.vector / weight
        aim = jnp.clip(shifted, floor + penalty.margin, ceiling - penalty.margin)
        vector = weight * (shifted - aim)
        miss = (vector - multipliers.vector) / weight
        if penalty.spectrum is None:
            value, matrix = smooth.objective(pi, covariance), multipliers.density
            matrix_miss = jnp.zeros(())
        else:
            stiffness = _MATRIX_STIFFNESS * penalty.stiffness
            value, matrix, matrix_miss = jax.vmap(_smoothed_eigenvalue, in_axes=(0, 0, 0, None))(
                problem.focus(covariance), multipliers.density, penalty.spectrum, stiffness
            )
        value = jnp.mean(value) + jnp.vdot(miss, vector + multipliers.vector) / 2
        residual = jnp.sqrt(
            jnp.sum((miss / penalty.reach) ** 2) + jnp.mean(matrix_miss) + sum(misses)
        )
        return value, (Multipliers(vector, matrix, shares), residual)

    covariance = problem.covariance(pi)
    (value, (updated, residual)), (price, sensitivity) = jax.value_and_grad(
        augmented, argnums=(0, 1), has_aux=True
    )(pi, covariance)
    left = slack(problem, pi, covariance, updated, FEASIBLE * penalty.reach)
    return value, Slopes(problem.traces(sensitivity), price, updated, residual, left)


def _reaches(
    problem: DesignProblem, pi: PerUnit, covariance: Covariances, reach: PerUnit, shares: PerKink
) -> tuple[PerRow, PerKink]:
    """‖reach ∘ ∂c/∂π‖ for each row c and each piece at a kink, by Hutchinson's estimator."""
    if not problem.has_limits and not any(shares):
        return jnp.linalg.norm(problem.cost * reach)[None], shares

    def watched(*at: Array) -> tuple[PerRow, PerKink]:
        return rows(tangent(problem, shares), *at)[0], pieces_at(problem, *at)

    # Random directions give every gradient's norm at once, however many there are.
    def probe(key: Array) -> tuple[PerRow, PerKink]:
        change = reach * jax.random.normal(key, pi.shape)
        tangents = (change, problem.weighted_sum(-change / pi**2))
        return jax.jvp(watched, (pi, covariance), tangents)[1]

    changes = lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    return jax.tree.map(lambda each: jnp.sqrt(jnp.mean(each**2, axis=0)), changes)


def _pressures(
    problem: DesignProblem, pi: PerUnit, covariance: Covariances, weights: PerRow, shares: PerKink
) -> PerKink:
    """The slope in each maximum of the criterion plus the rows, with these `weights`."""

    def lagrangian(lifts: PerKink) -> Scalar:
        lifted = tangent(problem, shares, lifts)
        values, _, ceiling = rows(lifted, pi, covariance)
        own = 0 if problem.custom is None else lifted.objective(pi, covariance)
        return own + jnp.vdot(jnp.where(jnp.isfinite(ceiling), weights, -weights), values)

    return jax.grad(lagrangian)(jax.tree.map(lambda each: jnp.zeros(each.shape[:-1]), shares))


def _spectrum(
    problem: DesignProblem,
    covariance: Covariances,
    inverse_reach: PerUnit,
    matrix: Focused,
    margin: Scalar,
    last: Focused,
) -> Spectrum:
    """Seek the W at which a step's change dV has E(W dV W)² = I, starting from the `last`.

    A direction that a few rarely sampled units govern is thousands of times as stiff as the
    others, and with one penalty for all directions L-BFGS stalls. E(dV W² dV) is at most
    M = Σ_k (a step's change in 1/π_k)² tr(W² A_k) A_k, so W² moves halfway to M⁻¹ in each round.
    """
    unit = jnp.linalg.eigvalsh(problem.focus(covariance))[:, -1, None, None]
    sizes = problem.traces(problem.unfocus(last @ last / unit))
    movement = problem.focus(problem.weighted_sum(sizes * inverse_reach**2)) / unit
    movement = power(movement, 1, 1e-2 * inner(movement, matrix)[:, None] + 1e-30)
    squared = last @ power(last @ movement @ last, -0.5, 1e-30) @ last
    stretch, unstretch = power(squared, 0.5, 1e-30), power(squared, -0.5, 1e-30)
    # Lowering a whitened direction by δ costs z δ + δ²/2. The directions share an allowance.
    whitened = unstretch @ matrix @ unstretch
    inverse = jnp.linalg.inv(whitened + 4 * jnp.sqrt(margin) * jnp.eye(matrix.shape[-1]))
    room = 4 * margin * inverse / (1 + inner(whitened, inverse))[:, None, None]
    return Spectrum(unit, stretch, unstretch, unstretch @ room @ unstretch)


def _smoothed_eigenvalue(
    focused: Float[Array, "q q"],
    multiplier: Float[Array, "q q"],
    spectrum: Spectrum,
    stiffness: Scalar,
) -> tuple[Scalar, Float[Array, "q q"], Scalar]:
    """log max_Y [tr(Y V) − ‖W⁻¹(Y − Z)W⁻¹‖² / 2ρ], the best Y, and the squared residual."""
    unit, stretch, unstretch, margin = spectrum
    scaled = focused / unit + margin
    excess = lax.stop_gradient(scaled) - jnp.eye(len(scaled))
    before = unstretch @ multiplier @ unstretch
    after = project(before + stiffness * stretch @ excess @ stretch, stretch @ stretch)
    best, moved = stretch @ after @ stretch, inner(after - before, after - before)
    return jnp.log(inner(best, scaled) - moved / (2 * stiffness)), best, moved / stiffness**2

"""The augmented Lagrangian: its penalties, its value and its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .certificate import Multipliers, slack
from .problem import Covariances, DesignProblem, Focused, PerRow, PerUnit, Scalar, inner
from .spectral import power, project

FEASIBLE = 1e-10
"""The share of its reach by which a row may pass its limit."""

_PROBES = 8
_MATRIX_STIFFNESS = 4


class Spectrum(NamedTuple):
    """For E: the constraint is penalized as W (V / unit − t I) W ⪯ 0, scenario by scenario."""

    unit: Array
    stretch: Focused
    """W, which makes a step of length 1 move every direction about equally."""
    unstretch: Focused


class Penalty(NamedTuple):
    """What stays fixed through a round."""

    stiffness: Scalar
    reach: PerRow
    """How far each row moves in a step of length 1, which makes rows comparable."""
    margin: PerRow
    """How far inside its limits each row aims, so that the iterates end up feasible."""
    spectrum: Spectrum | None


class Slopes(NamedTuple):
    """The derivative in π_k is price_k − traces_k / π_k²."""

    traces: PerUnit
    price: PerUnit
    multipliers: Multipliers
    """The multipliers at which the plain Lagrangian has this derivative: the next round's."""
    residual: Scalar
    """The length of the step that would satisfy the constraints."""
    slack: Scalar


def rows(problem: DesignProblem, pi: PerUnit, covariance: Covariances) -> Array:
    """The problem's `limits`, after its budget if it has one."""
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
) -> Penalty:
    """Scale the constraints, given `reach`: how far a step of length 1 moves each π_k."""
    reach = jnp.where((pi > problem.lower) & (pi < problem.upper), reach, 0.1 * reach)
    values, floor, ceiling = rows(problem, pi, covariance)
    row_reach = _row_reach(problem, pi, covariance, reach)
    row_reach = jnp.where(row_reach > 0, row_reach, jnp.where(values == 0, 1, jnp.abs(values)))
    pressure = jnp.maximum(1, jnp.sum(jnp.abs(multipliers.vector) * row_reach))
    margin = margin / pressure * row_reach
    spectrum = None
    if problem.criterion == "E":
        spectrum = _spectrum(problem, covariance, reach / pi**2, multipliers.density)
    return Penalty(stiffness, row_reach, jnp.minimum(margin, (ceiling - floor) / 2), spectrum)


def differentiate(
    problem: DesignProblem, pi: PerUnit, multipliers: Multipliers, penalty: Penalty
) -> tuple[Scalar, Slopes]:
    """The augmented Lagrangian and its slopes, in one pass."""

    def augmented(pi: Array, covariance: Array) -> tuple[Array, tuple[Multipliers, Array]]:
        values, floor, ceiling = rows(problem, pi, covariance)
        weight = penalty.stiffness / penalty.reach**2
        shifted = values + multipliers.vector / weight
        aim = jnp.clip(shifted, floor + penalty.margin, ceiling - penalty.margin)
        vector = weight * (shifted - aim)
        miss = (vector - multipliers.vector) / weight
        if penalty.spectrum is None:
            value, matrix = problem.objective(pi, covariance), multipliers.density
            matrix_miss = jnp.zeros(())
        else:
            stiffness = _MATRIX_STIFFNESS * penalty.stiffness
            value, matrix, matrix_miss = jax.vmap(_smoothed_eigenvalue, in_axes=(0, 0, 0, None))(
                problem.focus(covariance), multipliers.density, penalty.spectrum, stiffness
            )
        value = jnp.mean(value) + jnp.vdot(miss, vector + multipliers.vector) / 2
        residual = jnp.sqrt(jnp.sum((miss / penalty.reach) ** 2) + jnp.mean(matrix_miss))
        return value, (Multipliers(vector, matrix), residual)

    covariance = problem.covariance(pi)
    (value, (updated, residual)), (price, sensitivity) = jax.value_and_grad(
        augmented, argnums=(0, 1), has_aux=True
    )(pi, covariance)
    left = slack(problem, pi, covariance, updated, FEASIBLE * penalty.reach)
    return value, Slopes(problem.traces(sensitivity), price, updated, residual, left)


def _row_reach(
    problem: DesignProblem, pi: PerUnit, covariance: Covariances, reach: PerUnit
) -> PerRow:
    if not problem.has_limits:
        return jnp.linalg.norm(problem.cost * reach)[None]

    # Random directions give every row's gradient norm at once, however many rows there are.
    def probe(key: Array) -> Array:
        change = reach * jax.random.normal(key, pi.shape)
        tangents = (change, problem.weighted_sum(-change / pi**2))
        return jax.jvp(lambda *at: rows(problem, *at)[0], (pi, covariance), tangents)[1]

    changes = lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    return jnp.sqrt(jnp.mean(changes**2, axis=0))


def _spectrum(
    problem: DesignProblem, covariance: Array, inverse_reach: Array, matrix: Array
) -> Spectrum:
    """Whiten by M = Σ_k (a step's change in 1/π_k)² tr(A_k) A_k, which bounds E(dV dV).

    A direction that a few rarely sampled units govern is thousands of times as stiff as the
    others, and with one penalty for all directions L-BFGS stalls.
    """
    unit = jnp.linalg.eigvalsh(problem.focus(covariance))[:, -1, None, None]
    sizes = problem.traces(problem.unfocus(jnp.eye(matrix.shape[-1]) / unit))
    movement = problem.focus(problem.weighted_sum(sizes * inverse_reach**2)) / unit
    floor = 1e-2 * inner(movement, matrix)[:, None] + 1e-30
    return Spectrum(unit, power(movement, -0.25, floor), power(movement, 0.25, floor))


def _smoothed_eigenvalue(
    focused: Array, multiplier: Array, spectrum: Spectrum, stiffness: Array
) -> tuple[Array, Array, Array]:
    """log max_Y [tr(Y V) − ‖W⁻¹(Y − Z)W⁻¹‖² / 2ρ], the best Y, and the squared residual."""
    unit, stretch, unstretch = spectrum
    scaled = focused / unit
    excess = lax.stop_gradient(scaled) - jnp.eye(len(scaled))
    before = unstretch @ multiplier @ unstretch
    after = project(before + stiffness * stretch @ excess @ stretch, stretch @ stretch)
    best, moved = stretch @ after @ stretch, inner(after - before, after - before)
    return jnp.log(inner(best, scaled) - moved / (2 * stiffness)), best, moved / stiffness**2

"""The augmented Lagrangian: its value, its derivatives, and the certificate that it yields."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .certificate import fitted_price, possible_gain
from .criteria import diagonal, inner, largest_eigenvalue, minorant, objective
from .problem import Candidate, Problem
from .spectral import power, project

FEASIBLE = 1e-10
"""The share of its reach by which a row may pass its limit."""

_PROBES = 8
_MATRIX_STIFFNESS = 4


class Multipliers(NamedTuple):
    vector: Array
    """One for each of `rows`: positive against a ceiling, negative against a floor."""
    matrix: Array
    """For E: a matrix Z ⪰ 0 of trace 1 for each scenario."""


class Spectrum(NamedTuple):
    """For E: the constraint is penalized as W (V / unit − t I) W ⪯ 0, scenario by scenario."""

    unit: Array
    stretch: Array
    """W, which makes a step of length 1 move every direction about equally."""
    unstretch: Array


class Penalty(NamedTuple):
    """What stays fixed through a round."""

    stiffness: Array
    reach: Array
    """How far each row moves in a step of length 1, which makes rows comparable."""
    margin: Array
    """How far inside its limits each row aims, so that the iterates end up feasible."""
    spectrum: Spectrum | None


class Slopes(NamedTuple):
    """The derivative in π_k is price_k − traces_k / π_k²."""

    traces: Array
    price: Array
    multipliers: Multipliers
    """The multipliers at which the plain Lagrangian has this derivative: the next round's."""
    residual: Array
    """The length of the step that would satisfy the constraints."""
    slack: Array


def rows(problem: Problem, pi: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """The value, floor and ceiling of each constraint: the budget or the targets, then others."""
    if problem.criterion == "cost":
        ratios = diagonal(problem.focus(covariance)).ravel()
        blocks = [(ratios, jnp.full_like(ratios, -jnp.inf), jnp.ones_like(ratios))]
    else:
        blocks = [(problem.spending(pi)[None], problem.budget[None], problem.budget[None])]
    if problem.constraints is not None:
        function, floor, ceiling = problem.constraints
        blocks.append((function(pi, covariance), floor, ceiling))
    values, floor, ceiling = map(jnp.concatenate, zip(*blocks, strict=True))
    return values, floor, ceiling


def make_penalty(
    problem: Problem,
    at: Candidate,
    reach: Array,
    multipliers: Multipliers,
    stiffness: Array,
    margin: Array,
) -> Penalty:
    """Scale the constraints, given `reach`: how far a step of length 1 moves each π_k."""
    pi, covariance = at.pi, at.covariance
    reach = jnp.where((pi > problem.lower) & (pi < problem.upper), reach, 0.1 * reach)
    values, floor, ceiling = rows(problem, pi, covariance)
    row_reach = _row_reach(problem, pi, covariance, reach)
    row_reach = jnp.where(row_reach > 0, row_reach, jnp.where(values == 0, 1, jnp.abs(values)))
    pressure = jnp.maximum(1, jnp.sum(jnp.abs(multipliers.vector) * row_reach))
    margin = margin / pressure * row_reach
    spectrum = None
    if problem.criterion == "E":
        spectrum = _spectrum(problem, covariance, reach / pi**2, multipliers.matrix)
    return Penalty(stiffness, row_reach, jnp.minimum(margin, (ceiling - floor) / 2), spectrum)


def differentiate(
    problem: Problem, pi: Array, multipliers: Multipliers, penalty: Penalty
) -> tuple[Array, Slopes]:
    """The augmented Lagrangian and its slopes, in one pass."""

    def augmented(pi: Array, covariance: Array) -> tuple[Array, tuple[Multipliers, Array]]:
        values, floor, ceiling = rows(problem, pi, covariance)
        weight = penalty.stiffness / penalty.reach**2
        shifted = values + multipliers.vector / weight
        aim = jnp.clip(shifted, floor + penalty.margin, ceiling - penalty.margin)
        vector = weight * (shifted - aim)
        miss = (vector - multipliers.vector) / weight
        if penalty.spectrum is None:
            value, matrix = objective(problem, pi, covariance), multipliers.matrix
            matrix_miss = jnp.zeros(())
        else:
            stiffness = _MATRIX_STIFFNESS * penalty.stiffness
            value, matrix, matrix_miss = jax.vmap(_smoothed_eigenvalue, in_axes=(0, 0, 0, None))(
                problem.focus(covariance), multipliers.matrix, penalty.spectrum, stiffness
            )
        value = jnp.mean(value) + jnp.vdot(miss, vector + multipliers.vector) / 2
        residual = jnp.sqrt(jnp.sum((miss / penalty.reach) ** 2) + jnp.mean(matrix_miss))
        return value, (Multipliers(vector, matrix), residual)

    covariance = problem.covariance(pi)
    (value, (updated, residual)), (price, sensitivity) = jax.value_and_grad(
        augmented, argnums=(0, 1), has_aux=True
    )(pi, covariance)
    slack = _slack(problem, pi, covariance, updated, penalty)
    return value, Slopes(problem.traces(sensitivity), price, updated, residual, slack)


def certify(problem: Problem, pi: Array, multipliers: Multipliers, penalty: Penalty) -> Candidate:
    """Bound the loss of `pi` by that of the Lagrangian, which no feasible design is below."""
    covariance = problem.covariance(pi)
    own = jax.grad(minorant, argnums=(1, 2))(problem, pi, covariance, multipliers.matrix)
    constraints = jax.grad(
        lambda *at: jnp.vdot(multipliers.vector, rows(problem, *at)[0]), argnums=(0, 1)
    )(pi, covariance)
    toll, sensitivity = jax.tree.map(jnp.add, own, constraints)
    traces, shadow_price = problem.traces(sensitivity), multipliers.vector[0]
    correction = jnp.zeros_like(shadow_price)
    if problem.criterion != "cost":
        correction = fitted_price(problem, pi, traces, correction, toll)
    gap = _slack(problem, pi, covariance, multipliers, penalty)
    gap += possible_gain(problem, pi, traces, correction, toll)
    shadow_price += correction
    return Candidate(pi, covariance, gap, shadow_price, multipliers.matrix, constraints[1])


def _row_reach(problem: Problem, pi: Array, covariance: Array, reach: Array) -> Array:
    if problem.criterion != "cost" and problem.constraints is None:
        return jnp.linalg.norm(problem.cost * reach)[None]

    # Random directions give every row's gradient norm at once, however many rows there are.
    def probe(key: Array) -> Array:
        change = reach * jax.random.normal(key, pi.shape)
        tangents = (change, problem.weighted_sum(-change / pi**2))
        return jax.jvp(lambda *at: rows(problem, *at)[0], (pi, covariance), tangents)[1]

    changes = lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    return jnp.sqrt(jnp.mean(changes**2, axis=0))


def _spectrum(problem: Problem, covariance: Array, inverse_reach: Array, matrix: Array) -> Spectrum:
    """Whiten by M = Σ_k (a step's change in 1/π_k)² tr(A_k) A_k, which bounds E(dV dV).

    A direction that a few rarely sampled units govern is thousands of times as stiff as the
    others, and with one penalty for all directions L-BFGS stalls.
    """
    unit = largest_eigenvalue(problem.focus(covariance))[:, None, None]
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


def _slack(
    problem: Problem, pi: Array, covariance: Array, multipliers: Multipliers, penalty: Penalty
) -> Array:
    """The objective less the Lagrangian; infinite if a constraint is broken.

    The budget is left out, since it is restored exactly before any design is certified.
    """
    others = slice(problem.criterion != "cost", None)
    values, floor, ceiling = (each[others] for each in rows(problem, pi, covariance))
    vector = multipliers.vector[others]
    limit = jnp.where(vector > 0, ceiling, jnp.where(vector < 0, floor, values))
    slack = objective(problem, pi, covariance) - minorant(
        problem, pi, covariance, multipliers.matrix
    )
    held = jnp.maximum(floor - values, values - ceiling) <= FEASIBLE * penalty.reach[others]
    return jnp.where(held.all(), slack + jnp.vdot(vector, limit - values), jnp.inf)

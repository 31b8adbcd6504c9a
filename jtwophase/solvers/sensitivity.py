"""How the optimal design moves with h and n, from its optimality conditions.

The design is water-filling on tr(Z A_k), so all depends on the small matrix Z. It solves
Z V + V Z = 2 I for D, and Z V + V Z = 2 tr(Z V) Z for E. While the same units stay at their bounds
both equations are smooth, so the implicit function theorem gives derivatives of every order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.contributions import Contributions, pack, unpack
from .problem import Candidate, Problem
from .spectral import power

_SINGULAR = 1e-7
"""The equations' slopes are about 1, and below this they are the solver's own error."""
_NO_TRACE = 1e-30


class Chart(NamedTuple):
    """Coordinates x about a design, in which Z = B (diag(weights) + reach x reach) Bᵀ.

    They make V and the equations' slopes about 1, however rare or ill-scaled a parameter is.
    """

    pi: Array
    free: Array
    """Whether a unit lies between its bounds."""
    basis: Array
    weights: Array
    reach: Array

    def matrix(self, x: Array) -> Array:
        """Z in the basis B, for a packed x."""
        return jnp.diag(self.weights) + jnp.outer(self.reach, self.reach) * unpack(x)


class Linearized(NamedTuple):
    chart: Chart
    inverse: Array
    """The pseudo-inverse of the equations' Jacobian in x."""
    singular: Array
    """If so, Z is not unique, as when no unit bears on two parameters, and π has a kink in h."""


def chart_at(problem: Problem, design: Candidate) -> Chart:
    """For a problem in one scenario, whose contributions are factors."""
    covariance = design.covariance[0]
    free = (design.pi > problem.lower) & (design.pi < problem.upper)
    ones = jnp.ones(len(covariance))
    if problem.criterion == "A":
        return Chart(design.pi, free, jnp.diag(ones) * lax.rsqrt(covariance.trace()), ones, ones)
    if problem.criterion == "D":
        return Chart(design.pi, free, power(covariance, -0.5, 0.0), ones, ones)
    weights, vectors = jnp.linalg.eigh(design.density[0])
    weights = jnp.maximum(weights, 0)
    basis = vectors * lax.rsqrt(jnp.vdot(design.density[0], covariance))
    # A weight's scale is the least change in it that would double some unit's trace.
    squares = jnp.sum((problem.contributions[0].parts[0] @ basis) ** 2, axis=1)
    traces = squares @ weights
    shares = jnp.where((free & (traces > _NO_TRACE))[:, None], squares / traces[:, None], 0)
    return Chart(design.pi, free, basis, weights, lax.rsqrt(jnp.clip(shares.max(axis=0), 1, 1e16)))


def linearize(chart: Chart, h: Array, n: Array, criterion: str) -> tuple[Linearized, Array]:
    """The equations' slopes, and the root R of the Z = R Rᵀ that a Newton step leads to."""
    origin, factors = pack(jnp.zeros_like(chart.basis)), h @ chart.basis
    residual, slope = jax.linearize(lambda x: _residual(chart, factors, n, x, criterion), origin)
    identity = jnp.eye(len(origin))
    left, values, right = jnp.linalg.svd(lax.map(slope, identity, batch_size=8).T)
    kept = values > _SINGULAR
    inverse = (right.T * jnp.where(kept, 1 / values, 0)) @ left.T
    root = chart.basis @ power(chart.matrix(-inverse @ residual), 0.5, 0.0)
    return Linearized(chart, inverse, ~kept.all()), root


def relative_change(at: Linearized, h: Array, n: Array, criterion: str) -> Array:
    """Zeros, whose derivatives in h and n are those of the optimal π, over its value."""
    chart, x = at.chart, pack(jnp.zeros_like(at.chart.basis))
    factors = h @ chart.basis

    def equations(x: Array) -> Array:
        return at.inverse @ _residual(chart, factors, n, x, criterion)

    def unchanged(_: object, value: Array) -> Array:
        return value

    if criterion != "A":
        # Here the Jacobian is the identity. Posing it as a system keeps that Jacobian's own
        # derivative, which second and higher derivatives need.
        x = lax.custom_root(
            equations,
            x,
            unchanged,
            lambda slope, change: lax.custom_linear_solve(slope, change, unchanged, unchanged),
        )
    growth = _growth(chart, factors, n, x)
    return growth - lax.stop_gradient(growth)


def _residual(chart: Chart, factors: Array, n: Array, x: Array, criterion: str) -> Array:
    weighted = Contributions((factors * lax.rsqrt(chart.pi)[:, None, None],))
    weights = chart.matrix(x)
    product = weights @ weighted.weighted_sum(1 / _growth(chart, factors, n, x))
    product = (product + product.T) / 2
    if criterion == "D":
        return pack(product - jnp.diag(chart.weights))
    return pack((product / product.trace() - weights) / jnp.outer(chart.reach, chart.reach))


def _growth(chart: Chart, factors: Array, n: Array, x: Array) -> Array:
    """Water-filling over the chart's π: ratios near 1, whose derivatives cannot overflow."""
    traces = jnp.sum(lax.stop_gradient(factors) ** 2 * chart.weights, axis=(1, 2))
    moving = chart.free & (traces > _NO_TRACE)
    relative = Contributions((factors * jnp.where(moving, lax.rsqrt(traces), 0)[:, None, None],))
    size = jnp.sqrt(relative.traces(chart.matrix(x)) + ~moving)
    shares = chart.free * chart.pi
    budget = jnp.sum(shares) + (n - lax.stop_gradient(n))
    level = budget / (jnp.vdot(shares, size) + ~chart.free.any())
    return chart.free * level * size + ~chart.free

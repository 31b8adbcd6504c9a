"""How the optimal design moves with h and n, from its optimality conditions.

The design is water-filling on tr(Z A_k), so all depends on the small matrix Z. It solves
Z V + V Z = 2 I for D, and Z V + V Z = 2 tr(Z V) Z for E. While the same units stay at their bounds
both equations are smooth, so the implicit function theorem gives derivatives of every order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..core.contributions import Contributions, pack, unpack
from .dual.waterfill import fill, ideal_size
from .numerics.spectral import power
from .problem import Candidate, Criterion, DesignProblem, Draws, PerUnit, Scalar

_SINGULAR = 1e-7
"""The equations' slopes are about 1, and below this they are the solver's own error."""
_NO_TRACE = 1e-30


class Chart(NamedTuple):
    """Coordinates x about a design, in which Z = B (diag(weights) + reach x reach) Bᵀ.

    They make V and the equations' slopes about 1, however rare or ill-scaled a parameter is.
    """

    pi: PerUnit
    free: Array
    """Whether a unit lies between its bounds."""
    basis: Float[Array, "p p"]
    weights: Float[Array, " p"]
    reach: Float[Array, " p"]
    inverse: Float[Array, "packed packed"]
    """Of the equations' Jacobian in x. NaN if Z is not unique, which gives π a kink in h."""

    def matrix(self, x: Array) -> Array:
        """Z in the basis B, for a packed x."""
        return jnp.diag(self.weights) + jnp.outer(self.reach, self.reach) * unpack(x)


def chart_at(problem: DesignProblem, design: Candidate) -> Chart:
    """The chart about `design`, for a problem in one scenario whose contributions are factors."""
    covariance, pi, ones = design.covariance[0], design.pi, jnp.ones(len(design.density[0]))
    blank = jnp.zeros(()) if problem.criterion == "A" else jnp.diag(pack(0 * covariance))
    basis = jnp.diag(ones) * lax.rsqrt(covariance.trace())
    if problem.criterion == "D":  # A chart's π must be the water-filling on its own Z.
        basis = power(covariance, -0.5, 0.0)
        pi, _ = fill(problem, ideal_size(problem.traces((basis @ basis)[None]), problem.cost))
    free = (pi > problem.lower) & (pi < problem.upper)
    if problem.criterion != "E":
        return Chart(pi, free, basis, ones, ones, blank)
    weights, vectors = jnp.linalg.eigh(design.density[0])
    weights = jnp.maximum(weights, 0)
    basis = vectors * lax.rsqrt(jnp.vdot(design.density[0], covariance))
    # A weight's scale is the least change in it that would double some unit's trace.
    squares = jnp.sum((problem.contributions[0].parts[0] @ basis) ** 2, axis=1)
    traces = squares @ weights
    shares = jnp.where((free & (traces > _NO_TRACE))[:, None], squares / traces[:, None], 0)
    reach = lax.rsqrt(jnp.clip(shares.max(axis=0), 1, 1e16))
    return Chart(pi, free, basis, weights, reach, blank)


def linearize(chart: Chart, h: Draws, n: Scalar, criterion: Criterion) -> tuple[Chart, Array]:
    """The chart with its `inverse`, and the x that a Newton step leads to."""
    origin, factors = pack(jnp.zeros_like(chart.basis)), h @ chart.basis
    residual, slope = jax.linearize(lambda x: _residual(chart, factors, n, x, criterion), origin)
    left, values, right = jnp.linalg.svd(lax.map(slope, jnp.eye(len(origin)), batch_size=8).T)
    kept = values > _SINGULAR
    inverse = (right.T * jnp.where(kept, 1 / values, 0)) @ left.T
    unique = kept.all() | ~chart.free.any()
    return chart._replace(inverse=jnp.where(unique, inverse, jnp.nan)), -inverse @ residual


def relative_change(chart: Chart, h: Draws, n: Scalar, criterion: Criterion) -> PerUnit:
    """Zeros, whose derivatives in h and n are those of the optimal π divided by its value."""
    x, factors = pack(jnp.zeros_like(chart.basis)), h @ chart.basis

    def equations(x: Array) -> Array:
        return chart.inverse @ _residual(chart, factors, n, x, criterion)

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


def _residual(chart: Chart, factors: Array, n: Array, x: Array, criterion: Criterion) -> Array:
    """Z V + V Z less its right-hand side above, halved, scaled and packed. `factors` are h B."""
    weighted = Contributions((factors * lax.rsqrt(chart.pi)[:, None, None],))
    weights = chart.matrix(x)
    product = weights @ weighted.weighted_sum(1 / _growth(chart, factors, n, x))
    product = (product + product.T) / 2
    if criterion == "D":
        return pack(product - jnp.diag(chart.weights))
    return pack((product / product.trace() - weights) / jnp.outer(chart.reach, chart.reach))


def _growth(chart: Chart, factors: Array, n: Array, x: Array) -> Array:
    """π(x, h, n) / chart.pi by water-filling: ratios near 1, whose derivatives cannot overflow."""
    traces = jnp.sum(lax.stop_gradient(factors) ** 2 * chart.weights, axis=(1, 2))
    moving = chart.free & (traces > _NO_TRACE)
    relative = Contributions((factors * jnp.where(moving, lax.rsqrt(traces), 0)[:, None, None],))
    size = jnp.sqrt(relative.traces(chart.matrix(x)) + ~moving)
    shares = chart.free * chart.pi
    budget = jnp.sum(shares) + (n - lax.stop_gradient(n))
    level = budget / (jnp.vdot(shares, size) + ~chart.free.any())
    return chart.free * level * size + ~chart.free

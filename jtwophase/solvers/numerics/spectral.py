"""Functions of symmetric matrices, such as the multipliers Z ⪰ 0 of E's constraint V ⪯ tI."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..problem import Scalar
from .roots import newton


def project(matrix: Float[Array, "q q"], metric: Float[Array, "q q"]) -> Float[Array, "q q"]:
    """The Y ⪰ 0 with tr(metric Y) = 1 nearest `matrix`: the positive part of matrix − τ metric."""

    def shortfall(shift: Scalar) -> tuple[Scalar, Scalar, Array]:
        values, vectors = jnp.linalg.eigh(matrix - shift * metric)
        kept, clipped = values > 0, jnp.maximum(values, 0)
        # Along D the positive part's derivative is U (slopes ∘ UᵀDU) Uᵀ. Unlike that of the
        # eigenvectors U themselves, it is finite where eigenvalues coincide.
        mixed = kept[:, None] != kept
        distance = jnp.where(mixed, values[:, None] - values, 1)
        slopes = jnp.where(mixed, (clipped[:, None] - clipped) / distance, kept[:, None] & kept)
        positive = (vectors * clipped) @ vectors.T
        trace = jnp.vdot(metric, positive)
        return 1 - trace, jnp.sum(slopes * (vectors.T @ metric @ vectors) ** 2), positive / trace

    # Without the constraint Y ⪰ 0 the trace would be 1 here, so with it the trace is no less.
    lowest = (jnp.vdot(metric, matrix) - 1) / jnp.vdot(metric, metric)
    bracket, tolerance = (lowest, lowest + jnp.inf), 64 * float(jnp.finfo(matrix.dtype).eps)
    return newton(shortfall, lowest, bracket, lambda a, b: (a + b) / 2, tolerance, matrix)[1]


def power(matrix: Float[Array, "... q q"], exponent: float, floor: Array | float) -> Array:
    """A power of symmetric matrices, whose eigenvalues are first raised to `floor`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, floor)[..., None, :] ** exponent) @ vectors.mT

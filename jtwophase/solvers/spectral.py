"""Projections onto the matrices Z ⪰ 0 of trace 1, the multipliers of E's constraint V ⪯ tI."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 100


class _Search(NamedTuple):
    shift: Array
    too_low: Array
    too_high: Array
    projected: Array
    steps: Array
    found: Array


def positive_part(matrix: Array) -> tuple[Array, Array, Array]:
    """The nearest matrix ⪰ 0, with the eigenvectors and divided differences of its derivative.

    Along D, that derivative is U (slopes ∘ UᵀDU) Uᵀ. Unlike the derivative of the eigenvectors
    themselves, it is finite where eigenvalues coincide.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    kept, clipped = values > 0, jnp.maximum(values, 0)
    mixed = kept[:, None] != kept
    distance = jnp.where(mixed, values[:, None] - values, 1)
    slopes = jnp.where(mixed, (clipped[:, None] - clipped) / distance, kept[:, None] & kept)
    return (vectors * clipped) @ vectors.T, vectors, slopes


def project(matrix: Array, metric: Array) -> Array:
    """The Y ⪰ 0 with tr(metric Y) = 1 that is nearest to `matrix`.

    It is the positive part of matrix − τ metric, with τ found by safeguarded Newton steps.
    """
    eps = jnp.finfo(matrix.dtype).eps

    def step(search: _Search) -> _Search:
        shift = search.shift
        projected, vectors, slopes = positive_part(matrix - shift * metric)
        excess = jnp.vdot(metric, projected) - 1
        newton = shift + excess / jnp.sum(slopes * (vectors.T @ metric @ vectors) ** 2)
        too_low = jnp.where(excess > 0, shift, search.too_low)
        too_high = jnp.where(excess < 0, shift, search.too_high)
        inside = (newton >= too_low) & (newton <= too_high) & jnp.isfinite(newton)
        proposal = jnp.where(inside, newton, (too_low + too_high) / 2)
        found = ~(jnp.abs(excess) > 64 * eps) | ~(jnp.abs(proposal - shift) > 4 * eps * abs(shift))
        return _Search(
            proposal, too_low, too_high, projected / (1 + excess), search.steps + 1, found
        )

    # Without the constraint Y ⪰ 0 the trace would be 1 here, so with it the trace is no less.
    lowest = (jnp.vdot(metric, matrix) - 1) / jnp.vdot(metric, metric)
    start = _Search(lowest, lowest, lowest + jnp.inf, matrix, jnp.array(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s.found & (s.steps < _MOST_STEPS), step, start).projected


def power(matrix: Array, exponent: float, floor: Array | float) -> Array:
    """A power of symmetric matrices, whose eigenvalues are first raised to `floor`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, floor)[..., None, :] ** exponent) @ vectors.mT

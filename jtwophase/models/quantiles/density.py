"""The density of the residuals at zero, which is the curvature of the check loss.

Its level is the slope of their weighted quantiles against normal scores, over a window somewhat
wider than Hall and Sheather's. A kernel on their ranks says which rows it belongs to, so that the
spread may differ from row to row.
Weights sum to 1 here, and a sample's size comes from how even they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

_Z = 1.959963984540054
_WIDER = 1.25


class Curvature(NamedTuple):
    pooled: Array
    """The density at zero over all rows."""
    by_row: Array
    """Each row's part in it, with a weighted mean of 1."""


def half_window(q: Array | float, size: Array | float) -> Array:
    """Hall and Sheather's bandwidth (1.5 Z² φ(z)² / ((2z² + 1) n))^⅓, with z = Φ⁻¹(q), Z = 1.96."""
    z = ndtri(q)
    return (1.5 * _Z**2 * jnp.exp(-(z**2)) / (2 * np.pi * (2 * z**2 + 1) * size)) ** (1 / 3)


def curvature(residuals: Array, tolerance: Array, weights: Array, q: Array, p: int) -> Curvature:
    """The residuals' density at 0 after a fit of `p` coefficients. Ties are within `tolerance`."""
    order = jnp.argsort(residuals)
    values, mass = residuals[order], jnp.append(0, jnp.cumsum(jnp.abs(weights[order])))
    # A tie stands at the middle of its mass, so that rounded values keep a density.
    ends = jnp.searchsorted(values, jnp.stack([values - tolerance, values + tolerance]))
    sorted_ranks = mass[ends].mean(axis=0) / mass[-1]
    ranks = jnp.zeros_like(values).at[order].set(sorted_ranks, unique_indices=True)

    def nearness(half: Array) -> Array:
        return jnp.exp(-0.5 * ((ranks - q) / half) ** 2)

    # Kish's size near the quantile, where a good design samples more densely than elsewhere.
    near = jnp.abs(weights) * (nearness(half_window(q, jnp.count_nonzero(weights))) + 1e-9)
    size = near.sum() / (near @ jnp.abs(weights))
    half = half_window(q, size)
    # The fit passes through p rows, of which a plain quantile would have only one.
    surplus = jnp.minimum((p - 1) / size, 0.5)
    # Against normal scores quantiles are nearly straight, also in a tail.
    z, first, last = ndtri(q), sorted_ranks[0], sorted_ranks[-1]
    height = jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    least, most = (ndtri(jnp.clip(end, 1e-12, 1 - 1e-12)) for end in (first, last))
    reach = _WIDER * half / height
    low = jnp.maximum(jnp.minimum(z - reach, most - reach), least)
    high = jnp.minimum(jnp.maximum(z + reach, least + reach), most)
    window = ndtr(jnp.stack([low, high])) * (1 - surplus) + jnp.array([0, surplus])
    width = jnp.diff(jnp.interp(window, sorted_ranks, values))[0]
    # The m units in the window give it m/2 degrees of freedom. Allow for them as Student's t would.
    due = height * (high - low)
    allowance = 1 + (_Z**2 + 1) / (2 * jnp.maximum(due * size, 2))
    # With one value all scores are zero, and any density serves.
    pooled = jnp.where(width > tolerance, due / width / allowance, 1.0)

    on_fit = (jnp.abs(residuals) <= tolerance) & (weights != 0)
    by_chance = 1 - on_fit * jnp.minimum(p / jnp.maximum(on_fit.sum(), 1), 1)
    # A floor worth p rows keeps a small group from having no density at all.
    by_row = nearness(half) * by_chance + p / size
    return Curvature(pooled, by_row / (weights @ by_row))

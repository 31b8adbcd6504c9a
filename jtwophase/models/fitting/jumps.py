"""The curvature in the jumps of a score, as when a unit passes a change point.

Autodiff cannot see it. It averages to zero if the model is right at the kink, and can take most of
the information away if it is not. Each unit is searched for a jump along every axis of the
estimate's covariance, so a score without jumps keeps its information exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .information import scaled_spectrum, traced_inverse
from .newton import Solution

_HALVINGS = 12
_DOUBTED_FLATTENING, _MOST_FLATTENING = 0.6, 0.85


class _Place(NamedTuple):
    along: Array
    score: Array
    slope: Array


def jump_along(score: Callable[[Array], Array], theta: Array, step: Array) -> Float[Array, " p"]:
    """The largest jump of one unit's score within `step` of `theta`, or zeros. By bisection."""

    def unexplained(low: _Place, high: _Place) -> Array:
        return high.score - low.score - (high.along - low.along) * (low.slope + high.slope) / 2

    def narrow(count: Array, ends: tuple[_Place, _Place]) -> tuple[_Place, _Place]:
        # The first two rounds evaluate the ends, so that the score is compiled only once.
        low, high = ends
        along = jnp.where(count < 2, 2.0 * count - 1, (low.along + high.along) / 2)
        new = _Place(along, *jax.jvp(score, (theta + along * step,), (step,)))
        further = abs(unexplained(new, high) @ step) > abs(unexplained(low, new) @ step)
        further = jnp.where(count < 2, count == 0, further)
        return jax.tree.map(lambda a, b: jnp.where(further, a, b), (new, high), (low, new))

    blank = _Place(jnp.zeros(()), 0 * theta, 0 * theta)
    low, high = jax.lax.fori_loop(0, 2 + _HALVINGS, narrow, (blank, blank))
    jump = unexplained(low, high)
    # What a jump in the slope alone leaves, as in Huber's loss, shrinks with the interval.
    smooth = 4 * (high.along - low.along) * (abs(low.slope @ step) + abs(high.slope @ step))
    return jnp.where(abs(jump @ step) > smooth + 1e-9 * abs(low.score) @ abs(step), jump, 0.0)


def with_jumps(
    solution: Solution, jumps: Callable[[Array], Array], scores: Array, weights: Array
) -> Solution:
    """The solution with its information reduced for the (units, p) `jumps` along each axis."""
    influence = weights[:, None] * scores @ traced_inverse(solution.information)
    scale, values, vectors = scaled_spectrum(influence.T @ influence)
    axes = scale[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))
    # A kink lies at a slant to the axes, and is to be sought within a standard error or two.
    reach = min(np.sqrt(len(scale)), 3.0)

    def add(hessian: Array, axis: Array) -> tuple[Array, None]:
        found = jnp.where(weights[:, None] != 0, jumps(reach * axis), 0.0)
        squares = ((found @ axes) ** 2).sum(axis=1)
        rates = weights * (found @ axis) / jnp.where(squares > 0, 2 * reach * squares, 1.0)
        return hessian + (found.T * rates) @ found, None

    hessian = jax.lax.scan(add, jnp.zeros_like(axes), axes.T)[0]
    information, flattening = _flattened(solution.information, hessian)
    at_kink = solution.at_kink | (abs(hessian) > 0).any()
    return solution._replace(information=information, at_kink=at_kink, flattening=flattening)


def warnings_about_kinks(solution: Solution) -> list[str]:
    """A warning if the standard errors rest mostly on the estimate of the jumps."""
    if not solution.flattening > _DOUBTED_FLATTENING:
        return []
    return [
        "The likelihood is much flatter across its kink than beside it, as when the data bend "
        "smoothly where the model has a change point. The standard errors allow for that only "
        'roughly. Check the fit there, or use `variance="bootstrap"`.'
    ]


def _flattened(information: Array, hessian: Array) -> tuple[Array, Array]:
    """I less the positive part of `hessian` in I's metric, and the largest share of I lost.

    What it would add is left out, since a maximum is drawn to the kinks that point upward.
    """
    scale, values, vectors = scaled_spectrum(information)
    inverse_root = vectors / jnp.sqrt(values) / scale[:, None]
    shares, directions = jnp.linalg.eigh(inverse_root.T @ hessian @ inverse_root)
    shares = jnp.clip(shares, 0, _MOST_FLATTENING)
    root = information @ inverse_root @ directions
    lost = (root * shares) @ root.T
    return information - jnp.where(jnp.isfinite(lost).all(), lost, 0.0), shares[-1]

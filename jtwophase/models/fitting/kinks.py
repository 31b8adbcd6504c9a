"""Finishing a fit whose maximum lies on a kink, where Newton's steps hop from side to side.

This is a proximal bundle method (Kiwiel, 1990) in Newton's metric. The objective is modelled by
the lowest of the quadratics seen at recent points, so that a step can run along a ridge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .information import SINGULAR, scaled_spectrum
from .newton import (
    CONVERGED,
    NOT_A_MAXIMUM,
    STALLED,
    UNIDENTIFIED,
    Objective,
    Solution,
    derivatives,
)

_SMALL_GAIN = 1e-9
_MOST_EVALUATIONS = 400
# A quadratic from afar may pass through the current value by chance, and must count for less.
_LOCALITY = 0.05
_EXCHANGES = 4
_COLLAPSED = 1e-3


class _Bundle(NamedTuple):
    """The best point comes first, and then the latest others."""

    points: Float[Array, "points p"]
    values: Float[Array, " points"]
    gradients: Float[Array, "points p"]


class _State(NamedTuple):
    bundle: _Bundle
    information: Array
    step: Array
    promise: Array
    length: Array
    evaluations: Array
    arrived: Array


def along_kinks(objective: Objective, stopped: Solution) -> Solution:
    """Continue by the bundle method if `maximize` stalled, or else return its solution."""
    theta, zero = stopped.theta, jnp.zeros_like(stopped.value)
    points = jnp.tile(theta, (theta.size + 4, 1))
    bundle = _Bundle(points, jnp.full(len(points), -jnp.inf), 0 * points)
    stalled = stopped.status == STALLED
    last = jax.lax.while_loop(
        lambda state: stalled & ~state.arrived & (state.evaluations < _MOST_EVALUATIONS),
        lambda state: _advance(objective, state),
        _State(bundle, stopped.information, 0 * theta, zero, zero + 1, jnp.int32(0), jnp.bool_(0)),
    )
    values = scaled_spectrum(last.information)[1]
    least = values[0] / jnp.maximum(jnp.abs(values).max(), 1.0)
    status = jnp.where(least < -SINGULAR, NOT_A_MAXIMUM, UNIDENTIFIED)
    found = stopped._replace(
        theta=last.bundle.points[0],
        value=last.bundle.values[0],
        information=last.information,
        status=jnp.where(least > SINGULAR, CONVERGED, status).astype(jnp.int32),
        evaluations=stopped.evaluations + last.evaluations,
        at_kink=True,
    )
    # On the way to infinity the gain vanishes too, and the curvature with it.
    kept = abs(jnp.diagonal(last.information)) >= _COLLAPSED * abs(
        jnp.diagonal(stopped.information)
    )
    arrived = last.arrived & kept.all()
    return jax.tree.map(lambda new, old: jnp.where(arrived, new, old), found, stopped)


def _advance(objective: Objective, state: _State) -> _State:
    """Try one step. A rejected (null) step still adds its gradient to the bundle."""
    old = state.bundle
    theta = old.points[0] + state.step
    value, gradient, information = derivatives(objective, theta)
    finite = jnp.isfinite(value + gradient.sum() + information.sum())
    accepted = finite & (value > old.values[0] + 0.01 * state.promise)

    def entered(rows: Array, new: Array) -> Array:
        best, other = jnp.where(accepted, new, rows[0]), jnp.where(accepted, rows[0], new)
        return jnp.where(finite, jnp.concatenate([best[None], other[None], rows[1:-1]]), rows)

    bundle = _Bundle(*map(entered, old, (theta, value, gradient)))
    information = jnp.where(accepted, information, state.information)
    length = jnp.where(accepted, jnp.minimum(3 * state.length, 1.0), 0.6 * state.length)
    step, promise, remaining = _best_step(bundle, information, length)
    arrived = remaining <= _SMALL_GAIN * jnp.abs(bundle.values[0])
    return _State(bundle, information, step, promise, length, state.evaluations + 1, arrived)


def _best_step(bundle: _Bundle, information: Array, length: Array) -> tuple[Array, Array, Array]:
    """The step, the rise that it promises, and a bound on what any step could gain."""
    scale, values, vectors = scaled_spectrum(information)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), SINGULAR * jnp.maximum(jnp.abs(values).max(), 1)))
    # In these coordinates the curvature is the identity.
    apart = (bundle.points[0] - bundle.points) * scale @ vectors * roots
    slopes = bundle.gradients / scale @ vectors / roots
    squares = (apart**2).sum(axis=1)
    heights = bundle.values - bundle.values[0] + (slopes * apart).sum(axis=1) - squares / 2
    seen = jnp.isfinite(bundle.values)
    errors = jnp.where(seen, jnp.maximum(jnp.abs(heights), _LOCALITY * squares), 0.0)
    slopes = jnp.where(seen[:, None], slopes - apart * jnp.sign(values), slopes[0])
    shares = _least_mixture(length * slopes @ slopes.T, errors)
    slope, error = shares @ slopes, shares @ errors
    step = length * vectors @ (slope / roots) / scale
    return step, length * slope @ slope / 2 + error, slope @ slope / 2 + error


def _least_mixture(products: Array, errors: Array) -> Array:
    """The s on the simplex that minimizes sᵀ products s / 2 + sᵀ errors, by pairwise exchanges."""
    own, axes = jnp.diagonal(products), jnp.eye(errors.size)
    distances = jnp.maximum(own[:, None] + own - 2 * products, jnp.finfo(own.dtype).tiny)

    def exchange(_: int, shares: Array) -> Array:
        slopes = products @ shares + errors
        falls = jnp.maximum(slopes[:, None] - slopes, 0)
        moved = jnp.minimum(falls / distances, shares[:, None])
        giver, taker = jnp.divmod(jnp.argmax(moved * (falls - moved * distances / 2)), errors.size)
        return shares + moved[giver, taker] * (axes[taker] - axes[giver])

    return jax.lax.fori_loop(0, _EXCHANGES * errors.size, exchange, axes[0])

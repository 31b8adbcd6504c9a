"""Calibration of weights as pure JAX functions: arrays in, arrays and a verdict out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.compilation import compiled

_TOLERANCE = 1e-11
"""For Newton's method: the error of a calibrated mean, in standard deviations."""
ACCEPTED = 1e-7
"""The same for the verdict, which also covers columns set aside as redundant."""
_REDUNDANT = 1e-13
_MOST_STEPS = 100
_SHORTEST_STEP = 1e-8


class Margins(NamedTuple):
    """What weights must reproduce. The constant is implied."""

    values: Any
    """(rows, q): the auxiliary variables of the drawn units."""
    means: Any
    """(q,): their means in the cohort."""
    size: Any
    """The number of units in the cohort."""


class Calibrated(NamedTuple):
    """Calibrated weights, and what is needed to linearize them."""

    weights: Array
    basis: Array
    """(rows, q + 1): columns that span the auxiliaries, zero where redundant."""
    slopes: Array
    """Each weight's derivative with respect to its linear predictor."""
    misses: Array
    """(q + 1,): by how many standard deviations each mean is missed, the constant first."""
    measured: Array
    """Which rows had a weight to calibrate."""

    @property
    def met(self) -> Array:
        """Whether every margin is reproduced."""
        return jnp.all(self.misses < ACCEPTED, axis=-1)


def _bounded_logit(u: Array, bounds: Array) -> Array:
    low, high = bounds
    steepness = (high - low) / ((1 - low) * (high - 1))
    return low + (high - low) * jax.nn.sigmoid(steepness * u + jnp.log((1 - low) / (high - 1)))


RATIOS: dict[str, Callable[[Array, Array], Array]] = {
    "linear": lambda u, bounds: 1 + u,
    "raking": lambda u, bounds: jnp.exp(u),
    "logit": _bounded_logit,
    "response": lambda u, bounds: 1 + jnp.exp(u - 1),
}
"""New weight over old, as a function of the linear predictor (Deville and Särndal, 1992).

"response" is one over a logistic probability of response.
"""


def joined(first: Margins, second: Margins | None) -> Margins:
    """Both sets of margins, side by side."""
    if second is None:
        return first
    means = jnp.concatenate([first.means, second.means])
    return Margins(jnp.hstack([first.values, second.values]), means, first.size)


@compiled("distance")
def calibrated(weights: Array, margins: Margins, distance: str, bounds: Array) -> Calibrated:
    """The weights nearest to `weights` that reproduce `margins`. A zero weight stays zero."""
    used = weights > 0
    shares = weights / margins.size
    columns = _standardized(margins, shares)
    rotation = _whitening(columns, shares)
    basis, target = columns @ rotation, rotation[0]

    def ratios(multipliers: Array) -> tuple[Array, Array]:
        u = jnp.where(used, basis @ multipliers, 0.0)
        return jax.jvp(lambda u: RATIOS[distance](u, bounds), (u,), (jnp.ones_like(u),))

    def equations(multipliers: Array) -> tuple[Array, Array]:
        ratio, slope = ratios(multipliers)
        return (shares * ratio) @ basis - target, _gram(basis, shares * slope)

    ratio, slope = ratios(_root(equations, target.size))
    reached = (shares * ratio) @ columns
    misses = jnp.abs(reached - (jnp.arange(target.size) == 0))
    return Calibrated(weights * ratio, basis, weights * slope, misses, used)


def explained(basis: Array, shares: Array, values: Array) -> Array:
    """The fitted values of the regression of `values` (rows, p) on a calibration's basis."""
    return basis @ _solve(_gram(basis, shares), (basis * shares[:, None]).T @ values)


def _standardized(margins: Margins, shares: Array) -> Array:
    """A constant and the auxiliaries, with cohort mean 0 and unit spread in the sample."""
    centred = margins.values - margins.means
    spread = jnp.sqrt(shares @ centred**2 / shares.sum())
    # A constant column leaves only rounding error, which must not be scaled up.
    varies = spread > 1e-11 * jnp.abs(margins.means)
    scaled = centred * jnp.where(varies, 1 / jnp.where(varies, spread, 1.0), 0.0)
    return jnp.concatenate([jnp.ones_like(shares)[:, None], scaled], axis=1)


def _whitening(columns: Array, shares: Array) -> Array:
    variances, directions = jnp.linalg.eigh(_gram(columns, shares))
    kept = variances > _REDUNDANT * variances[-1]
    return directions * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, variances, 1.0)), 0.0)


def _gram(columns: Array, weights: Array) -> Array:
    return (columns * weights[:, None]).T @ columns


def _solve(gram: Array, right: Array) -> Array:
    # The basis is orthonormal, so this ridge matters only for its zero columns and for
    # directions in which all weights have reached a bound.
    ridged = gram + 1e-14 * jnp.eye(len(gram))
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(ridged), right)


class _Search(NamedTuple):
    point: Array
    error: Array
    direction: Array
    length: Array
    steps: Array


def _root(equations: Callable[[Array], tuple[Array, Array]], size: int) -> Array:
    """Newton's method, halving any step that does not reduce the error."""

    def unfinished(search: _Search) -> Array:
        moving = (search.steps < _MOST_STEPS) & (search.length > _SHORTEST_STEP)
        return (search.error > _TOLERANCE) & moving

    def step(search: _Search) -> _Search:
        trial = search.point + search.length * search.direction
        residual, jacobian = equations(trial)
        error, direction = jnp.linalg.norm(residual), -_solve(jacobian, residual)
        # Where bounds flatten the equations, a full step would land far out on the plateau.
        length = jnp.minimum(1.0, 3.0 / jnp.linalg.norm(direction))
        accepted = _Search(trial, error, direction, length, search.steps + 1)
        halved = search._replace(length=search.length / 2, steps=search.steps + 1)
        return jax.tree.map(lambda a, b: jnp.where(error < search.error, a, b), accepted, halved)

    origin = jnp.zeros(size)
    start = _Search(origin, jnp.asarray(jnp.inf), origin, jnp.asarray(1.0), jnp.asarray(0))
    return jax.lax.while_loop(unfinished, step, start).point

"""The values that an estimated quantity can take, since a test against any other means nothing.

A range is a row of two limits, which are themselves outside it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.compilation import compiled
from ...backend.modes import in_both_modes, is_one_way, loops
from ...backend.tracing import operations_in
from ...core.devices import in_float64
from ...core.types import Bools, Columns, Floats
from ...models.hand_written.density import UserDensity

# Close together near 1, and never a round number, at which a function might be singular.
_LENGTHS = 1.1 * 2 ** np.sinh(np.linspace(-4.5, 4.5, 41))
_STEPS = np.concatenate([-_LENGTHS, _LENGTHS])
_JUST_PAST_ZERO = -1e-3


def unlimited(size: int) -> Floats:
    """The ranges of quantities that can take any value."""
    return np.tile([-np.inf, np.inf], (size, 1))


def outside(ranges: Floats, values: Floats | float) -> Bools:
    """Which quantities cannot take their value."""
    return (values <= ranges[:, 0]) | (values >= ranges[:, 1])


def parameter_ranges(
    estimating_function: UserDensity, theta: Floats, se: Floats, columns: Columns, weights: Floats
) -> Floats:
    """Keep to one side of zero each parameter that, like a variance, has no other side.

    The density then ends at zero, or else is blind to the sign, as of a standard deviation.
    """
    if loops(
        estimating_function.function.operations
    ):  # a solver might never return from the other side
        return unlimited(theta.size)
    away = np.abs(theta) + se
    trials = np.array([away, -away, _JUST_PAST_ZERO * theta])
    densities = np.asarray(_densities(estimating_function, theta, trials, columns, weights))
    above, below, past = densities[..., weights != 0]
    mirrored = np.all(np.isclose(above, below, rtol=1e-15, atol=0), axis=1)
    signed = mirrored | (np.isfinite(past).mean(axis=1) < 0.5)
    ranges = unlimited(theta.size)
    ranges[signed, 1 * (theta[signed] < 0)] = 0
    return ranges


@compiled()
def _densities(
    estimating_function: UserDensity, theta: Array, trials: Array, columns: Columns, weights: Array
) -> Array:
    """(trials, p, rows): each unit's log-density, with one parameter at a trial value."""
    each = jax.vmap(estimating_function.log_density, (None, 0), axis_size=len(weights))
    points = jnp.where(jnp.eye(theta.size, dtype=bool), trials[:, None], theta)
    densities = jax.lax.map(lambda at: each(at, columns), points.reshape(-1, theta.size))
    return densities.reshape(*trials.shape, -1)


def linear_ranges(matrix: Floats, ranges: Floats) -> Floats:
    """The ranges of linear combinations."""
    ends = matrix[:, :, None] * np.where(matrix[:, :, None] == 0, 0.0, ranges)
    return np.sort(ends, axis=2).sum(axis=1)


@in_float64
def function_ranges(
    function: Callable[[Any], Any], theta: Floats, se: Floats, ranges: Floats
) -> Floats:
    """What `function` reaches from `theta`, along each axis and along the line through zero."""
    size = np.where(np.abs(theta) + se > 0, np.abs(theta) + se, 1.0)
    # Steps from `theta` and from zero, either of which may lie near an end of the range.
    axes = np.hstack([np.outer(size, _STEPS) + theta[:, None], np.outer(size, _STEPS)])
    places = np.vstack([axes, np.concatenate([_STEPS + 1, _STEPS])])
    homes = np.append(theta, 1.0)[:, None]
    places = np.sort(np.hstack([places, homes]))
    bases = np.vstack([theta * (1 - np.eye(theta.size)), np.zeros(theta.size)])
    directions = np.vstack([np.eye(theta.size), theta])

    def flat(point: Array) -> Array:
        result = function(jnp.clip(point, *ranges.T))
        result = list(result.values()) if isinstance(result, dict) else result
        return jnp.ravel(jnp.asarray(result, dtype=float))

    if loops(operations := operations_in(flat, theta)):  # a solver might never return from so far
        return unlimited(jax.eval_shape(flat, theta).size)
    ready = in_both_modes(flat) if is_one_way(operations) else flat

    def along(line: tuple[Array, ...]) -> tuple[Array, Array]:
        base, direction, places, home = line
        values, slopes = jax.lax.map(
            lambda place: jax.jvp(ready, (base + place * direction,), (direction,)), places
        )
        reached = _on_branch(values, slopes, jnp.argmax(places == home))
        low, high = jnp.where(reached, values, jnp.inf), jnp.where(reached, values, -jnp.inf)
        return low.min(axis=0), high.max(axis=0)

    search = jax.jit(lambda lines: jax.lax.map(along, lines))
    low, high = jax.device_get(search((bases, directions, places, homes)))
    return np.column_stack([low.min(axis=0), high.max(axis=0)])


def _on_branch(values: Array, slopes: Array, home: Array) -> Array:
    """The points joined to `home`. 1/x changes sign at a pole, against its slope on both sides."""
    rise, crossed = jnp.diff(values, axis=0), values[:-1] * values[1:] < 0
    pole = crossed & (rise * slopes[:-1] < 0) & (rise * slopes[1:] < 0)
    branch = jnp.cumsum(jnp.pad(pole, ((1, 0), (0, 0))), axis=0)
    return (branch == branch[home]) & ~jnp.isnan(values)

"""The hot kernel: weighted sums over the points of a rule, for one tile of units.

Points are taken a batch at a time, so that neither memory nor compiled code depends on their
number. Units lie along the last axis, where XLA's CPU code is vectorized. Every loop costs time
to compile, so whatever is not repeated for each point is left to `moments`, on the host.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.split import Split
from ..core.survey import WEIGHT
from ..core.types import Columns, Floats
from ..models.integrands import Integrand
from .quadrature import Rule

NEGLIGIBLE = math.log(1e-9)


class Integral(NamedTuple):
    """What is the same for every unit of a sweep."""

    integrand: Integrand
    rule: Rule
    theta: Floats
    conditioned: np.bool_
    """Whether each point's weight is multiplied by the density of the unit's outcome there."""


class Sums(NamedTuple):
    """Each unit's Σ w², Σ w, Σ w f, Σ w f', Σ w f' f'ᵀ and Σ w f'' over its points.

    f is the integrand, with derivatives in the linear predictors ("links") of `Split`. Weights w
    are relative to exp(`top`), as in a running log-sum-exp. Units lie along the last axis. The
    kernel keeps the sums stacked in one array, which compiles to one loop.
    """

    top: Any
    squared_weight: Any
    weight: Any
    value: Any
    slope: Any
    square: Any
    curvature: Any

    @staticmethod
    def height(links: int) -> int:
        """The rows of the stacked array."""
        return 4 + links + 2 * links**2

    @classmethod
    def unstack(cls, stacked: Any, links: int) -> "Sums":
        squares = stacked[4 + links :].reshape(2, links, links, -1)
        return cls._make([*stacked[:4], stacked[4 : 4 + links], *squares])


def batch_size(rule: Rule) -> int:
    """Points in a batch: for an exact rule, a size that leaves little over."""
    if not rule.exact:
        return rule.batch
    return math.ceil(rule.combinations / math.ceil(rule.combinations / rule.batch))


def split_for(integrand: Integrand, rule: Rule, theta: Any, columns: Columns) -> Split:
    """The integrand split at the rule's draws, in the current precision."""
    unit = {name: _like(column.shape[1:]) for name, column in columns.items()}
    drawn, _ = jax.eval_shape(Rule.point, rule, unit, np.uint32(0), np.uint32(0))
    return integrand.split(_like(theta.shape), unit, drawn)


def _like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def tile_sums(
    integral: Integral, columns: Columns, positions: Array, counted: Array, *, single: bool
) -> tuple[Array, Array | None, Array]:
    """The stacked sums of some units. With `single`, the work for each point is in float32.

    Also returns the (units, links, p) Jacobian of the links, unless they are theta itself, and the
    part of the summed Hessian that comes from the links' own curvature.
    """
    integrand, rule, conditioned = integral.integrand, integral.rule, integral.conditioned
    theta = jnp.asarray(integral.theta)
    early, late, _ = split_for(integrand, rule, theta, columns)

    def of_units(function: Callable[[Array, Columns], Array], at: Array) -> Array:
        return jax.vmap(function, (None, 0), -1, axis_size=len(positions))(at, columns)

    links = of_units(early or (lambda theta, _: theta), theta)
    if single and rule.steps:
        narrow = _cast((integrand, rule, links, columns), jnp.float32)
        with jax.enable_x64(False):
            late = split_for(narrow[0], narrow[1], theta, columns).late
            sums = _accumulate(late, narrow[1], narrow[2], narrow[3], positions, conditioned)
        sums = sums.astype(jnp.float64)
    else:
        sums = _accumulate(late, rule, links, columns, positions, conditioned)
    if WEIGHT in columns:  # the curvature is wanted only as a weighted sum
        counted = counted * columns[WEIGHT]
        sums = sums.at[-(len(links) ** 2) :].multiply(columns[WEIGHT])
    if early is None:
        return sums, None, jnp.zeros((theta.size, theta.size))
    parts = Sums.unstack(sums, len(links))
    slope = parts.slope * (counted / parts.weight)
    hessian = jax.hessian(lambda at: (of_units(early, at) * slope).sum())(theta)
    return sums, jnp.moveaxis(of_units(jax.jacrev(early), theta), -1, 0), hessian


def _cast(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(dtype)
        return leaf.astype(jnp.int32) if leaf.dtype == jnp.int64 else leaf

    return jax.tree.map(cast, tree)


def _accumulate(
    late: Callable[..., Any],
    rule: Rule,
    links: Array,
    columns: Columns,
    positions: Array,
    conditioned: np.bool_,
) -> Array:
    """The stacked `Sums`, (height, units), from the (links, units) linear predictors."""
    size, points = batch_size(rule), jnp.asarray(rule.points, jnp.uint32)
    at_points = jax.vmap(jax.vmap(rule.point, (0, 0, None)), (None, None, 0))
    of_points = jax.vmap(jax.vmap(late, (1, 0, 0)), (None, None, 0), axis_size=size)

    def add_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, sums = state
        numbers = first + jnp.arange(size, dtype=jnp.uint32)
        drawn, prior = _kept(
            lambda: at_points(columns, positions, jnp.minimum(numbers, points - 1)),
            first < points if rule.steps else None,
        )
        value, outcome, *derivatives = _derivatives(lambda at: of_points(at, columns, drawn), links)
        usable = (numbers < points)[:, None]
        if not rule.random:
            # Far nodes may leave the model's domain, as with the log of a normal far above zero.
            usable &= (prior > NEGLIGIBLE) | jnp.isfinite(value)
        log_weight = jnp.where(usable, prior + jnp.where(conditioned, outcome, 0), -jnp.inf)
        return first + size, _add(sums, log_weight, value, *derivatives)

    empty = np.zeros((Sums.height(len(links)), 1), links.dtype)
    empty[0] = np.finfo(links.dtype).min
    start = (jnp.uint32(0), jnp.broadcast_to(empty, (len(empty), len(positions))))
    if rule.exact and rule.combinations == size:
        return add_batch(start)[1]
    return lax.while_loop(lambda state: state[0] < points, add_batch, start)[1]


def _kept(compute: Callable[[], Any], true: Array | None) -> Any:
    """Compute once and store. XLA would redo the draws in every loop that reads them.

    Its CPU compiler fuses across `optimization_barrier`, but not across a branch on a value that
    it cannot tell is `true`. The kernel is three times as fast for it.
    """
    if true is None:
        return compute()
    shapes = jax.eval_shape(compute)
    return lax.cond(true, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def _derivatives(
    function: Callable[[Array], tuple[Array, Array]], links: Array
) -> tuple[Array, Array, Array, Array]:
    """f and the outcome's log-density, (points, units); f' and f'', with link axes in front."""
    basis = jnp.broadcast_to(
        np.eye(len(links), dtype=links.dtype)[:, :, None], (len(links), *links.shape)
    )

    def slopes(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, along, outcome = jax.linearize(function, at, has_aux=True)
        return jax.vmap(along)(basis), (value, outcome)

    slope, along, (value, outcome) = jax.linearize(slopes, links, has_aux=True)
    return value, outcome, slope, jax.vmap(along)(basis)


def _add(old: Array, log_weight: Array, value: Array, slope: Array, curvature: Array) -> Array:
    """Add a batch of points to the stacked sums, rescaling them to the largest weight so far."""
    top = jnp.maximum(old[0], log_weight.max(axis=0))
    shrink, weights = jnp.exp(old[0] - top), jnp.exp(log_weight - top)
    parts = (weights, jnp.ones_like(value), value, slope, slope[:, None] * slope, curvature)
    terms = jnp.concatenate([part.reshape(-1, *value.shape) for part in parts])
    # A point that the outcome rules out may have no derivative.
    new = jnp.where(weights == 0, 0, weights * terms).sum(axis=1)
    return jnp.concatenate([top[None], old[1:2] * shrink**2 + new[:1], old[2:] * shrink + new[1:]])

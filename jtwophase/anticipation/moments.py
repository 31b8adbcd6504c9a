"""The hot kernel: moments of the score over the points of a rule, for one tile of units.

Points are taken a batch at a time and merged, so that neither memory nor compiled code depends
on their number. Units lie along the last axis, where XLA's CPU code is vectorized.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.variables import Columns
from .rules import Rule
from .split import Split, split

Integrand = Callable[[Array, Columns], tuple[Array, Array]]
"""A pytree that maps theta and a unit to the value to differentiate and the outcome's log-density."""

_BATCH = 32
_FEW_LINKS = 4
_NEGLIGIBLE = math.log(1e-9)


class Moments(NamedTuple):
    """Expectations for each unit, and the information summed over units."""

    value: Any
    score: Any
    factor: Any
    """(units, rank, p): F with FᵀF the covariance of the score."""
    evidence: Any
    """The log of the total weight: under conditioning, the outcome's marginal log-density."""
    effective: Any
    """The effective number of points."""
    information: Any


class _Sums(NamedTuple):
    """Running moments in the links. Weights are relative to exp(`top`)."""

    top: Array
    weight: Array
    squared_weight: Array
    value: Array
    slope: Array
    spread: Array
    curvature: Array


def batch_size(rule: Rule) -> int:
    """Points in a batch: for an exact rule, a size that leaves little over."""
    if not rule.exact:
        return _BATCH
    return -(-rule.combinations // -(-rule.combinations // _BATCH))


def factor_rank(rule: Rule, n_links: int) -> int:
    """An upper bound on the rank of a unit's covariance."""
    return min(n_links, rule.combinations - 1) if rule.exact else n_links


def split_for(integrand: Integrand, rule: Rule, theta: Any, columns: Columns) -> Split:
    """The integrand split at the rule's draws, in the current precision."""
    unit = {name: _like(column.shape[1:]) for name, column in columns.items()}
    drawn, _ = jax.eval_shape(Rule.point, rule, unit, np.int32(0), np.int32(0))
    return split(integrand, _like(theta.shape), unit, drawn)


def _like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def tile_moments(
    integrand: Integrand,
    rule: Rule,
    theta: Array,
    conditioned: Array,
    columns: Columns,
    positions: Array,
    counted: Array,
    single: bool,
) -> Moments:
    """The moments of some units. With `single`, the work for each point is in float32."""
    early, late, n_links = split_for(integrand, rule, theta, columns)
    each_unit = {"in_axes": (None, 0), "axis_size": len(positions)}

    def links_at(theta: Array) -> Array:
        return jax.vmap(early or (lambda theta, _: theta), out_axes=1, **each_unit)(theta, columns)

    links = links_at(theta)
    if single:
        narrow = _cast((integrand, rule, links, columns), jnp.float32)
        with jax.enable_x64(False):
            late = split_for(*narrow[:2], theta, columns).late
            sums = _accumulate(late, *narrow[1:], positions, conditioned)
        sums = _cast(sums, jnp.float64)
    else:
        sums = _accumulate(late, rule, links, columns, positions, conditioned)

    spread, curvature = sums.spread / sums.weight, sums.curvature / sums.weight
    factor = _root(spread, sums.slope, factor_rank(rule, n_links), 1e-6 if single else 1e-14)
    rows = jnp.concatenate([sums.slope[None], factor]).transpose(2, 0, 1)
    if early is None:
        hessian = (curvature * counted).sum(axis=-1)
    else:
        jacobian = jax.vmap(jax.jacrev(early), **each_unit)(theta, columns)
        rows = _product(rows, jacobian)
        bent = _product((curvature * counted).transpose(2, 0, 1), jacobian)
        hessian = jacobian.reshape(-1, theta.size).T @ bent.reshape(-1, theta.size)
        hessian += jax.hessian(lambda at: (links_at(at) * (sums.slope * counted)).sum())(theta)
    # A fault in a unit's curvature or spread is passed to its value, where the host looks.
    value = sums.value + 0 * (curvature + spread).sum(axis=(0, 1))
    evidence, effective = sums.top + jnp.log(sums.weight), sums.weight**2 / sums.squared_weight
    return Moments(value, rows[:, 0], rows[:, 1:], evidence, effective, -hessian)


def _product(left: Array, right: Array) -> Array:
    """`left @ right` for each unit. A batch of tiny matrix products is slow on a CPU."""
    if left.shape[2] > _FEW_LINKS:
        return left @ right
    terms = [left[:, :, j, None] * right[:, None, j] for j in range(left.shape[2])]
    return sum(terms[1:], terms[0])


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
    conditioned: Array,
) -> _Sums:
    size = batch_size(rule)
    at_points = jax.vmap(jax.vmap(rule.point, (0, 0, None)), (None, None, 0))
    of_units = jax.vmap(late, (1, 0, 0))

    def add_batch(batch: Any, sums: _Sums) -> _Sums:
        numbers = batch * size + jnp.arange(size, dtype=jnp.int32)
        inside = numbers < rule.points
        drawn, prior = _kept(
            lambda: at_points(columns, positions, jnp.where(inside, numbers, 0)),
            inside[0] if rule.steps else None,
        )
        value, outcome, slope, curvature = _derivatives(
            lambda at: jax.vmap(of_units, (None, None, 0), axis_size=size)(at, columns, drawn),
            links,
        )
        usable = inside[:, None] & ~negligible_fault(prior, value)
        log_weight = jnp.where(usable, prior + jnp.where(conditioned, outcome, 0), -jnp.inf)
        return _merge(sums, log_weight, value, slope, curvature)

    zeros = jnp.zeros_like(links[0])
    square = jnp.zeros_like(links[:, None] * links)
    start = _Sums(
        zeros + jnp.finfo(zeros.dtype).min, zeros, zeros, zeros, square[0], square, square
    )
    if rule.exact and rule.combinations == size:
        return add_batch(0, start)
    return lax.fori_loop(0, jnp.int32(-(-rule.points // size)), add_batch, start)


def negligible_fault(log_weight: Array, value: Array) -> Array:
    """Far nodes may leave a model's domain, as with the log of a normal that is always positive."""
    return (log_weight < _NEGLIGIBLE) & ~jnp.isfinite(value)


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
    """Both results, and the first one's two derivatives in each unit's links, which lead."""
    basis = jnp.broadcast_to(jnp.eye(len(links))[:, :, None], (len(links), *links.shape))

    def slopes(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, along, outcome = jax.linearize(function, at, has_aux=True)
        return jax.vmap(along)(basis), (value, outcome)

    slope, along, (value, outcome) = jax.linearize(slopes, links, has_aux=True)
    return value, outcome, slope, jax.vmap(along)(basis)


def _merge(old: _Sums, log_weight: Array, value: Array, slope: Array, curvature: Array) -> _Sums:
    """Add a batch. The spread is kept about the running mean, so that nothing cancels."""
    top = jnp.maximum(old.top, log_weight.max(axis=0))
    shrink, weights = jnp.exp(old.top - top), jnp.exp(log_weight - top)

    def total(terms: Array) -> Array:
        # A point that the outcome rules out may have no derivative.
        return jnp.where(weights == 0, 0, weights * terms).sum(axis=-2)

    kept = old.weight * shrink
    weight = kept + weights.sum(axis=0)
    share = 1 / jnp.where(weight == 0, 1, weight)
    mean = (kept * old.slope + total(slope)) * share
    moved, centred = old.slope - mean, slope - mean[:, None]
    if len(slope) <= _FEW_LINKS:
        spread = total(centred[:, None] * centred)
    else:
        scaled = jnp.where(weights == 0, 0, jnp.sqrt(weights) * centred)
        spread = jnp.einsum("idu,jdu->iju", scaled, scaled, precision="highest")
    return _Sums(
        top,
        weight,
        old.squared_weight * shrink**2 + (weights**2).sum(axis=0),
        (kept * old.value + total(value)) * share,
        mean,
        old.spread * shrink + kept * moved[:, None] * moved + spread,
        old.curvature * shrink + total(curvature),
    )


def _root(spread: Array, mean: Array, rank: int, noise: float) -> Array:
    """(rank, links, units): Cholesky's factor, with pivots chosen whatever the links' scales."""
    variance = jnp.diagonal(spread).T
    # Below this, what is left of a variance is rounding, in itself or from the mean.
    floor = noise * (variance + 100 * noise * mean**2)
    places = jnp.arange(len(mean))[:, None]

    def eliminate(left: Array, _: None) -> tuple[Array, Array]:
        diagonal = jnp.diagonal(left).T
        pivot = places == jnp.argmax(jnp.where(diagonal > floor, diagonal / floor, 0), axis=0)
        inverse = jnp.where(pivot & (diagonal > floor), lax.rsqrt(diagonal), 0)
        row = (left * inverse[:, None]).sum(axis=0)
        return left - row[:, None] * row, row

    return lax.scan(eliminate, spread, length=rank)[1]

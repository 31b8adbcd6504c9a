"""The sweep for units of several rows, whose scores are summed at each point.

A tile holds whole units, row after row, so time and memory follow the number of rows however
unequal the units are. The design model gives all of a unit's rows the same point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compilation import compiled
from ..core.padding import pad
from ..core.types import Columns, Ints
from ..core.units import Block
from ..core.variables import take_rows
from .kernel import NEGLIGIBLE, Integral, Sums
from .moments import Moments, moments_from
from .quadrature import ROW

_TILE_NUMBERS = 2**19
# Room for 32 nodes and for 33, or for their doubles, so that a pair of rules shares its code.
_LEAST_POINTS = 33


class _Tile(NamedTuple):
    """Padded rows. `members` is each one's unit within the tile, and `positions` in the cohort."""

    columns: Columns
    design_columns: Columns
    members: Array
    positions: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class UnitSweep:
    """A `Sweep`. Its shapes follow from `everyone`, so that a smaller block compiles nothing."""

    columns: Columns
    design_columns: Columns
    everyone: Block

    def __call__(
        self, integral: Integral, added: Columns, block: Block, report: Callable[[float], None]
    ) -> Moments:
        rule, size, sizes = integral.rule, integral.theta.size, self.everyone.units.sizes
        room = int(rule.points) if rule.exact else _LEAST_POINTS
        while room < rule.points:
            room = 2 * room - 1
        length = _power_of_two(max(_TILE_NUMBERS // (room * size), sizes.max()))
        length = min(length, _power_of_two(sizes.sum()))
        ends = _tile_ends(sizes, length)
        runs = np.split(sizes, ends[:-1])
        integral = integral._replace(integrand=integral.integrand.with_room_for(runs))
        most, rank = _power_of_two(max(map(len, runs))), min(size, room - 1)
        cuts = np.searchsorted(block.positions, self.everyone.positions[ends - 1], "right")
        units = np.arange(block.units.count)
        parts: list[Moments] = []
        for own in filter(len, np.split(units, cuts)):
            tile = block.part(own)
            padded, rows = self._padded(tile, added, length), tile.units.sizes.sum()
            value, score, sums, hessian = jax.device_get(_tile_sums(integral, padded, room, most))
            sums = Sums(*(part[..., : len(own)] for part in sums))
            moments = moments_from(sums, None, hessian, rank, 1e-14)
            flaw = tile.units.by_row(0 * moments.value)
            parts.append(moments._replace(value=value[:rows] + flaw, score=score[:rows]))
            report(len(parts) / len(runs))
        value, score, *by_unit = (
            np.concatenate([np.empty((0, *shape)), *(part[k] for part in parts)])
            for k, shape in enumerate(((), (size,), (rank, size), (), ()))
        )
        back = np.argsort(block.units.rows_of(units))
        information = sum((part.information for part in parts), np.zeros((size, size)))
        return Moments._make([value[back], score[back], *by_unit, information])

    def _padded(self, tile: Block, added: Columns, length: int) -> _Tile:
        rows, members = np.asarray(tile.rows), tile.units.by_row(np.arange(tile.units.count))
        parts = (
            pad(take_rows({**self.columns, **added}, rows), length),
            pad(take_rows(self.design_columns, rows) | {ROW: 1.0 * rows}, length),
            pad(members, length),
            pad(tile.positions[members].astype(np.uint32), length),
            pad(tile.weighted(np.ones(tile.units.count))[members], length, fill=0),
        )
        return _Tile._make(parts)


def _tile_ends(sizes: Ints, length: int) -> Ints:
    """Where to cut units of these `sizes` into runs of at most `length` rows."""
    before, ends = np.append(0, np.cumsum(sizes)), [0]
    while ends[-1] < len(sizes):
        ends.append(int(np.searchsorted(before, before[ends[-1]] + length, "right")) - 1)
    return np.array(ends[1:])


def _power_of_two(least: float) -> int:
    return 1 << max(int(least) - 1, 0).bit_length()


@compiled("room", "count")
def _tile_sums(
    integral: Integral, tile: _Tile, room: int, count: int
) -> tuple[Array, Array, Sums, Array]:
    """Each row's expected value and (p,) score, the `Sums` of `count` units, and the Hessian.

    All `room` points are held at once. A point's chance is its prior weight, times the product of
    the rows' outcome densities if conditioned, normalized within the unit.
    """
    (integrand, rule, _, conditioned), theta = integral, jnp.asarray(integral.theta)
    numbers, counted = jnp.arange(room, dtype=jnp.uint32), tile.weights > 0
    last = jnp.asarray(rule.points, jnp.uint32) - 1
    of_rows = jax.vmap(rule.point, (0, 0, None))
    drawn, prior = jax.vmap(of_rows, (None, None, 0), 1)(
        tile.design_columns, tile.positions, jnp.minimum(numbers, last)
    )

    def at_points(function: Callable[..., Any], theta: Array, drawn: Columns) -> Any:
        def at(point: Columns) -> Any:
            columns = {**tile.columns, **point}
            return integrand.over_rows(lambda unit: function(theta, unit), columns, counted)

        return jax.vmap(at, 1, 1, axis_size=room)(drawn)

    def by_unit(values: Array) -> Array:
        return jax.ops.segment_sum(values, jnp.where(counted, tile.members, count), count)

    (value, outcome), score = at_points(jax.value_and_grad(integrand, has_aux=True), theta, drawn)
    prior = by_unit(prior) / jnp.maximum(by_unit(1.0 * counted), 1)[:, None]
    usable = numbers <= last
    if not rule.random:  # far nodes may leave the model's domain
        usable &= (prior > NEGLIGIBLE) | jnp.isfinite(by_unit(value))
    logs = jnp.where(usable, prior + jnp.where(conditioned, by_unit(outcome), 0), -jnp.inf)
    evidence = jax.nn.logsumexp(logs, axis=1)
    chances = jnp.exp(logs - evidence[:, None])
    own = chances[tile.members]
    value, score = jnp.where(own == 0, 0, value), jnp.where(own[..., None] == 0, 0, score)

    # A point of no weight may have no derivative, so the likeliest one takes its place.
    places = jnp.where(own == 0, own.argmax(axis=1, keepdims=True), jnp.arange(room))
    safe = {name: jax.vmap(lambda row, k: row[k])(each, places) for name, each in drawn.items()}
    mass = tile.weights[:, None] * own
    hessian = jax.hessian(lambda at: (mass * at_points(integrand, at, safe)[0]).sum())(theta)

    whole = by_unit(score)
    square = jnp.einsum("ud,udi,udj->iju", chances, whole, whole)
    mean, ones = jnp.einsum("ud,udi->iu", chances, whole), jnp.ones(count)
    sums = Sums(evidence, (chances**2).sum(axis=1), ones, 0 * ones, mean, square, 0 * square)
    return (own * value).sum(axis=1), jnp.einsum("rd,rdi->ri", own, score), sums, hessian.T

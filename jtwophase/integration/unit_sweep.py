"""One pass over units of several rows, whose scores are summed at each point.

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
from ..core.survey import WEIGHT
from ..core.types import Columns, Floats, Ints
from ..core.units import Units
from ..core.variables import take_rows
from ..models.integrands import Integrand
from .kernel import NEGLIGIBLE, Sums
from .moments import Moments, moments_from
from .quadrature import ROW, Rule

_TILE_NUMBERS = 2**19
# Room for 32 nodes and for 33, or for their doubles, so that a pair of rules shares its code.
_LEAST_POINTS = 33


class _Tile(NamedTuple):
    """Padded rows. `members` is each one's unit within the tile, and `positions` in the cohort."""

    columns: Columns
    design_columns: Columns
    members: Any
    positions: Any
    weights: Any


@dataclass(frozen=True, eq=False)
class UnitSweep:
    """The rows of a model in their units. `positions` are those of the units in the cohort."""

    units: Units
    positions: Ints
    design_columns: Columns

    def __call__(
        self,
        integrand: Integrand,
        rule: Rule,
        theta: Floats,
        conditioned: bool,
        columns: Columns,
        chosen: Ints,
        report: Callable[[float], None] = lambda share: None,
    ) -> Moments:
        """Of the `chosen` units. `value` and `score` are their rows', in the order of `rows_of`."""
        room = int(rule.points) if rule.exact else _LEAST_POINTS
        while room < rule.points:
            room = 2 * room - 1
        # The shapes follow from the whole cohort, so that a probe of it compiles nothing.
        length = _power_of_two(max(_TILE_NUMBERS // (room * theta.size), self.units.sizes.max()))
        length = min(length, _power_of_two(self.units.sizes.sum()))
        sizes = [self.units.sizes[own] for own in self._tiles(np.arange(self.units.count), length)]
        integrand, most = integrand.with_room_for(sizes), _power_of_two(max(map(len, sizes)))
        rank = min(theta.size, room - 1)
        parts: list[Moments] = []
        for own in self._tiles(chosen, length, sizes if len(chosen) < self.units.count else None):
            rows = self.units.rows_of(own)
            tile = self._tile(columns, own, rows, length)
            found = _tile_sums(integrand, rule, theta, np.bool_(conditioned), tile, room, most)
            value, score, sums, hessian = jax.device_get(found)
            sums = Sums(*(part[..., : len(own)] for part in sums))
            moments = moments_from(sums, None, hessian, rank, 1e-14)
            flaw = np.repeat(0 * moments.value, self.units.sizes[own])
            parts.append(
                moments._replace(value=value[: len(rows)] + flaw, score=score[: len(rows)])
            )
            report(len(parts) / len(sizes))
        shapes = ((), theta.shape, (rank, theta.size), (), ())
        joined = [
            np.concatenate([np.empty((0, *shape)), *(part[k] for part in parts)])
            for k, shape in enumerate(shapes)
        ]
        information = sum((part.information for part in parts), np.zeros(theta.shape * 2))
        return Moments._make([*joined, information])

    def _tiles(self, chosen: Ints, length: int, like: list[Ints] | None = None) -> list[Ints]:
        """Runs of units that fit in `length` rows. With `like`, each lies within one of those."""
        if like is not None:
            ends = np.searchsorted(chosen, np.cumsum([len(each) for each in like]))
            return [own for own in np.split(chosen, ends) if own.size]
        ends, tiles, start = np.cumsum(self.units.sizes[chosen]), [], 0
        while start < len(chosen):
            stop = int(np.searchsorted(ends, length + (ends[start - 1] if start else 0), "right"))
            tiles.append(chosen[start:stop])
            start = stop
        return tiles

    def _tile(self, columns: Columns, own: Ints, rows: Ints, length: int) -> _Tile:
        members = np.repeat(np.arange(len(own)), self.units.sizes[own])
        weights = columns[WEIGHT][rows] if WEIGHT in columns else np.ones(len(rows))
        return _Tile(
            pad(take_rows(columns, rows), length),
            pad(take_rows(self.design_columns, rows) | {ROW: 1.0 * rows}, length),
            pad(members, length),
            pad(self.positions[own][members].astype(np.uint32), length),
            pad(weights, length, fill=0),
        )


def _power_of_two(least: float) -> int:
    return 1 << max(int(least) - 1, 0).bit_length()


@compiled("room", "count")
def _tile_sums(
    integrand: Integrand,
    rule: Rule,
    theta: Array,
    conditioned: Array,
    tile: _Tile,
    room: int,
    count: int,
) -> tuple[Array, Array, Sums, Array]:
    """Each row's expected value and score, the sums of `count` units, and the whole Hessian."""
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

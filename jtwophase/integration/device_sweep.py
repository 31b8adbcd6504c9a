"""The sweep for a large cohort, which leaves every unit's moments on the devices.

The columns go up once, and only sums come back.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from ..backend.compilation import compiled
from ..core.contributions import pack
from ..core.devices import UNITS, by_unit, padded_length, require_memory, unit_mesh
from ..core.padding import pad
from ..core.processes import all_sum
from ..core.survey import WEIGHT
from ..core.types import Columns, Floats
from ..core.units import Block
from ..models.subgroups import GROUP
from .joint import JointModel
from .kernel import Integral, Sums, tile_sums
from .moments import is_packed, moments_from
from .row_sweep import Tiling, tiles_per_call

# The devices are left this many calls to work through before the host waits and reports.
_CALLS_AHEAD = 8
_EACH, _ALL = PartitionSpec(UNITS), PartitionSpec()
_Cohort = tuple[Columns, Array]


class Totals(NamedTuple):
    """Sums over the units, with their phase-1 weights."""

    score: Any
    information: Any
    flaw: Any
    """Zero, or NaN if any unit has a moment that is not finite."""


class _Filled(NamedTuple):
    score: Array
    factor: Array
    totals: Totals
    """A row for each device."""


class DeviceSweep:
    """A `Sweep` for the block of all this process's units, laid out as the solvers read them."""

    def __init__(self, joint: JointModel, tiling: Tiling) -> None:
        self._units, self._size = joint.table.n_units, len(joint.model.names)
        self._present = joint.units[1]
        self._length = padded_length(self._units, unit_mesh())
        self._tiling = replace(tiling, tile=math.gcd(tiling.tile, self._length // tiling.mesh.size))
        given = sum(column[0].size for column in joint.columns.values())
        self._require_room(given / (1 + tiling.single) + (tiling.rank + 1) * self._size)
        self._columns = {name: self._uploaded(column) for name, column in joint.columns.items()}
        self._counted = self._uploaded(np.ones(len(self._present), bool), fill=False)
        self._filled: _Filled | None = None

    def _require_room(self, numbers: float) -> None:
        """Refuse to go on if the devices cannot hold so many more numbers for each row."""
        work, ways_out = f"Anticipating {self._size} parameters", "Use fewer parameters or units."
        require_memory(8.0 * self._length * numbers, work, ways_out, "devices")

    def _uploaded(self, column: np.ndarray, fill: bool | None = None) -> Array:
        """The padded column on the devices. Rows outside a subset count as padding."""
        if self._tiling.single and column.dtype == float:
            column = column.astype(np.float32)
        whole = len(column) == self._units
        padded = pad(column if whole else column[:1], self._length, fill)
        if not whole:
            padded[0] = padded[-1]
            padded[self._present] = column
        return jax.device_put(padded, by_unit(self._tiling.mesh))

    def __call__(
        self, integral: Integral, added: Columns, block: Block, report: Callable[[float], None]
    ) -> Totals:
        """Each unit's moments take the place of those from an earlier call."""
        tiling, step = self._tiling, tiles_per_call(self._tiling, integral.rule)
        columns = self._columns | {name: self._uploaded(each) for name, each in added.items()}
        first = np.uint32(block.positions[0] - self._present[0])
        integral = jax.device_put(integral, jax.NamedSharding(tiling.mesh, _ALL))
        self._filled = None
        filled = _empty(tiling, self._length, self._size, len(integral.theta))
        count = self._length // tiling.mesh.size // tiling.tile
        count = min(count, math.ceil((self._present[-1] + 1) / tiling.tile))
        for call, start in enumerate(range(0, count, step), 1):
            span = np.array([start, min(start + step, count)], np.int32)
            filled = _fill(tiling, integral, span, first, (columns, self._counted), filled)
            if call % _CALLS_AHEAD == 0:
                jax.block_until_ready(filled.totals)
                report(span[1] / count)
        self._filled = filled
        with np.errstate(invalid="ignore", over="ignore"):
            return Totals._make(all_sum(np.asarray(each).sum(axis=0)) for each in filled.totals)

    def influence(
        self, inverse: Floats, floors: Floats | None, inflation: float
    ) -> tuple[Array, Array | None]:
        """`influence_moments` on the devices, padded and weighted. This uses up the sweep.

        A hedge turns each C_k into `inflation` × (C_k + the row of `floors` for the unit's group).
        """
        assert self._filled is not None
        (score, factor, _), tiling = self._filled, self._tiling
        roles = {name: self._columns[name] for name in self._columns.keys() & {WEIGHT, GROUP}}
        self._filled, self._columns = None, {}
        mean, (_, rank, size) = _transformed(tiling, score, inverse), factor.shape
        if not rank:
            return mean, None
        if floors is None and not is_packed(rank, size):
            return mean, _transformed(tiling, factor, inverse)
        self._require_room(size * (size + 1) // 2)
        hedging = np.zeros((1, size * (size + 1) // 2)) if floors is None else floors
        return mean, _packed(tiling, factor, self._counted, roles, inverse, hedging, inflation)


def _on_each(tiling: Tiling, function: Callable[..., Any], *specs: PartitionSpec) -> Any:
    return jax.shard_map(
        function, mesh=tiling.mesh, in_specs=specs, out_specs=_EACH, check_vma=False
    )


@compiled("tiling", "length", "size", "whole_size")
def _empty(tiling: Tiling, length: int, size: int, whole_size: int) -> _Filled:
    def on_device() -> _Filled:
        rows = length // tiling.mesh.size
        totals = Totals(*map(jnp.zeros, [(1, whole_size), (1, whole_size, whole_size), (1,)]))
        return _Filled(jnp.zeros((rows, 1, size)), jnp.zeros((rows, tiling.rank, size)), totals)

    return _on_each(tiling, on_device)()


@compiled("tiling", donate=("filled",))
def _fill(
    tiling: Tiling, integral: Integral, span: Array, first: Array, cohort: _Cohort, filled: _Filled
) -> _Filled:
    """Write the moments of each device's tiles `span[0]` up to `span[1]` into `filled`."""
    tile, size = tiling.tile, filled.score.shape[-1]

    def on_device(
        integral: Integral, span: Array, first: Array, cohort: _Cohort, filled: _Filled
    ) -> _Filled:
        offset = lax.axis_index(UNITS) * len(filled.score)

        def add_tile(index: Array, done: _Filled) -> _Filled:
            start = index * tile
            columns, counted = jax.tree.map(
                lambda column: lax.dynamic_slice_in_dim(column, start, tile).astype(float), cohort
            )
            positions = first + (offset + start + jnp.arange(tile)).astype(jnp.uint32)
            stacked, jacobian, hessian = tile_sums(
                integral, columns, positions, counted, single=tiling.single
            )
            sums = Sums.unstack(stacked, tiling.links)
            sums = sums._replace(curvature=sums.curvature * counted)
            found = moments_from(sums, jacobian, hessian, tiling.rank, tiling.noise, jnp)
            weights = (counted * columns.get(WEIGHT, 1))[:, None, None]
            score, factor = weights * found.score[:, None], weights * found.factor
            flaw = (0 * (found.value + found.evidence)).sum()
            more = Totals(score.sum(axis=(0, 1)), found.information, flaw)
            return _Filled(
                lax.dynamic_update_slice_in_dim(done.score, score[..., :size], start, 0),
                lax.dynamic_update_slice_in_dim(done.factor, factor[..., :size], start, 0),
                jax.tree.map(jnp.add, done.totals, more),
            )

        return lax.fori_loop(span[0], span[1], add_tile, filled)

    specs = _ALL, _ALL, _ALL, _EACH, _EACH
    return _on_each(tiling, on_device, *specs)(integral, span, first, cohort, filled)


def _times(factors: Array, inverse: Array) -> Array:
    return (factors.reshape(-1, len(inverse)) @ inverse).reshape(factors.shape)


@compiled("tiling", donate=("factors",))
def _transformed(tiling: Tiling, factors: Array, inverse: Array) -> Array:
    """From scores to influence functions, in place."""

    def on_device(factors: Array, inverse: Array) -> Array:
        def of_tile(index: Array, done: Array) -> Array:
            tile = lax.dynamic_slice_in_dim(done, start := index * tiling.tile, tiling.tile)
            return lax.dynamic_update_slice_in_dim(done, _times(tile, inverse), start, 0)

        return lax.fori_loop(0, len(factors) // tiling.tile, of_tile, factors)

    return _on_each(tiling, on_device, _EACH, _ALL)(factors, inverse)


@compiled("tiling")
def _packed(
    tiling: Tiling,
    factors: Array,
    counted: Array,
    roles: Columns,
    inverse: Array,
    floors: Array,
    inflation: Array,
) -> Array:
    """inflation × (HᵀH + w² floor) for each unit, with H = factor @ inverse, as a triangle."""

    def on_device(
        units: tuple[Array, Array, Columns], inverse: Array, floors: Array, inflation: Array
    ) -> Array:
        def of_tile(tile: tuple[Array, Array, Columns]) -> Array:
            rows, counted, roles = _times(tile[0], inverse), *tile[1:]
            floor = (
                floors[roles[GROUP].astype(int)] if GROUP in roles and len(floors) > 1 else floors
            )
            floor = floor * (counted * roles.get(WEIGHT, 1))[:, None] ** 2
            return inflation * (pack(rows.mT @ rows) + floor)

        tiles = jax.tree.map(lambda each: each.reshape(-1, tiling.tile, *each.shape[1:]), units)
        return lax.map(of_tile, tiles).reshape(-1, floors.shape[1])

    specs = _EACH, _ALL, _ALL, _ALL
    return _on_each(tiling, on_device, *specs)(
        (factors, counted, roles), inverse, floors, inflation
    )

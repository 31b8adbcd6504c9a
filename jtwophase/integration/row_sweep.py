"""The sweep for units of one row: a chunk of them at a time, on all this process's devices.

Every chunk has the same shape, so that one compiled program serves any number of draws and, on a
CPU, any N. No device waits for another process: only the final sums cross, from the host.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..backend.compilation import compiled
from ..core.devices import UNITS, on_cpu, unit_mesh
from ..core.padding import capacity, pad
from ..core.types import Columns, Floats, Ints
from ..core.units import Block
from ..core.variables import take_rows
from ..models.integrands import Integrand
from .kernel import Integral, Sums, batch_size, split_for, tile_sums
from .moments import Moments, moments_from
from .quadrature import Rule

# On a CPU a tile's temporaries should stay in the cache; an accelerator wants far more at once.
_TILE_NUMBERS = 2**16
_ACCELERATOR_TILES = 256
_CHUNK_NUMBERS = 2**19
# A call with at most this many batches ends soon enough for Ctrl-C to feel immediate.
_CALL_TILE_BATCHES = 2**9

_Tiled = tuple[Columns, np.ndarray, np.ndarray]
_Chunk = tuple[Array, Array | None, Array]
_at, _set = lax.dynamic_index_in_dim, lax.dynamic_update_index_in_dim


@dataclass(frozen=True)
class Tiling:
    """The sizes that shape the compiled kernel."""

    mesh: Mesh
    tile: int
    """Units that one device takes at once."""
    tiles: int
    links: int
    """The number of linear predictors through which `theta` meets the draws."""
    rank: int
    """An upper bound on the rank of a unit's covariance."""
    single: bool

    @property
    def noise(self) -> float:
        """The share of a second moment below which a variance is rounding."""
        return 1e-6 if self.single else 1e-14


def choose_tiling(
    integrand: Integrand, rule: Rule, theta: Floats, columns: Columns, rows: int, *, single: bool
) -> Tiling:
    """Choose the sizes from the shape of the problem, and never from its number of draws.

    The number of `rows` counts only on an accelerator, whose tiles would dwarf a small cohort.
    """
    mesh = unit_mesh().local_mesh
    links = split_for(integrand, rule, theta, columns).n_links
    rank = min(links, rule.combinations - 1) if rule.exact else links
    stored = links * (2 * links + theta.size) + sum(column[0].size for column in columns.values())
    working = batch_size(rule) * (links + 1) ** 2 + stored
    boost = 1 if on_cpu(mesh) else _ACCELERATOR_TILES
    tile = max(_power_of_two(boost * _TILE_NUMBERS / working), 64 if working < 2**14 else 8)
    tiles = _power_of_two(max(boost // 8, 1) * _CHUNK_NUMBERS / (tile * (stored + 8)))
    if not on_cpu(mesh):
        most = 1 << ((capacity(rows) - 1) // mesh.size).bit_length()
        tile, tiles = min(tile, most), min(tiles, max(most // tile, 1))
    return Tiling(mesh, tile, tiles, links, rank, single)


def _power_of_two(size: float) -> int:
    return 2 ** max(round(np.log2(size)), 0)


@compiled("tiling")
def chunk_sums(tiling: Tiling, integral: Integral, n_tiles: Array, tiled: _Tiled) -> _Chunk:
    """The sums and Jacobians of the first `n_tiles` tiles, and each device's Hessian."""
    size, links = integral.theta.size, tiling.links

    def on_device(integral: Integral, n_tiles: Array, tiled: _Tiled) -> _Chunk:
        def add_tile(index: Array, done: _Chunk) -> _Chunk:
            tile = jax.tree.map(lambda column: _at(column, index, keepdims=False), tiled)
            sums, jacobian, hessian = tile_sums(integral, *tile, single=tiling.single)
            return (
                _set(done[0], sums, index, 1),
                None if jacobian is None or done[1] is None else _set(done[1], jacobian, index, 0),
                done[2] + hessian,
            )

        sums = jnp.zeros((Sums.height(links), tiling.tiles, tiling.tile))
        jacobian = jnp.zeros((tiling.tiles, tiling.tile, links, size)) if links != size else None
        start = (sums, jacobian, jnp.zeros((1, size, size)))
        return lax.fori_loop(jnp.zeros_like(n_tiles), n_tiles, add_tile, start)

    whole, by_unit = PartitionSpec(), PartitionSpec(None, UNITS)
    return jax.shard_map(
        on_device,
        mesh=tiling.mesh,
        in_specs=(whole, whole, by_unit),
        out_specs=(PartitionSpec(None, None, UNITS), by_unit, PartitionSpec(UNITS)),
        check_vma=False,
    )(integral, n_tiles, tiled)


@dataclass(frozen=True, eq=False)
class RowSweep:
    """A `Sweep` that brings each chunk's moments to the host while the next one runs."""

    columns: Columns
    tiling: Tiling

    def __call__(
        self, integral: Integral, added: Columns, block: Block, report: Callable[[float], None]
    ) -> Moments:
        tiling, units, size = self.tiling, block.units.count, integral.theta.size
        parts = [np.empty((units, *shape)) for shape in ((), (size,), (tiling.rank, size), (), ())]
        information = np.zeros((size, size))
        columns = take_rows({**self.columns, **added}, block.rows)
        for rows, chunk in _chunks(tiling, integral, columns, block.positions):
            *found, more = _finished(tiling, rows.stop - rows.start, *jax.device_get(chunk))
            for part, values in zip(parts, found, strict=True):
                part[rows] = values
            with np.errstate(invalid="ignore", over="ignore"):
                information += more
            report(rows.stop / units)
        return Moments._make([*parts, information])


def _finished(
    tiling: Tiling, count: int, stacked: Floats, jacobian: Floats | None, hessians: Floats
) -> Moments:
    sums = Sums.unstack(stacked.reshape(len(stacked), -1)[:, :count], tiling.links)
    if jacobian is not None:
        jacobian = jacobian.reshape(-1, *jacobian.shape[2:])[:count]
    with np.errstate(invalid="ignore", over="ignore"):
        hessian = hessians.sum(axis=0)
    return moments_from(sums, jacobian, hessian, tiling.rank, tiling.noise)


def tiles_per_call(tiling: Tiling, rule: Rule) -> int:
    return int(np.clip(_CALL_TILE_BATCHES * batch_size(rule) // rule.points, 1, tiling.tiles))


def _chunks(
    tiling: Tiling, integral: Integral, columns: Columns, positions: Ints
) -> Iterator[tuple[slice, _Chunk]]:
    """Each chunk's rows and sums. The next is started before one is handed out."""
    width = tiling.tile * tiling.mesh.size
    step = width * tiles_per_call(tiling, integral.rule)
    running: deque[tuple[slice, _Chunk]] = deque()
    for start in range(0, len(positions), step):
        rows = slice(start, min(start + step, len(positions)))
        n_tiles = np.uint32(-(-(rows.stop - start) // width))
        tiled = tile_rows(tiling, columns, positions, rows)
        running.append((rows, chunk_sums(tiling, integral, n_tiles, tiled)))
        if len(running) > 1:
            yield running.popleft()
    yield from running


def tile_rows(tiling: Tiling, columns: Columns, positions: Ints, rows: slice) -> _Tiled:
    """Columns, positions and weights of `rows` in tiles, filled up with uncounted copies."""
    shape = (tiling.tiles, tiling.tile * tiling.mesh.size)

    def tiled(values: np.ndarray, fill: float | None = None) -> np.ndarray:
        return pad(values, shape[0] * shape[1], fill).reshape(*shape, *values.shape[1:])

    own = positions[rows].astype(np.uint32)
    return (
        {name: tiled(column[rows]) for name, column in columns.items()},
        tiled(own),
        tiled(np.ones(len(own)), fill=0),
    )

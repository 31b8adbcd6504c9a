"""One pass of the kernel over this process's units, a chunk at a time, on all its devices.

Every chunk has the same shape, so that one compiled program serves any N and any number of
draws. No device waits for another process: only the final sums cross, from the host.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..checks import Floats, Ints
from ..devices import UNITS, unit_mesh
from ..models.variables import Columns
from .moments import Integrand, Moments, batch_size, factor_rank, split_for, tile_moments
from .rules import Rule

# On a CPU a tile's temporaries should stay in the cache; an accelerator wants far more at once.
_TILE_NUMBERS = 2**16
_ACCELERATOR_TILES = 256
_CHUNK_NUMBERS = 2**19
# A call that takes at most this many points ends soon enough for Ctrl-C to feel immediate.
_CALL_TILE_BATCHES = 2**9


@dataclass(frozen=True)
class Plan:
    """The sizes that shape the compiled kernel."""

    mesh: Mesh
    tile: int
    """Units that one device takes at once."""
    tiles: int
    rank: int
    single: bool


def make_plan(
    integrand: Integrand, rule: Rule, theta: Floats, columns: Columns, *, single: bool
) -> Plan:
    """Choose the sizes from the shape of the problem, never from its number of units or draws."""
    mesh = unit_mesh().local_mesh
    links = split_for(integrand, rule, theta, columns).n_links
    rank = factor_rank(rule, links)
    stored = (rank + 1) * theta.size + sum(column[0].size for column in columns.values())
    working = batch_size(rule) * (links + 1) ** 2 + stored
    boost = 1 if mesh.devices.flat[0].platform == "cpu" else _ACCELERATOR_TILES
    tile = max(_power_of_two(boost * _TILE_NUMBERS / working), 16)
    tiles = _power_of_two(max(boost // 8, 1) * _CHUNK_NUMBERS / (tile * (stored + 8)))
    return Plan(mesh, tile, tiles, rank, single)


def _power_of_two(size: float) -> int:
    return 2 ** max(round(np.log2(size)), 0)


@functools.partial(jax.jit, static_argnums=0)
def chunk_moments(plan: Plan, shared: Any, n_tiles: Array, tiled: Any) -> Moments:
    """The moments of the first `n_tiles` tiles, with the information of each device apart."""

    def on_device(shared: Any, n_tiles: Array, tiled: Any) -> Moments:
        @jax.jit  # so that it is traced once for both uses
        def of_tile(index: Array) -> Moments:
            tile = jax.tree.map(lambda column: column[index], tiled)
            return tile_moments(*shared, *tile, plan.single)

        def add_tile(index: Array, done: Moments) -> Moments:
            *parts, information = of_tile(index)
            stored = [old.at[index].set(new) for old, new in zip(done[:-1], parts, strict=True)]
            return Moments._make([*stored, done.information + information])

        *parts, information = jax.eval_shape(of_tile, n_tiles)
        empty = [jnp.zeros((plan.tiles, *part.shape)) for part in parts]
        start = Moments._make([*empty, jnp.zeros((1, 1, *information.shape))])
        return lax.fori_loop(jnp.zeros_like(n_tiles), n_tiles, add_tile, start)

    whole, spread = PartitionSpec(), PartitionSpec(None, UNITS)
    return jax.shard_map(
        on_device,
        mesh=plan.mesh,
        in_specs=(whole, whole, spread),
        out_specs=spread,
        check_vma=False,
    )(shared, n_tiles, tiled)


def sweep(
    plan: Plan,
    integrand: Integrand,
    rule: Rule,
    theta: Floats,
    conditioned: bool,
    columns: Columns,
    positions: Ints,
    report: Callable[[float], None] = lambda share: None,
) -> Moments:
    """The moments of the given units as host arrays. `positions` are in the whole cohort."""
    units, size = len(positions), theta.size
    shapes = ((), (size,), (plan.rank, size), (), ())
    parts = [np.empty((units, *shape)) for shape in shapes]
    information = np.zeros((size, size))
    shared = (integrand, rule, theta, np.bool_(conditioned))
    for rows, chunk in _chunks(plan, shared, columns, positions):
        count = rows.stop - rows.start
        for part, found in zip(parts, chunk[:-1], strict=True):
            found = np.asarray(found)
            part[rows] = found.reshape(len(found) * found.shape[1], *part.shape[1:])[:count]
        information += np.asarray(chunk.information).sum(axis=(0, 1))
        report(rows.stop / units)
    return Moments._make([*parts, (information + information.T) / 2])


def _chunks(
    plan: Plan, shared: Any, columns: Columns, positions: Ints
) -> Iterator[tuple[slice, Moments]]:
    """Each chunk's rows and moments. The next is started before one is handed out."""
    rule, width = shared[1], plan.tile * plan.mesh.size
    step = width * int(np.clip(_CALL_TILE_BATCHES * batch_size(rule) // rule.points, 1, plan.tiles))
    running: deque[tuple[slice, Moments]] = deque()
    for start in range(0, len(positions), step):
        rows = slice(start, min(start + step, len(positions)))
        n_tiles = np.int32(-(-(rows.stop - start) // width))
        tiled = tile_rows(plan, columns, positions, rows)
        running.append((rows, chunk_moments(plan, shared, n_tiles, tiled)))
        if len(running) > 1:
            yield running.popleft()
    yield from running


def tile_rows(plan: Plan, columns: Columns, positions: Ints, rows: slice) -> Any:
    """Columns, positions and weights of `rows` in tiles, filled up with uncounted copies."""
    shape = (plan.tiles, plan.tile * plan.mesh.size)

    def tiled(values: Any, fill: Any) -> Any:
        filled = np.empty((shape[0] * shape[1], *values.shape[1:]), values.dtype)
        filled[: len(values)], filled[len(values) :] = values, fill
        return filled.reshape(*shape, *values.shape[1:])

    own = positions[rows].astype(np.uint32)
    return (
        {name: tiled(column[rows], column[rows.start]) for name, column in columns.items()},
        tiled(own, own[0]),
        tiled(np.ones(len(own)), 0.0),
    )

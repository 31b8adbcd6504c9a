"""Precision, memory, and the spreading of units over devices and processes."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import psutil
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from ..errors import InputError
from .padding import capacity

UNITS = "units"
"""The name of the mesh axis along which units are spread."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` in double precision, leaving JAX's global setting alone."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def unit_mesh() -> Mesh:
    """Every device of every process, in one row, process by process."""
    return Mesh(sorted(jax.devices(), key=lambda device: device.process_index), (UNITS,))


def padded_length(rows: int, mesh: Mesh) -> int:
    """The rows that each process holds once padded. All processes must call this together."""
    devices = len(mesh.local_devices)
    return devices * capacity(math.ceil(from_each_process(rows).max() / devices))


def by_unit(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(UNITS))


def spread_rows(local: NDArray[Any], mesh: Mesh) -> jax.Array:
    """Split this process's rows over its devices. Every process gives equally many."""
    sharding = by_unit(mesh)
    if mesh.is_multi_process:
        return jax.make_array_from_process_local_data(sharding, local)
    return jax.device_put(local, sharding)


def local_rows(spread: jax.Array) -> NDArray[Any]:
    """The rows that this process holds: the inverse of `spread_rows`."""
    if spread.is_fully_addressable:
        return np.asarray(spread)
    shards = sorted(spread.addressable_shards, key=lambda shard: shard.index[0].start)
    return np.concatenate([np.asarray(shard.data) for shard in shards])


@in_float64
def from_each_process(small: Any) -> NDArray[Any]:
    """A small host array from every process, stacked in order. All must call this together."""
    if jax.process_count() == 1:
        return np.asarray(small)[None]
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(np.asarray(small)))


def require_memory(needed: float, work: str, ways_out: str) -> None:
    """Refuse `work` before it starts if `needed` bytes are not free on this machine."""
    free = _free_bytes()
    if needed > free:
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {ways_out}"
        )


def _free_bytes() -> float:
    limits = [float(psutil.virtual_memory().available)]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        limits.append(int(limit) - psutil.Process().memory_info().rss)
    accelerators = [device.memory_stats() or {} for device in jax.local_devices()]
    if all("bytes_limit" in stats for stats in accelerators):
        limits.append(sum(s["bytes_limit"] - s.get("bytes_in_use", 0) for s in accelerators))
    return min(limits)

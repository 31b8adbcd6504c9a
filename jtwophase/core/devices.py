"""Precision, memory, and the spreading of units over devices and processes."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from ..errors import InputError
from .memory import free_memory
from .padding import capacity

UNITS = "units"
"""The name of the mesh axis along which units are spread."""

Place: TypeAlias = Literal["host", "device", "devices"]
"""Where arrays are held: in NumPy, on the first device, or spread evenly over this process's."""

# Known by name, since a trial in float64 can end the process there.
_WITHOUT_FLOAT64 = ("metal", "mps")
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` in double precision and `own_settings`, leaving the caller's alone."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        require_float64()
        with jax.enable_x64(True), own_settings(), ExitStack() as stack:
            # Inside a caller's `jit` the mesh cannot change, and nothing is spread over devices.
            with suppress(ValueError):
                if not jax.sharding.get_abstract_mesh().empty:
                    stack.enter_context(jax.set_mesh(None))
            return function(*args, **kwargs)

    return wrapped


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX's usual broadcasting and promotion, and float32 products that a GPU may not round."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def require_float64() -> None:
    if (platform := jax.default_backend()).lower() in _WITHOUT_FLOAT64:
        raise InputError(
            f"JAX's default device ({platform}) has no double precision, which jtwophase needs. "
            "To use the CPU, set the environment variable JAX_PLATFORMS=cpu and start again."
        )


def on_cpu(mesh: Mesh) -> bool:
    return bool(mesh.devices.flat[0].platform == "cpu")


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


def require_memory(needed: float, work: str, ways_out: str, place: Place = "host") -> None:
    """Refuse `work` before it starts if `needed` bytes are not free in that `place`."""
    free = _free_bytes(place)
    if needed > free:
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. " + ways_out
        )


def _free_bytes(place: Place = "host") -> float:
    devices = [] if place == "host" else jax.local_devices()[: 1 if place == "device" else None]
    stats = [device.memory_stats() or {} for device in devices]
    if stats and all("bytes_limit" in each for each in stats):  # A CPU states none.
        return len(stats) * min(each["bytes_limit"] - each.get("bytes_in_use", 0) for each in stats)
    return free_memory()

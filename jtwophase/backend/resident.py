"""Arrays with a row for each unit, which stay where they were made until they are needed."""

from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..core.contributions import Contributions, host_sum
from ..core.devices import by_unit, in_float64, local_rows, spread_rows, unit_mesh
from ..core.padding import pad
from ..core.processes import all_sum
from ..core.types import Floats
from .compilation import compiled


class Resident:
    """This process's padded part of the A_k, in a form of `Contributions`.

    It is copied between host and devices at most once. A CPU reads it where it lies.
    """

    def __init__(self, padded: Floats | Array) -> None:
        """A JAX array is spread over this process's devices."""
        self._padded, self.shape, self.nbytes = padded, padded.shape, padded.nbytes
        self.on_device = isinstance(padded, Array)
        if isinstance(padded, np.ndarray):
            padded.flags.writeable = False

    @cached_property
    def host(self) -> Floats:
        rows = np.asarray(self._padded)
        rows.flags.writeable = False
        return rows

    @cached_property
    @in_float64
    def device(self) -> Array:
        """Every process's rows, as one array."""
        mesh = unit_mesh()
        if not self.on_device:
            return spread_rows(self.host, mesh)
        shards = [shard.data for shard in cast(Array, self._padded).addressable_shards]
        shape = (self.shape[0] * jax.process_count(), *self.shape[1:])
        return jax.make_array_from_single_device_arrays(shape, by_unit(mesh), shards)

    @in_float64
    def summed(self, rows: int, weights: Floats | None = None) -> Floats:
        """Σ weights_k A_k over all processes, of which this one has `rows` units."""
        if not self.on_device:
            return all_sum(host_sum(self.host[:rows], weights))
        mesh = unit_mesh()
        spread = None if weights is None else spread_rows(pad(weights, self.shape[0], 0), mesh)
        return local_rows(_summed(Contributions((self.device,), mesh), spread))

    def __reduce__(self) -> tuple[type, tuple[Floats]]:
        return Resident, (self.host,)


@compiled()
def _summed(contributions: Contributions, weights: Array | None) -> Array:
    ones = jnp.ones(len(contributions.parts[0]))
    return contributions.weighted_sum(ones if weights is None else weights)


def filled(value: float, rows: int, length: int, padding: float, mesh: Mesh) -> Array:
    """`spread_rows` of `rows` equal values, padded to `length`, but made on the devices."""
    local = _filled(mesh.local_mesh, length, np.float64(value), rows, np.float64(padding))
    return Resident(local).device


@compiled("mesh", "length")
def _filled(mesh: Mesh, length: int, value: Array, rows: Array, padding: Array) -> Array:
    values = jnp.where(jnp.arange(length) < rows, value, padding)
    return lax.with_sharding_constraint(values, by_unit(mesh))

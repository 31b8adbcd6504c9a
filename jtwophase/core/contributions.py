"""The pass over the units.

A design's covariance is V(π) = B + Σ A_k / π_k. Solvers touch the matrices A_k through two
operations only, the weighted sum and the traces, and each is the other's transpose.
"""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float

from .devices import UNITS, on_cpu
from .types import Floats

Terms = tuple[Array, ...]
_Result = TypeVar("_Result")
_Array = TypeVar("_Array", Array, Floats)

# XLA's CPU matrix product is slow on a tall, thin matrix. Up to this many columns, sums written
# out term by term are two to five times as fast, and on many rows they repay their compilation.
_THIN_COLUMNS = 12
_MANY_ROWS = 2**15
_CHUNK_NUMBERS = 2**19
_BLOCK = 1024
"""Sums go by blocks of this many rows, which XLA shares out among threads."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Contributions:
    """The matrices A_k, each the sum of row k of all `parts`.

    A part of shape (rows, r, p) holds factors F_k, which stand for F_kᵀF_k. One of shape
    (rows, p(p + 1)/2) holds upper triangles. With a `mesh`, rows are spread over its devices and
    read in chunks; without one, the operations are plain array expressions, fit to differentiate.
    With `scale`, the parts are those of `in_float32`.
    """

    parts: tuple[Array, ...]
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    scale: Float[Array, "p"] | None = None

    def weighted_sum(self, weights: Float[Array, "rows"]) -> Float[Array, "p p"]:
        """Σ weights_k A_k."""

        def on_device(parts: tuple[Array, ...], weights: Array, scale: Array | None) -> Array:
            total = _add([self._weighted_sum(part, weights, scale) for part in parts])
            total = total if scale is None else total * jnp.outer(scale, scale)
            return total if self.mesh is None else lax.psum(total, UNITS)

        total = self._per_device(on_device, PartitionSpec(UNITS), PartitionSpec(), weights)
        return (total + total.T) / 2

    def traces(self, matrix: Float[Array, "p p"]) -> Float[Array, "rows"]:
        """tr(matrix A_k) for every k, for a symmetric matrix."""

        def on_device(parts: tuple[Array, ...], matrix: Array, scale: Array | None) -> Array:
            return _add([self._traces(part, matrix, scale) for part in parts])

        return self._per_device(on_device, PartitionSpec(), PartitionSpec(UNITS), matrix)

    def in_basis(self, basis: Float[Array, "p p"]) -> "Contributions":
        """The matrices basisᵀ A_k basis."""

        def of_chunk(chunk: Array, basis: Array) -> Array:
            return chunk @ basis if chunk.ndim == 3 else pack(basis.T @ unpack(chunk) @ basis)

        def on_device(parts: tuple[Array, ...], basis: Array, _: None) -> tuple[Array, ...]:
            each = functools.partial(of_chunk, basis=basis)
            return tuple(lax.map(each, _chunks(part)[0]).reshape(part.shape) for part in parts)

        parts = self._per_device(on_device, PartitionSpec(), PartitionSpec(UNITS), basis)
        return replace(self, parts=parts)

    def in_float32(self, scale: Float[Array, "p"]) -> "Contributions":
        """A copy that passes read and multiply in float32.

        It is in units of `scale`, each column's rough size, to keep squares within that range.
        """
        factors = {3: 1 / scale, 2: pack(1 / jnp.outer(scale, scale))}
        parts = tuple((part * factors[part.ndim]).astype(jnp.float32) for part in self.parts)
        return replace(self, parts=parts, scale=scale)

    def _per_device(
        self,
        function: Callable[..., _Result],
        given: PartitionSpec,
        returned: PartitionSpec,
        argument: Array,
    ) -> _Result:
        if self.mesh is not None:
            specs = (PartitionSpec(UNITS), given, PartitionSpec())
            function = jax.shard_map(
                function, mesh=self.mesh, in_specs=specs, out_specs=returned, check_vma=False
            )
        return function(self.parts, argument, self.scale)

    def _weighted_sum(self, part: Array, weights: Array, scale: Array | None) -> Array:
        if scale is None and self._is_thin(part):
            return _thin_weighted_sum(part[:, 0], weights)

        def of_chunk(chunk: Array, weights: Array) -> Array:
            weights = weights.astype(chunk.dtype)
            if chunk.ndim == 2:
                return unpack(jnp.matmul(weights, chunk, precision="highest"))
            weighted = chunk * weights[:, None, None]
            return jnp.einsum("kri,krj->ij", weighted, chunk, precision="highest")

        if self.mesh is None:
            return of_chunk(part, weights)
        size = _parameters(part)
        total, _ = lax.scan(
            lambda total, chunk: (total + of_chunk(*chunk), None),
            jnp.zeros((size, size), weights.dtype),
            _chunks(part, weights),
        )
        return total

    def _traces(self, part: Array, matrix: Array, scale: Array | None) -> Array:
        if scale is None and self._is_thin(part):
            return _thin_traces(part[:, 0], matrix)
        size: Array | float = 1.0
        if scale is not None:
            matrix = matrix * jnp.outer(scale, scale)
            size = jnp.abs(matrix).max() + 1e-300
            matrix = (matrix / size).astype(jnp.float32)

        def of_chunk(chunk: Array) -> Array:
            if chunk.ndim == 2:
                return (chunk * pack(2 * matrix - jnp.diag(jnp.diag(matrix)))).sum(axis=1)
            return (jnp.matmul(chunk, matrix, precision="highest") * chunk).sum(axis=(1, 2))

        if self.mesh is None:
            return size * of_chunk(part)
        return size * lax.map(of_chunk, _chunks(part)[0]).reshape(-1)

    def _is_thin(self, part: Array) -> bool:
        is_cpu = self.mesh is not None and on_cpu(self.mesh)
        rank_one = part.ndim == 3 and part.shape[1] == 1
        return is_cpu and rank_one and part.shape[2] <= _THIN_COLUMNS and len(part) >= _MANY_ROWS


def sums(terms: Callable[..., Terms], *operands: Array) -> Array:
    """The sum over units of each of `terms(*operands)`, which works element by element.

    It is one sweep, where `jnp.sum` on a CPU would first write each term to memory.
    """
    length = max(map(jnp.size, operands))
    if length < _MANY_ROWS:
        return jnp.stack(terms(*operands)).sum(axis=1)
    block = math.gcd(length, _BLOCK)
    blocks = [jnp.reshape(each, (-1, block)) if jnp.ndim(each) else each for each in operands]
    return _row_sums(list(terms(*blocks)))


def pack(matrices: _Array) -> _Array:
    """The upper triangles of NumPy or JAX matrices."""
    return matrices[(..., *np.triu_indices(matrices.shape[-1]))]


def unpack(triangles: _Array) -> _Array:
    """The inverse of `pack`."""
    size = math.isqrt(2 * triangles.shape[-1])
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(position, position.T)]


def host_sum(part: Floats, weights: Floats | None = None) -> Floats:
    """Σ weights_k A_k for one part, in NumPy: for single sums, which do not repay compiling."""
    if part.ndim == 2:
        return unpack(part.sum(axis=0) if weights is None else weights @ part)
    size = part.shape[2]
    block = max(2**15 // (part.shape[1] * size), 256)
    total = np.zeros((size, size))
    for start in range(0, len(part), block):
        chunk, rows = part[start : start + block], slice(start, start + block)
        # Even the copy pays: BLAS is slower at a thin matrix times its own transpose.
        weighted = chunk.copy() if weights is None else chunk * weights[rows, None, None]
        total += weighted.reshape(-1, size).T @ chunk.reshape(-1, size)
    return (total + total.T) / 2


def host_traces(part: Floats, matrix: Floats) -> Floats:
    """tr(matrix A_k) for one part, in NumPy."""
    if part.ndim == 2:
        return part @ pack(2 * matrix - np.diag(np.diag(matrix)))
    return np.einsum("kri,kri->k", part @ matrix, part)


def _add(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _parameters(part: Array) -> int:
    return part.shape[2] if part.ndim == 3 else math.isqrt(2 * part.shape[1])


def _chunks(part: Array, *others: Array) -> list[Array]:
    """Split the rows evenly, so that temporaries stay small whatever N is."""
    count = 1
    while part.size > count * _CHUNK_NUMBERS and len(part) % (2 * count) == 0:
        count *= 2
    return [array.reshape(count, -1, *array.shape[1:]) for array in (part, *others)]


def _thin_weighted_sum(vectors: Array, weights: Array) -> Array:
    size = vectors.shape[1]
    block = math.gcd(len(vectors), _BLOCK)
    vectors, weights = vectors.reshape(-1, block, size), weights.reshape(-1, block)
    pairs = zip(*np.triu_indices(size), strict=True)
    columns = [vectors[..., i] for i in range(size)]
    weighted = [weights * column for column in columns]
    products = [weighted[i] * columns[j] for i, j in pairs]
    return unpack(_row_sums(products))


def _row_sums(matrices: list[Array]) -> Array:
    zeros = [np.zeros((), matrices[0].dtype)] * len(matrices)
    partial = lax.reduce(matrices, zeros, lambda a, b: list(map(lax.add, a, b)), (1,))
    return jnp.stack(partial).sum(axis=1)


def _thin_traces(vectors: Array, matrix: Array) -> Array:
    doubled = 2 * matrix - jnp.diag(jnp.diag(matrix))
    columns = [vectors[:, i] for i in range(vectors.shape[1])]
    return _add(
        [
            column * _add([doubled[i, j] * columns[j] for j in range(i + 1)])
            for i, column in enumerate(columns)
        ]
    )

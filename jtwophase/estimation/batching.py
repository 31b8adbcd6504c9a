"""Many calls of one JAX function, vectorized."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..backend.compilation import compiled

BATCH = 16
_BATCH_BYTES = 2**25
_Result = TypeVar("_Result")


def call_each(
    function: Callable[..., _Result], calls: Sequence[tuple[Any, ...]], *static: Hashable
) -> list[_Result]:
    """`function(*call, *static)` for each call, as host arrays.

    Calls of the same shape are vmapped. An array that they all share is passed only once.
    """
    alike: dict[Any, dict[int, list[Any]]] = defaultdict(dict)
    for position, call in enumerate(calls):
        leaves, structure = jax.tree.flatten(call)
        alike[structure, tuple(map(np.shape, leaves))][position] = leaves
    results: dict[int, _Result] = {}
    for (structure, shapes), group in alike.items():
        positions = list(group)
        if len(group) == 1:
            results[positions[0]] = jax.device_get(function(*calls[positions[0]], *static))
            continue
        versions = list(zip(*group.values(), strict=True))
        axes = tuple(None if all(v is leaf[0] for v in leaf) else 0 for leaf in versions)
        width = int(np.clip(_BATCH_BYTES // (8 * sum(map(np.prod, shapes))), 1, BATCH))
        for start in range(0, len(group), width):
            # A short batch is filled with repeats, so that it needs no compiling of its own.
            batch = np.resize(range(len(group))[start : start + width], width)
            stacked = [
                leaf[0] if axis is None else np.stack([leaf[k] for k in batch])
                for leaf, axis in zip(versions, axes, strict=True)
            ]
            found = jax.device_get(_mapped(function, structure, axes, static, stacked))
            leaves, shape = jax.tree.flatten(found)
            each = (jax.tree.unflatten(shape, own) for own in zip(*leaves, strict=True))
            results |= dict(zip(positions[start : start + width], each, strict=False))
    return [results[position] for position in range(len(calls))]


@compiled("function", "structure", "axes", "static")
def _mapped(
    function: Callable[..., _Result],
    structure: Any,
    axes: tuple[int | None, ...],
    static: tuple[Hashable, ...],
    leaves: list[jax.Array],
) -> _Result:
    return jax.vmap(lambda *own: function(*structure.unflatten(own), *static), axes)(*leaves)

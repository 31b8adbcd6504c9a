"""Padding rows to a few standard lengths, so that nearby sizes share compiled code."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

LARGE = 2**17
"""With more rows than this, accuracy is spent only where it changes a design or a variance."""

_SMALLEST_CAPACITY = 640
_ALIGNMENT = 64
_Rows = TypeVar("_Rows", bound=NDArray[Any] | Mapping[str, Any])


def capacity(rows: int) -> int:
    """The padded size for `rows`.

    Sizes double from 640 to 5,120, where padding is cheap, and then take four steps a doubling.
    """
    size = _SMALLEST_CAPACITY
    while size < rows:
        size += size if size < 8 * _SMALLEST_CAPACITY else 2 ** (size.bit_length() - 3)
    return size


def pad(rows: _Rows, length: int | None = None, fill: float | None = None) -> _Rows:
    """A copy of an array, or of each column, with `length` rows: by default their `capacity`.

    Without `fill` it repeats the first row, which a model can evaluate; give those weight zero.
    The copy is aligned so that a CPU device uses it without copying again.
    """
    if isinstance(rows, Mapping):
        return cast(_Rows, {name: pad(column, length, fill) for name, column in rows.items()})
    shape = (capacity(len(rows)) if length is None else length, *rows.shape[1:])
    buffer = np.empty(math.prod(shape) * rows.itemsize + _ALIGNMENT, np.uint8)
    padded = np.ndarray(shape, rows.dtype, buffer, offset=-buffer.ctypes.data % _ALIGNMENT)
    padded[: len(rows)] = rows
    padded[len(rows) :] = rows[:1] if fill is None else fill
    return cast(_Rows, padded)

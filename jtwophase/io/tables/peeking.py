"""Looks at raw bytes, which spare a clean column most of Arrow's slower text functions."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...core.types import Bools, Ints

_BLOCK = 2**18
_Bytes = NDArray[np.uint8]


def count(data: bytes | memoryview, character: str) -> int:
    """`bytes.count` of one character, several times as fast."""
    codes, code = np.frombuffer(data, np.uint8), ord(character)
    return sum(
        int(np.count_nonzero(codes[k : k + _BLOCK] == code)) for k in range(0, len(codes), _BLOCK)
    )


def is_digit(codes: _Bytes) -> Bools:
    return (codes >= ord("0")) & (codes <= ord("9"))


class Peek:
    """The bytes of a `large_string` array. What it shows of a null or empty cell is arbitrary."""

    def __init__(self, cells: pa.Array) -> None:
        _, offsets, data = cells.buffers()
        ends = np.frombuffer(offsets, np.int64) if len(cells) else np.zeros(cells.offset + 1, int)
        self._ends = ends[cells.offset : cells.offset + len(cells) + 1]
        self._data = np.frombuffer(data or b" ", np.uint8)
        self.all = self._data[self._ends[0] : self._ends[-1]]

    def lengths(self) -> Ints:
        return np.diff(self._ends)

    def first(self) -> _Bytes:
        return self._data.take(self._ends[:-1], mode="clip")

    def second(self, rows: Ints) -> _Bytes:
        return self._data.take(self._ends[rows] + 1, mode="clip")

    def last(self) -> _Bytes:
        return self._data.take(self._ends[1:] - 1, mode="clip")

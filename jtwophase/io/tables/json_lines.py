"""JSON objects, in an array or one on each line, whose keys are the columns."""

import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.types import Ints
from ...errors import InputError, coded
from .grid import MOST_CELLS, MOST_COLUMNS, Column, Grid, Hints, name_key, require_within
from .layout import tidy_text
from .memory import require_room

_BYTES_PER_CELL = 16
_REMEDY = (
    "A table is an array of objects, or one whole object on each line. Mend it, or save it as CSV."
)


class _Number(str):
    """A number as it was written, since a long ID would not survive as a float."""

    __slots__ = ()


_DECODER = json.JSONDecoder(
    object_pairs_hook=tuple, parse_int=_Number, parse_float=_Number, parse_constant=str
)


def read_json_lines(data: bytes, file: str, hints: Hints, assumed: list[str]) -> Grid:
    """The cells of UTF-8 text. A row's number is that of its line, or its place in the array."""
    lines: list[int] = []
    found: dict[str, dict[int, Any]] = defaultdict(dict)
    place, unwrapped = "item" if re.match(rb"\s*\[", data) else "line", set()
    for number, item in _items(data, file, place):
        row = len(lines)
        for key, value in _pairs(item, f"{file}, {place} {number}"):
            if isinstance(value, list) and len(value) < 2:
                unwrapped.add(key)
                value = value[0] if value else None
            found[key][row] = value
        lines.append(number)
        require_within(file, len(found), MOST_COLUMNS, "columns")
    if not found:
        raise InputError(f"{file} is empty.")
    require_within(file, len(lines) * len(found), MOST_CELLS, "cells")
    require_room(file, _BYTES_PER_CELL * len(lines) * len(found))
    grid = Grid(file, [], np.array(lines), assumed)
    _require_one_spelling(found, grid, place)
    for key, values in found.items():
        name, asked = key.strip(), name_key(key) in hints.keys
        if not asked and hints.columns is not None:
            grid.columns.append(Column(name, pa.nulls(len(lines), pa.large_string())))
        elif nested := [row for row, value in values.items() if isinstance(value, tuple | list)]:
            fault = f"{place} {lines[nested[0]]}: key {name!r} holds a list or an object"
            if asked or hints.strict is None:
                way_out = "" if asked else ", or list those that you need in `columns`"
                remedy = "Give each value a key of its own" + coded("python_only", way_out)
                raise InputError(f"{file}, {fault}. " + remedy + ".")
            assumed.append(f"A column is left out ({fault}).")
        else:
            grid.columns.append(_column(name, values, grid.rows, place))
            if key in unwrapped:
                remark = "is read from lists of one value, and is missing where a list is empty"
                grid.columns[-1].remarks.append(remark)
    return grid


def _items(data: bytes, file: str, place: str) -> Iterator[tuple[int, object]]:
    if place == "item":
        yield from enumerate(_decoded(data.decode(), file, 1), 1)
        return
    for number, line in enumerate(io.BytesIO(data), 1):
        if text := line.decode().strip().removeprefix("\ufeff"):
            yield number, _decoded(text, file, number)


def _decoded(text: str, file: str, line: int) -> Any:
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}, line {line + error.lineno - 1}, character {error.colno}: this is not valid "
            f"JSON ({error.msg}). {_REMEDY}"
        ) from None
    except RecursionError:
        raise InputError(f"{file}, line {line}: the values are nested too deeply.") from None


def _pairs(pairs: object, where: str) -> tuple[tuple[str, Any], ...]:
    if not isinstance(pairs, tuple):
        raise InputError(f"{where}: this is not an object in braces. {_REMEDY}")
    if len(dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"{where}: key {key!r} is there twice. Keep one.")
    return pairs


def _require_one_spelling(found: dict[str, dict[int, Any]], grid: Grid, place: str) -> None:
    """A key that some lines spell differently would pass for gaps."""
    first: dict[str, str] = {}
    for key, values in found.items():
        other = first.setdefault(name_key(key), key)
        if other != key and values.keys().isdisjoint(found[other]):
            raise InputError(
                f"{grid.file}, {place} {grid.rows[min(values)]}: key {key!r} is {other!r} on "
                f"{place} {grid.rows[min(found[other])]}. Spell it in one way."
            )


def _column(name: str, values: dict[int, Any], lines: Ints, place: str) -> Column:
    cells = [values.get(row) for row in range(len(lines))]
    kinds, remarks = set(map(type, cells)) - {type(None)}, []
    if absent := len(lines) - len(values):
        line = next(line for row, line in enumerate(lines) if row not in values)
        remarks.append(
            f"is missing on {absent:,} {place}s without that key, such as {place} {line}"
        )
    if kinds == {bool}:
        return Column(name, pa.array(cells), remarks=remarks)
    words = [json.dumps(cell) if type(cell) is bool else cell for cell in cells]
    try:
        text = pa.array(words, pa.large_string())
    except UnicodeError:
        remarks.append("holds broken characters, which become '?'")
        text = pa.array([w and w.encode(errors="replace") for w in words], pa.large_string())
    if kinds == {_Number}:
        whole = all(cell is None or cell.lstrip("-").isdecimal() for cell in cells)
        with suppress(pa.ArrowInvalid):  # a whole number beyond 64 bits stays as its digits
            return Column(name, text.cast(pa.int64() if whole else pa.float64()), remarks=remarks)
    stored = np.array([type(cell) is _Number for cell in cells])
    return Column(name, tidy_text(text), stored, remarks=remarks)

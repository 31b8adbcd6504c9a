"""JSON Lines: an object on each line, whose keys are the columns."""

import io
import json
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.types import Ints
from ...errors import InputError
from .grid import MOST_CELLS, MOST_COLUMNS, Column, Grid, Hints, name_key, require_within
from .layout import tidy_text
from .memory import require_room

_BYTES_PER_CELL = 16


class _Number(str):
    """A number as it was written, since a long ID would not survive as a float."""

    __slots__ = ()


_DECODER = json.JSONDecoder(
    object_pairs_hook=tuple, parse_int=_Number, parse_float=_Number, parse_constant=str
)


def read_json_lines(data: bytes, file: str, hints: Hints, assumed: list[str]) -> Grid:
    """The cells of UTF-8 text. A row's number is that of its line."""
    lines: list[int] = []
    found: dict[str, dict[int, Any]] = defaultdict(dict)
    for number, line in enumerate(io.BytesIO(data), 1):
        if text := line.decode().strip().removeprefix("\ufeff"):
            row = len(lines)
            for key, value in _pairs(text, f"{file}, line {number}"):
                found[key][row] = value
            lines.append(number)
            require_within(file, len(found), MOST_COLUMNS, "columns")
    if not found:
        raise InputError(f"{file} is empty.")
    require_within(file, len(lines) * len(found), MOST_CELLS, "cells")
    require_room(file, _BYTES_PER_CELL * len(lines) * len(found))
    grid = Grid(file, [], np.array(lines), assumed)
    _require_one_spelling(found, grid)
    for key, values in found.items():
        name, asked = key.strip(), name_key(key) in hints.keys
        if not asked and hints.columns is not None:
            grid.columns.append(Column(name, pa.nulls(len(lines), pa.large_string())))
        elif nested := [row for row, value in values.items() if isinstance(value, tuple | list)]:
            fault = f"line {lines[nested[0]]}: key {name!r} holds a list or an object"
            if asked or hints.strict is None:
                way_out = "" if asked else ", or list those that you need in `columns`"
                raise InputError(f"{file}, {fault}. Give each value a key of its own{way_out}.")
            assumed.append(f"A column is left out ({fault}).")
        else:
            grid.columns.append(_column(name, values, grid.rows))
    return grid


def _pairs(text: str, where: str) -> tuple[tuple[str, Any], ...]:
    remedy = "JSON Lines has one whole object on each line. Mend it, or save the table as CSV."
    try:
        pairs = _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{where}, character {error.colno}: this is not valid JSON ({error.msg}). {remedy}"
        ) from None
    except RecursionError:
        raise InputError(f"{where}: the values are nested too deeply.") from None
    if not isinstance(pairs, tuple):
        raise InputError(f"{where}: this is not an object in braces. {remedy}")
    if len(dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"{where}: key {key!r} is there twice. Keep one.")
    return pairs


def _require_one_spelling(found: dict[str, dict[int, Any]], grid: Grid) -> None:
    """A key that some lines spell differently would pass for gaps."""
    first: dict[str, str] = {}
    for key, values in found.items():
        other = first.setdefault(name_key(key), key)
        if other != key and values.keys().isdisjoint(found[other]):
            raise InputError(
                f"{grid.file}, line {grid.rows[min(values)]}: key {key!r} is {other!r} on line "
                f"{grid.rows[min(found[other])]}. Spell it in one way."
            )


def _column(name: str, values: dict[int, Any], lines: Ints) -> Column:
    cells = [values.get(row) for row in range(len(lines))]
    kinds, remarks = set(map(type, cells)) - {type(None)}, []
    if absent := len(lines) - len(values):
        line = next(line for row, line in enumerate(lines) if row not in values)
        remarks.append(f"is missing on the {absent:,} lines without that key, such as line {line}")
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

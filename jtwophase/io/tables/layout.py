"""Finding the table among titles, units, totals, notes and empty rows."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.types import Ints
from ...errors import InputError, coded
from .grid import NUMBER_LIKE, Column, Grid, Hints, as_mask, blank_where, name_key
from .margins import cells_of, other_rows
from .peeking import Peek

TOP_ROWS = 200
"""How many rows are searched for the header."""

_BLANKS = " \t\n\r\0\xa0\u2002\u2003\u2009\u200b\u202f\u3000\ufeff"

Rows = Sequence[Sequence[str]]


def tidy_text(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text without surrounding blanks, its accents composed, and null where nothing is left."""
    cells = cells.cast(pa.large_string())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    codes = Peek(cells).all
    is_ascii = codes.max(initial=0) < 128
    if not is_ascii or codes.min(initial=255) <= ord(" "):
        cells = pc.utf8_trim(cells, _BLANKS)
    if not is_ascii and pc.all(pc.string_is_ascii(cells)).as_py() is False:
        coded = cells.dictionary_encode()
        composed = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
        cells = pa.array(composed, cells.type).take(coded.indices)
    return blank_where(Peek(cells).lengths() == 0, cells)


def find_header(top: Rows, file: str, hints: Hints) -> int:
    """The position of the row of column names among the first rows of a file."""
    top = [[cell.strip(_BLANKS) for cell in row] for row in top]
    used = [position for position, row in enumerate(top) if any(row)]
    if not used:
        raise InputError(f"{file} is empty.")
    if hints.header is not None:
        if hints.header - 1 not in used:
            raise InputError(f"`header` is {hints.header}, but that row of {file} is empty.")
        return hints.header - 1
    position = _header_by_shape(top, used)
    best = max(used, key=lambda row: names_found(top[row], hints))
    if names_found(top[best], hints) > names_found(top[position], hints):
        return best
    names = [cell for cell in top[position] if cell]
    numbers = [name for name in names if NUMBER_LIKE.fullmatch(name)]
    years = all(re.fullmatch(r"(19|20)\d\d", name) for name in numbers)
    if 2 * len(numbers) >= len(names) and not years and not names_found(names, hints):
        raise InputError(
            f"{file}, row {position + 1}: the table starts with values such as {numbers[0]!r}, "
            "not with column names. Add a row of names, or set `header` to their row."
        )
    return position


def names_found(row: Sequence[str], hints: Hints) -> int:
    """How many of the names that the user expects stand in `row`."""
    return len(hints.keys.intersection(map(name_key, row))) if hints.keys else 0


def _header_by_shape(top: Rows, used: list[int]) -> int:
    """The first row that is about as full as the data, unless a fuller row of words follows."""
    filled = {row: sum(map(bool, top[row])) for row in used}
    usual = float(np.median(list(filled.values())[len(used) // 2 :]))

    def is_words(row: int) -> bool:
        return not any(NUMBER_LIKE.fullmatch(cell) for cell in top[row])

    def is_preamble(row: int) -> bool:
        first = next(cell for cell in top[row] if cell)
        unnamed_index = not top[row][0] and filled[row] == usual - 1
        sparse = 2 * filled[row] <= usual and not unnamed_index
        return sparse or (first.endswith(":") and filled[row] <= 2) or first.startswith("```")

    def is_data(row: int, header: int) -> bool:
        """Whether a row of words is only a unit with a remark in a column that has no name."""
        below = [top[other] for other in used if other > row][:20]
        pairs = [
            pair for cells in below for pair in zip(top[row], cells, strict=False) if all(pair)
        ]
        if filled[header] < 2 or any(NUMBER_LIKE.fullmatch(value) for _, value in pairs):
            return False
        alike = (re.sub(r"\d+", "0", cell) == re.sub(r"\d+", "0", value) for cell, value in pairs)
        return (bool(below) and filled[header] >= usual) or any(alike)

    candidates = [row for row in used if not is_preamble(row)] or used
    header = candidates[0]
    for row in candidates[1:]:
        fuller = sum(map(bool, top[row][1:])) > sum(map(bool, top[header][1:]))
        fuller &= len(top[row]) != len(top[header]) + 1 or filled[header] == 1  # R's row names
        fuller = fuller and is_words(row) and not is_data(row, header)
        set_apart = top[header][0].startswith("# ") or not any(top[header + 1])
        if is_words(row) and (fuller or (set_apart and not all(map(is_words, candidates)))):
            header = row
        elif is_words(header) or not any(map(is_words, candidates[:20])):
            break
    return header


def make_grid(
    file: str,
    columns: list[Column],
    header: int,
    rows: Ints,
    hints: Hints,
    assumed: list[str],
    separator: str | None = None,
) -> Grid:
    """Keep the data among the `rows` below position `header`, and say which were left out."""
    if header > 0:
        assumed.append(f"The column names are in row {header + 1}.")
    columns = _named(columns)
    keep = np.zeros(len(rows), bool)
    for column in columns:
        keep |= as_mask(column.cells.is_valid()) if column.cells.null_count else True
    used = np.flatnonzero(keep)
    if inner := int(rows[used[-1]] - rows[0] + 1 - used.size) if used.size else 0:
        assumed.append(f"Empty rows are left out: {inner:,}, first row {rows[np.argmin(keep)]}.")
    keys = [name_key(column.name) for column in columns]
    id = keys.index(name_key(hints.id)) if hints.id and name_key(hints.id) in keys else None
    for position, kind, clear in other_rows(columns, used, id):
        row, cells = int(rows[position]), cells_of(columns, position)
        if row in hints.keep_rows:
            continue
        start = next(filter(None, cells))[:40]
        if hints.units is not None and id is not None:
            if cells[id] in hints.units:
                assumed.append(
                    coded("odd_row", f"Row {row}")
                    + f" ({start!r}) is kept, since the study has it as a unit."
                )
                continue
            clear = clear or keep.sum() > len(hints.units)
        if clear:
            assumed.append(
                coded("odd_row", f"Row {row}")
                + f" is left out as {kind} ({start!r}); `keep_rows` keeps it."
            )
            keep[position] = False
        else:
            assumed.append(
                coded("odd_row", f"Row {row}")
                + f" ({start!r}) is kept as data. If it is {kind}, delete it."
            )
    if not keep.all():
        for column in columns:
            column.cells = column.cells.filter(keep)
            if column.stored_numbers is not None:
                column.stored_numbers = column.stored_numbers[keep]
    return Grid(file, columns, rows[keep], assumed, separator)


def _named(columns: list[Column]) -> list[Column]:
    """Tidy the names, number the columns that have none, and drop those with no cells either."""
    kept = []
    for number, column in enumerate(columns, 1):
        name = " ".join(unicodedata.normalize("NFC", column.name).strip(_BLANKS).split())
        name = re.sub(r"^'(?='*[-=+@])", "", name.removeprefix("# ") if number == 1 else name)
        if name or column.cells.null_count < len(column.cells):
            column.name = name or f"column_{number}"
            kept.append(column)
    return kept

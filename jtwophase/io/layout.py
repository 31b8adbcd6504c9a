"""Finding the table among titles, units, totals, notes and empty rows."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.types import Bools
from ..errors import InputError
from .grid import Column, Grid, Hints, name_key

TOP_ROWS = 200
"""How many rows are searched for the header."""

NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,:/\s-]*([eE][-+]?\d+)?")
_UNIT = re.compile(
    r"[(\[]\D.*[)\]]|[-–%$€£]|°[cf]|[kmµμunp]?(g|mol|iu|u|eq)/[a-zµμ]+[23²³]?|[kmµμ]g|[cm]m|[md]l"
    r"|g|m|l|s|h|min|mmhg|bpm|(year|yr|month|week|day|hour|unit)s?|usd|eur|gbp|pcs",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"((grand )?totals?|sum|summe|summa|gesamt|totale|totaal|totalt|mean|average):?", re.IGNORECASE
)
_REMARK = re.compile(r"#\s|```|(notes?|source)\s*:|\(\d+ rows?( affected)?\)", re.IGNORECASE)
_BLANKS = " \t\n\r\0\xa0\u2002\u2003\u2009\u200b\u202f\u3000\ufeff"

Rows = Sequence[Sequence[str]]


def tidy_text(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text without surrounding blanks, its accents composed, and null where nothing is left."""
    cells = pc.utf8_trim(cells.cast(pa.large_string()), _BLANKS)
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pc.all(pc.string_is_ascii(cells)).as_py() is False:
        coded = cells.dictionary_encode()
        composed = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
        cells = pa.array(composed, cells.type).take(coded.indices)
    return blank_where(pc.equal(cells, ""), cells)


def blank_where(mask: pa.Array | Bools, cells: pa.Array) -> pa.Array:
    """`cells` with null wherever `mask` holds."""
    return pc.if_else(mask, pa.scalar(None, cells.type), cells) if pc.any(mask).as_py() else cells


def as_mask(condition: pa.Array) -> Bools:
    """A NumPy mask that is false where `condition` is null."""
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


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
    return len({name_key(cell) for cell in row} & {name_key(name) for name in hints.expected})


def _header_by_shape(top: Rows, used: list[int]) -> int:
    """The first row that is about as full as the data, unless a fuller row of words follows."""
    filled = {row: sum(map(bool, top[row])) for row in used}
    usual = np.median(list(filled.values())[len(used) // 2 :])

    def is_words(row: int) -> bool:
        return not any(NUMBER_LIKE.fullmatch(cell) for cell in top[row])

    def is_preamble(row: int) -> bool:
        first = next(cell for cell in top[row] if cell)
        unnamed_index = not top[row][0] and filled[row] == usual - 1
        sparse = 2 * filled[row] <= usual and not unnamed_index
        return sparse or (first.endswith(":") and filled[row] <= 2) or first.startswith("```")

    candidates = [row for row in used if not is_preamble(row)] or used
    header = candidates[0]
    for row in candidates[1:]:
        fuller = sum(map(bool, top[row][1:])) > sum(map(bool, top[header][1:]))
        fuller &= len(top[row]) != len(top[header]) + 1 or filled[header] == 1  # R's row names
        set_apart = top[header][0].startswith("# ") or not any(top[header + 1])
        if is_words(row) and (fuller or (set_apart and not all(map(is_words, candidates)))):
            header = row
        elif is_words(header) or not any(map(is_words, candidates[:20])):
            break
    return header


def make_grid(
    file: str, columns: list[Column], header: int, assumed: list[str], separator: str | None = None
) -> Grid:
    """Keep the rows of data among those below row `header`, and say which were left out."""
    if header > 0:
        assumed.append(f"The column names are in row {header + 1}.")
    columns = _named(columns)
    rows = np.arange(len(columns[0].cells)) + header + 2
    filled = np.sum([as_mask(column.cells.is_valid()) for column in columns], axis=0)
    keep = filled > 0
    if inner := int(np.sum(~np.trim_zeros(keep, "b"))):
        assumed.append(f"Empty rows are left out: {inner:,}, first row {rows[np.argmin(keep)]}.")
    for position, kind in _other_rows(columns, keep.copy()):
        assumed.append(f"Row {rows[position]} is left out as {kind}.")
        keep[position] = False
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


def _other_rows(columns: list[Column], used: Bools) -> list[tuple[int, str]]:
    """The rows that hold something other than a unit, each with what it is."""

    def cells(position: int) -> list[str]:
        return [column.cells[position].as_py() or "" for column in columns]

    positions = np.flatnonzero(used).tolist()
    if len(positions) < 2:
        return []
    found = [(positions[0], "units")] if _is_units(cells(positions[0]), cells(positions[1])) else []
    names = [column.name for column in columns]
    for position in np.flatnonzero(as_mask(pc.equal(columns[0].cells, names[0])))[:TOP_ROWS]:
        if len(names) > 1 and cells(position) == names:
            found.append((position, "a repeat of the column names"))
    gaps = np.flatnonzero(~used[: positions[-1]])
    for position in reversed(positions[1:][-20:]):
        row = cells(position)
        label, *others = [cell for cell in row if cell]
        after_gap = gaps.size > 0 and positions[-1] - 20 < gaps[-1] < position
        sentence = after_gap and len(row) > 1 and len(label.split()) > 2
        if not others and (_REMARK.match(label) or sentence):
            found.append((position, "a note"))
        elif _is_total(label, others, columns[row.index(label)]):
            found.append((position, "a total"))
        else:
            break
    return sorted(found)


def _is_units(row: list[str], below: list[str]) -> bool:
    """Only names of units, one of them above a number: `m` could be a value otherwise."""
    pairs = [(cell, value) for cell, value in zip(row, below, strict=True) if cell]
    over_number = any(NUMBER_LIKE.fullmatch(value) for _, value in pairs)
    return all(_UNIT.fullmatch(cell) for cell, _ in pairs) and (over_number or not row[0])


def _is_total(label: str, others: list[str], column: Column) -> bool:
    """A label such as "Total" that is no category of its column, beside nothing but numbers."""
    if not _TOTAL.fullmatch(label) or not all(NUMBER_LIKE.search(cell) for cell in others):
        return False
    repeats = len(column.cells) - column.cells.null_count - pc.count_distinct(column.cells).as_py()
    is_category = 2 * repeats > len(column.cells) and not any(
        NUMBER_LIKE.fullmatch(cell) for cell in column.cells.drop_null()[:5].to_pylist()
    )
    return not is_category and pc.sum(pc.equal(column.cells, label)).as_py() == 1

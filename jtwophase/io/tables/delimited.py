"""CSV, TSV and their relatives."""

import csv
import io
import itertools
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...errors import InputError
from .encoding import as_utf8
from .grid import (
    MOST_CELLS,
    MOST_COLUMNS,
    NUMBER_LIKE,
    Column,
    Grid,
    Hints,
    ask_or_assume,
    name_key,
    require_within,
)
from .json_lines import read_json_lines
from .layout import TOP_ROWS, find_header, make_grid, tidy_text
from .memory import require_room
from .peeking import count

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_TOP_BYTES = 2**21
_END_BYTES = 2**13
_BYTES_PER_LACKING_CELL = 48
Records = list[tuple[str, ...]]


def read_delimited(data: bytes, file: str, hints: Hints) -> Grid:
    """The cells of a text file."""
    assumed: list[str] = []
    data = as_utf8(data, file, hints, assumed)
    is_json = re.search(r"(?i)\.(jsonl|ndjson)(\.gz)?$", file) or (
        file.lower().endswith(".json") and b"{" in data[:_END_BYTES]
    )
    if is_json or re.match(rb'\s*(\{[ \t]*"|\[\s*(\{|\]\s*$))', data):
        return read_json_lines(data, file, hints, assumed)
    if re.match(rb'\s*(<[!?a-zA-Z][^,;\t\n]*>|\{\s*"|\[\s*[{\[]|%PDF)', data):
        raise InputError(
            f"{file} holds HTML, XML, JSON or PDF, not a table. Save it as CSV, or as an array of "
            "JSON objects."
        )
    separator = hints.separator
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', data):
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    start = data[:_TOP_BYTES].decode(errors="ignore")
    lines = io.StringIO(start).readlines()[: max(TOP_ROWS, (hints.header or 0) + 1)]
    separator = separator or _find_separator(lines)
    top, ends = _top_records(lines, separator)
    require_within(file, max(map(len, top), default=0), MOST_COLUMNS, "columns")
    header = find_header(top, file, hints)
    if separator != "," and hints.separator is None:
        assumed.append(f"The fields are separated by {_SEPARATORS.get(separator, separator)}.")
    names = top[header]
    require_within(file, count(data, "\n") * len(names), MOST_CELLS, "cells")
    begin = len("".join(lines[: ends[header]]).encode())
    _require_room_to_pad(memoryview(data)[begin:], len(names), separator, file)
    names, cells = _split(data, begin, names, separator, file, header + 2, hints, assumed)
    columns = [Column(name, tidy_text(column)) for name, column in zip(names, cells, strict=True)]
    rows = np.arange(len(cells[0])) + header + 2
    return make_grid(file, columns, header, rows, hints, assumed, separator)


def _require_room_to_pad(body: memoryview, width: int, separator: str, file: str) -> None:
    """Short rows are filled up, so a small file can make a vast table."""
    lacking = count(body, "\n") * (width - 1) - count(body, separator)
    remedy = f"It has {width:,} column names, but rows with fewer fields. Check the row of names."
    require_room(file, _BYTES_PER_LACKING_CELL * lacking, remedy)


def _top_records(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The first records, and the number of lines up to the end of each."""
    trimmed = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    records, ends = [], []
    try:
        for record in reader:
            records.append(record)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # An overlong field, which the pass over the whole file reports with its row.
    return records, ends


def _find_separator(lines: list[str]) -> str:
    """The one that splits the most rows, and leaves the fewest other separators in the cells."""

    def merit(separator: str) -> float:
        records = [record for record in _top_records(lines, separator)[0] if any(record)]
        split = sum(len(record) > 1 for record in records) / max(len(records), 1)
        if split < 0.3 or (separator == " " and not _spaces_make_columns(records)):
            return 0.1 * (separator == ",")
        cells = [cell for record in records for cell in record[:50]]
        mixed = [c for c in cells if re.search(r'[\t;|,"]', c) and not NUMBER_LIKE.fullmatch(c)]
        return split + 1 - len(mixed) / len(cells)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    # Spaces stand in any text, so they separate only where nothing else splits every row.
    if any(merits[mark] > 1.5 and all(mark in line for line in lines) for mark in "\t;|,"):
        merits[" "] = 0
    return max(merits, key=merits.__getitem__)


def _spaces_make_columns(records: list[list[str]]) -> bool:
    """Whether rows have equally many words, and not as a single column of names might."""
    widths = Counter(map(len, records[1:] or records))
    regular = max(widths.values()) >= 0.75 * widths.total()
    ends_in_data = len(records[-1]) > 1 and any(map(NUMBER_LIKE.fullmatch, records[-1]))
    return regular and (len(records[0]) > 1 or ends_in_data)


def _split(
    data: bytes,
    begin: int,
    names: list[str],
    separator: str,
    file: str,
    first_row: int,
    hints: Hints,
    assumed: list[str],
) -> tuple[list[str], list[pa.ChunkedArray]]:
    """The names, and the cells from `begin` on. Notes below a long table do not slow all of it."""
    cut = data.rfind(b"\n", begin, max(0, len(data) - _END_BYTES)) + 1
    start = _split_regular(data, begin, cut, separator, len(names)) if cut else None
    if start is not None:
        begin, first_row = cut, first_row + len(start[0])
    body = data[begin:]
    records = _split_strictly(body.decode(), separator, file, first_row)
    if (
        start is None
        and hints.row_names is not False
        and _have_extra_field(records, len(names))
        and (hints.row_names or _may_be_row_names(records, separator))
    ):
        if not hints.row_names and not _written_by_r(body, names, separator, hints):
            question = (
                f"{file}, row {first_row}: there are {len(names) + 1} fields, but {len(names)} "
                "column names. Add the name that is lacking or, if each row starts with a row "
                "name as R writes it, set `row_names`."
            )
            ask_or_assume(question, assumed, hints.recorded is not None)
        assumed.append("The first field of each row is a row name, as R writes it.")
        names = ["", *names]
    end = _align(names, records, file, first_row, separator, assumed)
    chunks = [column.chunks for column in start] if start else [[] for _ in names]
    return names, [pa.chunked_array([*a, b]) for a, b in zip(chunks, end, strict=True)]


def _split_regular(
    data: bytes, begin: int, end: int, separator: str, width: int
) -> list[pa.ChunkedArray] | None:
    """The fast path, for one full record a line. `None` if the file needs more care."""

    def holds(text: bytes) -> bool:
        # The search for one byte is by far the quickest.
        return all(
            data.find(part, begin, end) >= 0 for part in (text[:1], text[-2:-1], text[-1:], text)
        )

    padded = b"  " if separator == " " else separator.encode() + b' "'
    body, quoted = memoryview(data)[begin:end], holds(b'"')
    if holds(padded) or (quoted and count(body, '"') % 2) or holds(b'\\"'):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**23),
            pyarrow.csv.ParseOptions(
                delimiter=separator, ignore_empty_lines=False, newlines_in_values=quoted
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    # Fewer records than lines may be a stray quotation mark that has swallowed rows.
    return table.columns if table.num_rows == count(body, "\n") else None


def _split_strictly(body: str, separator: str, file: str, first_row: int) -> Records:
    if " \n" in body or body.endswith(" "):
        body = "\n".join(line.rstrip(" ") for line in body.split("\n"))
    if separator != " ":
        body = re.sub(rf'" +(?={re.escape(separator)})', '"', body)
    # R's write.table puts a backslash before a quotation mark inside a text.
    for escape in (None, "\\") if '\\"' in body else (None,):
        records: Records = []
        reader = csv.reader(
            io.StringIO(body),
            delimiter=separator,
            skipinitialspace=True,
            strict=True,
            escapechar=escape,
        )
        try:
            records.extend(map(tuple, reader))  # Tuples spare the garbage collector.
        except csv.Error:
            continue
        return records
    raise InputError(
        f"{file}, row {first_row + len(records)}: a quotation mark is not closed at the end of "
        'its field. Close it, and write a mark inside quoted text twice ("").'
    )


def _align(
    names: list[str],
    records: Records,
    file: str,
    first_row: int,
    separator: str,
    assumed: list[str],
) -> list[pa.Array]:
    """Columns from records of unequal length."""
    short = []
    for row, record in enumerate(records, first_row):
        if len(record) == len(names):
            continue
        records[row - first_row] = (*record, *[""] * len(names))[: len(names)]
        if any(cell.strip() for cell in record[len(names) :]):
            raise InputError(
                f"{file}, row {row}: there are {len(record)} fields, but {len(names)} column "
                f"names. Put quotation marks around a value that holds {separator!r}, or set "
                "`separator` or `header`."
            )
        if 1 < len(record) < len(names) and any(names[len(record) :]) and any(record):
            short.append(row)
    if short and separator == " ":
        raise InputError(
            f"{file}, row {short[0]}: a field is lacking, and spaces do not show which. "
            "Write NA for a missing value."
        )
    if short:
        assumed.append(f"Short rows end in missing values: {len(short):,}, first row {short[0]}.")
    cells = pa.array(list(itertools.chain.from_iterable(records)), pa.large_string())
    return [cells.take(np.arange(first, len(cells), len(names))) for first in range(len(names))]


def _have_extra_field(records: Records, width: int) -> bool:
    return {len(record) for record in records if any(record)} == {width + 1}


def _may_be_row_names(records: Records, separator: str) -> bool:
    """Whether each row starts with a name of its own."""
    full = [record for record in records if any(record)]
    # With commas, the extra field could as well come from an unquoted decimal comma.
    decimals = separator == "," and all(record[-1].isdigit() for record in full)
    distinct = len({record[0] for record in full}) == len(full)
    return distinct and not decimals and any(record[-1] for record in full)


def _written_by_r(body: bytes, names: list[str], separator: str, hints: Hints) -> bool:
    """R quotes its row names. Bare ones could as well be the IDs that the first name announces."""
    # A program that quotes every field also quotes numbers, which R does not.
    if body.startswith(b'"') and not re.search(rb'[^\n]"-?\d+\.?\d*"', body[:_END_BYTES]):
        return True
    first = name_key(names[0])
    return separator in "\t " and not first.endswith("id") and first != name_key(hints.id or "")

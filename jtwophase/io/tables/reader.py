"""The one reader of tables, for the library and the command line."""

import gzip
import io
import re
import zlib
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import pandas as pd

from ...core.checks import as_choice, as_count
from ...core.progress import progress
from ...core.types import Ints
from ...errors import InputError, coded, listing, suggestion
from ..paths import PathLike, as_path, reading
from .categories import Levels, declared_levels
from .columns import narrowed, read_ids, read_labels, read_values
from .delimited import read_delimited
from .detection import checked_substitutes, substituted
from .grid import MOST_BYTES, Column, Grid, Hints, Mark, flag_name, name_key, require_within
from .memory import BYTES_PER_TEXT_BYTE, SMALLER, free_memory, require_room
from .repeats import may_merge, merged
from .typed_formats import read_typed, typed_format

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_R_DATA = rb"RDX\d\n|X\n\0\0"
# Arrow's kernels run side by side. More threads would mostly add copies of columns.
_THREADS, _ROWS_FOR_THREADS = 4, 50_000


class Assumed(list[str]):
    """The notes in a frame's `attrs`. They carry its source, which is never written to a file."""

    source: tuple[Path, Hints] | None = None
    """By this, a study record can tell a new reading from new data."""

    def __deepcopy__(self, memo: object) -> Self:
        # pandas copies `attrs` in most operations.
        copy = type(self)(self)
        copy.source = self.source
        return copy

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return list, (list(self),)


@dataclass(frozen=True)
class DataFile:
    """A table as read, with what messages about it need."""

    name: str
    frame: pd.DataFrame
    rows: Ints
    """The row that each unit has in the file, as a spreadsheet would number it."""
    assumed: tuple[str, ...]
    headers: tuple[str, ...]
    """The names in the file, those of the columns that were not read included."""
    levels: Mapping[str, Levels] = field(default_factory=dict)


def read_table(
    path: PathLike,
    *,
    id: str | None = None,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    missing: Iterable[str | float] = (),
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    day_first: bool | None = None,
    not_missing: Iterable[str] = (),
    keep_rows: Iterable[int] = (),
    row_names: bool | None = None,
    below_limit: Mapping[str, str | float] | None = None,
    above_limit: Mapping[str, str | float] | None = None,
    average: Iterable[str] = (),
    majority: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, JSON, Excel, Parquet, Stata, SAS or SPSS file as people save it.

    The format, encoding, separator, decimal mark and header row are found from the contents.
    `frame.attrs["assumed"]` lists what was assumed. Where a file is ambiguous, an `InputError`
    names the row and the argument that settles it.

    Args:
        path: The file.
        id: The column of IDs, which stay text and must be present. Rows with the same ID become
            one if they agree, or if `average` or `majority` settles where they differ.
        columns: The only columns to read; the others may hold anything. Names given here or in
            any other argument match whatever their letter case and spaces in the file, and the
            result spells them as given.
        text: Columns to keep as text.
        numeric: Columns that must be numbers, even if they have leading zeros or value labels.
        missing: More spellings of a missing value, such as `-99` or `"not done"`.
        sheet: The name of a workbook's sheet.
        header: The row of column names, counted from 1.
        separator: The character between fields.
        decimal: `"."` or `","`, for numbers such as 1,250 that could have either.
        encoding: The code page of a file that is not Unicode, such as `"cp1251"`.
        day_first: The order of dates such as 01/02/2024.
        not_missing: Usual spellings of a missing value, such as `"NA"`, that are values here.
        keep_rows: Rows, counted from 1, that are data although they look like totals or notes.
        row_names: Whether each row starts with a field that the header has no name for.
        below_limit: For each column with values such as `<0.5` or `<LOD`, their substitute: a
            number, `"half"` the limit, `"sqrt2"` for the limit divided by √2, or the `"limit"`.
            With `{"x": "half"}`, a new column `x_below_limit` is 1 in those rows.
        above_limit: The same for values such as `>200`: a number, or the `"limit"`.
        average: Columns in which an ID gets the mean of its rows, as of an assay's wells.
        majority: Columns in which an ID gets its most frequent value. A tie is an error.

    Notes:
        Text may be gzipped, in UTF-8, -16 or -32, and separated by commas, semicolons, tabs, bars
        or spaces. Dates may be ISO, or have the month's name or a four-digit year last. An ID
        written as `12.0` or `1e+05` becomes `12` or `100000`. Over 15 digits are a code, and stay
        text.

        `NA`, `N/A`, `#N/A`, `NaN`, `NULL` and `.` are missing. Among numbers, dates and answers, so
        are `none`, `missing`, `unknown`, `-`, `?` and `.a` to `.z`. `T` and `F` are flags only
        beside another spelling of true or false. `(12)` and `12.50-` are negative. Value labels
        give way to their codes if those are 0 and 1, or if some have no label.

        A workbook is read by its stored values, and a note says where an .xlsx file shows something
        else. Error cells, formulas with no saved result and SPSS's user-missing codes are missing.
        JSON is an array of objects, or has one on each line. `null`, an empty list and an absent
        key are missing. A list of one value is that value. A longer list or an object is an error,
        unless `columns` leaves it out.

        The limits are 4 GB of unpacked text, 2 GB of unpacked workbook, 10⁸ cells on a sheet,
        50,000 columns and 10⁹ cells in all. Text needs about eight times its size in memory, and a
        file that would not fit is refused. Parquet is the quickest to read.

    Example:
        >>> import jtwophase as jt
        >>> from pathlib import Path
        >>> _ = Path("lab.csv").write_text("ID;Marker\\n007;1,5\\n008;lost\\n")
        >>> table = jt.read_table("lab.csv", id="id", columns=["marker"], missing=["lost"])
        >>> table["id"].tolist(), table["marker"].tolist()
        (['007', '008'], [1.5, nan])
    """
    hints = Hints(
        id=id,
        columns=None if columns is None else _words(columns, "columns"),
        text=_words(text, "text"),
        numeric=_words(numeric, "numeric"),
        missing=_words(missing, "missing"),
        sheet=None if sheet is None else str(sheet),
        header=header,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        day_first=day_first,
        not_missing=_words(not_missing, "not_missing"),
        keep_rows=row_numbers(_words(keep_rows, "keep_rows")),
        row_names=row_names,
        merges=True,
        average=_words(average, "average"),
        majority=_words(majority, "majority"),
        below_limit={} if below_limit is None else below_limit,
        above_limit={} if above_limit is None else above_limit,
    )
    if id is None and (hints.average or hints.majority):
        raise InputError("`average` and `majority` need `id`, which says whose each row is.")
    read = read_file(path, hints)
    known = {*map(name_key, read.headers)}
    for name in hints.named:
        if name_key(name) not in known:
            raise no_column(read.name, name, read.headers)
    return read.frame


def read_file(path: PathLike, hints: Hints) -> DataFile:
    """What `read_table` does, with the rows' numbers in the file."""
    file = as_path(path)
    try:
        with progress(f"Reading {file.name}"):
            grid = _read_grid(file, hints := _checked(hints))
            frame, levels = _typed(grid, hints)
    except MemoryError:
        raise InputError(f"{file} does not fit in the memory that is free. {SMALLER}") from None
    assumed = frame.attrs["assumed"] = Assumed(dict.fromkeys(grid.assumed))
    assumed.source = file.absolute(), hints
    headers = tuple(column.name for column in grid.columns)
    return DataFile(grid.file, frame, grid.rows, tuple(assumed), headers, levels)


def _typed(grid: Grid, hints: Hints) -> tuple[pd.DataFrame, dict[str, Levels]]:
    if len(grid.rows) == 0:
        raise InputError(f"{grid.file} has column names but no rows of data.")
    text, numeric, recorded = (
        {*map(name_key, names)}
        for names in (hints.text, hints.numeric + hints.average, hints.recorded or ())
    )
    merging, flags = may_merge(grid, hints), dict[str, pd.Series]()

    def typed(name: str, column: Column) -> tuple[pd.Series, list[str]]:
        own = replace(grid, assumed=[])  # so that the notes keep the order of the columns
        column.recorded = name_key(name) in recorded
        if name == hints.id:
            found = read_ids(own, column, hints.repeats or merging)
        elif hints.substitutes(name):
            read = substituted(own, column, name, hints, lambda c: read_values(own, c, hints, True))
            flags.update({key: narrowed(values.to_numpy()) for key, values in read.items()})
            found = flags.pop(name)
        elif name_key(name) in text:
            found = read_labels(own, column, hints, asked=True)
        else:
            said = len(column.remarks)
            try:
                found = read_values(own, column, hints, name_key(name) in numeric)
            except InputError as error:
                if hints.strict is None or name in hints.strict:
                    raise
                cause = str(error).removeprefix(f"{grid.file}, ").partition(", which")[0]
                column.remarks[said:] = [f"is kept as text ({cause})"]
                found = read_labels(own, column, hints)
        if own.marks is not None:
            grid.marks = own.marks
        return found, own.assumed + [f"Column {column.name!r} {each}." for each in column.remarks]

    values, selected = {}, _select(grid, hints)
    with ThreadPoolExecutor(_THREADS) as threads:
        each = threads.map if len(grid.rows) >= _ROWS_FOR_THREADS else map
        results = each(typed, selected, selected.values())
        for name, (column, notes) in zip(selected, results, strict=True):
            values[name] = column
            for flag in (flag_name(name, side) for side in hints.substitutes(name)):
                if flag in selected:
                    raise InputError(f"{grid.file} has a column {flag!r} already. Rename it.")
                values[flag] = flags[flag]
            grid.assumed.extend(notes)
    frame = pd.DataFrame(values, index=pd.RangeIndex(len(grid.rows)), copy=False)
    declared = {name: declared_levels(column, values[name]) for name, column in selected.items()}
    levels = {name: each for name, each in declared.items() if each is not None}
    return merged(grid, frame, hints) if merging else frame, levels


def row_numbers(words: Iterable[str]) -> tuple[int, ...]:
    """The rows of `keep_rows`, of which a word may list several with commas."""
    parts = [part.strip() for word in words for part in word.split(",")]
    if wrong := [part for part in parts if not part.isdecimal()]:
        raise InputError(f"`keep_rows` must be row numbers, not {wrong[0]!r}.")
    return tuple(map(int, parts))


def no_column(file: str, name: str, known: Iterable[str]) -> InputError:
    """The message for a misspelt column."""
    text = f"{file} has no column {name!r}. {suggestion(name, known)}"
    return InputError(coded("no_column", text, column=name))


def _words(values: object, name: str) -> tuple[str, ...]:
    if isinstance(values, str | int | float):
        values = [values]
    if not isinstance(values, Iterable):
        raise InputError(f"`{name}` must be a list, not {values!r}.")
    return tuple(str(value) for value in values)


def _checked(hints: Hints) -> Hints:
    if hints.id is not None and not isinstance(hints.id, str):
        raise InputError(f"`id` must be the name of a column, not {type(hints.id).__name__}.")
    if hints.decimal is not None:
        as_choice(hints.decimal, "decimal", (".", ","))
    for name in ("day_first", "row_names"):
        if getattr(hints, name) not in (None, True, False):
            raise InputError(f"`{name}` must be True or False, not {getattr(hints, name)!r}.")
    header = None if hints.header is None else as_count(hints.header, "header")
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(hints.separator), hints.separator)
    if separator is not None and (len(str(separator).encode()) != 1 or separator in '"\r\n'):
        raise InputError(f"`separator` must be one ASCII character or 'tab', not {separator!r}.")
    below = checked_substitutes(hints.below_limit, "below")
    above = checked_substitutes(hints.above_limit, "above")
    hints = replace(hints, header=header, separator=separator, below_limit=below, above_limit=above)
    as_text = {*map(name_key, (*hints.text, hints.id or ""))}
    if both := [name for name in (*hints.limited, *hints.average) if name_key(name) in as_text]:
        raise InputError(f"Column {both[0]!r} is to stay text, so it has no limit and no average.")
    # The flags are made here, so they are not looked for in the file.
    made = {flag_name(name, side) for name in hints.limited for side in hints.substitutes(name)}
    columns = hints.columns and tuple(name for name in hints.columns if name not in made)
    return replace(hints, columns=columns)


def _read_grid(path: Path, hints: Hints) -> Grid:
    file = str(path)
    with reading(path), path.open("rb") as stream:
        data = stream.read(256)
        kind = typed_format(data)
        if kind is None:
            require_within(file, path.stat().st_size, MOST_BYTES, "bytes")
            require_room(file, BYTES_PER_TEXT_BYTE * path.stat().st_size)
            data = path.read_bytes() if path.is_file() else data + _read_to_limit(stream, file)
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data, file)
    if re.match(_R_DATA, data):
        raise InputError(f"{file} is an R data file. Save the table with write.csv.")
    if kind is None and not data.startswith(_WORKBOOKS):
        return read_delimited(data, file, hints)
    try:
        if kind is not None:
            return read_typed(path, kind, file, hints)
        from .workbook import read_workbook

        return read_workbook(data, file, hints)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each format's library has exceptions of its own.
        remedy = (
            "Set `encoding`." if "encod" in str(error).lower() else "Save it again, best as CSV."
        )
        raise InputError(
            f"{file} cannot be read: it is damaged, incomplete or protected ({error}). {remedy}"
        ) from None


def _read_to_limit(stream: io.BufferedIOBase, file: str) -> bytes:
    """All of a pipe or a compressed stream, whose size is not known beforehand."""
    blocks, size, free = [], 0, free_memory()
    while block := stream.read(2**24):
        blocks.append(block)
        size += len(block)
        require_within(file, size, MOST_BYTES, "bytes or more")
        require_room(file, BYTES_PER_TEXT_BYTE * size, free=free)
    return b"".join(blocks)


def _unzipped(data: bytes, file: str) -> bytes:
    try:
        return _read_to_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), file)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file} is a damaged gzip file ({error}).") from None


def _select(grid: Grid, hints: Hints) -> dict[str, Column]:
    """The columns to read, in the file's order, under the names that the user gave them."""
    by_key: dict[str, list[int]] = {}
    for position, column in enumerate(grid.columns):
        by_key.setdefault(name_key(column.name), []).append(position)
    given: dict[int, str] = {}
    for name in hints.expected:
        near = by_key.get(name_key(name), [])
        found = [position for position in near if grid.columns[position].name == name] or near
        if len(found) > 1:
            alike = listing(grid.columns[position].name for position in found)
            raise InputError(f"{grid.file} has several columns for {name!r}: {alike}. Rename one.")
        if not found and (name == hints.id or name in (hints.columns or ())):
            raise no_column(grid.file, name, (column.name for column in grid.columns))
        if found:
            given.setdefault(found[0], name)
    wanted = {hints.id, *(hints.columns or ()), *hints.optional, *hints.limited}
    selected: dict[str, Column] = {}
    for position, column in enumerate(grid.columns):
        name = given.get(position, column.name)
        if hints.columns is None or (position in given and name in wanted):
            if name in selected:
                raise InputError(
                    f"{grid.file} has two columns named {name!r}. Rename one, or list those "
                    "that you need in `columns`."
                )
            selected[name] = column
    return selected

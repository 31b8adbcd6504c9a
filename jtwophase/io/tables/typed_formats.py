"""Formats that keep their columns' names and types: Parquet, Feather, Stata, SAS and SPSS."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.text import limit_side
from ...errors import warn
from .grid import MOST_CELLS, MOST_COLUMNS, Column, Grid, Hints, as_mask, name_key, require_within
from .layout import tidy_text
from .memory import require_room

_BYTES_PER_CELL = 16
_EXACT_IN_SINGLE = 2**24
Format = Literal["parquet", "feather", "dta", "sav", "xport", "sas7bdat", "por"]
_SIGNATURES: dict[Format, bytes] = {
    "parquet": rb"PAR1[^ -~\t\r\n\x80-\xff]",
    "feather": rb"ARROW1\x00",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "sav": rb"(?s)\$FL[23].*\x00",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "por": rb"(?s).{0,200}SPSS PORT FILE",
}


def typed_format(start: bytes) -> Format | None:
    """The format that a file's first bytes announce, if it is one of these."""
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, start)), None)


def read_typed(path: Path, kind: Format, file: str, hints: Hints) -> Grid:
    """The columns of a file in the format `kind`. Rows are counted from 1."""
    if kind in ("parquet", "feather"):
        columns = _read_arrow(path, kind, file, hints)
    else:
        columns = _read_statistical(path, kind, file, hints)
    return Grid(file, columns, np.arange(len(columns[0].cells) if columns else 0) + 1, [])


def _needed(names: list[str], rows: int, file: str, hints: Hints) -> list[str]:
    """The columns to load: all of them if one is misspelt, so that the nearest can be offered."""
    require_within(file, len(names), MOST_COLUMNS, "columns")
    if hints.columns is not None and {*map(name_key, hints.columns)} <= {*map(name_key, names)}:
        wanted = {name_key(name) for name in hints.expected}
        if hints.id is None or name_key(hints.id) in map(name_key, names):
            names = [name for name in names if name_key(name) in wanted] or names
    require_within(file, rows * len(names), MOST_CELLS, "cells")
    require_room(file, _BYTES_PER_CELL * rows * len(names), "List fewer columns in `columns`.")
    return names


def _read_arrow(path: Path, kind: Format, file: str, hints: Hints) -> list[Column]:
    import pyarrow.feather
    import pyarrow.parquet

    if kind == "feather":
        with pa.ipc.open_file(path) as source:
            schema = source.schema
        table = pyarrow.feather.read_table(
            path,
            _needed(schema.names, 0, file, hints) if len({*schema.names}) == len(schema) else None,
        )
        rows = table.num_rows
    else:
        with pyarrow.parquet.ParquetFile(path) as source:
            schema, rows = source.schema_arrow, source.metadata.num_rows
            names = _needed([*_ranges(schema, rows), *schema.names], rows, file, hints)
            table = source.read(names)
    return [
        Column(name, pa.array(np.arange(r.start, r.stop, r.step)))
        for name, r in _ranges(schema, rows).items()
    ] + [
        _column(field.name.strip(), _with_levels(cells, field, schema))
        for field, cells in zip(table.schema, table.columns, strict=True)
        if not field.name.startswith("__index_level_")
    ]


def _with_levels(cells: pa.ChunkedArray, field: pa.Field, schema: pa.Schema) -> pa.Array:
    """A column in one piece. Categories keep their order only if someone has chosen it."""
    if not pa.types.is_dictionary(kind := cells.type):
        return cells.combine_chunks()
    ordered = kind.ordered or any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())
    chunks = [
        pa.DictionaryArray.from_arrays(each.indices.cast(pa.int32()), _unviewed(each.dictionary))
        for each in cells.chunks or [cells.combine_chunks()]
    ]
    whole = pa.chunked_array(chunks).combine_chunks()
    codes, levels = whole.indices, whole.dictionary
    # pandas and R store a factor with narrow codes. Polars and Arrow list values as they come.
    by_pandas_or_r = {b"pandas", b"r"} & {*(schema.metadata or ())}
    if not (ordered or by_pandas_or_r or kind.index_type in (pa.int8(), pa.int16())):
        order = pc.sort_indices(levels)
        codes, levels = pc.sort_indices(order).cast(pa.int32()).take(codes), levels.take(order)
    return pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)


def _unviewed(cells: pa.Array) -> pa.Array:
    """Few of Arrow's functions take a view of text, and older releases cannot cast one."""
    if cells.type != pa.string_view():
        return cells
    return pa.array(cells.to_numpy(zero_copy_only=False), pa.large_string())


def _ranges(schema: pa.Schema, rows: int) -> dict[str, range]:
    """A named index of evenly spaced numbers, of which pandas stores only the ends."""
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            ranges[str(index["name"])] = range(index["start"], index["stop"], index["step"])
    return {name: values for name, values in ranges.items() if len(values) == rows}


def _read_statistical(path: Path, kind: Format, file: str, hints: Hints) -> list[Column]:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": hints.encoding} if hints.encoding and kind != "por" else {}
    _, about = read(str(path), metadataonly=True, **options)
    names = _needed(about.column_names, about.number_rows or 0, file, hints)
    frame, about = read(str(path), usecols=names, **options)
    columns = []
    for name in frame.columns:
        cells = pa.array(frame[name], from_pandas=True)
        if about.readstat_variable_types.get(name) == "float" and pa.types.is_floating(cells.type):
            cells = cells.cast(pa.float32())
        columns.append(_column(name, cells))
        labels = columns[-1].labels = about.variable_value_labels.get(name, {})
        limits = {code: label for code, label in labels.items() if limit_side(label)}
        if (
            limits
            and frame[name].dtype.kind in "if"
            and not frame[name].dropna().isin(labels).all()
        ):
            # Such a code is often declared missing, which would hide it.
            shown = options | ({} if kind == "por" else {"user_missing": True})
            words = read(str(path), usecols=[name], **shown)[0][name].map(limits)
            _mark_limits(columns[-1], words, file, hints)
    return columns


def _mark_limits(column: Column, words: pd.Series, file: str, hints: Hints) -> None:
    """Put the labels `words` among a column's measurements, if there are substitutes for them."""
    if words.isna().all():
        return
    if any(rule is not None for rule in hints.substitutes(column.name).values()):
        labels = pa.array(words.astype(object), pa.large_string(), from_pandas=True)
        column.cells = pc.coalesce(labels, column.cells.cast(pa.large_string()))
        column.labels, column.stored_numbers = {}, words.isna().to_numpy()
        return
    label, code = words[row := words.first_valid_index()], column.cells[row].as_py()
    if code is None or f"{code:g}" not in label:  # 80 for "over 80" is a substitute already.
        warn(
            f"{file}: column {column.name!r} has the label {label!r}, which is read as "
            f"{'no value' if code is None else f'its code {code:g}'}. If that is a value "
            f"{limit_side(label)} a detection limit, give it a substitute with "
            f"`{limit_side(label)}_limit`."
        )


def _column(name: str, cells: pa.Array) -> Column:
    column = Column(name, _plain(cells))
    if cells.type == pa.float32() and (pc.max(pc.abs(cells)).as_py() or 0) > _EXACT_IN_SINGLE:
        column.remarks.append("is stored in single precision, which rounds numbers of 8 digits")
    return column


def _plain(cells: pa.Array) -> pa.Array:
    """Text as the other formats give it, and 0.1 in single precision as the 0.1 that was typed."""
    kind = (cells := _unviewed(cells)).type
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind)
    if is_list and pc.max(lengths := pc.list_value_length(cells)).as_py() == 1:
        # Labelling tools wrap a single label in a list.
        filled = as_mask(pc.equal(lengths, 1))
        return _plain(
            _unviewed(cells.flatten()).take(pa.array(np.cumsum(filled) - 1, mask=~filled))
        )
    if kind in (pa.string(), pa.large_string(), pa.null()):
        return tidy_text(cells)
    if pa.types.is_decimal(kind):
        return tidy_text(cells.cast(pa.string())) if kind.scale == 0 else cells.cast(pa.float64())
    if kind != pa.float32():
        return cells
    # The shortest decimal would turn the whole number 123456792 into 123456790.
    whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 1e15))
    return pc.if_else(whole, cells.cast(pa.float64()), cells.cast(pa.string()).cast(pa.float64()))

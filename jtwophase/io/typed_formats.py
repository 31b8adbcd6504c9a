"""Formats that keep their columns' names and types: Parquet, Feather, Stata, SAS and SPSS."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from .grid import MOST_CELLS, MOST_COLUMNS, Column, Grid, Hints, name_key, require_within
from .layout import tidy_text

_SIGNATURES = {
    "parquet": rb"PAR1",
    "feather": rb"ARROW1",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "por": rb"(?s).{0,200}SPSS PORT FILE",
}


def typed_format(start: bytes) -> str | None:
    """The format that a file's first bytes announce, if it is one of these."""
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, start)), None)


def read_typed(path: Path, kind: str, file: str, hints: Hints) -> Grid:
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
    return names


def _read_arrow(path: Path, kind: str, file: str, hints: Hints) -> list[Column]:
    import pyarrow.feather
    import pyarrow.parquet

    if kind == "feather":
        table = pyarrow.feather.read_table(path)
    else:
        with pyarrow.parquet.ParquetFile(path) as source:
            names = _needed(source.schema_arrow.names, source.metadata.num_rows, file, hints)
            table = source.read(names)
    return [
        Column(name.strip(), _plain(cells.combine_chunks()))
        for name, cells in zip(table.column_names, table.columns, strict=True)
        if not name.startswith("__index_level_")
    ]


def _read_statistical(path: Path, kind: str, file: str, hints: Hints) -> list[Column]:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": hints.encoding} if hints.encoding and kind != "por" else {}
    _, about = read(str(path), metadataonly=True, **options)
    names = _needed(about.column_names, about.number_rows or 0, file, hints)
    frame, about = read(str(path), usecols=names, **options)
    columns = []
    for name in frame.columns:
        cells = pa.array(frame[name], from_pandas=True)
        if about.readstat_variable_types.get(name) == "float":
            cells = cells.cast(pa.float32())
        columns.append(
            Column(name, _plain(cells), labels=about.variable_value_labels.get(name, {}))
        )
    return columns


def _plain(cells: pa.Array) -> pa.Array:
    """Text as the other formats give it, and 0.1 in single precision as the 0.1 that was typed."""
    kind = cells.type
    if kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null()):
        return tidy_text(cells)
    if pa.types.is_decimal(kind):
        return tidy_text(cells.cast(pa.string())) if kind.scale == 0 else cells.cast(pa.float64())
    return cells.cast(pa.string()).cast(pa.float64()) if kind == pa.float32() else cells

"""What every file format is turned into before its columns get their types."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ..core.types import Bools, Ints
from ..errors import InputError

MOST_BYTES = 4 * 10**9
MOST_WORKBOOK_BYTES = 2 * 10**9
MOST_COLUMNS = 50_000
MOST_CELLS = 10**9
MOST_WORKBOOK_CELLS = 10**8


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file; see `read_table`."""

    id: str | None = None
    columns: tuple[str, ...] | None = None
    optional: tuple[str, ...] = ()
    """Columns to read besides `columns`, if the file has them."""
    strict: tuple[str, ...] | None = None
    """If given, any other column that cannot be typed is kept as text."""
    text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    day_first: bool | None = None

    @property
    def expected(self) -> list[str]:
        """Every column name that the user has mentioned."""
        named = [self.id, *(self.columns or ()), *self.optional, *self.text, *self.numeric]
        return list(dict.fromkeys(name for name in named if name is not None))


@dataclass
class Column:
    """One column's cells: trimmed text with null for blank, or values that the format typed."""

    name: str
    cells: pa.Array
    stored_numbers: Bools | None = None
    """The text cells that a workbook held as numbers, which no decimal mark can make ambiguous."""
    labels: dict[Any, str] = field(default_factory=dict)
    """The value labels of Stata and SPSS."""


@dataclass
class Grid:
    """The cells of a table, with the row that each has in its file."""

    file: str
    columns: list[Column]
    rows: Ints
    assumed: list[str]
    separator: str | None = None

    def cell(self, column: Column, position: int) -> str:
        """The start of a message about one cell."""
        value = str(column.cells[position].as_py())
        shown = value if len(value) <= 60 else value[:57] + "..."
        return f"{self.file}, row {self.rows[position]}: column {column.name!r} holds {shown!r}"


def name_key(name: str) -> str:
    """What is left of a column's name without letter case, spaces and joining marks."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def require_within(file: str, amount: int, limit: int, what: str) -> None:
    """Refuse a file that is past one of the limits."""
    if amount > limit:
        raise InputError(
            f"{file} has {amount:,} {what}, and the limit is {limit:,}. "
            "Save the columns that the study needs as a Parquet file."
        )

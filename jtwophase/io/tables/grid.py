"""What every file format is turned into before its columns get their types."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from ...core.types import Bools, Ints
from ...errors import InputError

MOST_BYTES = 4 * 10**9
MOST_WORKBOOK_BYTES = 2 * 10**9
MOST_COLUMNS = 50_000
MOST_CELLS = 10**9
MOST_WORKBOOK_CELLS = 10**8
NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,:/\s-]*([eE][-+]?\d+)?")
Mark = Literal[".", ","]
"""What stands before a number's decimals."""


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
    decimal: Mark | None = None
    encoding: str | None = None
    day_first: bool | None = None
    not_missing: tuple[str, ...] = ()
    keep_rows: tuple[int, ...] = ()
    row_names: bool | None = None
    recorded: tuple[str, ...] | None = None
    """The columns in a study's fingerprint, which will check the likelier reading of a doubt."""
    units: Collection[str] | None = None
    """The IDs in a study's record, which settle whether a row like a total is a unit."""
    repeats: bool = False
    """Whether an ID may stand in several rows."""
    row_id: str | None = None
    """The column that then tells those rows apart."""
    merges: bool = False
    """Whether rows that speak of the same unit, or of the same row of one, become one."""
    average: tuple[str, ...] = ()
    majority: tuple[str, ...] = ()
    below_limit: Mapping[str, str | float | None] = field(default_factory=dict)
    above_limit: Mapping[str, str | float | None] = field(default_factory=dict)

    @property
    def named(self) -> tuple[str, ...]:
        """The columns of which the user has said how to read them."""
        return (*self.text, *self.numeric, *self.average, *self.majority, *self.limited)

    @property
    def limited(self) -> tuple[str, ...]:
        """The columns that have a detection limit."""
        return (*self.below_limit, *self.above_limit)

    def substitutes(self, name: str) -> dict[str, str | float | None]:
        """What stands in for a column's values "below" and "above" a detection limit."""
        sides = {"below": self.below_limit, "above": self.above_limit}.items()
        key = name_key(name)
        return {s: rule for s, rules in sides for n, rule in rules.items() if name_key(n) == key}

    @property
    def expected(self) -> list[str]:
        """Every column name that the user has mentioned."""
        named = [self.id, *(self.columns or ()), *self.optional, *self.named]
        return list(dict.fromkeys(name for name in named if name is not None))

    @cached_property
    def keys(self) -> set[str]:
        """The `name_key` of each of those."""
        return {*map(name_key, self.expected)}


@dataclass
class Column:
    """One column's cells: trimmed text with null for blank, or values that the format typed."""

    name: str
    cells: pa.Array
    stored_numbers: Bools | None = None
    """The text cells that a workbook held as numbers, which no decimal mark can make ambiguous."""
    labels: dict[float | str, str] = field(default_factory=dict)
    """The value labels of Stata and SPSS."""
    remarks: list[str] = field(default_factory=list)
    """What to say if the column is read, as the ends of sentences about it."""
    recorded: bool = False
    """Whether a study's fingerprint will check how the column is read."""


@dataclass
class Grid:
    """The cells of a table, with the row that each has in its file."""

    file: str
    columns: list[Column]
    rows: Ints
    assumed: list[str]
    separator: str | None = None
    marks: set[Mark] | None = None
    """The decimal marks that the columns show, once they have been looked for."""

    def cell(self, column: Column, position: int) -> str:
        """The start of a message about one cell."""
        value = str(column.cells[position].as_py())
        shown = value if len(value) <= 60 else value[:57] + "..."
        return f"{self.file}, row {self.rows[position]}: column {column.name!r} holds {shown!r}"


def ask_or_assume(question: str, assumed: list[str], recorded: bool) -> None:
    """Stop and ask, unless a study under way has taken the likelier reading already."""
    if not recorded:
        raise InputError(question)
    assumed.append(f"This is read as when the study began, despite a doubt: {question}")


def blank_where(mask: pa.Array | Bools, cells: pa.Array) -> pa.Array:
    """`cells` with null wherever `mask` holds."""
    return pc.if_else(mask, pa.scalar(None, cells.type), cells) if pc.any(mask).as_py() else cells


def as_mask(condition: pa.Array) -> Bools:
    """A NumPy mask that is false where `condition` is null."""
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


def name_key(name: str) -> str:
    """What is left of a column's name without letter case, spaces and joining marks."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def flag_name(name: str, side: str) -> str:
    """The column that is 1 where `name` was below, or above, a detection limit."""
    return f"{name}_{side}_limit"


def require_within(file: str, amount: int, limit: int, what: str) -> None:
    """Refuse a file that is past one of the limits."""
    if amount > limit:
        raise InputError(
            f"{file} has {amount:,} {what}, and the limit is {limit:,}. "
            "Save the columns that the study needs as a Parquet file."
        )

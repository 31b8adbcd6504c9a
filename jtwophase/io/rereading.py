"""Telling a cohort that is now read differently from one that has changed.

A fingerprint holds values as they were read. The first release guessed where the reader now asks,
took the letters N and F for answers, and applied `missing` to no labels or stored categories.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Ints, TableLike
from ..errors import InputError
from .archive import Record
from .fingerprint import changed_columns
from .ids import ids_of
from .tables.columns import ANSWERS
from .tables.grid import NUMBER_LIKE, Hints
from .tables.reader import Assumed, read_file

_CHECKBOXES = [("Unchecked", "Checked"), ("unchecked", "checked")]


def notes_of(cohort: TableLike) -> Assumed:
    """What the reader attached to a frame; nothing if the table came from elsewhere."""
    notes = getattr(cohort, "attrs", {}).get("assumed")
    return notes if isinstance(notes, Assumed) else Assumed()


def only_read_differently(
    record: Record, cohort: TableLike, order: Ints | None, changed: list[str]
) -> list[str]:
    """Those `changed` columns that have the record's values in another reading."""
    left = {name: record.prints[name] for name in changed}
    table = CohortTable(cohort)
    table.roles = record.roles
    for name in changed:  # Checkboxes used to stay text.
        if isinstance(cells := table.column(name), pd.Series) and cells.dtype.kind in "if":
            for words in _CHECKBOXES:
                ticked = table.replacing({name: cells.map(dict(enumerate(words)))})
                if not changed_columns({name: record.prints[name]}, ticked, order)[0]:
                    left.pop(name, None)
    if not left or record.sizes is not None:  # The first release had no units of several rows.
        return [name for name in changed if name not in left]
    with suppress(InputError):  # The file may be gone, or have changed since it was read.
        for frame in _readings(record, cohort, order, changed):
            differing = changed_columns(left, CohortTable(frame), None)[0]
            left = {name: left[name] for name in left if name in differing or name not in frame}
            if not left:
                break
    return [name for name in changed if name not in left]


def _readings(
    record: Record, cohort: TableLike, order: Ints | None, names: list[str]
) -> Iterator[pd.DataFrame]:
    """The columns `names` as they may have been read before, in the record's order."""
    table = CohortTable(cohort)
    order = np.arange(table.n_rows) if order is None else order
    columns = {name: table.column(name) for name in names}
    held = pd.DataFrame(
        {name: cells for name, cells in columns.items() if cells.ndim == 1}, range(table.n_rows)
    ).iloc[order]
    yield held.apply(lambda cells: cells.astype(str).str.lower().map(ANSWERS))
    if (source := notes_of(cohort).source) is None or not source[0].is_file():
        return
    path, hints = source

    def read(how: Hints) -> pd.DataFrame:
        frame = read_file(path, replace(how, strict=())).frame
        if record.id is not None:
            frame.index = ids_of(CohortTable(frame), record.id)
            return frame.reindex(ids_of(table, record.id)[order])
        return frame.reindex(order)

    # A column that was edited after it was read is no longer what the file holds.
    now, unedited = read(hints), []
    for name in held.columns.intersection(now.columns):
        present = record.prints[name].present
        rows = slice(None) if present is None else present
        if pd.Index(held[name].array[rows]).equals(pd.Index(now[name].array[rows])):
            unedited.append(name)
    if not unedited:
        return
    codes = tuple(filter(NUMBER_LIKE.fullmatch, hints.missing))
    guessing = replace(hints, recorded=tuple(record.prints))
    for text, missing, encoding in itertools.product(
        {hints.text, ()}, {hints.missing, codes, ()}, {hints.encoding, None}
    ):
        with suppress(InputError):
            yield read(replace(guessing, text=text, missing=missing, encoding=encoding))[unedited]

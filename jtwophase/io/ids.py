"""Finding units by their IDs."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.cohort import CohortTable
from ..errors import InputError, rows_in
from .tables.columns import read_ids
from .tables.grid import Column, Grid
from .tables.layout import tidy_text


def ids_of(table: CohortTable, name: str, repeats: bool = False) -> pd.Index:
    """A column of a table in memory as an ID per unit, spelt as the reader would spell them."""
    values = table.per_unit(name)
    if not isinstance(values, pd.Series):
        raise InputError(f"Column {name!r} of `{table.role}` must hold one ID per row.")
    if values.dtype.kind in "iuf":
        cells = pa.array(values, from_pandas=True)
    else:
        cells = tidy_text(pa.array(values.astype("string"), from_pandas=True))
    grid = Grid(f"`{table.role}`", [], np.arange(table.n_units), [])
    return pd.Index(read_ids(grid, Column(name, cells), repeats))


def row_keys(table: CohortTable, unit: str, row_id: str) -> pd.MultiIndex:
    """Each row's unit and own ID, which together must tell it from all others."""
    rows = CohortTable({name: table.column(name) for name in (unit, row_id)}, table.role)
    keys = pd.MultiIndex.from_arrays([ids_of(rows, name, repeats=True) for name in (unit, row_id)])
    if (again := np.flatnonzero(keys.duplicated())).size:
        first = np.argmax(keys.isin([key := keys[again[0]]]))
        raise InputError(
            f"`{table.role}` has {unit} {key[0]!r} with {row_id} {key[1]!r} in "
            + rows_in(table.role, first)
            + " and again in "
            + rows_in(table.role, again[0])
            + ". `id` must be a column that tells a unit's rows apart."
        )
    return keys


def as_printed_in_single(ids: pd.Index) -> pd.Index:
    """IDs stored in single precision as the first release read them: 123456792 as 123456790."""
    if not ids.str.fullmatch(r"[1-9]\d{0,14}").all():
        return ids
    whole = ids.to_numpy().astype(np.int64)
    single = whole.astype(np.float32)
    printed = single.astype(str).astype(np.float64).astype(np.int64).astype(str)
    return pd.Index(printed) if (single == whole).all() else ids


def near_miss(unknown: str, known: pd.Index) -> str:
    """A sentence on the known ID that a spreadsheet or a typist may have turned into `unknown`."""
    bare = known.str.lstrip("0").str.lower()
    near = known[bare == unknown.lstrip("0").lower()]
    if len(near) == 0:
        return ""
    if near[0].lower() == unknown.lower():
        return f" Is it {near[0]!r}? Letter case matters in an ID."
    return f" Is it {near[0]!r}? A spreadsheet drops leading zeros unless the column is text."

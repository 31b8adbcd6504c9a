"""Finding units by their IDs."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.cohort import Cohort
from ..errors import InputError
from .tables.columns import read_ids
from .tables.grid import Column, Grid
from .tables.layout import tidy_text


def ids_of(table: Cohort, name: str) -> pd.Index:
    """A column of a table in memory as IDs, spelt as the reader would spell them."""
    values = table.column(name)
    if not isinstance(values, pd.Series):
        raise InputError(f"Column {name!r} of `{table.role}` must hold one ID per row.")
    if values.dtype.kind in "iuf":
        cells = pa.array(values, from_pandas=True)
    else:
        cells = tidy_text(pa.array(values.astype("string"), from_pandas=True))
    grid = Grid(f"`{table.role}`", [], np.arange(table.n_rows), [])
    return pd.Index(read_ids(grid, Column(name, cells)))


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

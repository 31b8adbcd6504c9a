"""Noticing that a cohort has changed, without keeping its values.

Records hold what this module computes, so a change here needs a new format version.
"""

import hashlib
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Bools, Floats, Ints
from ..core.units import Units

_ANSWERS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
# A spreadsheet, and R's write.csv, keep 15 digits.
_RESAVED = 1e-14


@dataclass(frozen=True)
class ColumnPrint:
    """Digests of the values that one column had. Cells that were empty may be filled in later."""

    present: Bools | None
    """The units that had a value on all their rows, unless all did."""
    digest: str
    unordered: str
    """The digest of the sorted values, which tells reordered rows from changed ones."""
    checksum: float | None


def fingerprint(table: CohortTable, skip: str | None) -> dict[str, ColumnPrint]:
    """A print of each column that holds numbers, text or dates."""
    prints = {}
    for name in table.names:
        if isinstance(name, str) and name != skip and (cells := _cells(table, name)) is not None:
            gaps = pd.isna(cells).reshape(len(cells), -1).any(axis=1)
            if (present := table.units.sums(1 * gaps) == 0).any():
                values = _values(cells, table.units, np.flatnonzero(present))
                checksum = _checksum(values)[0] if values.dtype.kind == "f" else None
                mask = None if present.all() else present
                prints[name] = ColumnPrint(mask, _digest(values), _unordered(values), checksum)
    return prints


def changed_columns(
    prints: dict[str, ColumnPrint], table: CohortTable, order: Ints | None
) -> tuple[list[str], bool]:
    """The columns that differ, and whether they merely seem to be in another order.

    `order` is the unit of `table` for each of the record's. Absent columns are passed over.
    """
    changed, reordered = [], True
    order = np.arange(table.n_units) if order is None else order
    for name, known in prints.items():
        if name not in table:
            continue
        cells = _cells(table, name)
        if cells is None:
            changed.append(name)
            reordered = False
            continue
        values = _values(
            cells, table.units, order if known.present is None else order[known.present]
        )
        if not _matches(values, known):
            changed.append(name)
            reordered &= known.present is not None or _unordered(values) == known.unordered
    return changed, reordered and any(prints[name].present is None for name in changed)


def _cells(table: CohortTable, name: str) -> np.ndarray | None:
    """A column as floats, or as objects; `None` for what a model could not read either."""
    try:
        column = table.column(name)
    except (ValueError, TypeError):
        return None
    if isinstance(column, np.ndarray):
        return column.astype(np.float64) if column.dtype.kind in "biuf" else None
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind == "M":
        return (
            column.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00").to_numpy(object)
        )
    cells = column.to_numpy(object)
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    plain = (
        all(isinstance(cell, str | float | int | None) for cell in cells) if "mixed" in kind else 1
    )
    return cells if plain else None


def _values(cells: np.ndarray, units: Units, chosen: Ints) -> np.ndarray:
    """Those of the `chosen` units in turn, sorted within each, as rows may be in any order."""
    values = _canonical(cells[units.rows_of(chosen)])
    if not units.repeated:
        return values
    keys = values if values.dtype.kind == "f" else pd.factorize(values, sort=True)[0]
    owners = np.repeat(np.arange(chosen.size), units.sizes[chosen])
    return values[np.lexsort([*keys.reshape(len(keys), -1).T, owners])]


def _canonical(cells: np.ndarray) -> np.ndarray:
    """Floats if every cell is a number or an answer, however it is stored; else tidy text."""
    if cells.dtype.kind == "f":
        return cells
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [unicodedata.normalize("NFC", str(cell)).strip() for cell in distinct]
    try:
        return np.array([float(_ANSWERS.get(text.lower(), text)) for text in texts])[codes]
    except ValueError:
        return np.array(texts, dtype=object)[codes]


def _digest(values: np.ndarray) -> str:
    if values.dtype.kind != "f":
        return hashlib.sha256("\0".join(values).encode(errors="replace")).hexdigest()
    # Single precision is Stata's default. Adding 0 turns -0 into 0.
    with np.errstate(over="ignore"):
        return hashlib.sha256((values.astype("<f4") + np.float32(0)).tobytes()).hexdigest()


def _unordered(values: np.ndarray) -> str:
    if values.dtype.kind == "f":
        return _digest(np.sort(values, axis=0))
    codes, distinct = pd.factorize(values, sort=True)
    return _digest(np.repeat(distinct, np.bincount(codes)))


def _checksum(values: Floats) -> tuple[float, float]:
    """A sum with irregular weights, and the sum of its terms' sizes."""
    weights = 2 + np.cos(np.arange(values.size, dtype=np.float64) ** 2)
    terms = weights * np.clip(values.ravel(), -1e290, 1e290)
    return float(terms.sum()), float(np.abs(terms).sum())


def _matches(values: np.ndarray, known: ColumnPrint) -> bool:
    if _digest(values) == known.digest:
        return True
    # Among millions of re-saved numbers, one may cross a boundary of single precision.
    if known.checksum is None or values.dtype.kind != "f":
        return False
    checksum, size = _checksum(values)
    return abs(checksum - known.checksum) <= _RESAVED * size

"""One view of pandas frames, Polars frames, Arrow tables and dicts of arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, suggestion
from .checks import as_floats, require_same_order
from .types import Bools, Floats, Ints


class Table:
    """A user's table, read one column at a time, so that unused columns may hold anything.

    `role` is how messages refer to it. Rows are positions, counted from 0.
    """

    def __init__(self, data: Any, role: str = "cohort") -> None:
        self._data: Any = data._data if isinstance(data, Table) else data
        self.role = role
        self._labelled: dict[str, pd.Series] = {}
        if isinstance(self._data, Mapping):
            self.names: list[str] = list(self._data)
            self.n_rows = self._common_length()
        elif hasattr(self._data, "columns") and hasattr(self._data, "shape"):
            is_arrow = _library(self._data) == "pyarrow"
            self.names = list(self._data.column_names if is_arrow else self._data.columns)
            self.n_rows = int(self._data.shape[0])
        else:
            raise InputError(
                f"`{role}` must be a pandas or Polars frame or a dict of arrays, "
                f"not {type(data).__name__}."
            )
        if self.n_rows == 0:
            raise InputError(f"`{role}` has no rows.")

    def _common_length(self) -> int:
        lengths = [
            len(column)
            for column in self._data.values()
            if isinstance(column, list | tuple | range) or getattr(column, "ndim", 0) > 0
            or hasattr(column, "to_numpy")
        ]  # fmt: skip
        return max(lengths, key=lengths.count, default=0)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def column(self, name: str) -> pd.Series | np.ndarray:
        """A column with its own type and categories; a NumPy array if it is a matrix."""
        if name not in self:
            raise InputError(
                f"`{self.role}` has no column {name!r}. {suggestion(name, self.names)}"
            )
        if self.names.count(name) > 1:
            raise InputError(f"`{self.role}` has several columns named {name!r}. Keep one.")
        values = self._data[name]
        if not hasattr(values, "__len__") or len(values) != self.n_rows:
            raise InputError(
                f"Column {name!r} of `{self.role}` must have {self.n_rows:,} rows, like the others."
            )
        if isinstance(values, pd.Series) and isinstance(self._data, Mapping):
            self._require_aligned(name, values)
        column = _as_column(values, name)
        return _stacked(column, name) if column.ndim == 1 and column.dtype == object else column

    def _require_aligned(self, name: str, values: pd.Series) -> None:
        """A frame would align a dict's Series by their labels, whereas rows here are positions."""
        if not any(values.index.equals(other.index) for other in self._labelled.values()):
            labelled = {**self._labelled, f"{self.role}[{name!r}]": values}
            require_same_order(**labelled)
            self._labelled = labelled

    def missing(self, name: str) -> Bools:
        """Which rows lack a value in this column."""
        column = self.column(name)
        cells = np.asarray(pd.isna(column.array if isinstance(column, pd.Series) else column))
        return cells if cells.ndim == 1 else np.any(cells, axis=tuple(range(1, cells.ndim)))

    def numeric(self, name: str) -> Floats:
        """A column as float64, with NaN where a value is missing."""
        values = self.column(name)
        if isinstance(values, pd.Series) and values.dtype.kind in "mM":
            raise InputError(
                f"Column {name!r} of `{self.role}` holds times. Convert it to numbers: for days, "
                "divide a duration, or a difference of dates, by np.timedelta64(1, 'D')."
            )
        if isinstance(values, pd.Series) and values.dtype.kind not in "biuf":
            numbers = pd.to_numeric(values.astype(object), errors="coerce")
            stray = np.flatnonzero(numbers.isna() & values.notna())
            if stray.size:
                raise InputError(
                    f"Column {name!r} of `{self.role}` must hold numbers, "
                    f"but row {stray[0]} is {values[stray[0]]!r}."
                )
            values = numbers
        return as_floats(values, name)

    def require_complete(self, names: Iterable[str], rows: Ints | None, remedy: str) -> None:
        """Name the first missing value among `rows` (all, if `None`), and offer `remedy`."""
        for name in names:
            missing = self.missing(name)
            gaps = np.flatnonzero(missing) if rows is None else rows[missing[rows]]
            if gaps.size:
                others = f" and {gaps.size - 1:,} more" if gaps.size > 1 else ""
                where = f"in row {gaps[0]}{others}"
                raise InputError(f"Column {name!r} of `{self.role}` is missing {where}. {remedy}")


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _as_column(values: Any, name: str) -> pd.Series | np.ndarray:
    """Any container's column in pandas' own types, with rows numbered from 0."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        import pyarrow

        values = pyarrow.array(values)
    if _library(values) in ("polars", "pyarrow"):
        return _from_arrow(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        series = pd.Series(getattr(values, "array", values), dtype=values.dtype, copy=False)
        # A nullable float may hold NaN and not count it as missing.
        return _plain_floats(series) if series.dtype.kind == "f" else series
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        is_numeric = values.dtype.kind in "biuf"
        values = as_floats(values, name) if is_numeric else values.tolist()
    # NumPy would turn NaN among text into "nan", and fails on None among the rows of a matrix.
    if isinstance(values, list | tuple):
        series = pd.Series(values)
        if series.dtype != object or series.isna().any() or np.isscalar(values[0]):
            return series
    array = np.asarray(values)
    return array if array.ndim > 1 else pd.Series(array, copy=False)


def _from_arrow(values: Any) -> pd.Series:
    dates = {"date_as_object": False} if _library(values) == "pyarrow" else {}
    series = values.to_pandas(**dates)
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        # These categories stand in the order in which the rows happened to show them.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _plain_floats(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, np.dtype):
        return series
    return pd.Series(series.to_numpy(series.dtype.type, na_value=np.nan))


def _stacked(series: Any, name: str) -> pd.Series | np.ndarray:
    """A matrix if the cells are arrays, with NaN in the rows that lack one."""
    present = series.notna().to_numpy()
    if not isinstance(series[np.argmax(present)], np.ndarray | list):
        return series
    rows = as_floats(series[present].tolist(), name)
    matrix = np.full((len(series), *rows.shape[1:]), np.nan)
    matrix[present] = rows
    return matrix

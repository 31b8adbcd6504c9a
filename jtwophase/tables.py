"""One view of pandas frames, Polars frames and dicts of arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .checks import Bools, Floats, Ints, as_floats
from .errors import InputError, suggestion


class Table:
    """A user's table, read one column at a time, so that unused columns may hold anything.

    `role` is how messages refer to it. Rows are positions, counted from 0.
    """

    def __init__(self, data: Any, role: str = "cohort") -> None:
        self._data: Any = data._data if isinstance(data, Table) else data
        self.role = role
        if isinstance(self._data, Mapping):
            self.names: list[str] = list(self._data)
            self.n_rows = self._common_length()
        elif hasattr(self._data, "columns") and hasattr(self._data, "shape"):
            self.names = list(self._data.columns)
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
        if type(values).__module__.startswith("polars"):
            values = values.to_pandas()
        if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
            series = pd.Series(getattr(values, "array", values), dtype=values.dtype, copy=False)
            holds_arrays = series.dtype == object and isinstance(series[0], np.ndarray | list)
            return as_floats(series.tolist(), name) if holds_arrays else series
        array = as_floats(values, name) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.ndim > 1:
            return array
        # A list goes in as it is, since NumPy would turn NaN among text into "nan".
        return pd.Series(values if isinstance(values, list) else array, copy=False)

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
                f"Column {name!r} of `{self.role}` holds times. Convert it to numbers."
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

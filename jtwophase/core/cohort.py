"""The cohort: one view of pandas frames, Polars frames, Arrow tables and dicts of arrays."""

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, coded, listing, rows_in, suggestion, warn
from .checks import as_floats, index_of, require_each, require_same_order
from .padding import pad
from .survey import Survey
from .text import limit_advice
from .types import Bools, Columns, Floats, Ints, TableLike
from .units import Units

Values: TypeAlias = pd.Series | np.ndarray
"""A column in the user's own type and categories; a NumPy array if it is a matrix."""

_FEW_STRAYS = 10


class CohortTable:
    """A user's table for the length of one call.

    Each column is read once, when it is first asked for, so that unused ones may hold anything.
    `role` is how messages refer to the table. Rows are positions, counted from 0.
    """

    def __init__(self, data: "TableLike | CohortTable", role: str = "cohort") -> None:
        given: Any = data
        self._data: Any = given
        self.roles: dict[str, str] = {}
        """The columns that a `jt.Cohort` names, by their argument."""
        if isinstance(data, CohortTable):
            self._data, self.roles = data._data, data.roles
        elif hasattr(type(data), "roles"):
            self._data, self.roles = given.table, given.roles
        self._hidden: Bools | None = None
        self._members: Bools | None = None
        self._source: tuple[CohortTable, Ints] | None = None
        self.role = role
        self._columns: dict[str, Values] = {}
        self._missing: dict[str, Bools] = {}
        self._labelled: dict[str, pd.Series] = {}
        self._remedy: str | None = None
        self._sampled: list[tuple[Bools, Floats, bool]] = []  # a list, which copies share
        if isinstance(self._data, Mapping):
            self.names: list[str] = list(self._data)
            self.n_rows = self._common_length()
        elif hasattr(self._data, "columns") and hasattr(self._data, "shape"):
            is_arrow = _library(self._data) == "pyarrow"
            self.names = list(getattr(self._data, "column_names" if is_arrow else "columns"))
            self.n_rows = int(self._data.shape[0])
        else:
            raise InputError(
                f"`{role}` must be a pandas or Polars frame or a dict of arrays, "
                f"not {type(data).__name__}."
            )
        if self.n_rows == 0:
            raise InputError(f"`{role}` has no rows.")

    @property
    def n_units(self) -> int:
        """The number of units that a sample is drawn from."""
        return self.units.count

    @cached_property
    def units(self) -> Units:
        """In order of first appearance."""
        if "unit" not in self.roles:
            return Units(self.n_rows)
        codes, distinct = pd.factorize(self._labels(self.roles["unit"]))
        return Units(len(distinct), codes.astype(np.int64))

    @property
    def unit_index(self) -> pd.Index | None:
        """The labels by which a pandas object with an entry per unit would be in order."""
        unit = self.roles.get("unit")
        return index_of(self._data) if unit is None else pd.Index(self.per_unit(unit), name=unit)

    @cached_property
    def survey(self) -> Survey | None:
        """How phase 1 was sampled, if that was said."""
        count, roles = self.n_units, self.roles
        if not roles.keys() - {"unit"}:
            return None
        weights, strata, clusters = np.ones(count), np.zeros(count, int), np.arange(count)
        if name := roles.get("weights"):
            self._labels(name)
            weights = self.numeric(name)
            requirement = "be positive and finite (leave out rows that the survey gives no weight)"
            require_each((weights > 0) & (weights < np.inf), weights, name, requirement)
            weights = weights[self._first_rows(name)]
        if name := roles.get("strata"):
            strata, labels = pd.factorize(self._labels(name).iloc[self._first_rows(name)])
        if name := roles.get("cluster"):
            within = pd.factorize(self._labels(name).iloc[self._first_rows(name)])[0]
            clusters = pd.factorize(strata * count + within)[0]
        survey = Survey(weights, clusters, strata[np.unique(clusters, return_index=True)[1]])
        if (lonely := survey.sizes < 2).any():
            which = f"Stratum {listing(labels[lonely])}" if "strata" in roles else "The cohort"
            raise InputError(
                f"{which} has a single {'cluster' if name else 'unit'}, so its phase-1 variance "
                "cannot be estimated. Merge it with a similar stratum. For a subgroup, give the "
                "whole survey and " + coded("use_subset", "`subset=`", "subset") + "."
            )
        return survey

    def _labels(self, name: str) -> pd.Series:
        remedy = coded("survey_columns", "A column that jt.Cohort names needs") + " every value."
        self.require_complete([name], None, remedy)
        if not isinstance(column := self.column(name), pd.Series):
            raise InputError(f"Column {name!r} of `{self.role}` must hold one value per row.")
        return column

    def per_unit(self, name: str) -> Values:
        """A column whose value a unit's rows share, with an entry for each unit."""
        column = self.column(name)
        if not self.units.repeated:
            return column
        rows = self._first_rows(name)
        if isinstance(column, pd.Series):
            return column.iloc[rows].reset_index(drop=True)
        return column[rows]

    def _first_rows(self, name: str) -> Ints:
        units, column = self.units, self.column(name)
        if units.repeated:
            codes = pd.factorize(column)[0] if isinstance(column, pd.Series) else column
            if (varies := units.vary(1.0 * codes)).any():
                label = self.column(self.roles["unit"])[units.first[varies.argmax()]]
                raise InputError(
                    f"Column {name!r} of `{self.role}` must be the same on all rows of a unit, but "
                    f"is not for {self.roles['unit']} = {listing([label])}."
                )
        return units.first

    def within(self, rows: Ints, undecided: Bools | bool = False) -> Self:
        """The same cohort, with gaps in all other rows, so that those supply no level or knot.

        The `undecided` rows may belong with them, for all that is known.
        """
        self.survey  # noqa: B018  (read while every row still shows)
        other = copy.copy(self)
        other._hidden, other._missing = np.bincount(rows, minlength=self.n_rows) == 0, {}
        other._members = ~other._hidden | undecided
        other._columns = {name: other._masked(column) for name, column in self._columns.items()}
        return other

    @property
    def members(self) -> Bools:
        """The rows that `within` has not ruled out."""
        return np.ones(self.n_rows, bool) if self._members is None else self._members

    def note_sample(self, selected: Bools, pi: Floats, *, is_share: bool = False) -> None:
        """Say which units phase 2 drew, so that a formula can weight its summaries of them.

        A table that `is_share` has the whole sample, but only one process's other rows.
        """
        self._sampled[:] = [(selected, pi, is_share)]

    @property
    def sample_weights(self) -> Floats | None:
        """After `note_sample`, 1/π for each row that was drawn, and 0 for the others."""
        if not self._sampled:
            return None
        selected, pi, _ = self._sampled[0]
        weights = np.divide(1, pi, out=np.zeros(len(pi)), where=selected)
        return weights[self.units.of(np.arange(self.n_rows))]

    @property
    def is_share(self) -> bool:
        """As `note_sample` was told."""
        return any(is_share for *_, is_share in self._sampled)

    def of_rows(self, rows: Ints) -> "CohortTable":
        """Some rows as a plain table of their own, whose columns too are read on demand."""
        other = CohortTable({"": rows}, self.role)
        other.names, other._source = self.names, (self, rows)
        return other

    def _masked(self, column: Values) -> Values:
        if self._hidden is None:
            return column
        if isinstance(column, pd.Series):
            column = column.convert_dtypes() if exceeds_floats(column) else column
            return column.mask(self._hidden)
        return np.where(self._hidden.reshape(-1, *[1] * (column.ndim - 1)), np.nan, column)

    def offering(self, remedy: str) -> Self:
        """The same cohort, whose errors about missing values offer `remedy`."""
        other = copy.copy(self)
        other._remedy = remedy
        return other

    def replacing(self, columns: Mapping[str, Values]) -> Self:
        """The same cohort, with these columns in place of its own."""
        other = copy.copy(self)
        other._columns, other._missing = {**self._columns, **columns}, {}
        return other

    def place(self, columns: Columns) -> Columns:
        """Columns with an entry for each row, padded with copies of the first, on the device."""
        import jax  # sampling and the record read a cohort without it

        with jax.enable_x64(True):
            return jax.device_put(pad(columns))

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

    def column(self, name: str) -> Values:
        """A column as the user gave it, in pandas' types."""
        if name not in self._columns:
            self._columns[name] = self._masked(self._read(name))
        return self._columns[name]

    def columns_read(self) -> dict[str, Values]:
        """The columns that have been asked for so far, in the table's order."""
        return {name: self._columns[name] for name in self.names if name in self._columns}

    def _read(self, name: str) -> Values:
        if self._source is not None:
            whole, rows = self._source[0].column(name), self._source[1]
            if isinstance(whole, pd.Series):
                return whole.take(rows).reset_index(drop=True)
            return whole[rows]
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

    def require_order(self, **per_unit: object) -> None:
        """Refuse arguments that have the table's index labels in another order."""
        require_same_order(**{self.role: self._data}, **per_unit)
        if self.units.repeated:
            require_same_order(units=self.unit_index, **per_unit)

    def missing(self, name: str) -> Bools:
        """Which rows lack a value in this column."""
        if name not in self._missing:
            cells = np.asarray(pd.isna(self.column(name)))
            self._missing[name] = np.asarray(cells.any(axis=tuple(range(1, cells.ndim))))
        return self._missing[name]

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
                    f"Column {name!r} of `{self.role}` must hold numbers, but "
                    + rows_in(self.role, stray[0])
                    + f" is {values[stray[0]]!r}."
                    + limit_advice(values[stray[:1000]])
                )
            values = numbers
        return as_floats(values, name)

    def require_complete(self, names: Iterable[str], rows: Ints | None, remedy: str) -> None:
        """Name the first missing value among `rows` (all, if `None`), and offer `remedy`."""
        for name in names:
            missing = self.missing(name)
            gaps = np.flatnonzero(missing) if rows is None else rows[missing[rows]]
            if gaps.size:
                self._warn_of_order(name, gaps.size, self.n_rows if rows is None else len(rows))
                others = f" and {gaps.size - 1:,} more" if gaps.size > 1 else ""
                raise InputError(
                    coded("missing_value", f"Column {name!r} of `{self.role}` is missing in ")
                    + rows_in(self.role, gaps[0])
                    + f"{others}. "
                    + (self._remedy or remedy)
                )

    def complete(self, names: Iterable[str], rows: Ints) -> Ints:
        """Those of `rows` that have a value in each of these columns, if the cohort has it."""
        lost = np.zeros(rows.size, dtype=bool)
        for name in filter(self.__contains__, dict.fromkeys(names)):
            if (missing := self.missing(name)[rows]).any():
                self._warn_of_order(name, int(missing.sum()), rows.size)
                lost |= missing
        return rows[~lost]

    def _warn_of_order(self, name: str, lost: int, drawn: int) -> None:
        """Sorting or merging moves the measurements off the drawn rows, like mass non-response."""
        strays = np.count_nonzero(~self.missing(name)) - (drawn - lost)
        if max(_FEW_STRAYS, lost / 2) <= strays <= lost:
            warn(
                f"{lost:,} drawn rows of `{self.role}` lack {name!r}, while {strays:,} others have "
                "it. If the rows were reordered since the draw, this is not non-response: restore "
                "their order, or let jt.load(path, cohort) follow the IDs saved with the sample."
            )


def exceeds_floats(column: Values) -> bool:
    """Whether it has whole numbers that floats would round, as a code of 18 digits is."""
    return column.dtype.kind in "iu" and bool(((column > 2**53) | (column < -(2**53))).any())


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _as_column(values: Any, name: str) -> Values:
    """Any container's column in pandas' own types, with rows numbered from 0."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        import pyarrow

        values = pyarrow.array(values)
    if _library(values) in ("polars", "pyarrow"):
        return _from_arrow(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if values.dtype.kind == "f" and not isinstance(values.dtype, np.dtype):
            # A nullable float may hold NaN and not count it as missing.
            return pd.Series(values.to_numpy(values.dtype.type, na_value=np.nan))
        return pd.Series(getattr(values, "array", values), dtype=values.dtype, copy=False)
    if np.ma.is_masked(values):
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


def _stacked(series: pd.Series, name: str) -> Values:
    """A matrix if the cells are arrays, with NaN in the rows that lack one."""
    present = series.notna().to_numpy()
    if not isinstance(series[np.argmax(present)], np.ndarray | list):
        return series
    rows = as_floats(series[present].tolist(), name)
    matrix = np.full((len(series), *rows.shape[1:]), np.nan)
    matrix[present] = rows
    return matrix

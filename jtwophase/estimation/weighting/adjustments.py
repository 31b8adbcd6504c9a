"""What the weights are adjusted for: auxiliary variables, groups, and predictors of response."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...core.checks import as_floats, as_groups
from ...core.cohort import CohortTable
from ...core.devices import require_memory
from ...core.padding import capacity
from ...core.survey import Survey
from ...core.types import ArrayLike, Bools, Floats, Ints, Names, TableLike
from ...core.variables import holds_categories, warn_of_categories
from ...errors import InputError, listing, rows_in
from ...sampling.sample import Sample
from .gaps import numbers_without_gaps, table_without_gaps, without_gaps

Auxiliary: TypeAlias = Names | ArrayLike | TableLike
"""A formula, names of columns, a label per unit, or numbers with a row per unit."""
_KNOWN_FOR_ALL = (
    "An auxiliary variable must be known for every unit. Fill gaps only in a column from before "
    "the draw, and leave out one that phase 2 measured."
)
_MOST_LEVELS = 20


@dataclass(frozen=True)
class Variables:
    """Variables to adjust for."""

    values: Floats
    """A row for each unit of the cohort, unless there are `codes`."""
    means: Floats
    """Over all the units that they were read for."""
    names: Sequence[str]
    codes: Ints | None = None
    """Each unit's row in `values`."""
    empty_group: Callable[[Ints], str | None] = lambda measured: None
    """Looks for a category behind them with no measured unit, should an adjustment fail."""
    warnings: tuple[str, ...] = ()

    def at(self, rows: Ints) -> Floats:
        """The values of these units."""
        return self.values[rows if self.codes is None else self.codes[rows]]

    def only_for(self, units: Bools) -> "Variables":
        """Zero for the other units, which get a constant of their own."""
        values = np.column_stack([self.at(np.arange(len(units))) * units[:, None], units])
        return replace(self, values=values, names=[*self.names, "the subset"], codes=None)

    def weighted(self, survey: Survey | None) -> "Variables":
        """With the means that a survey's weights give."""
        if survey is None:
            return self
        mass: Any = survey.weights
        mass = mass if self.codes is None else np.bincount(self.codes, mass, len(self.values))
        return replace(self, means=mass @ self.values / mass.sum())


def auxiliary_variables(
    auxiliary: Any, table: CohortTable | None, sample: Sample, measured: Ints, grouped: bool
) -> Variables:
    """The `Auxiliary` of an analysis. If `grouped`, it is labels or the name of their column."""
    if grouped:
        labels = table.per_unit(auxiliary) if table and isinstance(auxiliary, str) else auxiliary
        variables = _auxiliary_groups(labels, sample, measured)
    elif table and table.units.repeated and not _has_length(auxiliary, table.n_units):
        variables = _summed_over_rows(auxiliary, table, sample, measured)
    else:
        variables = _variables(auxiliary, table, sample, measured)
    return variables.weighted(table.survey if table else None)


def _has_length(auxiliary: Any, size: int) -> bool:
    if isinstance(auxiliary, dict):
        return CohortTable(auxiliary, "auxiliary").n_rows == size
    return (
        not isinstance(auxiliary, str) and isinstance(auxiliary, Sized) and len(auxiliary) == size
    )


def _summed_over_rows(
    auxiliary: Any, table: CohortTable, sample: Sample, measured: Ints
) -> Variables:
    """So that the weights reproduce the totals over all rows, and their number."""
    units = table.units
    as_rows = Sample(units.by_row(sample.selected), units.by_row(sample.pi))
    of_rows = _variables(auxiliary, table, as_rows, units.rows_of(measured))
    sums = np.column_stack([units.sums(of_rows.at(np.arange(table.n_rows))), units.sizes])
    return replace(
        _with_means(sums, [*of_rows.names, "the number of rows"]),
        empty_group=lambda measured: of_rows.empty_group(units.rows_of(measured)),
        warnings=of_rows.warnings,
    )


def _variables(
    auxiliary: Any, table: CohortTable | None, sample: Sample, measured: Ints
) -> Variables:
    size = sample.selected.size
    if table and isinstance(auxiliary, list | tuple) and 0 < len(auxiliary) < size:
        named = all(isinstance(name, str) for name in auxiliary)
        auxiliary = " + ".join(f"`{name}`" for name in auxiliary) if named else auxiliary
    if isinstance(auxiliary, str):
        if table is None:
            raise InputError("A formula as `auxiliary` needs `data`, the cohort.")
        table, flags, notes = table_without_gaps(auxiliary, table, sample, measured)
        variables = _formula_variables(auxiliary, table.offering(_KNOWN_FOR_ALL), None)
        return replace(_with_flags(variables, flags), warnings=tuple(notes))
    if _is_column(auxiliary) and holds_categories(auxiliary):
        warn_of_categories(auxiliary, "auxiliary")
        return _auxiliary_groups(auxiliary, sample, measured)
    matrix, names = _numbers(auxiliary)
    if len(matrix) != size:
        raise InputError(
            f"`auxiliary` must have a row for each of the cohort's {size:,} units, "
            f"but has {len(matrix):,}."
        )
    flags = {}
    if (incomplete := np.flatnonzero(np.isnan(np.einsum("ij->j", matrix)))).size:
        matrix = matrix.copy()
    for j in incomplete:
        described = f"Column {names[j]} of `auxiliary`"
        matrix[:, j], gaps = numbers_without_gaps(matrix[:, j], described, sample, measured)
        flags |= {} if gaps is None else {f"the gaps in {names[j]}": gaps}
    return _with_flags(_with_means(matrix, names), flags)


def _with_flags(variables: Variables, flags: dict[str, Floats]) -> Variables:
    if not flags:
        return variables
    values = np.column_stack([variables.values, *flags.values()])
    return replace(variables, values=values, means=values.mean(0), names=[*variables.names, *flags])


def _with_means(matrix: Floats, names: list[str]) -> Variables:
    with np.errstate(invalid="ignore"):
        means = np.einsum("ij->j", matrix) / (size := len(matrix))
    if not np.isfinite(means).all():
        row, column = np.argwhere(~(np.abs(matrix) < np.finfo(float).max / size))[0]
        raise InputError(
            f"Column {names[column]} of `auxiliary` is {matrix[row, column]} in "
            + rows_in(None, row)
            + ". "
            + _KNOWN_FOR_ALL
        )
    return Variables(matrix, means, names)


def _is_column(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return not any(isinstance(value, Sized) and not isinstance(value, str) for value in values)
    return np.ndim(values) == 1


def _auxiliary_groups(labels: Any, sample: Sample, measured: Ints) -> Variables:
    notes: list[str] = []
    if _is_column(labels):
        labels, notes = without_gaps(labels, "`auxiliary`", sample, measured)
    groups = _groups(labels, "auxiliary", sample, measured)
    return replace(groups, warnings=(*notes, *groups.warnings))


def _numbers(auxiliary: Any) -> tuple[Floats, list[str]]:
    if isinstance(auxiliary, dict) or hasattr(auxiliary, "columns"):
        table = CohortTable(auxiliary, "auxiliary")
        blocks = {name: table.numeric(name).reshape(table.n_rows, -1) for name in table.names}
        names = [repr(name) for name, block in blocks.items() for _ in block.T]
        return np.hstack([np.empty((table.n_rows, 0)), *blocks.values()]), names
    matrix = np.atleast_1d(as_floats(auxiliary, "auxiliary"))
    if matrix.ndim > 2:
        raise InputError(f"`auxiliary` must have a row per unit, but has shape {matrix.shape}.")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    return matrix, [str(column) for column in range(matrix.shape[1])]


def _groups(
    labels: Any, name: str, sample: Sample, measured: Ints, among: Ints | None = None
) -> Variables:
    """An indicator per group. Each group that occurs `among` these rows needs a measured unit."""
    size = sample.selected.size
    if among is not None and _is_column(labels) and len(labels) == size:
        # Labels are needed for these rows only, so the others borrow one.
        rows = np.full(size, among[0])
        rows[among] = among
        labels = np.asarray(labels, dtype=object)[rows]
    distinct, codes = as_groups(labels, name, size)
    sizes = np.bincount(codes if among is None else codes[among], minlength=distinct.size)
    seen = np.bincount(codes[measured], minlength=distinct.size)
    if (empty := (sizes > 0) & (seen == 0)).any():
        raise InputError(
            f"Group {listing(distinct[empty])} of `{name}` has {sizes[empty].sum():,} units, but "
            "none of them was sampled and measured. Merge it with a similar group."
        )
    work = f"Adjusting for {distinct.size:,} groups"
    require_memory(48.0 * capacity(sample.n) * distinct.size, work, "Use fewer groups.", "device")
    names, warnings = [listing([label]) for label in distinct], []
    if (lonely := (sizes > 1) & (seen == 1)).any():
        warnings.append(
            f"Group {listing(distinct[lonely])} of `{name}` has one measured unit of several. Its "
            "variance cannot be seen, so the standard errors are too small. Merge it with another."
        )
    return Variables(
        np.eye(sizes.size), sizes / sizes.sum(), names, codes, warnings=tuple(warnings)
    )


def response_variables(
    nonresponse: str | ArrayLike, table: CohortTable, sample: Sample, measured: Ints
) -> Variables:
    """What explains non-response."""
    if not isinstance(nonresponse, str):
        return _groups(nonresponse, "nonresponse", sample, measured, sample.index)
    remedy = "`nonresponse` can use only what is known for every drawn unit."
    rows = table.units.rows_where(sample.selected)
    of_rows = _formula_variables(nonresponse, table.offering(remedy), rows)
    return replace(
        of_rows,
        values=table.units.among(rows)[0].means(of_rows.values),
        codes=np.cumsum(sample.selected) - 1,
        empty_group=lambda measured: of_rows.empty_group(table.units.rows_of(measured)),
    )


def _formula_variables(formula: str, table: CohortTable, rows: Ints | None) -> Variables:
    """The model matrix for `rows`, or for all."""
    from ...formulas.frame import ModelFrame
    from ...formulas.matrix import adjustment_matrix

    matrix, coding = adjustment_matrix(formula, ModelFrame(table, rows))
    # The constant is implied, so a formula shares its compiled code with the same array.
    first = int(coding.names[0] == "Intercept")
    variables = _with_means(matrix[:, first:], [repr(name) for name in coding.names[first:]])
    return replace(variables, empty_group=partial(_empty_group, table, coding.reads, rows))


def _empty_group(
    table: CohortTable, names: Sequence[str], rows: Ints | None, measured: Ints
) -> str | None:
    for name in names:
        if isinstance(values := table.column(name), pd.Series):
            present = set(values if rows is None else values.iloc[rows])
            absent = present - set(values.iloc[measured])
            if absent and (values.dtype.kind not in "iuf" or len(present) <= _MOST_LEVELS):
                return f"{listing(sorted(absent, key=str))} of {name!r}"
    return None

"""A cohort's columns as the plots see them: positions along an axis, or levels."""

from collections.abc import Iterator, Sized
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...core.cohort import CohortTable, Values
from ...core.types import ArrayLike, Floats, Ints, TableLike
from ...errors import InputError
from .canvas import MOST_ROWS, label

PerUnit: TypeAlias = str | ArrayLike
"""The name of a column of the cohort, or a value for each unit."""
_MOST_NUMERIC_LEVELS = 8
_ROWS_TO_JUDGE_BY = 20_000


class PlottedColumn(NamedTuple):
    """A value per unit, and what to call it."""

    name: str
    values: pd.Series

    def is_continuous(self) -> bool:
        """Numbers or times, with too many values to list."""
        if self.values.dtype.kind not in "iufM":
            return False
        early = self.values.iloc[:1000]  # usually settles it, without hashing a million values
        return any(part.nunique() > _MOST_NUMERIC_LEVELS for part in (early, self.values))

    def levels(self) -> tuple[pd.Index, Ints]:
        """The distinct values in order, and each unit's among them. Missing is one of them."""
        codes, distinct = pd.factorize(self.values, sort=True, use_na_sentinel=False)
        return distinct, codes


def level_name(value: object, longest: int = 52) -> str:
    """A level as people write it: 2, not 2.0."""
    if pd.isna(value) is True:
        return "(missing)"
    return label(f"{value:.10g}" if isinstance(value, float) else value, longest)


def as_cohort(cohort: TableLike | CohortTable, size: int) -> CohortTable:
    """The cohort, if it can be the one that a design of `size` units was made for."""
    table = CohortTable(cohort)
    if table.n_units != size:
        found = f"{table.n_units:,} {'units' if table.units.repeated else 'rows'}"
        raise InputError(
            f"`cohort` has {found}, but the design is for {size:,} units. Give the cohort that "
            "the design was made for, in the same order, and as a jt.Cohort if it was one."
        )
    return table


def as_column(
    given: PerUnit, argument: str, cohort: TableLike | CohortTable | None, size: int
) -> PlottedColumn:
    """From the name of a column of `cohort`, or from the values themselves."""
    if isinstance(given, str):
        if cohort is None:
            raise InputError(f"`{argument}` names the column {given!r}, so give `cohort` too.")
        name, values = _per_unit(as_cohort(cohort, size), given)
    elif isinstance(given, Sized) and len(given) == size:
        name = getattr(given, "name", None) or ("value" if argument == "against" else "group")
        values = CohortTable({argument: given}).column(argument)
    else:
        raise InputError(f"`{argument}` must be a column's name or {size:,} values, one per unit.")
    if not isinstance(values, pd.Series):
        raise InputError(f"`{argument}` must have one value per unit, but {name!r} is a matrix.")
    if values.isna().all():
        raise InputError(f"`{argument}` cannot be plotted: {name!r} has no values.")
    values = values.infer_objects()
    # Databases and Parquet files give dates and decimals as Python objects.
    content = pd.api.types.infer_dtype(values)
    if content == "date":
        values = pd.to_datetime(values)
    elif content == "decimal":
        values = values.astype(float)
    elif content == "timedelta64":
        name, values = f"{name} (days)", values / pd.Timedelta(days=1)
    return PlottedColumn(label(name), values)


def _per_unit(table: CohortTable, name: str) -> tuple[str, Values]:
    """Numbers that differ between a unit's rows are shown as their mean."""
    column = table.column(name)
    try:
        return name, table.per_unit(name)
    except InputError:
        if column.dtype.kind not in "biuf" or column.ndim > 1:
            raise
        return f"mean {name}", pd.Series(table.units.means(table.numeric(name)))


def most_telling(cohort: CohortTable, pi: Floats, count: int) -> list[str]:
    """The columns that best explain the probabilities.

    Each is judged on what the earlier ones leave, so that their proxies are passed over.
    """
    rows = np.random.default_rng(0).choice(pi.size, min(pi.size, _ROWS_TO_JUDGE_BY), replace=False)
    candidates = dict(_binned_columns(cohort, rows))
    unexplained, chosen = pi[rows], list[str]()
    worth_showing = 0.02 * unexplained.var() + 1e-12 * unexplained.mean() ** 2
    while candidates and len(chosen) < count:
        left = {name: _residuals(unexplained, codes) for name, codes in candidates.items()}
        best = min(left, key=lambda name: left[name][1])
        if unexplained.var() - left[best][1] <= worth_showing:
            break
        unexplained = left[best][0]
        chosen.append(best)
        del candidates[best]
    return chosen


def _binned_columns(cohort: CohortTable, rows: Ints) -> Iterator[tuple[str, Ints]]:
    """Each column's levels or deciles in these rows, if it has few enough to plot."""
    for name in (name for name in cohort.names if name != cohort.roles.get("unit")):
        try:
            values = as_column(name, "columns", cohort, cohort.n_units).values.iloc[rows]
            if PlottedColumn(name, values).is_continuous():
                values = np.ceil(10 * values.rank(pct=True))
            distinct, codes = PlottedColumn(name, values).levels()
        except (InputError, TypeError):  # a column that nobody asked for may hold anything
            continue
        if len(distinct) <= min(MOST_ROWS, rows.size // 2):
            yield name, codes


def _residuals(values: Floats, codes: Ints) -> tuple[Floats, float]:
    """What the levels' means leave unexplained, and its variance."""
    sizes = np.bincount(codes)
    residuals = values - (np.bincount(codes, values) / sizes)[codes]
    return residuals, float(residuals @ residuals) / (values.size - sizes.size)

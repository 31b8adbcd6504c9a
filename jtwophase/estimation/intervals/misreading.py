"""A model joined to its sample once more, with a wrong value of an expensive variable."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...core.cohort import CohortTable, Values
from ...core.types import Floats, Ints
from ...errors import ConvergenceError, InputError, muted
from ...models.bound import BaseModel, BoundModel

_MOST_STEPS = 12


@dataclass(frozen=True, eq=False)
class Misreadings:
    """`model`, which is `bound` to some of the measured `rows`. Nothing is done until asked for."""

    model: BaseModel
    bound: BoundModel
    table: CohortTable
    rows: Ints
    imputed: Collection[str]
    of_sums: bool
    """Whether the model is one of means or totals."""

    @cached_property
    def models(self) -> list[tuple[BoundModel, bool]]:
        """One for each expensive variable, and whether that is known to move in steps."""
        table, found = self.table, []
        reads = [name for name in self.model.reads(table, self.bound.rows) if name in table]
        expensive = [name for name in reads if name in self.imputed]
        expensive = expensive or [name for name in reads if table.missing(name).any()]
        # In a table without gaps, only a mean shows which variable was expensive.
        known = bool(expensive) or self.of_sums
        for name in dict.fromkeys(expensive or reads):
            # A wrong value may be one that the model refuses, such as an exit before entry.
            with muted(), suppress(InputError):
                if wrong := _misread(table, name, self.rows):
                    bound = self.model.bind(table.replacing({name: wrong[0]}), self.rows)
                    found += [(bound, wrong[1] and known)] * (bound.names == self.bound.names)
        return found

    @cached_property
    def cohort_value(self) -> Floats:
        """The estimate from all units, or NaN unless the table holds every value for it."""
        table = self.table
        with muted(), suppress(InputError, ConvergenceError):
            if (bound := self.model.bind(table)).names == self.bound.names:
                weights = table.survey.weights[table.units.of(bound.rows)] if table.survey else None
                return np.asarray(bound.fit(weights).theta)
        return np.full(len(self.bound.names), np.nan)


def _misread(table: CohortTable, name: str, rows: Ints) -> tuple[Values, bool] | None:
    """The column with a wrong value in these rows, and whether it has few values.

    Few values trade places with their neighbours, and many with those of the opposite rank. Both
    keep the column's levels and range, so a formula codes it as before.
    """
    column = table.column(name)
    if not isinstance(column, pd.Series):
        return None
    rows = rows[~table.missing(name)[rows]]
    codes, levels = pd.factorize(column.iloc[rows], sort=True)
    wrong = column.copy()
    if len(levels) < 2:
        if not len(levels) or levels[0] not in (0, 1):
            return None
        return pd.Series(1.0 - levels[0], column.index).mask(column.isna()), True
    if few := len(levels) <= np.clip(rows.size // 2, 2, _MOST_STEPS):
        partners = np.minimum(np.arange(len(levels)) ^ 1, len(levels) - 1)
    else:
        ends = np.cumsum(counts := np.bincount(codes))
        partners = np.searchsorted(ends, rows.size - ends + counts / 2)
    wrong.iloc[rows] = levels.take(partners[codes])
    return wrong, bool(few)

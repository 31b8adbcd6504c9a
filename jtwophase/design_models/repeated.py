"""Design models for units of several rows: is a variable measured once per unit, or on each row?"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Floats, Ints
from ..core.units import Units
from .chain import BoundDesignModel


def measured_once(table: CohortTable, names: Iterable[str]) -> bool | None:
    """Whether each unit's rows share their measurements; `None` if no unit has two."""
    verdicts = []
    for name in filter(table.__contains__, names if table.units.repeated else ()):
        gaps, column = table.missing(name), table.column(name)
        if table.units.sums(1.0 * ~gaps).max() > 1:
            if isinstance(column, pd.Series):
                column = np.where(gaps, np.nan, pd.factorize(column)[0])
            verdicts.append(not table.units.vary(column).any())
    return all(verdicts) if verdicts else None


def correlation_within(residuals: Floats, units: Units) -> float:
    """The intraclass correlation Σ_u Σ_{i≠j} e_i e_j / (m_u − 1) / Σ e_i², clipped to [0, 0.99].

    The e are the centred residuals, and only units with m_u > 1 rows count.
    """
    residuals, others = residuals - residuals.mean(), np.maximum(units.sizes - 1, 1)
    squares = units.sums(residuals**2) * (units.sizes > 1)
    products = (units.sums(residuals) ** 2 - units.sums(residuals**2)) / others
    return float(np.clip(products.sum() / (squares.sum() or np.inf), 0, 0.99))


def across_rows(
    step: BoundDesignModel, table: CohortTable, earlier: BoundDesignModel
) -> BoundDesignModel:
    """Settle a step's `sharing`. One that is drawn once per unit reads the means of its rows.

    With no measurements to go by, it is drawn once if all that it reads is the same on every row.
    """
    units = table.units
    if step.sharing:
        (sharing,) = step.sharing
    elif (once := measured_once(table, step.variables)) is not None:
        sharing = float(once)
    else:
        pairs = zip(earlier.supplies, earlier.sharing, strict=True)
        by_row = {name for names, share in pairs if share < 1 for name in names}
        varies = any(units.vary(column).any() for column in step.columns.values() if column.size)
        sharing = float(not varies and by_row.isdisjoint(step.reads[0]))
    columns = step.columns
    if sharing == 1:
        columns = {name: unit_means(column, units) for name, column in columns.items()}
    settings = step.settings[0] | {"correlation_within_units": sharing}
    return replace(step, columns=columns, sharing=(sharing,), settings=(settings,))


def unit_means(values: Floats, units: Units) -> Floats:
    """On every row, the mean over its unit."""
    return units.by_row(units.means(values)) if values.size else values


def units_of(table: CohortTable, rows: Ints | None) -> Units:
    """The units of some rows of a table, or of all its rows."""
    return table.units if rows is None else table.units.among(rows)[0]

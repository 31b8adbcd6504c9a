"""The units that carry a design's risk, described by the cohort's columns."""

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Floats, TableLike
from ..design.result import Design
from ..design.risk.sentences import riskiest
from .figures.canvas import number
from .figures.columns import PlottedColumn, as_column, level_name


def carriers(
    design: Design, cohort: TableLike | None, names: list[str]
) -> tuple[list[tuple[str, str]], list[list[str]]]:
    """Where the risk lies in each column, and a table of the riskiest units under its headings."""
    if design.risk is None or not (rows := riskiest(design.risk)).size:
        return [], []
    columns = [as_column(name, "columns", cohort, design.pi.size) for name in names]
    labels = None if cohort is None else CohortTable(cohort).unit_index
    if labels is None or labels.equals(pd.RangeIndex(len(labels))):
        labels = pd.RangeIndex(design.pi.size, name="Row (from 0)")
    table = [[str(labels.name or "Row label"), "Probability", "Share of the variance"]]
    table[0] += [column.name for column in columns]
    for row in rows:
        figures = [level_name(labels[row]), number(design.pi[row]), f"{design.risk[row]:.2%}"]
        table.append(figures + [_value(column, column.values.iloc[row]) for column in columns])
    return [(column.name, _where(column, design.risk)) for column in columns], table


def _value(column: PlottedColumn, value: object) -> str:
    measured = isinstance(value, float) and value % 1 > 0 and column.is_continuous()
    return number(value) if measured else level_name(value)  # type: ignore[arg-type]


def _where(column: PlottedColumn, risk: Floats) -> str:
    levels, codes = column.levels()
    shares = np.array([np.bincount(codes, risk) / risk.sum(), np.bincount(codes) / len(codes)])
    if column.is_continuous():
        first, last = np.searchsorted(shares[0].cumsum(), [0.25, 0.75])
    else:
        first = last = np.argmax(shares[0] - shares[1])
    ends = dict.fromkeys(_value(column, levels[end]) for end in (first, last))
    of_risk, of_cohort = shares[:, first : last + 1].sum(axis=1)
    return (
        f"Units with {column.name} = {' to '.join(ends)} carry {of_risk:.0%} of the risk, and are "
        f"{of_cohort:.0%} of the cohort."
    )

"""A forest plot, laid out as places along the rows of a table, so that it suits any width."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from ...core.types import Floats
from ...estimation.table import REFERENCE, ShownRow, as_shown, main_measure
from ..rendering import MOST_ROWS

_MOST_TICKS = 5
_ON_OWN_SCALE = ("coefficient", "estimate")


class Marks(NamedTuple):
    """Places as percentages of the width. A reference level has no interval."""

    estimate: str
    lower: str | None
    upper: str | None


class Forest(NamedTuple):
    headings: ShownRow
    rows: list[tuple[ShownRow, Marks | None]]
    null: str | None
    """The place of no effect."""
    ticks: list[tuple[str, str]]
    total: int
    note: str


def forest(whole: pd.DataFrame) -> Forest:
    """Of the result of `Fit.table`. Intercepts and rows of another measure are not plotted."""
    table = whole[:MOST_ROWS]
    headings, shown = as_shown(table)
    measure = main_measure(table)
    plotted = table["measure"].isin([measure, REFERENCE])
    if (effects := plotted & (table["term"] != "Intercept")).any():
        plotted = effects
    in_logs = measure not in _ON_OWN_SCALE
    values = table[["estimate", "lower", "upper"]].to_numpy(float)
    if in_logs:
        values = np.log(np.clip(values, 1e-300, 1e300))
    has_null = measure not in ("estimate", "baseline")
    ends = np.append(values[plotted], [0.0] * has_null)
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1.0
    low, high = low - margin, high + margin

    def place(value: float) -> str:
        return f"{100 * (value - low) / (high - low):.2f}%"

    marks = [_marks(row, place) if on else None for row, on in zip(values, plotted, strict=True)]
    ticks = _log_ticks(low, high) if in_logs else _ticks(low, high)
    note = "The axis is logarithmic. " * in_logs
    if (table["measure"] == "baseline").any():
        note += "A baseline is the level from which the ratios count, and is no ratio itself."
    return Forest(
        headings if table["p_value"].notna().any() else headings._replace(p_value=""),
        list(zip(shown, marks, strict=True)),
        place(0.0) if has_null else None,
        [(place(np.log(tick) if in_logs else tick), f"{tick:,.7g}") for tick in ticks],
        len(whole),
        note.strip(),
    )


def _marks(values: Floats, place: Callable[[float], str]) -> Marks:
    if np.isnan(values[1:]).any():
        return Marks(place(values[0]), None, None)
    return Marks(*map(place, values))


def _ticks(low: float, high: float) -> Floats:
    ticks = np.asarray(MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 5, 10]).tick_values(low, high))
    return ticks[(low <= ticks) & (ticks <= high)]


def _log_ticks(low: float, high: float) -> Floats:
    """Round ratios between the exponentials of `low` and `high`."""
    if high - low < np.log(4):
        return _ticks(np.exp(low), np.exp(high))
    decades = np.arange(np.floor(low / np.log(10)), np.ceil(high / np.log(10)) + 1).clip(-300, 300)
    sparse = decades[decades % np.ceil(len(decades) / _MOST_TICKS) == 0]
    for multiples, powers in [((1, 2, 5), decades), ((1, 3), decades), ((1,), sparse)]:
        ticks = np.outer(10.0**powers, multiples).ravel()
        ticks = ticks[(low <= np.log(ticks)) & (np.log(ticks) <= high)]
        if len(ticks) <= _MOST_TICKS:
            break
    return ticks

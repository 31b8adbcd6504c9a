"""A fit as the table of a paper."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import as_level
from ..errors import InputError
from ..formulas.labels import Label
from .result import Fit

REFERENCE = "reference"
"""The `measure` of the level with which the others of its term are compared."""
_FIGURES = {"coef": "estimate", "lower": "lower", "upper": "upper", "p_value": "p_value"}


def ratio_of(fit: Fit) -> str | None:
    """What the model calls these estimates once exponentiated, if they are its coefficients."""
    account = fit._account
    return account.wording.ratio if account and account.holds == "parameters" else None


def results_table(fit: Fit, level: float, exponentiate: bool | None) -> pd.DataFrame:
    """See `Fit.table`."""
    if not isinstance(exponentiate, bool | np.bool_ | None):
        raise InputError(f"`exponentiate` must be True, False or None, not {exponentiate!r}.")
    table = pd.DataFrame(_rows(fit, level, exponentiate))
    return table.assign(confidence=as_level(level))[
        ["term", "level", "measure", "estimate", "lower", "upper", "confidence", "p_value", "name"]
    ]


def _rows(fit: Fit, level: float, exponentiate: bool | None) -> Iterator[dict[str, Any]]:
    account, ratio = fit._account, ratio_of(fit)
    labels = account.labels if account and account.holds == "parameters" else {}
    as_ratios = ratio is not None if exponentiate is None else bool(exponentiate)
    rows = fit.summary(level)[list(_FIGURES)].rename(columns=_FIGURES).to_dict("records")
    if account and fit._ratios is not None and not as_ratios:
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.log(fit.coef) * fit.coef
        p_values = fit._p_values(np.where(fit._ratios & ~fit._degenerate, distance, np.nan))
        for k in np.flatnonzero(fit._ratios):
            rows[k] |= {"measure": account.wording.ratio, "p_value": p_values[k]}
    shown = account.labels if account and account.holds == "predictions" else labels
    named = [(name, shown.get(name, Label(name))) for name in fit.names]
    for (term, reference), members in groupby(
        named, lambda each: (each[1].term, each[1].reference)
    ):
        if reference is not None:
            row = {"term": term, "level": reference, "measure": REFERENCE, "name": ""}
            yield row | {"estimate": float(as_ratios)}
        for name, label in members:
            row, measure = rows.pop(0), "coefficient" if name in labels else "estimate"
            if as_ratios and (name in labels or not labels):
                with np.errstate(over="ignore"):
                    row |= {key: np.exp(row[key]) for key in ("estimate", "lower", "upper")}
                measure = ratio or f"exp({measure})"
                # An intercept's exponential is the odds or the rate itself, and no ratio.
                measure = "baseline" if ratio and label.is_baseline else measure
            yield {"term": term, "level": label.level, "measure": measure, "name": name} | row


class ShownRow(NamedTuple):
    """A row of the table, rounded for reading."""

    term: str
    level: str
    estimate: str
    interval: str
    p_value: str


def main_measure(table: pd.DataFrame) -> str:
    """What most of the estimates are."""
    measures = table["measure"][~table["measure"].isin([REFERENCE, "baseline", "estimate"])]
    return str(measures.iloc[0] if len(measures) else table["measure"].iloc[0])


def as_shown(table: pd.DataFrame) -> tuple[ShownRow, list[ShownRow]]:
    """The headings and the rows. A row of another measure than the heading's says so."""
    measure, rows = main_measure(table), []
    for place, row in enumerate(table.itertuples()):
        term = row.term if not place or row.term != table["term"].iloc[place - 1] else ""
        if row.measure == REFERENCE:
            rows.append(ShownRow(term, row.level, f"{row.estimate:g}", REFERENCE, ""))
            continue
        kind = "not a ratio" if row.measure == "estimate" else row.measure
        if term and row.measure != measure and measure != "coefficient":
            term += f" ({kind})"
        middle, low, high = _rounded(row.estimate, row.lower, row.upper)
        rows.append(ShownRow(term, row.level, middle, f"{low} to {high}", _p_value(row.p_value)))
    interval = f"{100 * table['confidence'].iloc[0]:g}% interval"
    return ShownRow("Term", "Level", measure[:1].upper() + measure[1:], interval, "p"), rows


def _rounded(estimate: float, lower: float, upper: float) -> list[str]:
    """To three digits of the estimate, or as many more as show the interval's width."""
    values = estimate, lower, upper
    if not all(value == 0 or 1e-6 < abs(value) < 1e12 for value in values):
        return [f"{value:.3g}" for value in values]
    width, size = upper - lower, abs(estimate) if lower > 0 else max(map(abs, values)) or 1.0
    wanted = [2 - np.floor(np.log10(size))]
    wanted += [1 - np.floor(np.log10(width))] if width > 1e-9 * size else []
    wanted += [-np.floor(np.log10(lower))] if lower > 0 else []
    return [f"{value:,.{int(np.clip(max(wanted), 0, 9))}f}" for value in values]


def _p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"

"""Dates written as text."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...errors import InputError
from .grid import Column, Grid

_TIME = r"([ T]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?)?$"
_YEAR_FIRST = r"^\d{4}[-/.]\d\d?[-/.]\d\d?" + _TIME
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.]\d{4}" + _TIME
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED = rf"^(\d\d?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?,? )\d{{4}}" + _TIME
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
# Neither a range such as 12.5-2000 nor a code such as 1234-56-78.
_PLAUSIBLE = rf"(?!\d+\.\d+-|\d+-\d+\.)(?:\d{{4}}\D{_DAY}\D{_DAY}(?!\d)|{_DAY}\D{_DAY}\D\d{{4}})"


def read_dates(grid: Grid, column: Column, day_first: bool | None) -> pd.Series | None:
    """A text column as dates, or `None` if some cell is no date."""
    first = column.cells.drop_null()[0].as_py()
    pattern = next((p for p in (_YEAR_FIRST, _YEAR_LAST, _NAMED) if re.match(p, first)), None)
    coded = column.cells.dictionary_encode() if pattern else None
    if coded is None:
        return None
    if len(
        others := coded.dictionary.filter(
            pc.invert(pc.match_substring_regex(coded.dictionary, pattern))
        )
    ):
        column.remarks.append(f"is text, since it holds {others[0].as_py()!r} beside {first!r}")
        return None
    texts = coded.dictionary.to_pandas()
    if pattern != _NAMED and not texts.str.match(_PLAUSIBLE).any():
        return None
    order = pattern == _YEAR_LAST and _is_day_first(grid, column, texts, day_first)
    iso = texts.str.match(r"\d{4}-\d\d-\d\d[^M]*$").all()
    dates = pd.to_datetime(
        texts, format="ISO8601" if iso else "mixed", dayfirst=order, errors="coerce"
    )
    if dates.isna().any():
        position = pc.index(column.cells, texts[dates.isna()].iloc[0]).as_py()
        raise InputError(
            f"{grid.cell(column, position)}, which is no date. Correct it, or add it to `missing`."
        )
    positions = coded.indices.fill_null(-1).to_numpy()
    gap = np.datetime64("NaT", "us")
    return pd.Series(np.append(dates.to_numpy("datetime64[us]"), gap)[positions])


def _is_day_first(grid: Grid, column: Column, texts: pd.Series, day_first: bool | None) -> bool:
    parts = texts.str.extract(_YEAR_LAST)
    leads, follows = (bool((parts[group].astype(int) > 12).any()) for group in (0, 1))
    if leads == follows and (leads or day_first is None):
        position = pc.index(column.cells, texts.iloc[0]).as_py()
        remedy = "Both orders occur: write dates as 2024-01-31" if leads else "Set `day_first`"
        raise InputError(
            f"{grid.cell(column, position)}, and the dates do not show whether the day or the "
            f"month comes first. {remedy}, or add the column to `text`."
        )
    day_first = leads if leads != follows else bool(day_first)
    grid.assumed.append(
        f"Dates in {column.name!r} have the {'day' if day_first else 'month'} first."
    )
    return day_first

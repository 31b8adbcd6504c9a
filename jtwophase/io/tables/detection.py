"""Values beyond a detection limit, such as <0.5: they were measured, so they are never missing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.text import BEYOND_LIMIT
from ...core.types import Bools
from ...errors import InputError
from .grid import Column, Grid, Hints, as_mask, flag_name

_SHARES = {"below": {"half": 0.5, "sqrt2": math.sqrt(0.5), "limit": 1.0}, "above": {"limit": 1.0}}
_CHOICES = {
    "below": "'half' the limit, 'sqrt2' for the limit over the root of 2, the 'limit' or a number",
    "above": "the 'limit' or a number",
}
_LIMIT = r"^\D*?(?P<limit>-?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)\D*$"
_NOT_DETECTED_OR_DONE = r"(?i)^n[./]?d\.?$"


def beyond(cells: pa.Array, side: str | None = None) -> Bools:
    """The cells of text that say that a value lies on this side of a limit, or on either."""
    pattern = BEYOND_LIMIT[side] if side else "|".join(BEYOND_LIMIT.values())
    return as_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True))


def _undecided(cells: pa.Array) -> Bools:
    return as_mask(pc.match_substring_regex(cells, _NOT_DETECTED_OR_DONE))


def _limits_in(cells: pa.Array) -> pa.Array:
    """The number in each, still as text, since the column decides what its marks mean."""
    return pc.extract_regex(cells, _LIMIT).flatten()[0]


def limit_error(grid: Grid, column: Column, stray: Bools) -> InputError | None:
    """The message for those `stray` cells that are beyond a limit, if any are."""
    cells = column.cells
    for side in _SHARES:
        if (found := stray & beyond(cells, side)).any():
            count, stated = found.sum() - 1, not _limits_in(cells.filter(found)).null_count
            example = {column.name: next(iter(_SHARES[side])) if stated else "NUMBER"}
            return InputError(
                f"{grid.cell(column, int(np.argmax(found)))}, which is a value {side} a detection "
                f"limit{f' ({count:,} more rows are like it)' * bool(count)}. It was measured, and "
                "to leave it out would bias the estimates. Choose a substitute, as in "
                f"`{side}_limit={example}`: "
                f"{_CHOICES[side] if stated else 'a number, since the file states no limit'}. "
                f"The column {flag_name(column.name, side)!r} then flags these rows. If the values "
                "are categories, add the column to `text`."
            )
    if (found := stray & _undecided(cells)).any():
        first = int(np.argmax(found))
        return InputError(
            f"{grid.cell(column, first)}, which may mean not detected or not done. A value below a "
            f"detection limit needs a substitute, as in `below_limit={ {column.name: 'NUMBER'} }`. "
            f"Only if nothing was measured, give `missing={[cells[first].as_py()]}`."
        )
    return None


def checked_substitutes(given: object, side: str) -> dict[str, str | float | None]:
    """Each column's substitute as a number or a rule's name. `None` asks only for the flag."""
    if not isinstance(given, Mapping):
        raise InputError(f"`{side}_limit` must be a dict such as {{'x': 'limit'}}, not {given!r}.")
    checked = {str(name): rule for name, rule in given.items()}
    for name, rule in checked.items():
        if rule is not None and str(rule) not in _SHARES[side]:
            checked[name] = float(pd.to_numeric(str(rule), errors="coerce"))
            if not math.isfinite(checked[name]):
                raise InputError(
                    f"`{side}_limit` for {name!r} must be {_CHOICES[side]}, not {rule!r}."
                )
    return checked


def substituted(
    grid: Grid, column: Column, name: str, hints: Hints, read: Callable[[Column], pd.Series]
) -> dict[str, pd.Series]:
    """The numbers that `read` finds, with the substitutes among them, and a flag for each side."""
    rules, cells = hints.substitutes(name), column.cells
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode().cast(pa.large_string())
    found = {side: np.zeros(len(cells), bool) for side in rules}
    bare = cells
    if cells.type == pa.large_string():
        declared = pa.array([word.lower() for word in hints.missing], cells.type)
        kept = ~as_mask(pc.is_in(pc.utf8_lower(cells), declared))
        for side in (side for side in rules if rules[side] is not None):
            found[side] = kept & (beyond(cells, side) | (_undecided(cells) & (side == "below")))
            limits = _limits_in(cells.filter(found[side]))
            bare = pc.replace_with_mask(bare, found[side], limits)
    values = read(replace(column, cells=bare)).to_numpy(float, copy=True)
    for side, rule in rules.items():
        if rule is None or not (rows := np.flatnonzero(found[side])).size:
            continue
        limits = values[rows]
        values[rows] = _SHARES[side][rule] * limits if isinstance(rule, str) else rule
        inside = values[rows] > limits if side == "below" else values[rows] < limits
        if (wrong := rows[inside | np.isnan(values[rows])]).size:
            value = values[wrong[0]]
            cause = "states no limit" if np.isnan(value) else f"rules out the substitute {value:g}"
            raise InputError(
                f"{grid.cell(column, wrong[0])}, which {cause}. Give `{side}_limit` a number that "
                f"is at or {side} the limit."
            )
        pairs = dict(zip(cells.take(rows).to_pylist(), values[rows], strict=True))
        column.remarks.append(
            f"is {side} a detection limit in {rows.size:,} of {np.isfinite(values).sum():,} rows, "
            f"which {flag_name(name, side)!r} flags: "
            + ", ".join(f"{word!r} is {value:g}" for word, value in [*pairs.items()][:3])
        )
    flags = {flag_name(name, s): np.where(np.isnan(values), np.nan, found[s]) for s in rules}
    return {key: pd.Series(each) for key, each in ({name: values} | flags).items()}

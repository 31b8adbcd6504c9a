"""Several rows for one ID: wells of an assay, annotators, or REDCap's repeated forms."""

import numpy as np
import pandas as pd

from ...core.types import Ints
from ...errors import InputError, coded, listing
from .columns import narrowed
from .grid import Grid, Hints, flag_name, name_key

_OF_REDCAP = {
    prefix + name
    for prefix in ("", "redcap")
    for name in ("repeatinstrument", "repeatinstance", "eventname")
}


def may_merge(grid: Grid, hints: Hints) -> bool:
    """Whether rows with one ID are taken for one unit's, and not for a slip."""
    is_redcap = any(name_key(column.name) in _OF_REDCAP for column in grid.columns)
    return hints.id is not None and (hints.merges or (is_redcap and not hints.repeats))


def merged(grid: Grid, frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """One row for each ID, with the values on which its rows agree. `grid` keeps the first rows."""
    by_row = hints.repeats and hints.row_id in frame
    keys = [hints.id, hints.row_id] if by_row else [hints.id]
    if not frame.duplicated(keys).any():
        return frame
    owners = frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    first, sizes = np.unique(owners, return_index=True, return_counts=True)[1:]
    ids = frame[hints.id]
    for name in frame.columns.drop(keys):
        if name_key(name) in map(name_key, hints.average):
            frame[name] = frame[name].groupby(owners).transform("mean")
            for flag in (flag_name(name, side) for side in hints.substitutes(name)):
                frame[flag] = frame[flag].groupby(owners).transform("max")
            grid.assumed.append(f"Column {name!r} is the mean of each ID's values.")
        elif name_key(name) in map(name_key, hints.majority):
            frame[name] = _most_frequent(grid, frame[name], owners, ids)
            grid.assumed.append(f"Column {name!r} is the most frequent of each ID's values.")
    if hints.repeats and not by_row:  # These may be a unit's own rows.
        return frame
    for name in frame.columns.drop(keys):
        if (rows := _disagreeing(frame[name], owners)) is None:
            continue
        fault = (
            f"ID {ids[rows[0]]!r} is in row {grid.rows[rows[0]]} and again in row "
            f"{grid.rows[rows[1]]}, with {listing(frame[name][rows].tolist())} in column {name!r}"
        )
        unused = name_key(name) in _OF_REDCAP if hints.strict is None else name not in hints.strict
        if not unused:
            mean = f"`average={[name]}` takes the mean of repeated measurements, and "
            raise InputError(
                f"{grid.file}: {fault}. "
                + coded("repeated_id", "Keep one row for each unit")
                + coded(
                    "python_only",
                    ", or list those that you need in `columns`" * (hints.columns is None),
                )
                + f". Otherwise, {mean * (frame[name].dtype.kind in 'iuf')}`majority={[name]}` "
                "takes the most frequent label."
            )
        grid.assumed.append(f"A column is left out ({fault}).")
        del frame[name]
    grid.assumed.append(
        f"IDs with several rows get one, with the values that those hold: {np.sum(sizes > 1):,}, "
        f"first {ids[first[np.argmax(sizes > 1)]]!r}."
    )
    grid.rows = grid.rows[first]
    frame = frame.groupby(owners).first().reset_index(drop=True)
    return frame.apply(lambda v: narrowed(v.to_numpy()) if v.dtype.kind == "f" else v)


def _disagreeing(values: pd.Series, owners: Ints) -> list[int] | None:
    """The first two rows in which a unit has different values. A blank disagrees with none."""
    known = values.dropna()
    known = known.map(str) if known.dtype == object else known  # Lists cannot be hashed.
    distinct = pd.DataFrame({"owner": owners[known.index], "value": known}).drop_duplicates()
    again = distinct["owner"][distinct["owner"].duplicated()]
    return None if again.empty else [*distinct.index[distinct["owner"] == again.iloc[0]][:2]]


def _most_frequent(grid: Grid, values: pd.Series, owners: Ints, ids: pd.Series) -> pd.Series:
    """`values` with blanks in place of those that were outvoted."""
    votes = values.groupby([owners, values], observed=True).transform("count")
    winners = values.where(votes == votes.groupby(owners).transform("max"))
    if (rows := _disagreeing(winners, owners)) is not None:
        raise InputError(
            f"{grid.file}, row {grid.rows[rows[0]]}: ID {ids[rows[0]]!r} has no majority in column "
            f"{values.name!r}, but a tie of {listing(values[rows].tolist())}. Add a row that "
            "settles it."
        )
    return winners

"""Adding what the laboratory measured to the cohort, by ID."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.types import Bools, Ints
from ..errors import InputError, listing, warn
from .ids import near_miss
from .tables.categories import case_may_matter, spelling_key
from .tables.reader import DataFile


def positions_in(cohort: DataFile, file: DataFile, id: str) -> Ints:
    """The cohort's row for each row of `file`."""
    known = pd.Index(cohort.frame[id])
    positions = known.get_indexer(file.frame[id])
    if (unknown := np.flatnonzero(positions < 0)).size:
        first = file.frame[id].iloc[unknown[0]]
        others = f", nor are {unknown.size - 1:,} more" if unknown.size > 1 else ""
        raise InputError(
            f"{file.name}, row {file.rows[unknown[0]]}: ID {first!r} is not in {cohort.name}"
            f"{others}.{near_miss(first, known) or ' Correct it, or delete the row.'}"
        )
    return positions


def join(cohort: DataFile, labs: Sequence[DataFile], id: str, drawn: Bools) -> pd.DataFrame:
    """The cohort with the drawn units' values filled in. Files may overlap if they agree."""
    frame = cohort.frame.copy(deep=False)
    sources = {name: [cohort.name] for name in frame if frame[name].notna().any()}
    for lab in labs:
        positions = positions_in(cohort, lab, id)
        values = lab.frame.drop(columns=id)
        new = [name for name in values if name not in cohort.frame or frame[name].isna().any()]
        stray = ~drawn[positions] & values[new].notna().any(axis=1).to_numpy()
        if stray.any():
            warn(
                f"{lab.name} has values for {stray.sum():,} units that were not drawn, which are "
                f"not used: {listing(lab.frame[id][stray], most=3)}."
            )
        rows = np.flatnonzero(drawn[positions])
        for name in values:
            column = values[name].iloc[rows].set_axis(positions[rows]).dropna()
            if name in sources and len(column):
                column = _respelt(column, frame[name])
                _require_agreement(frame, column, lab, id, sources[name])
                frame[name] = _filled(frame[name], column)
            elif name not in sources:
                frame[name] = column.reindex(frame.index)
            if len(column):
                sources.setdefault(name, []).append(lab.name)
    return frame


def _respelt(new: pd.Series, known: pd.Series) -> pd.Series:
    """A later file's categories as the earlier ones spell them."""
    if new.dtype.kind != "O" or known.dtype.kind != "O":
        return new
    labels = set(known.dropna().unique())
    usual = {spelling_key(label): label for label in labels if isinstance(label, str)}
    keys = {label: spelling_key(str(label)) for label in new.unique() if label not in labels}
    same = {label: usual[k] for label, k in keys.items() if k in usual and not case_may_matter(k)}
    return new.astype(object).replace(same) if same else new


def _filled(known: pd.Series, new: pd.Series) -> pd.Series:
    if not known.loc[new.index].isna().any():
        return known
    if isinstance(known.dtype, pd.CategoricalDtype):
        known = known.cat.add_categories(
            pd.Index(list(new.unique())).difference(known.cat.categories)
        )
    filled = known.copy()
    gaps = new.index[known.loc[new.index].isna()]
    filled.loc[gaps] = new.loc[gaps].to_numpy()
    return filled


def _require_agreement(
    frame: pd.DataFrame, new: pd.Series, lab: DataFile, id: str, earlier: list[str]
) -> None:
    name, others = str(new.name), " or ".join(earlier)
    kinds = [{"i": "f", "u": "f"}.get(c.dtype.kind, c.dtype.kind) for c in (frame[name], new)]
    if kinds[0] != kinds[1]:
        examples = [listing(c.dropna().unique().tolist()[:3]) for c in (new, frame[name])]
        raise InputError(
            f"Column {name!r} holds {examples[0]} in {lab.name}, but {examples[1]} in {others}. "
            "Write the values alike in all files, or add the column to `text`."
        )
    known = frame[name].loc[new.index].dropna()
    again = new.loc[known.index]
    if kinds[0] == "f":
        same = np.isclose(known, again, rtol=1e-6, atol=0)
    else:
        same = known.to_numpy(object) == again.to_numpy(object)
    if not same.all():
        unit = known.index[np.argmin(same)]
        row = lab.rows[np.argmax(lab.frame[id] == frame[id][unit])]
        raise InputError(
            f"{lab.name}, row {row}: ID {frame[id][unit]!r} has {listing([again[unit]])} in column "
            f"{name!r}, but {listing([known[unit]])} in {others}. Correct one, or rename the "
            "column if these are different measurements."
        )

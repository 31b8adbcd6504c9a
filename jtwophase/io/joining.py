"""Adding what the laboratory measured to the cohort, by ID."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Bools, Ints
from ..errors import InputError, Message, Part, listing, message_of, warn
from .ids import near_miss, row_keys
from .levels import with_shared_levels
from .tables.reader import DataFile, no_column


@dataclass(frozen=True)
class Keys:
    """The columns by which a file's rows are found in the cohort."""

    id: str
    repeats: bool = False
    """Whether units have several rows."""
    row_id: str | None = None

    def by_row(self, file: DataFile) -> bool:
        """Whether each row of `file` is for one of the cohort's, and not for a whole unit."""
        return not self.repeats or self.row_id in file.frame


def aligned(cohort: DataFile, file: DataFile, keys: Keys) -> tuple[DataFile, Ints]:
    """`file` with a row for each row of the cohort that it speaks of, and those rows.

    A unit's values go to all its rows. A column in which a unit has several is left out.
    """
    id = keys.id
    known = pd.Index(cohort.frame[id])
    if not keys.repeats:
        return file, _positions(known, pd.Index(file.frame[id]), cohort, file)
    if keys.row_id is not None and keys.by_row(file):
        return _by_row(cohort, file, id, keys.row_id)
    codes, units = known.factorize()
    owners = _positions(units, pd.Index(file.frame[id]), cohort, file)
    grouped = file.frame.groupby(owners)
    values = grouped.first().loc[:, (grouped.nunique() <= 1).all()]
    places = values.index.get_indexer(codes)
    rows, places = np.flatnonzero(places >= 0), places[places >= 0]
    first = np.unique(owners, return_index=True)[1]
    frame = values.iloc[places].reset_index(drop=True)
    return replace(file, frame=frame, rows=file.rows[first[places]]), rows


def _by_row(cohort: DataFile, file: DataFile, id: str, row_id: str) -> tuple[DataFile, Ints]:
    known = _row_keys(cohort, id, row_id)
    if id not in file.frame:
        own = known.get_level_values(1)
        if not own.is_unique:
            raise no_column(file.name, id, file.headers)
        rows = _positions(own, pd.Index(file.frame[row_id]), cohort, file)
    else:
        _positions(known.levels[0], pd.Index(file.frame[id]), cohort, file)
        rows = known.get_indexer(given := _row_keys(file, id, row_id))
        if (unknown := np.flatnonzero(rows < 0)).size:
            unit, row = given[unknown[0]]
            raise InputError(
                f"{file.name}, row {file.rows[unknown[0]]}: ID {unit!r} has no row with {row_id} "
                f"{row!r} in {cohort.name}. Correct it, or delete the row."
            )
    frame = file.frame.drop(columns=row_id).assign(**{id: cohort.frame[id].array[rows]})
    return replace(file, frame=frame), rows


def in_files(problem: object, files: Mapping[str, DataFile], id: str | None = None) -> Message:
    """A message with the files' names and row numbers in place of its tables and positions.

    `files` maps each table's role in the library's messages; the first is the default.
    """

    def located(part: Part) -> Part:
        file = files.get(part.table or "") or next(iter(files.values()))
        if part.code != "rows" or max(part.rows) >= len(file.rows):
            return part
        rows = file.rows[list(part.rows)].tolist()
        unit = f" (ID {listing(file.frame[id].iloc[list(part.rows)])})" if id in file.frame else ""
        text = f"{part.details['word']} {listing(rows)}{unit}"
        return Part(text, table=file.name, rows=tuple(rows))

    names = {role: file.name for role, file in files.items()}
    return Message(*map(located, message_of(problem).parts)).renaming(names)


def _row_keys(file: DataFile, id: str, row_id: str) -> pd.MultiIndex:
    try:
        return row_keys(CohortTable(file.frame, "file"), id, row_id)
    except InputError as error:
        raise InputError(in_files(error, {"file": file})) from None


def _positions(known: pd.Index, given: pd.Index, cohort: DataFile, file: DataFile) -> Ints:
    positions = known.get_indexer(given)
    if (unknown := np.flatnonzero(positions < 0)).size:
        first = given[unknown[0]]
        others = f", nor are {unknown.size - 1:,} more" if unknown.size > 1 else ""
        raise InputError(
            f"{file.name}, row {file.rows[unknown[0]]}: ID {first!r} is not in {cohort.name}"
            f"{others}.{near_miss(first, known) or ' Correct it, or delete the row.'}"
        )
    return positions


def which_row(file: DataFile, name: str, keys: Keys) -> InputError:
    """The message for measurements by row that do not say which row each is for."""
    counts = file.frame.groupby(keys.id, sort=False)[name].nunique()
    remedy = "name the column that tells a unit's rows apart, in both files, with `id`"
    remedy = remedy if keys.row_id is None else f"add the column {keys.row_id!r}"
    return InputError(
        f"{file.name} has several values of {name!r} for ID {counts.idxmax()!r}. "
        f"If it is measured on each row, {remedy}. If these are repeated measurements of the unit, "
        f"give `average={[name]}`, or `majority={[name]}` for labels."
    )


def join(
    cohort: DataFile, labs: Sequence[DataFile], keys: Keys, drawn: Bools, needed: Collection[str]
) -> pd.DataFrame:
    """The cohort with the values of its `drawn` rows filled in. Files may overlap if they agree."""
    cohort, *labs = with_shared_levels([cohort, *labs], (keys.id, keys.row_id))
    frame, id = cohort.frame, keys.id
    sources = {name: [cohort.name] for name in frame if frame[name].notna().any()}
    for file in labs:
        lab, positions = aligned(cohort, file, keys)
        new = [name for name in file.frame if name not in cohort.frame or frame[name].isna().any()]
        if varying := [name for name in new if name not in lab.frame]:
            if unplaced := [name for name in varying if name in needed]:
                raise which_row(file, unplaced[0], keys)
            warn(f"{lab.name}: {listing(varying)} left out, having several values for one unit.")
        values = lab.frame.drop(columns=id)
        stray = ~drawn[positions] & values.filter(new).notna().any(axis=1).to_numpy()
        if len(strays := lab.frame[id][stray].unique()):
            warn(
                f"{lab.name} has values for {len(strays):,} units that were not drawn, which are "
                f"not used: {listing(strays, most=3)}."
            )
        rows = np.flatnonzero(drawn[positions])
        in_file = pd.Series(lab.rows, positions)
        for name in values:
            column = values[name].iloc[rows].set_axis(positions[rows]).dropna()
            if name in sources and len(column):
                _require_agreement(frame, column, lab.name, in_file, id, sources[name])
                frame[name] = _filled(frame[name], column)
            elif name not in sources:
                frame[name] = column.reindex(frame.index)
            if len(column):
                sources.setdefault(name, []).append(lab.name)
    return frame


def _filled(known: pd.Series, new: pd.Series) -> pd.Series:
    if not known.loc[new.index].isna().any():
        return known
    filled = known.copy()
    gaps = new.index[known.loc[new.index].isna()]
    filled.loc[gaps] = new.loc[gaps].to_numpy()
    return filled


def _require_agreement(
    frame: pd.DataFrame, new: pd.Series, lab: str, rows: pd.Series, id: str, earlier: list[str]
) -> None:
    name, others = str(new.name), " or ".join(earlier)
    kinds = [{"i": "f", "u": "f"}.get(c.dtype.kind, c.dtype.kind) for c in (frame[name], new)]
    if kinds[0] != kinds[1]:
        examples = [listing(c.dropna().unique().tolist()[:3]) for c in (new, frame[name])]
        raise InputError(
            f"Column {name!r} holds {examples[0]} in {lab}, but {examples[1]} in {others}. "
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
        raise InputError(
            f"{lab}, row {rows[unit]}: ID {frame[id][unit]!r} has {listing([again[unit]])} in "
            f"column {name!r}, but {listing([known[unit]])} in {others}. Correct one, or rename "
            "the column if these are different measurements."
        )

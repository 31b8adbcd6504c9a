"""The tables of a study: its cohort, its pilot and the laboratory's files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from pathlib import Path
from typing import Self, cast

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Bools, Ints
from ..errors import InputError, listing
from ..io.joining import Keys, aligned, join, which_row
from ..io.record import describe_change, in_units_of, match_units
from ..io.rereading import notes_of
from ..io.tables.grid import Hints, name_key
from ..io.tables.reader import DataFile, no_column, read_file
from ..models.subgroups import Subgroups
from .inputs import Inputs, about_files
from .modelling.arguments import NeededColumns, model_needs, needs_of
from .modelling.formulas import columns_of, outcome_of
from .modelling.models import model_of
from .modelling.settings import Settings
from .request import LISTS, Request
from .saved import SavedStudy


@dataclass(frozen=True)
class StudyTables:
    """The tables behind a record. They come back in its order, whatever their files have."""

    study: SavedStudy
    keys: Keys
    inputs: Inputs
    cohort_path: Path
    accept_changes: bool

    @classmethod
    def of(cls, study: SavedStudy, call: Request) -> Self:
        """A cohort that the command names replaces the record's."""
        _, known, cohort = study.id, study.file("cohort"), call.options.get("cohort")
        if cohort is None and (known is None or not known.is_file()):
            where = f"names {known}, which is gone" if known else "does not name the cohort's file"
            raise InputError(f"{study.path} {where}. Pass the cohort with --cohort.")
        remembered = study.reading()
        if cohort is not None and known is not None:
            # These say what the values mean, so they hold for the cohort in any format.
            earlier = remembered.get(known.resolve(), {})
            remembered.setdefault(cohort.resolve(), {k: earlier[k] for k in LISTS if k in earlier})
        inputs, accept = (
            Inputs(call.remarks, call.reading, remembered),
            call.options.get("accept_changes"),
        )
        return cls(study, _keys(study, call), inputs, cohort or known or study.path, bool(accept))

    @property
    def id(self) -> str:
        return self.keys.id

    def read_cohort(self, needs: NeededColumns) -> DataFile:
        """The cohort, checked against the record."""
        record = self.study.record
        known = tuple(record.prints)
        hints = replace(needs.hints(self.keys, known), units=record.ids)
        path, numbered = self.cohort_path, self.study.settings.number_rows
        try:
            cohort = self.inputs.read_cohort(path, hints, numbered)
        except InputError:  # The release that began the study may have guessed where we now ask.
            cohort = self.inputs.read_cohort(path, replace(hints, recorded=known), numbered)
        table = in_units_of(record, cohort.frame)
        order = match_units(record, table, cohort.name)
        if change := describe_change(record, cohort.frame, order, cohort.name):
            if not self.accept_changes:
                raise InputError(f"{change} Use the original, or pass `accept_changes`.")
            self.inputs.remarks.warn(change)
        require_columns(cohort, [self.keys.row_id or self.id])
        cohort, owners = in_order(cohort, table, cast(Ints, order))
        cohort.frame[self.id] = cast(pd.Index, record.ids)[owners]
        return cohort

    def owners(self, cohort: DataFile) -> Ints:
        """The unit of each row."""
        return in_units_of(self.study.record, cohort.frame).units.of(np.arange(len(cohort.frame)))

    def with_measurements(
        self, cohort: DataFile, paths: Sequence[Path], needs: NeededColumns
    ) -> DataFile:
        """The cohort with the laboratory's values joined in."""
        labs: list[DataFile] = []
        for path in paths:
            seen = [name for file in (cohort, *labs) for name in file.frame]
            spellings = () if needs.possible is None else (*needs.possible, *seen)
            lab = _read_by_id(self.inputs, path, needs.hints(self.keys, spellings), self.keys)
            if set(lab.frame) <= {self.id, self.keys.row_id}:
                lacking = [name for name in needs.columns if name not in cohort.frame]
                raise no_column(
                    lab.name, [*lacking, *needs.imputed, *needs.columns, ""][0], lab.headers
                )
            labs.append(lab)
        labs = [
            self._with_words(path, lab, [cohort, *labs])
            for path, lab in zip(paths, labs, strict=True)
        ]
        self.inputs.require_options_used()
        drawn = self.study.sample.selected[self.owners(cohort)]
        needed = (*needs.columns, *(needs.possible or ()))
        joined = replace(cohort, frame=join(cohort, labs, self.keys, drawn, needed))
        for lab in filterfalse(self.keys.by_row, labs):
            self.inputs.remarks.assume(f"{lab.name}: Each unit's values hold for all its rows.")
        for name in needs.columns:
            if name not in joined.frame and not labs:
                raise InputError(
                    f"{no_column(cohort.name, name, cohort.headers)} "
                    "If the laboratory measures it, give its files too."
                )
            if name not in joined.frame:
                headers = [header for file in (cohort, *labs) for header in file.headers]
                raise no_column(f"{cohort.name}, with the laboratory's files,", name, headers)
        return joined

    def _with_words(self, path: Path, lab: DataFile, files: list[DataFile]) -> DataFile:
        """A column of nothing but "none" reads as empty, unless other files show it to be words."""
        words = {n for file in files for n in file.frame if file.frame[n].dtype.kind == "O"}
        empty = tuple(name for name in lab.frame if name in words and lab.frame[name].isna().all())
        if not empty or (source := notes_of(lab.frame).source) is None:
            return lab
        again = read_file(path, replace(source[1], text=(*source[1].text, *empty)))
        if found := [name for name in empty if name in again.frame and again.frame[name].count()]:
            self.inputs.remarks.assume(f"{lab.name}: {listing(found)} is text, as in other files.")
        return again if found else lab

    def unmeasured(self, data: DataFile, settings: Settings) -> str | None:
        """A sentence on the drawn units that lack a variable of the model, if there are any."""
        sample, owners = self.study.sample, self.owners(data)
        drawn = sample.selected[owners]
        deciding = needs_of(settings.only("subset")).columns
        inside = _inside(data, settings)
        for name in model_needs(settings).columns:
            wanted = drawn if name in deciding else drawn & inside
            gaps = np.unique(owners[wanted & data.frame[name].isna().to_numpy()])
            if gaps.size:
                where = "on some row of" if self.keys.repeats else "for"
                return (
                    f"Column {name!r} has no value {where} {gaps.size:,} of the {sample.n:,} drawn "
                    f"units (wave {listing(np.unique(sample.wave[gaps]))}; "
                    f"ID {listing(data.frame[self.id].iloc[gaps], most=3)})."
                )
        return None


def _keys(study: SavedStudy, call: Request) -> Keys:
    record, id, unit = study.record, call.options.get("id"), call.options.get("unit")
    repeats = "unit" in record.roles
    if unit is not None and not (repeats and name_key(unit) == name_key(study.id)):
        raise InputError(f"The units of {study.path} cannot change. Leave out `unit`.")
    if id is None or name_key(id) == name_key(study.id):
        return Keys(study.id, repeats, record.row_id)
    if not repeats:
        raise InputError(f"The record's IDs are in column {study.id!r}. Leave out `id`.")
    return Keys(study.id, repeats, id)


def in_order(cohort: DataFile, table: CohortTable, units: Ints) -> tuple[DataFile, Ints]:
    """The cohort with the first row of each of `units`, then their other rows; and whose they are.

    A position in one of the library's messages then finds its ID, be it a row's or a unit's.
    """
    rows = table.units.rows_of(units)
    owners = np.repeat(np.arange(units.size), table.units.sizes[units])
    firsts_first = np.argsort(np.diff(owners, prepend=-1) == 0, kind="stable")
    rows = rows[firsts_first]
    frame = cohort.frame.iloc[rows].reset_index(drop=True)
    return replace(cohort, frame=frame, rows=cohort.rows[rows]), owners[firsts_first]


def _inside(data: DataFile, settings: Settings) -> Bools:
    if settings.subset is None:
        return np.ones(len(data.frame), bool)
    with about_files({"cohort": data}):
        return np.asarray(cast(Subgroups, model_of(settings)).flags(CohortTable(data.frame)) == 1)


def lacks_column(error: InputError, name: str) -> bool:
    """Whether the fault is that a file has no such column."""
    return (part := error.part("no_column")) is not None and part.details["column"] == name


def _read_by_id(inputs: Inputs, path: Path, hints: Hints, keys: Keys) -> DataFile:
    """A file with the units' IDs, or else with those of their rows."""
    hints = replace(hints, merges=True, row_id=keys.row_id)
    try:
        return inputs.read(path, hints)
    except InputError as error:
        if keys.row_id is None or not lacks_column(error, keys.id):
            raise
        return inputs.read(path, replace(hints, id=keys.row_id, repeats=False))


def read_pilot(
    inputs: Inputs, path: Path, settings: Settings, cohort: DataFile, keys: Keys
) -> DataFile:
    """The pilot. If it lists units of the cohort by ID, it need not repeat their columns."""
    if not (formulas := settings.fitted_formulas):
        raise InputError("--pilot is for the formulas of `learn` or `impute`, and there are none.")
    id, outcomes = keys.id, tuple(name for text in formulas for name in outcome_of(text))
    names = tuple(dict.fromkeys(name for text in formulas for name in columns_of(text)))
    # `learn`, also as a second opinion, predicts from the model's variables if the pilot has them.
    own = model_needs(settings)
    welcome = [n for n in (*own.columns, *(own.possible or ())) if n in cohort.frame and n != id]
    wanted = tuple(dict.fromkeys((*names, *welcome)))
    # Its units show whether a variable is measured once for each, or on every row.
    units = (id,) * keys.repeats
    hints = Hints(columns=outcomes, optional=(*wanted, *units), text=units)
    pilot = inputs.read(path, hints)
    how = inputs.remembered[path.resolve()]
    if "average" in how or "majority" in how:
        by_id = replace(hints, id=id, repeats=keys.repeats, optional=(*wanted, keys.row_id or id))
        if name_key(id) in map(name_key, pilot.headers):
            pilot = _read_by_id(inputs, path, replace(by_id, text=()), keys)
    needed = [name for name in names if name not in pilot.frame]
    lacking = [name for name in wanted if name not in pilot.frame]
    if not lacking or {name_key(id), name_key(keys.row_id or id)}.isdisjoint(
        map(name_key, pilot.headers)
    ):
        require_columns(pilot, needed)
        return pilot
    require_columns(cohort, needed)
    optional = (*wanted, keys.row_id or id)
    try:
        hints = replace(hints, id=id, repeats=keys.repeats, optional=optional, text=())
        file = _read_by_id(inputs, path, hints, keys)
        listed, positions = aligned(cohort, file, keys)
        if unplaced := [name for name in outcomes if name not in listed.frame]:
            raise which_row(file, unplaced[0], keys)
    except InputError:
        if needed:
            raise
        return pilot
    rows = cohort.frame.iloc[positions].reset_index(drop=True)
    # An outside study may number its units as the cohort does.
    shared = [name for name in listed.frame if name in rows and name not in outcomes]
    # What differs between the rows of a unit can only be matched by the rows' own IDs.
    unmatched = [name for name in pilot.frame if name not in listed.frame and name != keys.row_id]
    if not needed and (unmatched or not _agree(listed.frame[shared], rows[shared])):
        return pilot
    lacking = [name for name in wanted if name not in listed.frame]
    inputs.remarks.assume(f"{pilot.name}: {listing(lacking)} taken from {cohort.name} by ID.")
    return replace(listed, frame=listed.frame.join(rows[lacking]))


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    same = one.astype(object).eq(other.astype(object)) | one.isna() | other.isna()
    return bool(same.all(axis=None))


def require_columns(file: DataFile, names: list[str], remedy: str = "") -> None:
    """Name the first of `names` that `file` lacks."""
    for name in names:
        if name not in file.frame:
            if any(str(header).startswith(f"{name}.") for header in file.headers):
                remedy = "Inside a function, a name with a dot needs backticks: log(`a.b`)."
            raise InputError(f"{no_column(file.name, name, file.headers)} {remedy}".strip())

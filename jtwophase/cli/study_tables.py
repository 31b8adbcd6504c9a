"""The tables of a study: its cohort, its pilot and the laboratory's files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from ..core.cohort import Cohort
from ..errors import InputError, listing
from ..io.joining import join, positions_in
from ..io.record import describe_change, match_units
from ..io.tables.grid import Hints, name_key
from ..io.tables.reader import DataFile, no_column
from .inputs import LISTS, Inputs
from .modelling.arguments import NeededColumns, model_needs
from .modelling.formulas import columns_of, outcome_of
from .modelling.settings import Settings
from .running import Invocation
from .saved_study import SavedStudy


@dataclass(frozen=True)
class StudyTables:
    """The tables behind a record. They come back in its row order, whatever their files have."""

    study: SavedStudy
    id: str
    inputs: Inputs
    cohort_path: Path
    accept_changes: bool

    @classmethod
    def of(cls, study: SavedStudy, call: Invocation) -> Self:
        """A cohort that the command names replaces the record's."""
        id, known, cohort = study.id, study.file("cohort"), call.options.get("cohort")
        if cohort is None and (known is None or not known.is_file()):
            where = f"names {known}, which is gone" if known else "does not name the cohort's file"
            raise InputError(f"{study.path} {where}. Pass the cohort with --cohort.")
        remembered = study.reading()
        if cohort is not None and known is not None:
            # These say what the values mean, so they hold for the cohort in any format.
            earlier = remembered.get(known.resolve(), {})
            remembered.setdefault(cohort.resolve(), {k: earlier[k] for k in LISTS if k in earlier})
        inputs, accept = (
            Inputs(call.output, call.reading, remembered),
            call.options.get("accept_changes"),
        )
        return cls(study, id, inputs, cohort or known or study.path, bool(accept))

    def read_cohort(self, needs: NeededColumns) -> DataFile:
        """The cohort, checked against the record."""
        record = self.study.record
        known = tuple(record.prints)
        hints = replace(needs.hints(self.id, known), units=record.ids)
        path, numbered = self.cohort_path, self.study.settings.number_rows
        try:
            cohort = self.inputs.read_cohort(path, hints, numbered)
        except InputError:  # The release that began the study may have guessed where we now ask.
            cohort = self.inputs.read_cohort(path, replace(hints, recorded=known), numbered)
        order = match_units(record, Cohort(cohort.frame), cohort.name)
        if change := describe_change(record, cohort.frame, order, cohort.name):
            if not self.accept_changes:
                raise InputError(f"{change} Use the original, or pass `accept_changes`.")
            self.inputs.output.warn(change)
        frame = cohort.frame.iloc[order].reset_index(drop=True)
        frame[self.id] = record.ids
        return replace(cohort, frame=frame, rows=cohort.rows[order])

    def with_measurements(
        self, cohort: DataFile, paths: list[Path], needs: NeededColumns
    ) -> DataFile:
        """The cohort with the laboratory's values joined in."""
        labs: list[DataFile] = []
        for path in paths:
            seen = [name for file in (cohort, *labs) for name in file.frame]
            spellings = () if needs.possible is None else (*needs.possible, *seen)
            lab = self.inputs.read(path, needs.hints(self.id, spellings))
            if lab.frame.shape[1] == 1:
                lacking = [name for name in needs.columns if name not in cohort.frame]
                raise no_column(
                    lab.name, [*lacking, *needs.imputed, *needs.columns, ""][0], lab.headers
                )
            labs.append(lab)
        self.inputs.require_options_used()
        joined = replace(cohort, frame=join(cohort, labs, self.id, self.study.sample.selected))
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

    def unmeasured(self, data: DataFile, settings: Settings) -> str | None:
        """A sentence on the drawn units that lack a variable of the model, if there are any."""
        sample = self.study.sample
        for name in model_needs(settings).columns:
            gaps = np.flatnonzero(sample.selected & data.frame[name].isna().to_numpy())
            if gaps.size:
                return (
                    f"Column {name!r} has no value for {gaps.size:,} of the {sample.n:,} drawn "
                    f"units (wave {listing(np.unique(sample.wave[gaps]))}; "
                    f"ID {listing(data.frame[self.id].iloc[gaps], most=3)})."
                )
        return None


def read_pilot(
    inputs: Inputs, path: Path, settings: Settings, cohort: DataFile, id: str
) -> DataFile:
    """The pilot. If it lists units of the cohort by ID, it need not repeat their columns."""
    if not (formulas := settings.fitted_formulas):
        raise InputError("--pilot is for the formulas of `learn` or `impute`, and there are none.")
    outcomes = tuple(name for text in formulas for name in outcome_of(text))
    names = tuple(dict.fromkeys(name for text in formulas for name in columns_of(text)))
    # `learn`, also as a second opinion, predicts from the model's variables if the pilot has them.
    own = model_needs(settings)
    welcome = [n for n in (*own.columns, *(own.possible or ())) if n in cohort.frame and n != id]
    hints = Hints(columns=outcomes, optional=tuple(dict.fromkeys((*names, *welcome))))
    pilot = inputs.read(path, hints)
    needed = [name for name in names if name not in pilot.frame]
    lacking = [name for name in hints.optional if name not in pilot.frame]
    if not lacking or name_key(id) not in map(name_key, pilot.headers):
        require_columns(pilot, needed)
        return pilot
    require_columns(cohort, needed)
    try:
        positions = positions_in(cohort, inputs.read(path, replace(hints, id=id)), id)
    except InputError:
        if needed:
            raise
        return pilot
    rows = cohort.frame.iloc[positions].reset_index(drop=True)
    # An outside study may number its units as the cohort does.
    shared = [name for name in pilot.frame if name in rows and name not in outcomes]
    if not needed and not _agree(pilot.frame[shared], rows[shared]):
        return pilot
    inputs.output.assume(f"{pilot.name}: {listing(lacking)} taken from {cohort.name} by ID.")
    return replace(pilot, frame=pilot.frame.join(rows[lacking]))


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

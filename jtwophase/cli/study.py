"""A study record together with the files that it was made from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..core.cohort import Cohort
from ..errors import InputError, listing
from ..io.archive import Record, read_record
from ..io.joining import join, positions_in
from ..io.record import describe_change, match_units
from ..io.tables.grid import Hints, name_key
from ..io.tables.reader import DataFile, no_column
from ..sampling.sample import Sample
from .files import stored_path, stored_reading
from .formulas import columns_of, outcome_of
from .inputs import LISTS, Inputs, as_reading
from .modelling import Needs, needs_of
from .output import Output
from .running import Reading
from .settings import Settings, stored_settings
from .user_code import is_code


@dataclass
class Study:
    """An opened record. Tables come back in its row order, whatever order their files have."""

    path: Path
    record: Record
    id: str
    inputs: Inputs
    cohort_path: Path
    accept_changes: bool

    @classmethod
    def open(
        cls, output: Output, reading: Reading, path: Path, cohort: Path | None, accept_changes: bool
    ) -> Self:
        """Open the record at `path`; `cohort` replaces the file that it names."""
        record = read_record(path)
        id, known = id_column(record, path), stored_path(record, path, "cohort")
        if cohort is None and (known is None or not known.is_file()):
            where = (
                "does not name the cohort's file"
                if known is None
                else f"names {known}, which is gone"
            )
            raise InputError(f"{path} {where}. Pass the cohort with --cohort.")
        remembered = {file: as_reading(how) for file, how in stored_reading(record, path).items()}
        if cohort is not None and known is not None:
            # These say what the values mean, so they hold for the cohort in any format.
            earlier = remembered.get(known.resolve(), {})
            meanings: Reading = {k: earlier[k] for k in LISTS if k in earlier}
            remembered.setdefault(cohort.resolve(), meanings)
        inputs = Inputs(output, reading, remembered)
        return cls(path, record, id, inputs, cohort or known or path, accept_changes)

    @property
    def stored(self) -> Settings:
        """The settings of the latest design."""
        return stored_settings(self.record)

    @property
    def sample(self) -> Sample:
        """All that has been drawn."""
        if self.record.sample is None:
            raise InputError(f"Nothing has been drawn yet. Run: jtwophase draw {self.path}")
        return self.record.sample

    def read_cohort(self, needs: Needs) -> DataFile:
        """The cohort, checked against the record."""
        known = tuple(self.record.prints)
        hints = _hints(self.id, needs, (*needs.columns, *known, *(needs.possible or ())))
        hints = replace(hints, units=self.record.ids)
        try:
            cohort = self.inputs.read(self.cohort_path, hints)
        except InputError:  # The release that began the study may have guessed where we now ask.
            cohort = self.inputs.read(self.cohort_path, replace(hints, recorded=known))
        order = match_units(self.record, Cohort(cohort.frame), cohort.name)
        if change := describe_change(self.record, cohort.frame, order, cohort.name):
            if not self.accept_changes:
                raise InputError(f"{change} Use the original, or pass `accept_changes`.")
            self.inputs.output.warn(change)
        frame = cohort.frame.iloc[order].reset_index(drop=True)
        frame[self.id] = self.record.ids
        return replace(cohort, frame=frame, rows=cohort.rows[order])

    def with_measurements(self, cohort: DataFile, paths: list[Path], needs: Needs) -> DataFile:
        """The cohort with the laboratory's values joined in."""
        labs: list[DataFile] = []
        for path in paths:
            spellings = (*needs.columns, *(needs.possible or ()))
            if needs.possible is not None:
                spellings += (*cohort.frame, *(name for lab in labs for name in lab.frame))
            lab = self.inputs.read(path, _hints(self.id, needs, spellings))
            if lab.frame.shape[1] == 1:
                lacking = [name for name in needs.columns if name not in cohort.frame]
                raise no_column(
                    lab.name, [*lacking, *needs.imputed, *needs.columns, ""][0], lab.headers
                )
            labs.append(lab)
        self.inputs.require_options_used()
        joined = replace(cohort, frame=join(cohort, labs, self.id, self.sample.selected))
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
        sample = self.sample
        for name in needs_of(Settings(**settings.chosen("model", "time", "event"))).columns:
            gaps = np.flatnonzero(sample.selected & data.frame[name].isna().to_numpy())
            if gaps.size:
                return (
                    f"Column {name!r} has no value for {gaps.size:,} of the {sample.n:,} drawn "
                    f"units (wave {listing(np.unique(sample.wave[gaps]))}; "
                    f"ID {listing(data.frame[self.id].iloc[gaps], most=3)})."
                )
        return None


def id_column(record: Record, path: Path) -> str:
    """The name of the IDs, which the command line cannot do without."""
    if record.id is None:
        raise InputError(f"{path} holds no IDs. Save it with save(path, cohort=..., id=...).")
    return record.id


def read_cohort(inputs: Inputs, path: Path, id: str, needs: Needs) -> DataFile:
    """Those of the needed columns that the cohort has."""
    return inputs.read(path, _hints(id, needs, (*needs.columns, *(needs.possible or ()))))


def read_pilot(
    inputs: Inputs, path: Path, settings: Settings, cohort: DataFile, id: str
) -> DataFile:
    """The pilot. If it lists units of the cohort by ID, it need not repeat their columns."""
    formulas = [text for text in settings.impute if not is_code(text)]
    if not formulas:
        raise InputError("--pilot is for fitting the formulas of `impute`, and there are none.")
    outcomes = tuple(name for text in formulas for name in outcome_of(text))
    names = tuple(dict.fromkeys(name for text in formulas for name in columns_of(text)))
    pilot = inputs.read(path, Hints(columns=outcomes, optional=names))
    if lacking := [name for name in names if name not in pilot.frame]:
        if name_key(id) not in map(name_key, pilot.headers):
            require_columns(pilot, lacking)
        pilot = inputs.read(path, Hints(id=id, columns=outcomes, optional=names))
        require_columns(cohort, lacking)
        borrowed = cohort.frame[lacking].iloc[positions_in(cohort, pilot, id)]
        inputs.output.assume(f"{pilot.name}: {listing(lacking)} taken from {cohort.name} by ID.")
        pilot = replace(pilot, frame=pilot.frame.join(borrowed.reset_index(drop=True)))
    return pilot


def require_columns(file: DataFile, names: list[str], remedy: str = "") -> None:
    """Name the first of `names` that `file` lacks."""
    for name in names:
        if name not in file.frame:
            if any(str(header).startswith(f"{name}.") for header in file.headers):
                remedy = "Inside a function, a name with a dot needs backticks: log(`a.b`)."
            raise InputError(f"{no_column(file.name, name, file.headers)} {remedy}".strip())


def _hints(id: str, needs: Needs, spellings: tuple[str, ...]) -> Hints:
    optional = tuple(name for name in dict.fromkeys(spellings) if name != id)
    # A column that is read only to be checked against the record need not be fit for a model.
    strict = (*needs.columns, *(needs.possible or ()))
    columns = () if needs.possible is None else None
    return Hints(id=id, columns=columns, optional=optional, strict=strict)

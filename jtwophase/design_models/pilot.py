"""The rows and weights that a built-in design model is fitted to."""

from typing import Any, NamedTuple

import numpy as np

from ..core.cohort import CohortTable
from ..core.types import Floats, Ints
from ..errors import InputError
from ..sampling.sample import Sample


class Pilot(NamedTuple):
    """The measured rows of a table (all, if `None`), each with its weight."""

    table: CohortTable
    rows: Ints | None
    weights: Floats

    def with_units_of(self, cohort: CohortTable) -> "Pilot":
        """The pilot with its rows grouped into units, if it has the cohort's `unit` column."""
        unit = cohort.roles.get("unit")
        if unit is None or unit not in self.table or self.table.units.repeated:
            return self
        table = CohortTable(self.table, self.table.role)
        table.roles = {"unit": unit}
        return self._replace(table=table)


def as_pilot(data: Any, sample: object) -> Pilot:
    """A table of measured units, or a cohort with the sample of it that was measured."""
    if sample is None:
        table = CohortTable(data, "pilot")
        return Pilot(table, None, np.ones(table.n_rows))
    if not isinstance(sample, Sample):
        raise InputError(f"`sample` must be a jt.Sample, not {type(sample).__name__}.")
    if isinstance(data, Sample):
        raise InputError("With `sample`, `pilot` must be the cohort that it was drawn from.")
    table = CohortTable(data, "cohort")
    if len(sample.selected) != table.n_units:
        raise InputError(
            f"The sample was drawn from {len(sample.selected):,} units, but the table has "
            f"{table.n_units:,} {'units' if table.units.repeated else 'rows'}. Give the whole "
            "cohort, in the order used for the draw."
        )
    table.note_sample(sample.selected, sample.pi)
    rows = table.units.rows_where(sample.selected)
    return Pilot(table, rows, 1 / sample.pi[table.units.of(rows)])

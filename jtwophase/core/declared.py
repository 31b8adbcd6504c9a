"""The public `Cohort`: a table, with the columns that say how its rows were collected."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from . import cohort
from .types import TableLike


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """A table whose units have several rows, or that is itself a survey. It goes wherever one does.

    The table is not copied, so measurements that you add to it later are seen.

    Args:
        table: A frame, or a dict of columns.
        unit: Rows with the same value in this column are one unit, drawn and paid for together.
            Whatever has an entry per unit, such as `pi`, `selected` or `cost`, follows `units`.
        weights: The column of phase-1 sampling weights.
        strata: The column of phase-1 strata.
        cluster: The column of primary sampling units. Their labels may recur in other strata.

    Notes:
        With several rows per unit, a formula model sums each unit's scores for the variance, and a
        mean is a mean over rows. A unit has responded only if none of its rows lacks a variable.
        `auxiliary` may have an entry per row. Such units are always anticipated in float64.

        A phase-2 variable that the measurements show to be the same on all of a unit's rows is
        drawn once per unit, from its predictors' means over those rows. A pilot shows this if it
        has the `unit` column. Any other is drawn for each row, with the correlation within units
        that `learn` or `conditional` found. With no measurements, it is drawn once if its
        predictors are constant within units. `design.settings["design_model"]` shows the choice.
        Let the design model read the outcome: conditioning takes rows as independent evidence.

        In a survey, clusters count as drawn with replacement, with no finite-population correction.
        The variance of phase 1 is estimated without bias, so `Fit.phase1` can be negative. Its
        negative part is dropped under `variance="corrected"`, and whenever the whole variance would
        be below half that of phase 2. Replicates leave out or resample whole clusters, and show
        both phases together.

    Example:
        >>> import jtwophase as jt
        >>> visits = jt.Cohort({"id": [7, 7, 9], "weight": [70, 72, 55]}, unit="id")
        >>> visits.rows([True, False])
        array([ True,  True, False])
    """

    table: TableLike
    _: KW_ONLY
    unit: str | None = None
    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.table, Cohort):
            raise InputError("`table` is a Cohort already. Give all its columns' roles at once.")
        for role, name in self.roles.items():
            if not isinstance(name, str):
                raise InputError(f"`{role}` must be the name of a column, not its values.")
        cohort.CohortTable(self, "table").survey  # noqa: B018  (reading it checks every column)

    @property
    def roles(self) -> dict[str, str]:
        """The columns that were named, by their argument."""
        names = {role: getattr(self, role) for role in ("unit", "weights", "strata", "cluster")}
        return {role: name for role, name in names.items() if name is not None}

    @property
    def units(self) -> NDArray[Any]:
        """The values of `unit` in order of first appearance or, without it, the rows' numbers."""
        return np.arange(len(self)) if self.unit is None else self.per_unit(self.unit)

    def per_unit(self, column: str) -> NDArray[Any]:
        """Each unit's value in a column that does not vary within units, as for `cost`."""
        return np.asarray(cohort.CohortTable(self).per_unit(column))

    def rows(self, selected: Any) -> NDArray[np.bool_]:
        """Flags for the table's rows, from a `Sample` or from a flag per unit."""
        units, flags = cohort.CohortTable(self).units, getattr(selected, "selected", selected)
        if np.shape(flags) != (units.count,) or not pd.api.types.is_bool_dtype(np.asarray(flags)):
            raise InputError(f"`selected` must be True or False for each of {units.count:,} units.")
        return units.by_row(np.array(flags))

    def __len__(self) -> int:
        return cohort.CohortTable(self).n_units

    def __repr__(self) -> str:
        rows = "" if self.unit is None else f" in {cohort.CohortTable(self).n_rows:,} rows"
        roles = "".join(f", {role}={name!r}" for role, name in self.roles.items())
        return f"Cohort({len(self):,} units{rows}{roles})"

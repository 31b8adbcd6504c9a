"""Where a formula's factors get their values: a cohort, or variables yet to be supplied."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Columns, Floats, Ints
from ..core.variables import (
    UNMEASURED,
    Supplied,
    Variable,
    find_levels,
    is_categorical,
    measured_values,
    require_measured,
    take,
)
from ..errors import InputError, listing, rows_in, term
from .factors import Factor
from .hints import require_backticks
from .nodes import Given, Node
from .summaries import whole_cohort
from .terms import Expression
from .translation import Translation

_FILLERS = ("", "na", "n/a", "nan", "<na>", "null", ".")


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """Rows of a cohort, with the variables that will be supplied in place of its columns."""

    cohort: CohortTable
    rows: Ints | None = None
    supplied: Supplied = field(default_factory=dict)
    remedy: str = UNMEASURED

    @functools.cached_property
    def positions(self) -> Ints:
        """Where the rows stand in the cohort."""
        return np.arange(self.cohort.n_rows) if self.rows is None else self.rows

    def learn(self, expression: Expression) -> "BoundFactor":
        """Set up a factor from every row that has its variables, or else from their examples.

        Each summary in it is that of the `whole_cohort`, in design, imputation and fitting alike.
        """
        cohort = self.cohort
        available = {*cohort.names, *self.supplied}
        variables = expression.variables(available)
        if not variables:
            raise InputError(term(expression.text) + " in the formula reads no column.")
        names = list(dict.fromkeys(variables.values()))
        require_backticks(expression.text, names, available)
        self.require(names)
        gaps = {name: cohort.missing(name) for name in names if name in cohort}
        measured = [name for name in gaps if not gaps[name].all()]
        lacking = [gaps[name] for name in measured if gaps[name].any()]
        complete = np.flatnonzero(~np.any(lacking, axis=0)) if lacking else None
        if not measured or (complete is not None and not complete.size):
            measured = [name for name in names if name not in self.supplied]
            complete = None if self.rows is None else np.unique(self.rows)
        values = {name: measured_values(cohort, name, complete) for name in measured}
        values |= {name: self.supplied[name].examples() for name in names if name not in values}
        for name in set(names) & set(self.supplied):
            values[name] = _with_every_level(values[name], self.supplied[name])
        longest = max(map(len, values.values()))
        for name in names:
            if (length := len(values[name])) < longest:
                values[name] = take(values[name], np.arange(longest) % length)
        rows: Ints | range | None = range(cohort.n_rows) if complete is None else complete
        if any(name in self.supplied and (name not in measured or lacking) for name in names):
            rows = None
        elif cohort.is_share:
            rows = np.asarray(rows)
        whole = functools.partial(whole_cohort, cohort, self.supplied)
        return BoundFactor(Factor(expression, variables, values, rows, whole), self, complete)

    def require(self, names: list[str]) -> None:
        """Check that the cohort has these variables in every row, unless they are supplied."""
        for name in names:
            if name not in self.supplied:
                require_measured(self.cohort, name, self.rows, self.supplied, self.remedy)
                if self.rows is not None:
                    _refuse_filler(self.cohort, name, self.rows)


def _refuse_filler(cohort: CohortTable, name: str, rows: Ints) -> None:
    """Text that stands for "not measured" outside `rows` would become a level of its own."""
    if not is_categorical(column := cohort.column(name)):
        return
    outside = pd.Series(column)[np.bincount(rows, minlength=cohort.n_rows) == 0]
    filler = outside.iloc[0] if len(outside) else None
    if (
        isinstance(filler, str)
        and filler.strip().casefold() in _FILLERS
        and outside.eq(filler).all()
    ):
        raise InputError(
            f"Column {name!r} of `{cohort.role}` holds the text {filler!r} in every row outside "
            "the sample, which would count as a category. Make it a missing value (None) there."
        )


def _with_every_level(values: Any, variable: Variable) -> Any:
    if variable.levels is None:
        return values
    seen = set(find_levels(variable.levels, values).tolist())
    unseen = [level for j, level in enumerate(variable.levels) if j not in seen]
    if not unseen:
        return values
    longer = pd.Series([*values, *unseen])
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = dict.fromkeys([*values.cat.categories, *variable.levels])
        return longer.astype(pd.CategoricalDtype(list(order)))
    return longer


@dataclass(frozen=True, eq=False)
class BoundFactor:
    """A factor, with the frame and the rows of it (all, if `None`) from which it was set up."""

    factor: Factor
    origin: ModelFrame
    complete: Ints | None

    @property
    def reads(self) -> list[str]:
        """The user's names of its variables."""
        return list(dict.fromkeys(self.factor.variables.values()))

    def varies(self, frame: ModelFrame) -> bool:
        """Whether it reads a supplied variable."""
        return any(name in frame.supplied for name in self.reads)

    def _observed(self, frame: ModelFrame) -> Columns:
        frame.require(self.reads)
        names = [name for name in self.reads if name not in frame.supplied]
        return {name: measured_values(frame.cohort, name, frame.rows) for name in names}

    def columns(self, frame: ModelFrame, reduced: bool) -> Floats:
        """Its finite coded columns for the rows of `frame`, in which it must not vary."""
        if frame is self.origin:
            rows, complete = frame.rows, self.complete
            shown = range(frame.cohort.n_rows) if complete is None else complete
            if rows is not None and complete is not None:
                rows = np.searchsorted(complete, rows)
            matrix = take(self.factor.columns(reduced, rows=shown)[0], rows)
        else:
            self.factor.require_row_wise()
            matrix = self.factor.columns(reduced, self._observed(frame), frame.positions)[0]
        if not np.isfinite(matrix).all():
            k, j = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(
                term(self.factor.text)
                + f" is {matrix[k, j]} in "
                + rows_in(frame.cohort.role, frame.positions[k])
                + f" of `{frame.cohort.role}`. Correct {listing(self.reads)} there, or the "
                "formula."
            )
        return matrix

    def node(self, frame: ModelFrame, reduced: bool, key: str) -> tuple[Node, dict[str, Floats]]:
        """Its columns as a JAX function of a unit, and what the unit must hold for that."""
        if self.varies(frame):
            translation = Translation(self.factor, frame.supplied, self._observed(frame), key)
            return translation.node(reduced), translation.columns
        matrix = self.columns(frame, reduced)
        return Given(f"({key})"), {f"({key})": matrix[:, 0] if matrix.shape[1] == 1 else matrix}

    def numbers(self, what: str, *, two_levels: bool = False) -> Floats:
        """The values it was set up with, which must be one column of numbers."""
        levels = self.factor.levels
        matrix = self.factor.columns(True)[0]
        if matrix.shape[1] != 1 or (levels is not None and not two_levels):
            found = f"the levels {listing(levels)}" if levels else f"{matrix.shape[1]} columns"
            wanted = "be 0 or 1, or have two levels" if two_levels else "be one column of numbers"
            raise InputError(
                f"{what} " + term(self.factor.text) + f" must {wanted}, but has {found}."
            )
        return matrix[:, 0]

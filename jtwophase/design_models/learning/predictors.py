"""What a learned design model predicts from, as a matrix with NaN in its gaps."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.cohort import CohortTable
from ...core.types import Floats, Ints
from ...core.units import Units
from ...core.variables import Supplied, take
from ...errors import InputError, warn
from ...formulas.frame import ModelFrame
from ...formulas.matrix import Coding, Row
from ...formulas.terms import Expression, Terms
from ...models.bound import Predictor
from ..gaps import TIERS, follows_the_draw
from ..regression.binding import PREDICTOR_MISSING

# Fewer gaps than this, expected among the measured units, may be absent there by chance.
_TELLING_GAPS = 10


class _Term(NamedTuple):
    coding: Coding
    drawn: bool
    transform: Callable[[Floats], Floats]


class Predictors:
    """The terms of a formula, and those of the `offered` ones that the pilot has too.

    Each term is coded by itself, so that a gap in one costs nothing of the others. Terms in
    variables that earlier models `supply` are kept apart, since they change with every draw.
    """

    def __init__(
        self,
        terms: Terms,
        offered: Iterable[Predictor],
        cohort: CohortTable,
        pilot: ModelFrame,
        supplied: Supplied,
    ) -> None:
        self._cohort, self._supplied = cohort, supplied
        self._terms: list[_Term] = []
        self.reads: list[str] = []
        self._frame = pilot
        self._units: Units | None = None
        self.pilot = np.empty((len(pilot.positions), 0))
        for _, factors in terms.terms:
            if factors:
                self._add([terms.factors[text] for text in factors], np.asarray, pilot)
        for offset in terms.offsets:
            self._add([offset], np.asarray, pilot)
        for code, transform in offered:
            if transform or code.column not in self.reads:
                with suppress(InputError):  # the user did not ask for it
                    self._add([code], transform or np.asarray, pilot)

    def _add(self, codes: list[Expression], transform: Callable, pilot: ModelFrame) -> None:
        factors = {code.text: code for code in codes}
        alone = Terms(":".join(factors), None, ((1.0, tuple(factors)),), factors, ())
        known = {*self._cohort.names, *self._supplied}
        names = [name for code in codes for name in code.variables(known).values()]
        drawn = not self._supplied.keys().isdisjoint(names)
        rows = None if drawn else _complete(ModelFrame(self._cohort), names)
        frame = ModelFrame(self._cohort, rows, self._supplied, PREDICTOR_MISSING)
        term = _Term(Coding(alone, frame, drop_intercept=True), drawn, transform)
        self.pilot = np.hstack([self.pilot, _with_gaps(term, pilot)])
        self._terms.append(term)
        self.reads += [name for name in term.coding.reads if name not in self.reads]

    @property
    def drawn(self) -> np.ndarray:
        """Which columns change with the draws."""
        flags = [term.drawn for term in self._terms for _ in term.coding.names]
        return np.array(flags + [False] * (self._units is not None), bool)

    def average_over(self, units: Units) -> None:
        """Replace the rows by each unit's means and log size. `units` are the pilot's."""
        self.pilot, self._units = _with_sizes(self.pilot, units), units

    def observed(self) -> Floats:
        """The cohort's matrix, with NaN in the `drawn` columns. It is stored by column."""
        size, frame = self._cohort.n_rows, ModelFrame(self._cohort)
        blocks = [
            np.full((size, len(term.coding.names)), np.nan)
            if term.drawn
            else _with_gaps(term, frame)
            for term in self._terms
        ]
        matrix = np.vstack([np.empty((0, size)), *(block.T for block in blocks)]).T
        units = self._cohort.units
        return units.by_row(_with_sizes(matrix, units)) if self._units else matrix

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The columns behind `pilot` and `observed`, as they stand in the user's tables."""
        names = [name for name in self.reads if name not in self._supplied]
        pilot, cohort = (_table(frame, names) for frame in (self._frame, ModelFrame(self._cohort)))
        if self._units is None:
            return pilot, cohort
        units = self._cohort.units
        return _by_unit(pilot, self._units), _by_unit(cohort, units).iloc[units.codes]

    def rows(self, key: str) -> tuple[tuple[Row, ...], dict[str, Floats]]:
        """The `drawn` columns as JAX functions of a unit, and what the unit must hold for them."""
        frame = ModelFrame(self._cohort, None, self._supplied, PREDICTOR_MISSING)
        drawn = [term.coding for term in self._terms if term.drawn]
        applied = [coding.apply(frame, f"{key} term {j}") for j, coding in enumerate(drawn)]
        columns = {name: column for _, needed in applied for name, column in needed.items()}
        return tuple(row for row, _ in applied), columns

    def require_phase_one(self, target: str) -> None:
        """A predictor that was measured with `target` would let measurements steer the design."""
        cohort = self._cohort
        if target not in cohort or (measured := ~cohort.missing(target)).all():
            return
        for name in (name for name in self.reads if name not in self._supplied):
            if not follows_the_draw(gaps := cohort.missing(name), measured, _TELLING_GAPS):
                continue
            share = gaps[~measured].mean()
            fault = (
                f"{name!r} is missing for {share:.0%} of the units without {target!r}, and for "
                "hardly any with it, so phase 2 seems to measure it. As a predictor it then "
                f'biases the estimate. Learn it first, as in "{name} + {target} ~ ...", or use its '
                f"values from phase 1, with their gaps. {TIERS}"
            )
            if share > 0.9:
                raise InputError(fault)
            warn(fault)


def _with_sizes(matrix: Floats, units: Units) -> Floats:
    return np.column_stack([units.means(matrix), np.log(units.sizes)])


def _table(frame: ModelFrame, names: list[str]) -> pd.DataFrame:
    columns = {name: take(frame.cohort.column(name), frame.positions) for name in names}
    parts = [
        pd.DataFrame({name: values}) if values.ndim == 1 else pd.DataFrame(values).add_prefix(name)
        for name, values in columns.items()
    ]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def _by_unit(table: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Each unit's mean of a number, and its first value of anything else."""
    numbers = table.select_dtypes("number").columns
    rules = {name: "mean" if name in numbers else "first" for name in table.columns}
    return table.groupby(units.of(np.arange(len(table)))).agg(rules)


def _complete(frame: ModelFrame, names: Iterable[str]) -> Ints | None:
    """The frame's rows that have these variables. If none has, all, for the error that says so."""
    cohort, rows = frame.cohort, frame.positions
    gaps = [cohort.missing(name)[rows] for name in names if name in cohort]
    lacking = np.any([np.zeros(len(rows), bool), *gaps], axis=0)
    return rows[~lacking] if 0 < lacking.sum() < len(rows) else frame.rows


def _with_gaps(term: _Term, frame: ModelFrame) -> Floats:
    present = ModelFrame(frame.cohort, _complete(frame, term.coding.reads), {}, frame.remedy)
    values = term.transform(term.coding.apply(present, "term")[1]["(term)"])
    if len(values) == len(frame.positions):
        return values
    matrix = np.full((len(frame.positions), values.shape[1]), np.nan)
    matrix[np.searchsorted(frame.positions, present.positions)] = values
    return matrix

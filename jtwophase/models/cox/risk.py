"""Absolute risk: one less the exponential of minus a relative hazard times the baseline's."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from ...core.cohort import Cohort
from ...core.types import Columns, Floats
from ...core.variables import pytree
from ...errors import InputError
from ...formulas.frame import ModelFrame
from ...formulas.matrix import Coding
from ..prediction import LinearPredictor, linear_parts
from .partial_likelihood import PartialLikelihood
from .strata import BaselineStrata


@pytree
class IntervalHazards:
    """The cumulative hazard over some intervals, of a unit whose covariates are `centre`."""

    likelihood: PartialLikelihood
    intervals: Floats
    centre: Floats
    offset: float

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        level = theta @ self.centre + self.offset
        times, steps = self.likelihood.hazard_steps(theta, columns, weights, level)
        return jax.vmap(lambda ends: steps @ ((ends[0] < times) & (times <= ends[1])))(
            self.intervals
        )


@dataclass(frozen=True, eq=False)
class RiskPredictor:
    """What a fit's rows must lend to the prediction of others."""

    likelihood: PartialLikelihood
    coding: Coding
    strata: BaselineStrata
    origins: Floats
    """For each stratum, what was taken off its rows of the model matrix."""
    times: Floats
    places: Floats
    """The same times as the likelihood sees them."""

    def __call__(self, table: Cohort, time: Floats | None, start: Floats | None) -> LinearPredictor:
        if time is None:
            raise InputError("A Cox model predicts the risk by some `time`. Give it.")
        frame = ModelFrame(table, remedy="Fill it in.")
        matrix, offset = linear_parts(self.coding, frame)
        stratum = self.strata.of(frame)
        rows, *ends = np.broadcast_arrays(
            np.arange(table.n_rows), -np.inf if start is None else start, time
        )
        if (early := ends[1] < ends[0]).any():
            raise InputError(f"`time` is before `start` in entry {np.argmax(early)}.")
        intervals = np.empty((len(rows), 2))
        for own in np.unique(stratum):
            members, asked = np.flatnonzero(self.strata.of_rows == own), stratum[rows] == own
            members = members[np.argsort(self.times[members])]
            times, places = self.times[members], self.places[members]
            if (latest := ends[1][asked].max()) > times[-1]:
                raise InputError(
                    f"`time` is {latest:g}, but no measured unit"
                    f"{' of that stratum' if len(self.origins) > 1 else ''} was followed beyond "
                    f"{times[-1]:g}, so nothing is known of the risk by then."
                )
            reached = np.searchsorted(times, np.column_stack(ends)[asked], side="right")
            intervals[asked] = np.append(np.nextafter(places[0], -np.inf), places)[reached]
        distinct, which = np.unique(intervals, axis=0, return_inverse=True)
        matrix = (matrix - self.origins[stratum])[rows]
        centre, level = matrix.mean(axis=0), offset.mean()
        hazards = IntervalHazards(self.likelihood, distinct, centre, level)
        return LinearPredictor(
            matrix - centre, offset[rows] - level, "cloglog", hazards, which.ravel()
        )

"""Absolute risk: one less the exponential of minus a relative hazard times the baseline's."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from ...core.cohort import CohortTable
from ...core.types import Columns, Floats
from ...core.variables import pytree
from ...errors import InputError, coded, warn
from ...formulas.frame import ModelFrame
from ...formulas.matrix import Coding
from ..prediction import LinearPredictor, linear_parts
from .partial_likelihood import PartialLikelihood
from .strata import BaselineStrata

# Of an interval. The first entry is seldom quite at the origin, and so little hardly counts.
_MOST_UNSEEN = 0.05


@pytree
class IntervalHazards:
    """The cumulative hazard over some intervals, of a unit whose covariates are `centre`."""

    estimating_function: PartialLikelihood
    intervals: Floats
    centre: Floats
    offset: float

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        level = theta @ self.centre + self.offset
        times, steps = self.estimating_function.hazard_steps(theta, columns, weights, level)
        return jax.vmap(lambda ends: steps @ ((ends[0] < times) & (times <= ends[1])))(
            self.intervals
        )


@dataclass(frozen=True, eq=False)
class RiskPredictor:
    """What a fit's rows must lend to the prediction of others."""

    estimating_function: PartialLikelihood
    coding: Coding
    strata: BaselineStrata
    origins: Floats
    """For each stratum, what was taken off its rows of the model matrix."""
    times: Floats
    places: Floats
    """The same times as the likelihood sees them."""
    entries: Floats | None

    def __call__(
        self, table: CohortTable, time: Floats | None, start: Floats | None
    ) -> LinearPredictor:
        if time is None:
            raise InputError(
                "A Cox model predicts the risk by some " + coded("horizon", "`time`") + ". Give it."
            )
        frame = ModelFrame(table, remedy="Fill it in.")
        matrix, offset = linear_parts(self.coding, frame)
        stratum = self.strata.of(frame)
        rows, *ends = np.broadcast_arrays(
            np.arange(table.n_rows), -np.inf if start is None else start, time
        )
        if (early := ends[1] < ends[0]).any():
            raise InputError(
                coded("horizon", "`time`") + f" is before `start` in entry {np.argmax(early)}."
            )
        intervals = np.empty((len(rows), 2))
        for own in np.unique(stratum):
            members, asked = np.flatnonzero(self.strata.of_rows == own), stratum[rows] == own
            members = members[np.argsort(self.times[members])]
            times, places = self.times[members], self.places[members]
            if (latest := ends[1][asked].max()) > times[-1]:
                raise InputError(
                    coded("horizon", "`time`") + f" is {latest:g}, but no measured "
                    f"unit{' of that stratum' if len(self.origins) > 1 else ''} was followed "
                    f"beyond {times[-1]:g}, so nothing is known of the risk by then."
                )
            if self.entries is not None:
                _warn_of_unseen(self.entries[members], times, ends[0][asked], ends[1][asked])
            reached = np.searchsorted(times, np.column_stack(ends)[asked], side="right")
            intervals[asked] = np.append(np.nextafter(places[0], -np.inf), places)[reached]
        distinct, which = np.unique(intervals, axis=0, return_inverse=True)
        matrix = (matrix - self.origins[stratum])[rows]
        centre, level = matrix.mean(axis=0), offset.mean()
        hazards = IntervalHazards(self.estimating_function, distinct, centre, level)
        return LinearPredictor(
            matrix - centre, offset[rows] - level, "cloglog", hazards, which.ravel()
        )


def _warn_of_unseen(entries: Floats, times: Floats, start: Floats, end: Floats) -> None:
    """Warn of intervals with a stretch in which nobody is at risk. `times` are in order."""
    entries = np.sort(entries)
    start = np.where(np.isinf(start), min(entries[0], 0), start)
    # Nobody is at risk once the first k have left, until a further one enters.
    opens, closes = np.append(min(start.min(), entries[0]), times[:-1]), entries
    opens, closes = opens[opens < closes], closes[opens < closes]
    unseen = (np.minimum(end[:, None], closes) - np.maximum(start[:, None], opens)).clip(0)
    # With nobody at risk throughout, the risk is 0 and has a warning of its own.
    partly = (unseen.sum(axis=1) > _MOST_UNSEEN * (end - start)) & (
        unseen.max(1, initial=0) < end - start
    )
    if partly.any():
        k = partly.argmax()
        gap = unseen[k].argmax()
        warn(
            f"The risk from {start[k]:g} to {end[k]:g} is too low: no measured unit was at risk "
            f"from {max(start[k], opens[gap]):g} to {min(end[k], closes[gap]):g}, so that time "
            "counts as free of risk. Choose `start` and `time` within follow-up."
        )

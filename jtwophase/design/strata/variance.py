"""Strata, and the variance of simple random sampling within them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.checks import as_groups
from ...core.contributions import host_sum, pack, unpack
from ...core.devices import require_memory
from ...core.types import ArrayLike, Floats, Ints
from ...errors import InputError
from ...sampling.sample import Sample
from ..goal import Goal


@dataclass(frozen=True)
class Strata:
    """A goal's units in groups, each sampled at random without replacement."""

    goal: Goal
    labels: NDArray[Any]
    codes: Ints

    @classmethod
    def of(cls, goal: Goal, strata: ArrayLike | None) -> "Strata":
        """`None` is one stratum, as in a simple random sample."""
        if goal.units != goal.local_units:
            raise InputError("`strata` needs all units in one process. Design unit by unit.")
        strata = np.zeros(goal.units, int) if strata is None else strata
        return cls(goal, *as_groups(strata, "strata", goal.units))

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @cached_property
    def contributions(self) -> Floats:
        """N_g S_g for each scenario and stratum, packed. Stratum g adds (1/π_g − 1) times this.

        S_g is taken about the stratum's mean, which a sample of fixed size recovers exactly.
        """
        goal, size = self.goal, len(self.goal.names)
        shape = (len(goal.scenarios), len(self.labels), size * (size + 1) // 2)
        work = f"A design with {len(self.labels):,} strata and {size} parameters"
        require_memory(24.0 * np.prod(shape), work, "Merge strata, or design unit by unit.")
        result = np.zeros(shape)
        members = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])
        for stratum, rows in enumerate(members):
            for scenario, each in enumerate(goal.scenarios if len(rows) > 1 else ()):
                for part in each.spreads:
                    result[scenario, stratum] += pack(host_sum(part[rows]))
                if each.mean is not None:
                    result[scenario, stratum] += len(rows) * pack(_covariance(each.mean[rows, 0]))
        return result

    def covariance(self, totals: Floats | Ints) -> Floats:
        return self.goal.phase1 + unpack((self.sizes / totals - 1) @ self.contributions)

    def cost_per_unit(self, cost: Floats, previous: Sample | None) -> Floats:
        """The mean cost of each stratum's units not yet drawn, or of all if none is left."""
        waiting = np.ones(len(self.codes)) if previous is None else ~previous.selected
        counted = np.where(np.bincount(self.codes, waiting)[self.codes] > 0, waiting, 1)
        return np.bincount(self.codes, cost * counted) / np.bincount(self.codes, counted)

    def extreme(self, function: np.ufunc, values: Floats | Ints) -> Floats:
        """The least or the greatest of `values` in each stratum."""
        result = np.empty(len(self.labels))
        result[self.codes] = values
        function.at(result, self.codes, values)
        return result


def _covariance(rows: Floats) -> Floats:
    # Subtracting one row first makes the result exactly 0 where all rows are equal.
    centred = rows - rows[0]
    centred -= centred.mean(axis=0)
    return centred.T @ centred / (len(rows) - 1)

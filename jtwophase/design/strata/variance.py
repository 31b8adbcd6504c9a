"""Strata, and the variance of simple random sampling within them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...core.contributions import host_sum, pack, unpack
from ...core.devices import from_each_process, require_memory
from ...core.processes import all_sum, shared_groups
from ...core.types import ArrayLike, Floats, Ints
from ...sampling.sample import Sample

if TYPE_CHECKING:
    from ..request.goal import Goal


@dataclass(frozen=True)
class Strata:
    """A goal's units in groups, each sampled at random without replacement."""

    goal: "Goal"
    labels: NDArray[Any]
    codes: Ints

    @classmethod
    def of(cls, goal: "Goal", strata: ArrayLike | None) -> "Strata":
        """`None` is one stratum, as in a simple random sample."""
        strata = np.zeros(goal.local_units, int) if strata is None else strata
        return cls(goal, *shared_groups(strata, "strata", goal.local_units))

    def totals(self, values: ArrayLike | None = None) -> Any:
        """The sum in each stratum over all processes: by default, of 1."""
        return all_sum(np.bincount(self.codes, values, len(self.labels)))

    @cached_property
    def sizes(self) -> Ints:
        return self.totals()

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
        ends = np.bincount(self.codes, minlength=len(self.labels)).cumsum()
        members = np.split(np.argsort(self.codes, kind="stable"), ends[:-1])
        for scenario, each in enumerate(goal.scenarios):
            parts = each.spreads
            if each.mean is not None:
                parts = [centred(each.mean[: len(self.codes), 0], self.codes), *parts]
            for stratum in np.flatnonzero(self.sizes > 1):
                for part in parts:
                    result[scenario, stratum] += pack(host_sum(part[members[stratum]]))
        return all_sum(result)

    def spread_over_processes(self, pi: Floats) -> tuple[NDArray[Any], Ints, Floats] | None:
        """The labels, sizes and probabilities, unless this process's units tell them all."""
        if self.goal.units == self.goal.local_units:
            return None
        return self.labels, self.sizes, self.totals(pi) / self.sizes

    def covariance(self, totals: Floats | Ints) -> Floats:
        """V = phase 1 + Σ_g (N_g / n_g − 1) N_g S_g, of shape (scenarios, p, p)."""
        return self.goal.phase1 + unpack((self.sizes / totals - 1) @ self.contributions)

    def cost_per_unit(self, cost: Floats, previous: Sample | None) -> Floats:
        """The mean cost of each stratum's units not yet drawn, or of all if none is left."""
        waiting = np.ones(len(self.codes)) if previous is None else ~previous.selected
        counted = np.where(self.totals(waiting)[self.codes] > 0, waiting, 1)
        return self.totals(cost * counted) / self.totals(counted)

    def extreme(self, function: np.ufunc, values: Floats | Ints) -> Floats:
        """The least or the greatest of `values` in each stratum."""
        result = np.full(len(self.labels), -function(-np.inf, np.inf))
        function.at(result, self.codes, values)
        return function.reduce(from_each_process(result))


def centred(mean: Floats, strata: Ints, counts: Floats | None = None) -> Floats:
    """√(N_g / (N_g − 1)) (m_k − m̄_g), the centred mean influences, as (N, 1, p) factors.

    Each row stands for `counts` units.
    """
    # Subtracting one row first makes the result exactly 0 where all rows are equal.
    one = np.full((number_of(strata), mean.shape[1]), -np.inf)
    one[strata] = mean
    mean = mean - from_each_process(one).max(axis=0)[strata]
    weighted = mean if counts is None else mean * counts[:, None]
    sums = all_sum(np.column_stack([np.bincount(strata, each, len(one)) for each in weighted.T]))
    sizes = all_sum(np.bincount(strata, counts, len(one)))[strata, None]
    mean -= sums[strata] / sizes
    mean *= np.sqrt(sizes / np.maximum(sizes - 1, 1))
    return mean[:, None]


def number_of(strata: Ints) -> int:
    """How many strata the codes of all processes stand for."""
    return int(from_each_process(strata.max()).max()) + 1

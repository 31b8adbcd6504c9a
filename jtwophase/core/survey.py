"""Phase 1 as a survey: its weights, and the variance of a total under its strata and clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .types import Floats, Ints

WEIGHT = "(weight)"
"""The column in which a model that sums over the cohort finds the rows' phase-1 weights."""


@dataclass(frozen=True, eq=False)
class Survey:
    """Clusters count as drawn with replacement within strata, as in most survey software."""

    weights: Floats
    """Of each unit."""
    clusters: Ints
    """Each unit's primary sampling unit, numbered from 0 across all strata."""
    strata: Ints
    """Each cluster's stratum."""

    @cached_property
    def sizes(self) -> Ints:
        """Each stratum's number of clusters."""
        return np.bincount(self.strata)

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.strata) - len(self.sizes)

    def cluster_totals(self, values: Floats, units: Ints | slice = slice(None)) -> Floats:
        """Of values with a row for each of `units`."""
        return _totals(values, self.clusters[units], len(self.strata))

    def covariance(self, totals: Floats) -> Floats:
        """That of the sum of all clusters' `totals`."""
        means = _totals(totals, self.strata, len(self.sizes)) / self.sizes[:, None]
        scaled = (totals - means[self.strata]) * self._inflation[self.strata, None] ** 0.5
        return scaled.T @ scaled

    def covariance_within(self, values: Floats, units: Ints, groups: Ints) -> Floats:
        """The sum over `groups` of the `covariance` of each one's values alone."""

        def squares(cells: Ints, factors: Floats) -> Floats:
            pairs, codes = np.unique(groups * len(factors) + cells, return_inverse=True)
            totals = _totals(values, codes, len(pairs))
            return (totals * factors[pairs % len(factors), None]).T @ totals

        clusters = self.clusters[units]
        of_strata = squares(self.strata[clusters], self._inflation / self.sizes)
        return squares(clusters, self._inflation[self.strata]) - of_strata

    @property
    def _inflation(self) -> Floats:
        return self.sizes / (self.sizes - 1)


def _totals(values: Floats, codes: Ints, count: int) -> Floats:
    return np.column_stack([np.bincount(codes, column, count) for column in values.T])

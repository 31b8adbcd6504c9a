"""The global maximum of the profile likelihood of the correlation within clusters.

The unknown is the odds L = rho / (1 - rho), which keeps 1 - rho accurate when it is tiny.
Each row of the arrays is a data set of its own.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..core.types import Floats, Ints

_GRID_STEP = 0.05  # in log L; the terms of the slope change over whole units of log L
_BISECTIONS = 50
_NEGLIGIBLE = np.finfo(np.float64).eps ** 2


def likeliest_odds(
    counts: Int[np.ndarray, "clusters"],
    means: Float[np.ndarray, "rows clusters"],
    within: Float[np.ndarray, "rows"],
) -> Float[np.ndarray, "rows"]:
    """The likeliest L of each row: infinite if only the clusters differ, 0 if nothing does.

    `counts` are the units measured, `means` their means, and `within` the sum of squares within
    clusters.
    """
    span = np.ptp(means, axis=1) ** 2
    odds = np.where(span > 0, np.inf, 0.0)
    regular = (span > 0) & (within > _NEGLIGIBLE * span)
    if not regular.any():
        return odds
    profile = _Profile.pool(counts, means[regular], within[regular])
    if profile.counts.size == 1:
        count = profile.counts[0]
        ratio = count * profile.scatter[:, 0] / profile.within
        odds[regular] = np.maximum(((count - 1) * ratio - 1) / count, 0.0)
    else:
        falling_beyond = counts.sum() * np.max(span[regular] / within[regular])
        odds[regular] = _highest_peak(profile, falling_beyond)
    return odds


class _Profile(NamedTuple):
    """The likelihood, with clusters of the same count pooled.

    n units have fewer than sqrt(2n) distinct counts, so a fine scan costs little at any size.
    """

    counts: Ints
    clusters: Ints
    centres: Floats
    scatter: Floats
    within: Floats

    @classmethod
    def pool(cls, counts: Ints, means: Floats, within: Floats) -> Self:
        distinct, clusters = np.unique(counts, return_counts=True)
        starts = np.cumsum(clusters) - clusters
        ordered = means[:, np.argsort(counts)] - means[:, :1]
        centres = np.add.reduceat(ordered, starts, axis=1) / clusters
        squares = (ordered - np.repeat(centres, clusters, axis=1)) ** 2
        return cls(distinct, clusters, centres, np.add.reduceat(squares, starts, axis=1), within)

    def take(self, rows: Ints) -> Self:
        return self._replace(
            centres=self.centres[rows], scatter=self.scatter[rows], within=self.within[rows]
        )

    def slope(self, odds: Floats) -> Floats:
        """Twice the derivative of the log-likelihood in L."""
        precision, squares, residual = self._terms(odds)
        units = self.counts @ self.clusters
        return units * np.vecdot(precision**2, squares) / residual - precision @ self.clusters

    def height(self, odds: Floats) -> Floats:
        """Twice the profile log-likelihood, −n log Q − Σ log(1 + m_i L), up to a constant.

        Q = within + Σ m_i (ȳ_i − μ)² / (1 + m_i L), for m_i units in cluster i and n in all.
        """
        _, _, residual = self._terms(odds)
        determinant = np.log1p(np.outer(odds, self.counts)) @ self.clusters
        return -(self.counts @ self.clusters) * np.log(residual) - determinant

    def _terms(self, odds: Floats) -> tuple[Floats, Floats, Floats]:
        precision = self.counts / (1 + np.outer(odds, self.counts))
        weights = precision * self.clusters
        mu = np.vecdot(weights, self.centres) / weights.sum(axis=1)
        squares = self.scatter + self.clusters * (self.centres - mu[:, None]) ** 2
        return precision, squares, self.within + np.vecdot(precision, squares)


def _highest_peak(profile: _Profile, falling_beyond: float) -> Floats:
    """With unequal counts there can be several peaks: find all, and compare them with L = 0."""
    rows, low, high = _bracket_peaks(profile, falling_beyond)
    bracketed = profile.take(rows)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = bracketed.slope(middle) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    heights = bracketed.height(low)
    best = profile.height(np.zeros(1))
    np.maximum.at(best, rows, heights)
    winners = heights == best[rows]
    odds = np.zeros_like(best)
    odds[rows[winners]] = low[winners]
    return odds


def _bracket_peaks(profile: _Profile, falling_beyond: float) -> tuple[Ints, Floats, Floats]:
    """The row and the ends of every grid step in which the slope turns from rising to falling."""
    start = 1e-3 / profile.counts.max()  # below this the slope is as good as linear
    logs = np.arange(np.log(start), np.log(start + falling_beyond) + 2 * _GRID_STEP, _GRID_STEP)
    grid = np.append(0.0, np.exp(logs))
    rising = np.array([profile.slope(point) > 0 for point in grid[:, None]])
    steps, rows = np.nonzero(rising[:-1] & ~rising[1:])
    return rows, grid[steps], grid[steps + 1]

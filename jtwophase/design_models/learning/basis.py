"""Bounded columns that let a regression follow a curve in each predictor."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...core.types import Floats, Ints

# What a column stands for. A regression gives each kind its own prior variance.
LINE, CURVE = 0, 1
_KNOTS = 41
# The share of the units that is clipped at either end.
_TAIL = 0.002
_WAVES = 4


class Ranks(NamedTuple):
    """A variable's mid-rank, between 0 and 1, at some of its quantiles."""

    knots: Floats
    ranks: Floats

    @classmethod
    def of(cls, values: Floats) -> "Ranks":
        ordered, knots = np.sort(values), np.unique(values)
        # A rare flag, such as the event, must not be clipped away as a tail.
        if len(knots) > 10:
            places = np.linspace(_TAIL, 1 - _TAIL, _KNOTS) * (len(values) - 1)
            inner = np.unique(np.interp(places, np.arange(len(values)), ordered))
            knots = inner if len(inner) > 1 else knots[[0, -1]]
        # One length for every pilot, so that a chain of variables is not compiled for each.
        knots = knots[np.minimum(np.arange(_KNOTS), len(knots) - 1)]
        below, through = ordered.searchsorted(knots), ordered.searchsorted(knots, "right")
        return cls(knots, (below + through) / (2 * len(values)))

    def at(self, values: Floats, xp: ModuleType = np) -> Floats:
        return xp.interp(values, self.knots, self.ranks)


class Expansion(NamedTuple):
    """One predictor's columns: itself, its logarithm if skewed, waves in its rank, and its gaps.

    A part that the predictor does without is an empty array, so that no code branches on values.
    """

    ranks: Ranks
    log_unit: Floats
    frequencies: Floats
    gap: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, reference: Floats) -> "Expansion":
        gaps = np.isnan(reference)
        present = np.zeros(1) if gaps.all() else reference[~gaps]
        ranks = Ranks.of(present)
        distinct = len(np.unique(ranks.knots))
        waves = np.arange(1, min(_WAVES + 1, distinct) if distinct > 2 else 1)
        centred = present - present.mean()
        skewed = waves.size and np.mean(centred**2 * centred) > present.std() ** 3
        log_unit = [np.quantile(np.abs(present[present != 0]), 0.1)] if skewed else []
        gap = np.full(int(gaps.any()), 2.0)
        frequencies = np.pi * waves.astype(float)
        raw = cls(ranks, np.array(log_unit), frequencies, gap, np.zeros(1), np.ones(1))
        columns = np.column_stack(raw.shapes(present))
        extent = np.ptp(columns, axis=0)
        # The range bounds a standardized column, however rare its large values are.
        spread = np.where(extent > 0, np.maximum(columns.std(0), extent / 10), np.inf)
        damping = np.r_[np.ones(1 + len(log_unit)), np.minimum(1, 2 / waves)]
        return raw._replace(centre=columns.mean(0), scale=damping / spread)

    def shapes(self, values: Floats, xp: ModuleType = np) -> list[Floats]:
        """The clipped x, asinh(x / log_unit) and cos(j π rank(x)) for j = 1, 2, ..., each (N,)."""
        line = xp.clip(values, self.ranks.knots[0], self.ranks.knots[-1])
        waves: list[Any] = []
        if len(self.frequencies):  # each further cosine follows from the two before it
            waves = [1, xp.cos(np.pi * self.ranks.at(values, xp))]
            while len(waves) <= len(self.frequencies):
                waves.append(2 * waves[1] * waves[-1] - waves[-2])
        return [line, *(xp.arcsinh(line / unit) for unit in self.log_unit), *waves[1:]]

    def columns(self, values: Floats, xp: ModuleType = np) -> Floats:
        """The standardized `shapes` and any flag for gaps, as (columns, N) for speed."""
        gaps = xp.isnan(values)
        shapes = xp.stack(self.shapes(xp.where(gaps, 0, values), xp))
        shapes -= self.centre[:, None]
        shapes *= self.scale[:, None]
        if xp is np and not self.gap.size and not gaps.any():
            return shapes
        return xp.concatenate([xp.where(gaps, 0, shapes), self.gap[:, None] * gaps])

    def kinds(self) -> list[int]:
        lines, curves = [LINE] * (1 + len(self.log_unit)), [CURVE] * len(self.frequencies)
        return lines + curves + [LINE] * len(self.gap)


def expand(basis: tuple[Expansion, ...], predictors: Floats, xp: ModuleType = np) -> Floats:
    """The (N, columns) basis of the (N, predictors) matrix, without an intercept."""
    parts = [part.columns(predictors[:, j], xp) for j, part in enumerate(basis)]
    return xp.concatenate([predictors.T[:0], *parts]).T


def layout(basis: tuple[Expansion, ...]) -> tuple[Ints, Ints]:
    """Each column's kind and group. A predictor's waves are one group, and any line its own."""
    owner = np.array([j for j, part in enumerate(basis) for _ in part.kinds()], int)
    kinds = np.array([kind for part in basis for kind in part.kinds()], int)
    return kinds, np.where(kinds == CURVE, len(kinds) + owner, np.arange(len(kinds)))

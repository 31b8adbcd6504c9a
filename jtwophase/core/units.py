"""Which rows of a table make up each unit, and blocks of whole units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .types import Bools, Floats, Ints

_Values = TypeVar("_Values", bound=NDArray[np.generic])


@dataclass(frozen=True, eq=False)
class Units:
    """Units are numbered from 0. Without `codes` each row is one, and nothing here costs time."""

    count: int
    codes: Ints | None = None
    """Each row's unit."""

    @property
    def repeated(self) -> bool:
        """Whether a unit may have several rows."""
        return self.codes is not None

    @cached_property
    def sizes(self) -> Ints:
        """Each unit's number of rows."""
        return np.ones(self.count, int) if self.codes is None else np.bincount(self.codes)

    @cached_property
    def _order(self) -> Ints:
        return np.arange(self.count) if self.codes is None else self.codes.argsort(kind="stable")

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def first(self) -> Ints:
        """Each unit's first row."""
        return self._order[self._starts]

    def of(self, rows: Ints) -> Ints:
        """The unit of each of these rows."""
        return rows if self.codes is None else self.codes[rows]

    def rows_of(self, units: Ints) -> Ints:
        """The rows of these units, unit after unit."""
        if self.codes is None:
            return units
        sizes = self.sizes[units]
        shifts = np.repeat(self._starts[units] - (np.cumsum(sizes) - sizes), sizes)
        return self._order[shifts + np.arange(len(shifts))]

    def rows_where(self, flags: Bools) -> Ints:
        """The rows of the flagged units, in the table's order."""
        return np.flatnonzero(self.by_row(flags))

    def by_row(self, values: _Values) -> _Values:
        """Each unit's value, on all its rows."""
        return values if self.codes is None else values[self.codes]  # type: ignore[return-value]

    def sums(self, values: NDArray[Any]) -> Floats:
        """Values with an entry for each row, summed over each unit."""
        return values if self.codes is None else np.add.reduceat(values[self._order], self._starts)

    def totals(self, values: Floats, rows: Ints) -> Floats:
        """Likewise for values of some `rows` alone. A unit with none of them gets 0."""
        among, present = self.among(rows)
        totals = np.zeros((self.count, *values.shape[1:]))
        totals[present] = among.sums(values)
        return totals

    def means(self, values: Floats) -> Floats:
        """Likewise their means, without the gaps. What a unit's rows share stays exactly itself."""
        if self.codes is None:
            return values
        known, origin = ~np.isnan(values), np.nan_to_num(values[self.first])
        with np.errstate(invalid="ignore"):
            excess = self.sums(np.where(known, values - origin[self.codes], 0))
            return origin + excess / self.sums(1.0 * known)

    def vary(self, values: Floats) -> Bools:
        """The units whose rows hold different values, apart from gaps."""
        ordered = values[self._order].reshape(len(values), -1)
        least, most = (end.reduceat(ordered, self._starts) for end in (np.fmin, np.fmax))
        return np.asarray((most > least).any(axis=1))

    def among(self, rows: Ints) -> tuple["Units", Ints]:
        """The units of a table of these `rows` alone, and which of the present units they are."""
        if self.codes is None:
            return Units(len(rows)), rows
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return Units(len(present), codes), present


@dataclass(frozen=True, eq=False)
class Block:
    """Some whole units of a cohort, in its order."""

    rows: Ints | slice
    """Their rows, in the columns of the model."""
    units: Units
    """Which of those rows make up each unit."""
    positions: Ints
    """Each unit's number in the cohort of all processes, which fixes its random draws."""
    weights: Floats | None = None
    """Each unit's phase-1 weight, unless all are 1."""

    def part(self, chosen: Ints) -> "Block":
        """The block of these units, whose rows come unit after unit."""
        own = self.units.rows_of(chosen)
        rows = own if isinstance(self.rows, slice) else self.rows[own]
        weights = None if self.weights is None else self.weights[chosen]
        return Block(rows, self.units.among(own)[0], self.positions[chosen], weights)

    def weighted(self, values: Floats, power: float = 1) -> Floats:
        """(units, ...) values, each times a power of its unit's weight."""
        return values if self.weights is None else (values.T * self.weights**power).T

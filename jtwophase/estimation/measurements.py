"""The cohort as an analysis reads it."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..core.tables import Table
from ..core.types import Bools, Ints
from ..errors import warn

_FEW_STRAYS = 10


class Measurements(Table):
    """A table for the length of one call, which reads each column once for all its formulas."""

    def __init__(self, data: Any, role: str = "data") -> None:
        super().__init__(data, role)
        self._columns: dict[str, Any] = {}
        self._missing: dict[str, Bools] = {}
        self._remedy: str | None = None
        self.gaps = np.zeros(self.n_rows, dtype=bool)
        """The rows that lacked a value which was required."""

    def offering(self, remedy: str) -> "Measurements":
        """The same table, whose errors about missing values offer `remedy`."""
        other = copy.copy(self)
        other._remedy, other.gaps = remedy, np.zeros(self.n_rows, dtype=bool)
        return other

    def replacing(self, columns: Mapping[str, Any]) -> "Measurements":
        """The same table, with these columns in place of its own."""
        other = copy.copy(self)
        other._columns, other._missing = {**self._columns, **columns}, {}
        return other

    def column(self, name: str) -> Any:
        if name not in self._columns:
            self._columns[name] = super().column(name)
        return self._columns[name]

    def missing(self, name: str) -> Bools:
        if name not in self._missing:
            self._missing[name] = super().missing(name)
        return self._missing[name]

    def require_complete(self, names: Iterable[str], rows: Ints | None, remedy: str) -> None:
        asked = slice(None) if rows is None else rows
        for name in names:
            if (missing := self.missing(name)[asked]).any():
                self.gaps[asked] |= missing
                self._doubt_order(name, missing)
                super().require_complete([name], rows, self._remedy or remedy)

    def _doubt_order(self, name: str, lacking: Bools) -> None:
        """Sorting or merging moves the measurements off the drawn rows, like mass non-response."""
        lost = np.count_nonzero(lacking)
        strays = np.count_nonzero(~self.missing(name)) - (lacking.size - lost)
        if max(_FEW_STRAYS, lost / 2) <= strays <= lost:
            warn(
                f"{lost:,} drawn rows of `{self.role}` lack {name!r}, while {strays:,} others have "
                "it. If the rows were reordered since the draw, this is not non-response: restore "
                "their order, or let jt.load(path, cohort) follow the IDs saved with the sample."
            )

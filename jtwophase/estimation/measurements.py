"""The cohort as an analysis reads it."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import Bools, Ints
from ..tables import Table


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
                super().require_complete([name], rows, self._remedy or remedy)

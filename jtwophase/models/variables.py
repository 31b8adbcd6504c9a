"""Variables that a design model or an imputation supplies, and how they become numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
import pandas as pd

from ..checks import Floats
from ..errors import InputError, listing
from ..tables import Table

Columns = Mapping[str, Any]
"""Float arrays by name: a row for each unit or, in a `unit`, one unit's values."""

STATIC = {"static": True}
_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True)
def pytree(cls: _Class) -> _Class:
    """A frozen dataclass that can be an argument of `jit`, keyed by its `STATIC` fields."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))  # type: ignore


@dataclass(frozen=True, eq=False)
class Variable:
    """What is known of a variable before it is measured.

    In compiled code its value is a float: the number itself or, if `levels` are text, the
    position among them.
    """

    examples: Callable[[], pd.Series | np.ndarray]
    """Typical values in the user's terms, from which a formula takes its levels and knots."""
    levels: tuple[Any, ...] | None = None
    shape: tuple[int, ...] = ()
    whole: bool = False

    @property
    def is_text(self) -> bool:
        """Whether values are positions among the levels."""
        numbers = (int, float, np.number, np.bool_)
        return not all(isinstance(level, numbers) for level in self.levels or ())

    @property
    def points(self) -> Floats:
        """The value in compiled code of each level."""
        levels = self.levels or ()
        return np.array(range(len(levels)) if self.is_text else levels, dtype=np.float64)

    def encode(self, table: Table, name: str) -> Floats:
        """A column as compiled code sees it, NaN where it is missing."""
        if self.levels is None:
            return table.numeric(name)
        values = np.asarray(table.column(name), object) if self.is_text else table.numeric(name)
        codes = pd.Index(self.levels if self.is_text else self.points).get_indexer(values)
        if (stray := (codes < 0) & ~table.missing(name)).any():
            row = int(np.argmax(stray))
            raise InputError(
                f"Column {name!r} of `{table.role}` is {listing([values[row]])} in row {row}, "
                f"which is not among its levels {listing(self.levels)}."
            )
        return np.where(codes < 0, np.nan, self.points[codes])


def take_rows(columns: Columns, rows: Any) -> dict[str, Any]:
    """The given rows of every column."""
    return {name: column[rows] for name, column in columns.items()}


def pad_rows(columns: Columns, size: int) -> dict[str, Any]:
    """Lengthen host columns to `size` with copies of the first row, to be given weight zero."""
    return {
        name: np.concatenate([column, np.repeat(column[:1], size - len(column), axis=0)])
        for name, column in columns.items()
    }

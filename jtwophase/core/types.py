"""Names for what functions take and return."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike as ArrayLike
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

Columns: TypeAlias = Mapping[str, Any]
"""NumPy or JAX arrays of floats by name: a row for each unit or, in a `unit`, one unit's values."""


class Frame(Protocol):
    """A pandas or Polars data frame."""

    @property
    def columns(self) -> Any: ...
    @property
    def shape(self) -> tuple[int, int]: ...


class Declared(Protocol):
    """A `jt.Cohort`."""

    @property
    def table(self) -> Any: ...
    @property
    def roles(self) -> dict[str, str]: ...


TableLike: TypeAlias = Frame | Mapping[str, ArrayLike] | Declared
"""A user's table: a frame, a dict of columns, or a `jt.Cohort`."""

Theta: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""A user's parameters: flat, in the model's own shape, or by name."""

Names: TypeAlias = str | Sequence[str]
"""One name, or several."""

Estimator: TypeAlias = Literal["ipw", "raking"]
Target: TypeAlias = Literal["population", "cohort"]
"""Whose value is wanted: that of the population behind the cohort, or of these N units."""
Precision: TypeAlias = Literal["float64", "float32"]

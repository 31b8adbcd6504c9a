"""What a formula model predicts for new rows, before its parameters are filled in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.cohort import Cohort
from ..core.types import Columns, Floats, Ints
from ..errors import InputError
from ..formulas.frame import ModelFrame
from ..formulas.matrix import Coding


class LinearPredictor(NamedTuple):
    """For each row, link(prediction) = matrix @ theta + offset + log(factors[which])."""

    matrix: Floats
    offset: Floats
    link: str
    factors: Callable[[Array, Columns, Array], Array] | None = None
    """A pytree: positive numbers that depend on `theta` and on the weighted sample itself."""
    which: Ints | None = None


Predict = Callable[[Cohort, Floats | None, Floats | None], LinearPredictor]
"""From a table, a `time` and a `start`."""


def linear_parts(coding: Coding, frame: ModelFrame) -> tuple[Floats, Floats]:
    """The model matrix and the offset of a frame in which all is observed."""
    row, columns = coding.apply(frame, "matrix")
    offset = sum((node(columns) for node in row.offsets), np.zeros(len(frame.positions)))
    return row.fixed(columns), offset


def predict_mean(
    coding: Coding, link: str, table: Cohort, time: Floats | None, start: Floats | None
) -> LinearPredictor:
    """Of a generalized linear model."""
    if time is not None or start is not None:
        raise InputError("`time` and `start` are for Cox models. Leave them out.")
    return LinearPredictor(*linear_parts(coding, ModelFrame(table, remedy="Fill it in.")), link)

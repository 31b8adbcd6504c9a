"""What a formula model predicts for new rows, before its parameters are filled in."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compilation import compiled
from ..core.cohort import CohortTable
from ..core.types import Columns, Floats, Ints
from ..errors import InputError, coded
from ..formulas.frame import ModelFrame
from ..formulas.matrix import Coding
from .glm.families import FAMILIES, LINKS, Levelled


class LinearPredictor(NamedTuple):
    """For each row, link(prediction) = matrix @ theta + offset + log(factors[which])."""

    matrix: Floats
    offset: Floats
    link: str
    factors: Callable[[Array, Columns, Array], Array] | None = None
    """A pytree: positive numbers that depend on `theta` and on the weighted sample itself."""
    which: Ints | None = None
    levels: tuple[str, ...] = ()
    """If the outcome has these, each row has a prediction for each."""
    logits: Callable[[Floats, Floats, Floats], Any] | None = None
    """From `theta`, `matrix` and `offset`, the Jacobian and the values of those predictions."""

    def names(self) -> tuple[str, ...]:
        """Such as `0`, or `0[mild]`."""
        suffixes = [f"[{level}]" for level in self.levels] or [""]
        return tuple(f"{row}{suffix}" for row in range(len(self.matrix)) for suffix in suffixes)

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """The predictions on the link's scale, without any factors, and their Jacobian."""
        if self.logits:
            jacobian, values = jax.device_get(self.logits(theta, self.matrix, self.offset))
            return values, jacobian
        # Parameters after the coefficients, such as a dispersion, leave the mean alone.
        jacobian = np.pad(self.matrix, ((0, 0), (0, theta.size - self.matrix.shape[1])))
        return jacobian @ theta + self.offset, jacobian


Predict = Callable[[CohortTable, Floats | None, Floats | None], LinearPredictor]
"""From a table, a `time` and a `start`."""


def linear_parts(coding: Coding, frame: ModelFrame) -> tuple[Floats, Floats]:
    """The model matrix and the offset of a frame in which all is observed."""
    row, columns = coding.apply(frame, "matrix")
    offset = sum((node(columns) for node in row.offsets), np.zeros(len(frame.positions)))
    return row.fixed(columns), offset


def predict_mean(
    coding: Coding, link: str, table: CohortTable, time: Floats | None, start: Floats | None
) -> LinearPredictor:
    """Of a generalized linear model."""
    if time is not None or start is not None:
        raise InputError(
            coded("horizon", "`time`") + " and `start` are for Cox models. Leave them out."
        )
    return LinearPredictor(*linear_parts(coding, ModelFrame(table, remedy="Fill it in.")), link)


def predict_levels(
    coding: Coding, family: str, link: str, levels: tuple[str, ...], *asked: Any
) -> LinearPredictor:
    """The probability of each level of the outcome."""
    logits = functools.partial(_logits, family=family, link=link)
    return predict_mean(coding, "logit", *asked)._replace(levels=levels, logits=logits)


@compiled("family", "link")
def _logits(theta: Array, matrix: Array, offset: Array, family: str, link: str) -> Any:
    kind, width = cast(Levelled, FAMILIES[family]), matrix.shape[1]

    def of_row(theta: Array, row: Array, offset: Array) -> tuple[Array, Array]:
        coefficients = theta.reshape(-1, width) if kind.per_level else theta[:width]
        own = theta[coefficients.size :]
        logs = kind.log_probabilities(coefficients @ row + offset, LINKS[link], own)
        others = jnp.where(np.eye(len(logs), dtype=bool), -jnp.inf, logs)
        return (logs - jax.nn.logsumexp(others, axis=1),) * 2

    each = jax.vmap(jax.jacfwd(of_row, has_aux=True), (None, 0, 0))
    jacobian, values = each(theta, matrix, offset)
    return jacobian.reshape(-1, theta.size), values.ravel()

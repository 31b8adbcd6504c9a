"""From design weights to final ones, in pure JAX: adjusted for non-response, then calibrated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...backend.compilation import SMALL, compiled
from ..drawn import Drawn, PerRow
from .calibration import Calibrated, Distance, Margins, calibrated


class Adjustments(NamedTuple):
    """What the design weights are adjusted for."""

    predictors: Float[Any, "rows k"] | None
    """Those of response, unless every drawn unit was measured."""
    margins: Margins | None
    bounds: Float[Any, "2"]


class Weights(NamedTuple):
    """The weights after each step, and the adjustments that led to them."""

    responding: PerRow
    final: PerRow
    """Only these include the weights of phase 1."""
    response: Calibrated | None
    calibration: Calibrated | None

    @property
    def met(self) -> Bool[Array, ""] | bool:
        """Whether both adjustments, if made, reached their margins."""
        response, calibration = (s is None or s.met for s in (self.response, self.calibration))
        return response & calibration


def adjusted(
    drawn: Drawn, adjustments: Adjustments, distance: Distance, start: PerRow | None = None
) -> Weights:
    """Hand the weight of unmeasured units to the measured ones, and calibrate those to the cohort.

    The response model is logistic, fitted so that the measured units reproduce the whole
    sample's weighted totals. `start` replaces the design weights on the measured side of that.
    """
    predictors, margins, bounds = adjustments
    start = drawn.weights if start is None else start
    response = None if predictors is None else _responding(drawn, predictors, start)
    responding = response.weights if response else start
    overall = drawn.with_phase_one(responding)
    calibration = calibrated(overall, margins, distance, bounds) if margins else None
    final = calibration.weights if calibration else overall
    return Weights(responding, final, response, calibration)


@compiled(small=SMALL)
def _responding(drawn: Drawn, predictors: Float[Array, "rows k"], start: PerRow) -> Calibrated:
    size = drawn.weights.sum()
    margins = Margins(predictors, drawn.weights @ predictors / size, size)
    return calibrated(start * drawn.measured, margins, "response", jnp.zeros(2))

"""From a drawn sample to weights, and from influence functions to the variance of each phase.

Pure JAX functions of padded arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.compilation import compiled
from .weighting import Calibrated, Margins, calibrated, explained


class Drawn(NamedTuple):
    """The drawn units, padded to a fixed number of rows."""

    weights: Any
    """1/π, and 0 in padding."""
    groups: Any
    """From 0 to rows − 1, shared by units whose number was fixed; −1 if drawn independently."""


class Response(NamedTuple):
    """Which drawn units were measured, and what explains that."""

    measured: Any
    predictors: Any


class Weights(NamedTuple):
    """The weights after each step, and the adjustments that led to them."""

    responding: Array
    final: Array
    response: Calibrated | None
    calibration: Calibrated | None

    @property
    def met(self) -> Array:
        """Whether both adjustments, if made, reached their margins."""
        steps = [step.met for step in (self.response, self.calibration) if step is not None]
        return jnp.all(jnp.array(steps, dtype=bool), axis=0)


def respond(design: Array, response: Response | None, start: Array | None = None) -> Weights:
    """Hand the `design` weight of unmeasured units to the measured ones.

    The response model is logistic, fitted so that the measured units reproduce the whole
    sample's weighted totals. `start` replaces `design` for the measured side of that equation.
    """
    start = design if start is None else start
    if response is None:
        return Weights(start, start, None, None)
    adjusted = _reweighted(design, response, start)
    return Weights(adjusted.weights, adjusted.weights, adjusted, None)


@compiled()
def _reweighted(design: Array, response: Response, start: Array) -> Calibrated:
    size = design.sum()
    margins = Margins(response.predictors, design @ response.predictors / size, size)
    return calibrated(start * response.measured, margins, "response", jnp.zeros(2))


def calibrate(weights: Weights, margins: Margins | None, distance: str, bounds: Array) -> Weights:
    """Calibrate the weights of the measured units to the cohort, if there are `margins`."""
    if margins is None:
        return weights
    calibration = calibrated(weights.responding, margins, distance, bounds)
    return weights._replace(final=calibration.weights, calibration=calibration)


def draw_coefficients(drawn: Drawn) -> tuple[Array, Array]:
    """c and a such that the variance of Σ e is Σ c (e − ē)², with ē = Σ a e over the unit's group.

    This is Hájek's approximation, which within strata is the exact formula. Without a fixed
    size a is 0, which gives the exact formula for Poisson sampling.
    """
    chance = jnp.where(drawn.weights > 1, 1 - 1 / jnp.maximum(drawn.weights, 1), 0.0)
    count = _group_sums((chance > 0).astype(chance.dtype), drawn.groups)
    # A lone unit has nothing to be compared with. Leaving it uncentred errs on the safe side.
    centred = (drawn.groups >= 0) & (count > 1)
    coefficients = chance * jnp.where(centred, count / jnp.maximum(count - 1, 1), 1.0)
    sums = jnp.where(centred, _group_sums(coefficients, drawn.groups), jnp.inf)
    return coefficients, coefficients / sums


def response_coefficients(drawn: Drawn, weights: Weights) -> Array:
    """π (1 − probability of response): the part of non-response that `draw_coefficients` omits."""
    return _over(1.0, drawn.weights) - _over(1.0, weights.responding, _over(1.0, drawn.weights))


def cohort_coefficients(weights: Weights) -> Array:
    """c such that the phase-1 variance is Σ c e²: each unit's chance of being measured.

    Calibration thus enters squared, as in R's survey, and negative weights do no harm.
    """
    return _over(1.0, weights.responding)


@compiled()
def phase_variances(influence: Array, drawn: Drawn, weights: Weights) -> tuple[Array, Array]:
    """The variance from drawing the cohort, and that from drawing and measuring the sample."""
    phase1 = _sum_of_squares(weights.final[:, None] * influence, cohort_coefficients(weights))
    if weights.calibration is not None:
        shares = weights.responding / weights.responding.sum()
        influence = influence - explained(weights.calibration.basis, shares, influence)
    terms = weights.final[:, None] * influence
    phase2 = jnp.zeros_like(phase1)
    if weights.response is not None:
        per_weight = terms * cohort_coefficients(weights)[:, None]
        slopes = weights.response.slopes / weights.responding.sum()
        expected = explained(weights.response.basis, slopes, per_weight)
        surprise = terms - weights.responding[:, None] * expected
        terms = drawn.weights[:, None] * expected + surprise
        phase2 = _sum_of_squares(surprise, response_coefficients(drawn, weights))
    coefficients, shares = draw_coefficients(drawn)
    centres = _group_sums(shares[:, None] * terms, drawn.groups)
    return phase1, phase2 + _sum_of_squares(terms - centres, coefficients)


def _over(top: float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), otherwise)


def _group_sums(values: Array, groups: Array) -> Array:
    """For each row, the sum over its group, or 0 if it has none."""
    sums = jax.ops.segment_sum(values, groups, num_segments=len(groups) + 1)
    return sums[groups]


def _sum_of_squares(values: Array, weights: Array) -> Array:
    square = (values * weights[:, None]).T @ values
    return (square + square.T) / 2

"""One weighted analysis as a pure JAX function: reweight, calibrate, fit, and find the variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.compilation import compiled
from ..core.types import Columns
from ..models.estimating import EstimatingFunction
from ..models.information import traced_inverse
from ..models.newton import Solution
from .calibration import Distance
from .drawn import Drawn, PerRow
from .variance import variances
from .weights import Adjustments, Weights, adjusted


class FitInputs(NamedTuple):
    """All that an estimate depends on. Arrays have a row for each padded row of the sample."""

    likelihood: EstimatingFunction
    start: Float[Array, " p"]
    columns: Columns
    drawn: Drawn
    adjustments: Adjustments


class Estimate(NamedTuple):
    """The numbers are valid only if `weights.met` and the solution's status is `CONVERGED`."""

    solution: Solution
    weights: Weights
    scores: Float[Array, "rows p"]
    """Each unit's score times its final weight."""
    phase1: Float[Array, "p p"]
    phase2: Float[Array, "p p"]
    terms: Float[Array, "sources rows p"]


def estimate(inputs: FitInputs, distance: Distance) -> Estimate:
    """The steps are compiled apart, so that each model and each adjustment is compiled once."""
    likelihood, start, columns, drawn, adjustments = inputs
    weights = adjusted(drawn, adjustments, distance)
    solution, influence, scores = _solve(likelihood, start, columns, weights.final)
    return Estimate(solution, weights, scores, *variances(influence, drawn, weights))


@compiled()
def _solve(
    likelihood: EstimatingFunction, start: Float[Array, " p"], columns: Columns, weights: PerRow
) -> tuple[Solution, Float[Array, "rows p"], Float[Array, "rows p"]]:
    solution = likelihood.fit(start, columns, weights)
    scores = likelihood.scores(solution.theta, columns, weights)
    scores = jnp.where(weights[:, None] != 0, scores, 0.0)
    return solution, scores @ traced_inverse(solution.information), weights[:, None] * scores

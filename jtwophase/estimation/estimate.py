"""One weighted analysis as a pure JAX function: reweight, calibrate, fit, and find the variance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.compilation import SMALL, compiled
from ..core.types import Columns
from ..models.estimating import EstimatingFunction
from ..models.fitting.information import traced_inverse
from ..models.fitting.newton import Solution
from .drawn import Drawn, PerRow
from .variance.sandwich import variances
from .weighting.calibration import Distance
from .weighting.weights import Adjustments, Weights, adjusted


class FitInputs(NamedTuple):
    """All that an estimate depends on. Arrays have a row for each padded row of the sample."""

    estimating_function: EstimatingFunction
    start: Float[Any, " p"]
    columns: Columns
    drawn: Drawn
    adjustments: Adjustments


class Estimate(NamedTuple):
    """The numbers are valid only if `weights.met` and the solution's status is `CONVERGED`."""

    solution: Solution
    weights: Weights
    scores: Float[Any, "rows p"]
    """Each unit's score times its final weight."""
    phase1: Float[Any, "p p"]
    phase2: Float[Any, "p p"]
    terms: Float[Any, "sources rows p"]


def estimate(inputs: FitInputs, distance: Distance, corrected: bool) -> Estimate:
    """The steps are compiled apart, so that each model and each adjustment is compiled once."""
    estimating_function, start, columns, drawn, adjustments = inputs
    weights = adjusted(drawn, adjustments, distance)
    solution, influence, scores = _solve(estimating_function, start, columns, weights.final)
    leverage = None
    if corrected:
        leverage = leverage_of(estimating_function, solution, columns, weights.final, influence)
    return Estimate(solution, weights, scores, *variances(influence, drawn, weights, leverage))


@compiled(small=SMALL)
def _solve(
    estimating_function: EstimatingFunction,
    start: Float[Array, " p"],
    columns: Columns,
    weights: PerRow,
) -> tuple[Solution, Float[Array, "rows p"], Float[Array, "rows p"]]:
    """The root of Σ w U(θ), each unit's influence function U I⁻¹, and its weighted score w U."""
    solution = estimating_function.fit(start, columns, weights)
    scores = estimating_function.scores(solution.theta, columns, weights)
    scores = jnp.where(weights[:, None] != 0, scores, 0.0)
    return solution, scores @ traced_inverse(solution.information), weights[:, None] * scores


@compiled(small=SMALL)
def scores_at(
    estimating_function: EstimatingFunction,
    theta: Float[Array, " p"],
    columns: Columns,
    weights: PerRow,
) -> Float[Array, "rows p"]:
    """Each unit's score, without its weight."""
    return estimating_function.scores(theta, columns, weights)


@compiled(small=SMALL)
def leverage_of(
    estimating_function: EstimatingFunction,
    solution: Solution,
    columns: Columns,
    weights: PerRow,
    influence: Float[Array, "rows p"],
) -> PerRow:
    """Each unit's share of the information, in the direction in which it moves the estimate.

    For a GLM this is the diagonal of the hat matrix. It needs only the derivative of the scores,
    taken one parameter at a time so that no array has p² numbers per unit.
    """

    def scores(theta: Float[Array, " p"]) -> Float[Array, "rows p"]:
        return estimating_function.scores(theta, columns, weights)

    def add(own: PerRow, axis: Float[Array, " p"]) -> tuple[PerRow, None]:
        slopes = jax.jvp(scores, (solution.theta,), (axis,))[1]
        return own - (influence @ axis) * jnp.sum(slopes * gauge, axis=1), None

    gauge = influence
    if not estimating_function.traits.symmetric:
        # Such information measures no lengths, so the covariance of the influences does.
        weighted = weights[:, None] * influence
        norms = jnp.linalg.norm(weighted, axis=0) + jnp.finfo(weights.dtype).tiny ** 0.25
        metric = jnp.linalg.pinv((weighted / norms).T @ (weighted / norms), 1e-12, hermitian=True)
        gauge = (influence / norms) @ metric / norms @ traced_inverse(solution.information).T
    own, _ = jax.lax.scan(add, jnp.zeros_like(weights), jnp.eye(solution.theta.size))
    whole = jnp.sum(influence @ solution.information * gauge, axis=1)
    return jnp.where(whole > 0, weights * own / whole, 0.0)

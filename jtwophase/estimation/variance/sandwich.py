"""From influence functions to the variance of each phase, in pure JAX.

There are three sources of variance: the cohort, the draw and response. Each has the form
Σ c (e − ē)², where e is a unit's weighted influence and ē = Σ a e over the unit's group.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...backend.compilation import SMALL, compiled
from ..drawn import Drawn, PerRow
from ..weighting.calibration import explained, leverages
from ..weighting.weights import Weights
from .balance import unexplained

COHORT, DRAW, RESPONSE = range(3)
_MOST_LEVERAGE = 0.9
"""Outside least squares a leverage can reach 1 though the residual is not 0."""


@compiled(small=SMALL)
def coefficients(drawn: Drawn, weights: Weights) -> tuple[Float[Array, "3 rows"], PerRow]:
    """c for each source, and a for the draw. The other sources are not centred."""
    # The phase-1 coefficient is π × the response probability. Calibration thus enters that
    # variance squared, as in R's survey, and negative weights do no harm.
    pi, cohort = _reciprocal(drawn.weights), _reciprocal(weights.responding)
    # π (1 − probability of response) is the part of non-response that the draw omits.
    response = jnp.where(cohort > 0, jnp.maximum(pi - cohort, 0.0), 0.0)
    # The draw's is Hájek's approximation, which within strata is the exact formula. Without a
    # fixed size a is 0, which gives the exact formula for Poisson sampling.
    chance = jnp.where(drawn.weights > 1, 1 - pi, 0.0)
    count = _group_sums((chance > 0).astype(chance.dtype), drawn.groups)
    # A lone unit has nothing to be compared with. Leaving it uncentred errs on the safe side.
    centred = (drawn.groups >= 0) & (count > 1)
    draw = chance * jnp.where(centred, count / jnp.maximum(count - 1, 1), 1.0)
    sums = jnp.where(centred, _group_sums(draw, drawn.groups), jnp.inf)
    return jnp.stack([cohort, draw, response]), draw / sums


@compiled(small=SMALL)
def variances(
    influence: Float[Array, "rows p"], drawn: Drawn, weights: Weights, leverage: PerRow | None
) -> tuple[Float[Array, "p p"], Float[Array, "p p"], Float[Array, "sources rows p"]]:
    """The variance of each phase, and the terms √c (e − ē) whose squares they sum.

    Given the model's `leverage`, each residual is restored to what it would be had the unit not
    pulled the fits toward itself.
    """
    c, shares = coefficients(drawn, weights)
    cohort, before = weights.final[:, None] * influence, drawn.with_phase_one(weights.responding)
    if weights.calibration is not None:
        influence -= explained(weights.calibration.basis, before, influence)
    if leverage is not None:
        cohort = _restored(cohort, leverage)
        if weights.calibration is not None:
            leverage = jnp.maximum(leverage, leverages(weights.calibration.basis, before))
        # A unit pulls the cohort's own fit too. Only the rest of its weight is due to phase 2.
        influence = _restored(influence, leverage * (1 - c[COHORT]))
    draw, response = weights.final[:, None] * influence, []
    if weights.response is not None:
        basis, slopes = weights.response.basis, weights.response.slopes
        expected = explained(basis, slopes, draw * c[COHORT, :, None])
        surprise = draw - weights.responding[:, None] * expected
        if leverage is not None:
            surprise = _restored(surprise, leverages(basis, slopes) * c[RESPONSE] * drawn.weights)
        draw, response = drawn.weights[:, None] * expected + surprise, [surprise]
    draw -= _group_sums(shares[:, None] * draw, drawn.groups)
    if drawn.balance is not None:
        draw = unexplained(draw, drawn.balance, c[DRAW])
    terms = jnp.stack([cohort, draw, *response])
    terms *= jnp.sqrt(c[: len(terms), :, None])
    squares = terms.mT @ terms
    squares = (squares + squares.mT) / 2
    return squares[COHORT], squares[DRAW:].sum(axis=0), terms


def _restored(residuals: Float[Array, "rows p"], leverage: PerRow) -> Float[Array, "rows p"]:
    """e / (1 − h) for the leverage h, as in the HC3 estimator."""
    return residuals / (1 - jnp.clip(leverage, 0.0, _MOST_LEVERAGE))[:, None]


def _reciprocal(weights: PerRow) -> PerRow:
    return jnp.where(weights > 0, 1 / jnp.where(weights > 0, weights, 1.0), 0.0)


def _group_sums(values: Array, groups: Int[Array, " rows"]) -> Array:
    """For each row, the sum over its group, or 0 if it has none."""
    sums = jax.ops.segment_sum(values, groups, num_segments=len(groups) + 1)
    return sums[groups]

"""Trying a hand-written function on the sample, for curvature that autodiff cannot see."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.compilation import SMALL, compiled
from ...core.types import Columns
from ...models.estimating import EstimatingFunction
from ...models.fitting.hidden_curvature import Scored, warnings_about_curvature
from ...models.fitting.jumps import warnings_about_kinks
from ...models.fitting.newton import DIVERGED, NOT_FINITE
from ...models.fitting.roots import slopes
from ..estimate import Estimate


def warnings_about_jumps(
    function: EstimatingFunction, columns: Columns, found: Estimate
) -> list[str]:
    """Refuse or doubt an estimate. Jumps are also a reason why a fit does not converge."""
    solution = found.solution
    if not function.traits.hand_written or solution.status in (DIVERGED, NOT_FINITE):
        return []
    given = jax.device_put((function, columns, found.weights.final))
    units = Scored(
        lambda at: np.asarray(_terms(at, *given)), lambda at: np.asarray(_information(at, *given))
    )
    noise = np.linalg.norm(found.scores, axis=0)
    theta, information = map(np.asarray, (solution.theta, solution.information))
    return warnings_about_curvature(units, theta, information, noise) or warnings_about_kinks(
        solution
    )


@compiled(small=SMALL)
def _terms(theta: Array, function: EstimatingFunction, columns: Columns, weights: Array) -> Array:
    scores = function.scores(theta, columns, weights)
    return jnp.where(weights[:, None] != 0, weights[:, None] * scores, 0.0)


@compiled(small=SMALL)
def _information(theta: Array, *given: object) -> Array:
    return slopes(lambda at: _terms(at, *given), theta)[1]

"""The least check loss, a linear program, by Mehrotra's predictor-corrector method.

Each residual is split as `above` − `below`, and each row has a `share` in (0, 1), which at the
optimum is 1 above the fit and 0 below it. A step is one weighted least squares, so a solve takes a
few dozen passes over the rows, and composes with `jit` and `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

_MOST_STEPS = 200
_GAP = 1e-12
_TO_BOUNDARY = 0.9995
# Where the optimum is not unique, the normal equations turn singular on the way to it.
_RIDGE = 1e-15


class _Iterate(NamedTuple):
    theta: Array
    above: Array
    below: Array
    share: Array
    rest: Array
    """1 − share, kept apart since it gets too small for a subtraction."""

    @property
    def gap(self) -> Array:
        return jnp.mean(self.above * self.rest + self.below * self.share) / 2


def typical_size(residuals: Array, weights: Array) -> Array:
    """(Σ w √|r| / Σ w)², a scale that neither outliers nor zeros decide."""
    return (weights @ jnp.sqrt(jnp.abs(residuals)) / weights.sum()) ** 2


def least_check_loss(
    matrix: Float[Array, "rows p"], y: Array, weights: Array, q: Array
) -> tuple[Array, Array]:
    """The θ that minimizes Σ w r (q − [r < 0]) for r = y − matrix θ, and whether it converged.

    `weights` must not be negative and must sum to 1, and `matrix` must be orthonormal under them.
    """
    start = (weights * y) @ matrix
    y = y - matrix @ start
    rounding = 1e-3 * jnp.maximum(weights @ jnp.abs(y), jnp.finfo(y.dtype).tiny ** 0.25)
    # The check loss is homogeneous, so a weight can scale its row.
    rows, outcome = weights[:, None] * matrix, weights * y
    target = (1 - q) * rows.sum(axis=0)

    def reached(at: _Iterate) -> Array:
        size = jnp.maximum(typical_size(y - matrix @ at.theta, weights), rounding)
        return at.gap * len(y) <= _GAP * size

    def advance(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        at, count = state
        ease = 1 / (at.above / at.rest + at.below / at.share)
        normal = (rows.T * ease) @ rows
        root = jnp.linalg.cholesky(normal + _RIDGE * jnp.trace(normal) * jnp.eye(len(normal)))
        residuals, excess = outcome - rows @ at.theta, at.share @ rows - target

        def moved(aim_above: Array, aim_below: Array) -> tuple[_Iterate, _Iterate]:
            """Newton's step for these products of the pairs, and as far as it can be taken."""
            pull = residuals - aim_above / at.rest + aim_below / at.share
            theta = cho_solve((root, True), (ease * pull) @ rows + excess)
            share = ease * (pull - rows @ theta)
            above = (aim_above + at.above * share) / at.rest - at.above
            below = (aim_below - at.below * share) / at.share - at.below
            primal = _reach(jnp.minimum(above / at.above, below / at.below))
            dual = _reach(jnp.minimum(share / at.share, -share / at.rest))
            step = _Iterate(theta, above, below, share, -share)
            parts = zip(at, step, (primal, primal, primal, dual, dual), strict=True)
            return step, _Iterate._make(now + length * change for now, change, length in parts)

        step, ahead = moved(0 * y, 0 * y)
        aim = at.gap * (ahead.gap / at.gap) ** 3
        return moved(aim - step.above * step.rest, aim - step.below * step.share)[1], count + 1

    slack, ones = rounding * 1e3 / len(y), jnp.ones_like(y)
    above, below = jnp.maximum(outcome, 0) + slack, jnp.maximum(-outcome, 0) + slack
    found, _ = jax.lax.while_loop(
        lambda state: ~reached(state[0]) & jnp.isfinite(state[0].gap) & (state[1] < _MOST_STEPS),
        advance,
        (_Iterate(0 * start, above, below, (1 - q) * ones, q * ones), jnp.int32(0)),
    )
    return start + found.theta, reached(found)


def _reach(relative_changes: Array) -> Array:
    """The longest step length, up to 1, that keeps every value positive."""
    return _TO_BOUNDARY / jnp.maximum(-relative_changes.min(), _TO_BOUNDARY)

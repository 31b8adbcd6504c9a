"""The root of estimating equations: damped Newton steps in compiled code.

There is no objective to climb. A step is accepted if it leaves less of a Newton step to take, in
standard errors, so neither the order nor the scale of the equations or the parameters matters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...errors import ConvergenceError
from .information import SINGULAR, equilibrated, invert_jacobian
from .newton import CONVERGED, NOT_FINITE, STALLED, UNIDENTIFIED, Solution, drifting

_RUNNING = -1
_MOST_EVALUATIONS = 200
_NEGLIGIBLE = 1e-6
"""In standard errors. That last step is still taken, which leaves about its square."""
_ROUNDING = 1e-8

Terms = Callable[[Array], Array]
"""From `theta` to each row's weighted contribution to each equation."""


class _Point(NamedTuple):
    theta: Array
    information: Array
    inverse: Array
    rank: Array
    step: Array
    se: Array


class _State(NamedTuple):
    point: _Point
    length: Array
    evaluations: Array
    status: Array


def slopes(terms: Terms, theta: Array) -> tuple[Float[Array, "rows p"], Float[Array, "p p"]]:
    """The terms, and minus the slope of their sums, with a row for each parameter."""

    def sums(at: Array) -> tuple[Array, Array]:
        each = terms(at)
        return each.sum(axis=0), each

    jacobian, each = jax.jacfwd(sums, has_aux=True)(theta)
    return each, -jacobian.T


def find_root(terms: Terms, start: Array) -> Solution:
    """Solve from `start`. Composes with `jit` and `vmap`; failure is a `status`."""
    start = jnp.asarray(start, dtype=float)
    zeros, square = jnp.zeros_like(start), jnp.zeros((start.size, start.size), start.dtype)
    # The first round evaluates the start, so that the equations are compiled only once.
    nowhere = _Point(start, square, square, jnp.int32(-1), zeros, zeros + 1)
    point, _, evaluations, status = jax.lax.while_loop(
        lambda state: state.status == _RUNNING,
        lambda state: _advance(terms, state),
        _State(nowhere, jnp.ones((), start.dtype), jnp.int32(0), jnp.int32(_RUNNING)),
    )
    zero = jnp.zeros((), start.dtype)
    return Solution(
        point.theta, zero, point.information, status, evaluations, point.step / point.se
    )


def _advance(terms: Terms, state: _State) -> _State:
    """Try one Newton step, by Deuflhard's natural monotonicity test. Shorten it if it fails."""
    old = state.point
    theta = old.theta + state.length * old.step
    each, information = slopes(terms, theta)
    sums = each.sum(axis=0)
    finite = jnp.isfinite(sums.sum() + information.sum())
    # A Jacobian that is singular on the way, as at a start of zeros, need not be so at the root.
    rows, columns, balanced = equilibrated(jnp.where(finite, information, 0.0))
    left, values, right = jnp.linalg.svd(balanced)
    kept = values > SINGULAR * values[0]
    inverse = (right.T * jnp.where(kept, 1 / values, 0.0)) @ left.T / jnp.outer(columns, rows)
    se = jnp.linalg.norm(each @ inverse, axis=0) + _ROUNDING * abs(theta) + 1e-150
    new = _Point(theta, information, inverse, kept.sum(dtype=jnp.int32), sums @ inverse, se)

    def size(step: Array) -> Array:
        # A product of parameters has no error while they are zero, so both points set the scale.
        return jnp.linalg.norm(step / jnp.maximum(old.se, se))

    first, negligible = state.evaluations == 0, jnp.linalg.norm(old.step / old.se) <= _NEGLIGIBLE
    nearer = size(sums @ old.inverse) <= (1 - state.length / 4) * size(old.step)
    # Far out, as where probabilities round to 0 or 1, sums can be small and their slope lost.
    steady = (new.rank == old.rank) & (size(new.step) <= 4 * size(old.step))
    accepted = finite & (negligible | (new.rank > old.rank) | (nearer & steady))
    arrived = accepted & negligible & ~first & (new.rank <= old.rank)
    status = jnp.select(
        [
            first & ~finite,
            arrived & kept.all(),
            arrived,
            (state.evaluations + 1 >= _MOST_EVALUATIONS) | (state.length < 1e-20),
        ],
        [NOT_FINITE, CONVERGED, UNIDENTIFIED, STALLED],
        _RUNNING,
    )
    point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
    length = jnp.where(accepted, 1.0, 0.3 * state.length)
    return _State(point, length, state.evaluations + 1, status.astype(jnp.int32))


def require_root(solution: Solution, names: Sequence[str], what: str) -> None:
    """Turn the status of one solution into the error that explains it, if any."""
    status = int(solution.status)
    if status == CONVERGED:
        return
    if status == NOT_FINITE:
        raise ConvergenceError(
            f"{what} cannot start: the equations or their derivatives are not finite at the "
            "starting values. Give another `theta`."
        )
    if status == UNIDENTIFIED:
        invert_jacobian(np.asarray(solution.information), names)
    raise ConvergenceError(
        f"{what} found no root of the equations in {int(solution.evaluations)} steps: "
        f"{drifting(solution, names)} had not settled. Start from a better `theta`. There may be "
        "no finite root, as when a covariate predicts a binary variable perfectly."
    )

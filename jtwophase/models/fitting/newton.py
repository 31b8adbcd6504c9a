"""The one maximizer: damped Newton steps in compiled code, and words for how they ended.

Steps are taken after scaling the information to a unit diagonal, so the units of the parameters
do not matter. A maximum is told from a supremum at infinity (separation) by the curvature along
the last steps: near a maximum it settles, and on the way to infinity it keeps collapsing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ConvergenceError, listing
from .information import SINGULAR, invert_information, scaled_spectrum, unidentified

CONVERGED, DIVERGED, UNIDENTIFIED, NOT_FINITE, NOT_A_MAXIMUM, STALLED, _RUNNING = range(7)

_SMALL_GAIN = 1e-9
_SETTLED_CURVATURE = 1e-5
_COLLAPSES = 3
_HOPELESS_LENGTH = 0.02

Objective = Callable[[jax.Array], jax.Array]


class Solution(NamedTuple):
    """Where `maximize` stopped. `information` is minus the Hessian at `theta`."""

    theta: jax.Array
    value: jax.Array
    information: jax.Array
    status: jax.Array
    evaluations: jax.Array
    drift: jax.Array
    """How far each parameter would still move, in comparable units."""
    at_kink: jax.Array | bool = False
    """Whether the score jumps close by, so that it need not sum to zero."""
    flattening: jax.Array | float = 0.0
    """The largest share of the information that those jumps took away."""


class _Point(NamedTuple):
    theta: jax.Array
    value: jax.Array
    information: jax.Array
    step: jax.Array
    gain: jax.Array  # twice the rise that the step promises
    least: jax.Array  # smallest scaled eigenvalue, over the largest
    collapses: jax.Array  # negligible steps in a row along which the curvature fell by half
    scale: jax.Array  # the largest seen, since a separated parameter's own scale vanishes


class _State(NamedTuple):
    point: _Point
    first_value: jax.Array
    length: jax.Array
    retreating: jax.Array
    evaluations: jax.Array
    status: jax.Array


def derivatives(objective: Objective, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value, the gradient and minus the Hessian, from one trace of `objective`."""

    def slope(at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        value, gradient = jax.value_and_grad(objective)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(theta)
    return value, gradient, -hessian


def maximize(objective: Objective, start: jax.Array, max_evaluations: int = 200) -> Solution:
    """Maximize from `start`. Composes with `jit` and `vmap`; failure is a `status`."""
    start = jnp.asarray(start, dtype=float)
    zero, zeros, count = jnp.zeros((), start.dtype), jnp.zeros_like(start), jnp.int32(0)
    # The first round evaluates the start, so that the objective is compiled only once.
    nowhere = _Point(
        start, zero - jnp.inf, jnp.outer(zeros, zeros), zeros, zero, zero, count, zeros
    )
    point, *_, evaluations, status = jax.lax.while_loop(
        lambda state: state.status == _RUNNING,
        lambda state: _advance(objective, state, max_evaluations),
        _State(nowhere, zero, zero + 1, jnp.bool_(False), count, jnp.int32(_RUNNING)),
    )
    drift = point.step * point.scale
    return Solution(point.theta, point.value, point.information, status, evaluations, drift)


def _advance(objective: Objective, state: _State, max_evaluations: int) -> _State:
    """Try θ + length |I|⁻¹ g, where |I| has absolute eigenvalues, with Armijo backtracking.

    Where probabilities have rounded to 0 or 1 the curvature says nothing, so a step that stays
    too long gives way to a retreat toward zero, for as long as that raises the objective.
    """
    old, first = state.point, state.evaluations == 0
    stepping = ~first & ~state.retreating
    theta = jnp.where(state.retreating, old.theta / 4, old.theta + state.length * old.step)
    value, gradient, information = derivatives(objective, theta)
    finite = jnp.isfinite(value + gradient.sum() + information.sum())
    scale, values, vectors = scaled_spectrum(jnp.where(finite, information, 0.0))
    largest = jnp.maximum(jnp.abs(values).max(), 1.0)
    # Absolute eigenvalues make the step go uphill where the objective is not concave.
    curvatures = jnp.maximum(jnp.abs(values), SINGULAR * largest)
    step = vectors @ ((gradient / scale) @ vectors / curvatures) / scale

    first_value = jnp.where(first, value, state.first_value)
    size = jnp.maximum(jnp.abs(value), jnp.minimum(jnp.abs(first_value), 1.0))
    negligible = stepping & (old.gain <= _SMALL_GAIN * size)
    required = jnp.where(negligible, -_SMALL_GAIN * size, 1e-4 * state.length * old.gain)
    required = jnp.where(state.retreating, 0.01 * size, required)
    exact_fit = stepping & (old.gain <= _SMALL_GAIN**2 * (value - first_value))
    bend = old.step @ (information - old.information) @ old.step
    least = values[0] / largest
    rounding = 0.1 * SINGULAR / jnp.maximum(jnp.abs(least), SINGULAR)
    settled = (jnp.abs(bend) <= (_SETTLED_CURVATURE + rounding) * old.gain) & (state.length == 1)
    accepted = finite & ((value >= old.value + required) | (exact_fit & settled))
    collapses = jnp.where(negligible & (bend < -0.5 * old.gain), old.collapses + 1, 0)
    seen = jnp.maximum(scale, old.scale)
    new = _Point(theta, value, information, step, gradient @ step, least, collapses, seen)

    flat = jnp.abs(least) <= SINGULAR
    arrived = accepted & (negligible | exact_fit) & (settled | flat)
    status = jnp.int32(_RUNNING)
    for holds, outcome in (  # later lines overrule earlier ones
        ((state.evaluations + 1 >= max_evaluations) | (state.length < 1e-30), STALLED),
        (arrived, CONVERGED),
        (arrived & (least < 0), NOT_A_MAXIMUM),
        (arrived & flat, UNIDENTIFIED),
        (accepted & (collapses >= jnp.where(flat, 1, _COLLAPSES)), DIVERGED),
        (first & ~finite, NOT_FINITE),
    ):
        status = jnp.where(holds, outcome, status)
    point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
    length = jnp.where(accepted, 1.0, state.length * jnp.where(finite, 0.3, 0.1) ** stepping)
    hopeless = (length < _HOPELESS_LENGTH) & (state.length >= _HOPELESS_LENGTH)
    retreating = hopeless | (state.retreating & accepted)
    return _State(point, first_value, length, retreating, state.evaluations + 1, status)


def drifting(solution: Solution, names: Sequence[str]) -> str:
    """The parameters that had not settled, for a message."""
    drift = np.abs(np.asarray(solution.drift))
    return listing(names[j] for j in np.argsort(-drift) if drift[j] >= 0.02 * drift.max())


def require_converged(solution: Solution, names: Sequence[str], what: str = "The fit") -> None:
    """Turn the status of one solution into the error that explains it, if any."""
    status = int(solution.status)
    if status == CONVERGED:
        return
    if status == UNIDENTIFIED:
        invert_information(np.asarray(solution.information), names)
        raise unidentified(names, np.ones(len(names)))
    if status == NOT_FINITE:
        raise ConvergenceError(
            f"{what} cannot start: the log-likelihood or its derivatives are not finite at the "
            "starting values. Give another `theta`."
        )
    if status == NOT_A_MAXIMUM:
        raise ConvergenceError(
            f"{what} stopped where the log-likelihood is level but not at a maximum, as when "
            "the parts of a mixture start out equal. Start from another `theta`."
        )
    if status == DIVERGED:
        raise ConvergenceError(
            f"{what} has no finite estimate of {drifting(solution, names)}: the likelihood keeps "
            "rising toward infinite values. The usual cause is separation, in which a covariate "
            "or category predicts the outcome perfectly. Merge or remove it, or use more units."
        )
    raise ConvergenceError(
        f"{what} did not converge in {int(solution.evaluations)} steps: "
        f"{drifting(solution, names)} had not settled. Start from a better `theta`, and check "
        "that no covariate predicts the outcome perfectly. A hand-written log-density must be "
        "smooth, have the right sign, and have a maximum inside the range of its parameters."
    )

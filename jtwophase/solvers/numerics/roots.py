"""Roots of monotone functions of one number, on the device and on the host."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..problem import Scalar

_MOST_STEPS = 200
_Details = TypeVar("_Details")


class _Search(NamedTuple):
    at: Scalar
    too_low: Scalar
    too_high: Scalar
    details: Any
    steps: Array
    found: Array


def newton(
    function: Callable[[Scalar], tuple[Scalar, Scalar, _Details]],
    guess: Scalar,
    bracket: tuple[Scalar, Scalar],
    middle: Callable[[Scalar, Scalar], Scalar],
    tolerance: Scalar | float,
    details: _Details | None = None,
) -> tuple[Scalar, _Details]:
    """Safeguarded Newton's method for a rising function that returns (value, slope, details).

    Where a step would leave the bracket, the bracket's `middle` takes its place. The argument
    `details` only shows their shape.
    """
    eps = jnp.finfo(guess.dtype).eps

    def step(search: _Search) -> _Search:
        at = search.at
        excess, slope, details = function(at)
        low = jnp.where(excess < 0, at, search.too_low)
        high = jnp.where(excess > 0, at, search.too_high)
        aim = at - excess / slope
        aim = jnp.where((aim > low) & (aim < high) | (aim == at), aim, middle(low, high))
        found = (jnp.abs(excess) <= tolerance) | ~(jnp.abs(aim - at) > 2 * eps * jnp.abs(at))
        return _Search(jnp.where(found, at, aim), low, high, details, search.steps + 1, found)

    start = _Search(guess, *bracket, details, jnp.array(0), jnp.array(False))
    end = lax.while_loop(lambda search: ~search.found & (search.steps < _MOST_STEPS), step, start)
    return end.at, end.details


def false_position(
    function: Callable[[float], float],
    one: tuple[float, float],
    other: tuple[float, float],
    tolerance: float,
    most_steps: int = 60,
) -> float:
    """A root between two (argument, value) pairs of opposite sign, by the Illinois method.

    SciPy's root finders would add a quarter of a second to the start of every job.
    """
    (far, at_far), (near, at_near) = one, other
    for _ in range(most_steps):
        if abs(at_near) <= tolerance or math.isclose(far, near, rel_tol=1e-14):
            break
        guess = near - at_near * (near - far) / (at_near - at_far)
        at_guess = function(guess)
        far, at_far = (near, at_near) if at_guess * at_near < 0 else (far, at_far / 2)
        near, at_near = guess, at_guess
    return near

"""The search along a direction for a point that meets the weak Wolfe conditions.

An E-optimal design is wanted to 1e-6 in a quantity that is first order in the gradient, so the
last steps change the objective by about 1e-12 and are lost in its rounding. The search then
judges by slopes alone (Hager and Zhang's approximate Wolfe condition). The caller evaluates each
trial, so it can follow a path that bends at bounds, and compile the pass only once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_MOST_TRIALS = 12


class Point(NamedTuple):
    position: Array
    value: Array
    gradient: Array
    details: Any


class Bracket(NamedTuple):
    trials: Array
    fell: Array
    length: Array
    """That of the next trial."""
    too_short: Array
    too_long: Array
    finished: Array


def unevaluated(position: Array, details: object) -> Point:
    """Any point improves on this one. Its `details` only show their shapes."""
    return Point(position, jnp.array(jnp.inf, position.dtype), jnp.zeros_like(position), details)


def first_bracket(origin: Point) -> Bracket:
    """The start of a line search, whose first trial has length 1."""
    one, no = jnp.ones_like(origin.value), jnp.array(False)
    return Bracket(jnp.zeros((), int), no, one, 0 * one, jnp.inf * one, no)


def narrow(bracket: Bracket, origin: Point, trial: Point, longest: float) -> Bracket:
    """Narrow the bracket by Armijo's condition (c₁ = 10⁻⁴) and the curvature one (c₂ = 0.9)."""
    noise = 1e3 * jnp.finfo(origin.value.dtype).eps * (1 + jnp.abs(origin.value))
    length, trials, moved = bracket.length, bracket.trials + 1, trial.position - origin.position
    before, after = jnp.vdot(origin.gradient, moved), jnp.vdot(trial.gradient, moved)
    rise = trial.value - origin.value
    fell = (rise <= 1e-4 * before) | ((rise <= noise) & (after <= -0.8 * before))
    still_steep = fell & (after < 0.9 * before) & (length < longest)
    too_short = jnp.where(still_steep, length, bracket.too_short)
    too_long = jnp.where(fell, bracket.too_long, length)
    share = jnp.clip(jnp.nan_to_num(before / (before - after)), 0.1, 0.5)
    between = too_short + jnp.where(fell, 0.5, share) * (too_long - too_short)
    length = jnp.where(jnp.isfinite(too_long), between, 4 * length)
    finished = (fell & ~still_steep) | (trials >= _MOST_TRIALS)
    return Bracket(trials, fell, length, too_short, too_long, finished)

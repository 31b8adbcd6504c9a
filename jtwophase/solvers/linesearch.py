"""The line search shared by the quasi-Newton solvers.

An E-optimal design is wanted to 1e-6 in a quantity that is first order in the gradient, so the
last steps change the objective by about 1e-12 and are lost in its rounding. This search then
judges by slopes alone (Hager and Zhang's approximate Wolfe condition). It also follows a path
that bends at bounds, and holds one copy of the pass, which keeps compilation short.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_TRIALS = 12


class Point(NamedTuple):
    position: Array
    value: Array
    gradient: Array
    details: Any


class Outcome(NamedTuple):
    point: Point
    trials: Array
    succeeded: Array


class _Bracket(NamedTuple):
    outcome: Outcome
    length: Array
    too_short: Array
    too_long: Array
    finished: Array


def line_search(
    evaluate: Callable[[Array], Point],
    origin: Point,
    path: Callable[[Array], Array],
    longest: float,
) -> Outcome:
    """A point on `path(length)` that meets the weak Wolfe conditions, trying length 1 first.

    An origin of infinite value stands for one not yet evaluated: any point improves on it.
    """
    noise = 1e3 * jnp.finfo(origin.value.dtype).eps * (1 + jnp.abs(origin.value))

    def attempt(bracket: _Bracket) -> _Bracket:
        length, trials = bracket.length, bracket.outcome.trials + 1
        point = evaluate(path(length))
        moved = point.position - origin.position
        before, after = jnp.vdot(origin.gradient, moved), jnp.vdot(point.gradient, moved)
        rise = point.value - origin.value
        fell = (rise <= 1e-4 * before) | ((rise <= noise) & (after <= -0.8 * before))
        still_steep = fell & (after < 0.9 * before) & (length < longest)
        too_short = jnp.where(still_steep, length, bracket.too_short)
        too_long = jnp.where(fell, bracket.too_long, length)
        share = jnp.clip(jnp.nan_to_num(before / (before - after)), 0.1, 0.5)
        between = too_short + jnp.where(fell, 0.5, share) * (too_long - too_short)
        length = jnp.where(jnp.isfinite(too_long), between, 4 * length)
        finished = (fell & ~still_steep) | (trials >= _MOST_TRIALS)
        return _Bracket(Outcome(point, trials, fell), length, too_short, too_long, finished)

    one, no = jnp.ones_like(origin.value), jnp.array(False)
    start = _Bracket(Outcome(origin, jnp.zeros((), int), no), one, 0 * one, jnp.inf * one, no)
    return lax.while_loop(lambda bracket: ~bracket.finished, attempt, start).outcome


def forget(memory: Any, when: Array) -> Any:
    """Empty optax's L-BFGS memory. Pairs of zero weight have no effect, so they may stay."""
    return memory._replace(
        count=jnp.where(when, 0, memory.count),
        weights_memory=jnp.where(when, 0, memory.weights_memory),
    )

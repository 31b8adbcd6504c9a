"""One step of L-BFGS within a box, with its line search.

An E-optimal design is wanted to 1e-6 in a quantity that is first order in the gradient, so the
last steps change the objective by about 1e-12 and are lost in its rounding. The search then
judges by slopes alone (Hager and Zhang's approximate Wolfe condition). It also follows a path
that bends at bounds, and holds one copy of the pass, which keeps compilation short.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

if TYPE_CHECKING:
    import optax

_MOST_TRIALS = 12


class Point(NamedTuple):
    position: Array
    value: Array
    gradient: Array
    details: Any


class Descent(NamedTuple):
    point: Point
    memory: "optax.ScaleByLBFGSState"


class _Bracket(NamedTuple):
    point: Point
    trials: Array
    fell: Array
    length: Array
    too_short: Array
    too_long: Array
    finished: Array


def unevaluated(position: Array, details: Any) -> Point:
    """Any point improves on this one. Its `details` only show their shapes."""
    return Point(position, jnp.array(jnp.inf, position.dtype), jnp.zeros_like(position), details)


def begin(position: Array, details: Any, memory_size: int) -> Descent:
    return Descent(unevaluated(position, details), _lbfgs(memory_size).init(position))


def descend(
    evaluate: Callable[[Array], Point],
    descent: Descent,
    longest: float,
    box: tuple[Array | float, Array | float] = (-jnp.inf, jnp.inf),
    farthest: Array | float = jnp.inf,
) -> tuple[Descent, Array, Array]:
    """Take a step, and also return the number of evaluations and whether the value fell.

    A step of length 1 moves no coordinate by more than `farthest`.
    """
    origin, memory = descent
    pull = projected_gradient(origin, *box)
    direction, memory = _lbfgs(len(memory.weights_memory)).update(pull, memory, origin.position)
    # A coordinate that the gradient takes to a bound goes straight there.
    direction = jnp.where(pull == origin.gradient, direction, pull)
    lost = ~(jnp.vdot(direction, origin.gradient) > 0)
    direction = jnp.clip(jnp.where(lost, pull, direction), -farthest, farthest)
    point, trials, fell, *_ = _line_search(
        evaluate, origin, lambda step: jnp.clip(origin.position - step * direction, *box), longest
    )
    # To forget, it is enough to zero the weights: pairs without weight have no effect.
    count, weights = (jnp.where(lost | ~fell, 0, x) for x in (memory.count, memory.weights_memory))
    return Descent(point, memory._replace(count=count, weights_memory=weights)), trials, fell


def projected_gradient(point: Point, floor: Array | float, ceiling: Array | float) -> Array:
    return jnp.clip(point.gradient, point.position - ceiling, point.position - floor)


def _lbfgs(memory_size: int) -> "optax.GradientTransformation":
    import optax  # It is slow to load, and A and D do without it.

    return optax.scale_by_lbfgs(memory_size=memory_size)


def _line_search(
    evaluate: Callable[[Array], Point],
    origin: Point,
    path: Callable[[Array], Array],
    longest: float,
) -> _Bracket:
    """A point on `path(length)` that meets the weak Wolfe conditions, trying length 1 first."""
    noise = 1e3 * jnp.finfo(origin.value.dtype).eps * (1 + jnp.abs(origin.value))

    def attempt(bracket: _Bracket) -> _Bracket:
        length, trials = bracket.length, bracket.trials + 1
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
        return _Bracket(point, trials, fell, length, too_short, too_long, finished)

    one, no = jnp.ones_like(origin.value), jnp.array(False)
    start = _Bracket(origin, jnp.zeros((), int), no, one, 0 * one, jnp.inf * one, no)
    return lax.while_loop(lambda bracket: ~bracket.finished, attempt, start)

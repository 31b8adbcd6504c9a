"""optax's L-BFGS within a box, one evaluation at a time.

The line search is a part of the state, and not a loop, since each test of a loop makes an
accelerator wait for its host.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..problem import either
from .line_search import Bracket, Point, first_bracket, narrow, unevaluated

if TYPE_CHECKING:
    import optax


class Descent(NamedTuple):
    origin: Point
    """Where the last finished line search ended, without its details."""
    direction: Array
    bracket: Bracket
    memory: "optax.ScaleByLBFGSState"


def begin(position: Array, memory_size: int) -> Descent:
    origin = unevaluated(position, None)
    bracket = first_bracket(origin)._replace(finished=jnp.array(True))
    return Descent(origin, origin.gradient, bracket, _lbfgs(memory_size).init(position))


def descend(
    evaluate: Callable[[Array], Point],
    descent: Descent,
    box: tuple[Array, Array],
    farthest: Array,
) -> tuple[Descent, Point]:
    """Evaluate the next trial, in a new direction if the last line search has finished.

    A step of length 1 moves no coordinate by more than `farthest`.
    """
    origin, earlier, bracket, memory = descent
    turning, count = bracket.finished, memory.count
    pull = projected_gradient(origin, *box)
    # Within a line search this stores an empty pair, in the place that the next turn fills.
    direction, memory = _lbfgs(len(memory.weights_memory)).update(pull, memory, origin.position)
    # A coordinate that the gradient takes to a bound goes straight there.
    direction = jnp.where(pull == origin.gradient, direction, pull)
    lost = turning & ~(jnp.vdot(direction, origin.gradient) > 0)
    direction = jnp.clip(jnp.where(lost, pull, direction), -farthest, farthest)
    direction, bracket, count = either(
        turning, (direction, first_bracket(origin), memory.count), (earlier, bracket, count)
    )
    trial = evaluate(jnp.clip(origin.position - bracket.length * direction, *box))
    bracket = narrow(bracket, origin, trial, 1)
    # To forget, it is enough to zero the weights: pairs without weight have no effect.
    forget = lost | (bracket.finished & ~bracket.fell)
    count, weights = (jnp.where(forget, 0, each) for each in (count, memory.weights_memory))
    origin = either(bracket.finished, trial._replace(details=None), origin)
    memory = memory._replace(count=count, weights_memory=weights)
    return Descent(origin, direction, bracket, memory), trial


def projected_gradient(point: Point, floor: Array | float, ceiling: Array | float) -> Array:
    """x − clip(x − gradient, floor, ceiling), which is 0 at a minimum within the box."""
    return jnp.clip(point.gradient, point.position - ceiling, point.position - floor)


def _lbfgs(memory_size: int) -> "optax.GradientTransformation":
    import optax  # It is slow to load, and the dual solver does without it.

    return optax.scale_by_lbfgs(memory_size=memory_size)

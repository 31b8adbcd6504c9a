"""L-BFGS, one evaluation at a time, with a line search for the weak Wolfe conditions.

`descend` is optax's within a box. `Search` is for a few numbers, and takes a preconditioner. The
line search is a part of their state, since each test of a loop makes an accelerator wait.

An E-optimal design is wanted to 1e-6 in a quantity that is first order in the gradient, so the
last steps change the objective by about 1e-12 and are lost in its rounding. The search then
judges by slopes alone (Hager and Zhang's approximate Wolfe condition).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..problem import either

if TYPE_CHECKING:
    import optax

_MOST_TRIALS = 12
_PAIRS = 20
_LONGEST = 1e3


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


class _Pairs(NamedTuple):
    """The latest steps and changes in the gradient, newest first."""

    steps: Array
    changes: Array
    weights: Array
    """1 / (step · change), or 0 for a pair that is not to be used."""


class Search(NamedTuple):
    origin: Point
    direction: Array
    bracket: Bracket
    pairs: _Pairs

    @classmethod
    def starting(cls, position: Array, details: object) -> "Search":
        origin, none = unevaluated(position, details), jnp.zeros((_PAIRS, *position.shape))
        pairs = _Pairs(none, none, jnp.zeros(_PAIRS))
        return cls(origin, origin.gradient, first_bracket(origin), pairs)

    @property
    def position(self) -> Array:
        """Where to evaluate next."""
        return self.origin.position - self.bracket.length * self.direction

    def anew(self) -> "Search":
        """Restart at the origin, keeping the curvature pairs but evaluating the value again."""
        return self.starting(self.origin.position, self.origin.details)._replace(pairs=self.pairs)

    def after(self, trial: Point, precondition: Callable[[Array], Array]) -> "Search":
        """Go on from the `trial` at `position`, given a rough inverse Hessian there."""
        origin, bracket = self.origin, narrow(self.bracket, self.origin, trial, _LONGEST)
        step, change = trial.position - origin.position, trial.gradient - origin.gradient
        bend = jnp.vdot(step, change)
        latest = _Pairs(step, change, jnp.where(bend > 0, 1 / bend, 0))
        pairs = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), latest, self.pairs)
        pairs = pairs._replace(weights=jnp.where(bracket.fell, pairs.weights, 0))
        turned = Search(
            trial, _direction(trial.gradient, pairs, precondition), first_bracket(trial), pairs
        )
        return either(bracket.finished, turned, self._replace(bracket=bracket))


def _direction(gradient: Array, pairs: _Pairs, precondition: Callable[[Array], Array]) -> Array:
    """H · gradient, by Nocedal's two-loop recursion from H₀ = P sᵀy / yᵀPy.

    P is the preconditioner, and s and y are the last step and change in the gradient.
    """

    def back(vector: Array, pair: _Pairs) -> tuple[Array, Array]:
        share = pair.weights * jnp.vdot(pair.steps, vector)
        return vector - share * pair.changes, share

    def forth(vector: Array, both: tuple[_Pairs, Array]) -> tuple[Array, None]:
        pair, share = both
        return vector + (share - pair.weights * jnp.vdot(pair.changes, vector)) * pair.steps, None

    vector, shares = lax.scan(back, gradient, pairs)
    change, weight = pairs.changes[0], pairs.weights[0]
    fitted = precondition(vector) / (weight * jnp.vdot(change, precondition(change)))
    plain = vector / jnp.maximum(1, jnp.linalg.norm(gradient.ravel()))
    return lax.scan(forth, jnp.where(weight > 0, fitted, plain), (pairs, shares), reverse=True)[0]

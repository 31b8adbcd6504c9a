"""Preconditioned L-BFGS on a few numbers, one evaluation at a time.

optax's takes no preconditioner, and is slow to import. As in `lbfgs.py`, the line search is a part
of the state, and not a loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..problem import either
from .line_search import Bracket, Point, first_bracket, narrow, unevaluated

_PAIRS = 20
_LONGEST = 1e3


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

"""Expectations inside compiled code, where no sweep can run: for `influence` and imputation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.types import Columns
from ..models.integrands import Integrand, State
from .quadrature import Rule

# A fixed number, since reverse-mode derivatives cannot follow a loop of unknown length.
_ROUNDS = 50
_BLOCK = 2048


def all_points(rule: Rule, columns: Columns, units: int, count: int) -> tuple[Columns, Array]:
    """The supplied values and log-weights at `count` points, with (units, count) leading."""
    points = jax.vmap(lambda unit, position: rule.every_point(unit, position, count))
    return points(columns, jnp.arange(units))


def weighted_scores(
    function: Callable[[Array, Columns], tuple[Array, Array]],
    rule: Rule,
    count: int,
    theta: Array,
    columns: Columns,
    counted: Array,
) -> Array:
    """(rows, p): Σ w ∂f/∂θ over `count` points of each `counted` row, a block of rows at a time."""
    rows, block = len(counted), math.gcd(len(counted), _BLOCK)

    def score(unit: Columns, position: Array) -> Array:
        drawn, log_weights = rule.every_point(unit, position, count)
        at_each = jax.vmap(lambda at, one: function(at, {**unit, **one})[0], (None, 0))
        return jax.grad(lambda at: (jnp.exp(log_weights) * at_each(at, drawn)).sum())(theta)

    # Slicing and filling in place, where `lax.map` would copy its inputs and its result.
    def add_block(number: Array, done: Array) -> Array:
        start = number * block
        own, kept = jax.tree.map(
            lambda each: lax.dynamic_slice_in_dim(each, start, block), (columns, counted)
        )
        found = jax.vmap(score)(own, (start + jnp.arange(block)).astype(jnp.uint32))
        return lax.dynamic_update_slice_in_dim(done, jnp.where(kept[:, None], found, 0.0), start, 0)

    return lax.fori_loop(0, rows // block, add_block, jnp.zeros((rows, theta.size)))


@dataclass
class TracedIntegrator:
    """An `Integrator` that holds `all_points`, so that reverse mode can differentiate it."""

    columns: Columns
    drawn: Columns
    prior: Array
    theta: Array
    conditioned: bool
    xp: Any = jnp

    def at_points(self, function: Callable[..., Any], theta: Array, added: Columns) -> Any:
        """`function(theta, unit)` at each point, with (units, points) leading."""
        units, count = self.prior.shape

        def of_unit(unit: Columns, drawn: Columns) -> Any:
            return jax.vmap(lambda one: function(theta, {**unit, **one}), axis_size=count)(drawn)

        return jax.vmap(of_unit, axis_size=units)({**self.columns, **added}, self.drawn)

    def log_weights(self, integrand: Integrand, added: Columns, conditioned: bool) -> Array:
        outcome = self.at_points(integrand, self.theta, added)[1] if conditioned else 0.0
        return jax.nn.log_softmax(self.prior + outcome, axis=1)

    def expect(
        self, integrand: Integrand, columns: Columns, conditioned: bool
    ) -> tuple[Array, Array]:
        both = jax.value_and_grad(integrand, has_aux=True)
        (value, _), slope = self.at_points(both, self.theta, columns)
        weights = jnp.exp(self.log_weights(integrand, columns, conditioned))
        return (weights * value).sum(axis=1), jnp.einsum("kd,kdj->kj", weights, slope)

    def total(self, local: Array) -> Array:
        return local

    def group_totals(self, values: Array, groups: Array, count: int) -> Array:
        return jax.ops.segment_sum(values, groups, count)

    def settle(
        self, update: Callable[[State], State], state: State, watched: Callable[[State], Any]
    ) -> State:
        rounds, step = _ROUNDS if self.conditioned else 1, jax.checkpoint(update)
        return lax.fori_loop(0, rounds, lambda _, state: step(state), state)

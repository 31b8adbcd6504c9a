"""Cox's partial likelihood, with weights and with Efron's rule for tied times."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...core.types import Columns, Floats
from ...core.variables import pytree, take_rows
from ...formulas.matrix import Row, scalar
from ...formulas.nodes import Node
from ..estimating import Gather, Likelihood, without_unweighted
from ..integrands import Profile
from ..newton import Objective
from .baseline import Baseline
from .follow_up import ENTRY


@pytree
class PartialLikelihood(Likelihood):
    """The weighted partial likelihood. Rows are sorted once; an evaluation is then O(rows).

    Tied events share their mean weight, as in R's survival package. The scores of rows of
    weight zero are zero.
    """

    row: Row
    time: Node
    event: Node

    def profile(self, start: Floats, columns: Columns, gather: Gather) -> Profile:
        return Baseline.of(self.row, start, columns, gather)

    def objective(self, columns: Columns, weights: jax.Array) -> Objective:
        order, partial = self._sorted(columns, weights)
        in_order = jnp.asarray(weights)[order]
        return lambda theta: partial(theta, in_order)

    def scores(self, theta: jax.Array, columns: Columns, weights: jax.Array) -> jax.Array:
        order, partial = self._sorted(columns, weights)
        scores = jax.jacfwd(jax.grad(partial, 1))(theta, jnp.asarray(weights, dtype=float)[order])
        scores = jnp.zeros_like(scores).at[order].set(scores, unique_indices=True)
        return jnp.where((weights != 0)[:, None], scores, 0.0)

    def _sorted(
        self, columns: Columns, weights: jax.Array
    ) -> tuple[jax.Array, Callable[[jax.Array, jax.Array], jax.Array]]:
        """The order of the rows, and the log partial likelihood of weights in that order."""
        columns = without_unweighted(columns, weights)
        time = jax.vmap(scalar, (None, 0))(self.time, columns)
        event = jnp.where(weights != 0, jax.vmap(scalar, (None, 0))(self.event, columns), 0.0)
        # Latest first and events last among ties: each risk set is then a leading run of rows,
        # and each set of tied events is the run `first:stop` that ends it.
        order = jnp.lexsort((event > 0, -time))
        time, event, columns = time[order], event[order], take_rows(columns, order)
        first, stop = _runs(time, event > 0)
        tied = stop - first
        gone = (jnp.arange(len(order)) - first) / tied
        if ENTRY in columns:  # those yet to enter are a leading run too, in an order of their own
            by_entry = jnp.argsort(-columns[ENTRY])
            waiting = jnp.searchsorted(-columns[ENTRY][by_entry], -time, side="right")

        def partial(theta: jax.Array, weights: jax.Array) -> jax.Array:
            eta = jax.vmap(self.row.linear_predictor, (None, 0))(theta, columns)
            eta -= eta[jnp.argmax(eta)]  # changes nothing but overflow and cancellation
            risk = _running_total(own := weights * jnp.exp(eta))
            at_risk = (1 - gone) * risk[stop] + gone * risk[first]
            if ENTRY in columns:
                at_risk -= _running_total(own[by_entry])[waiting]
            at_risk = jnp.where(event > 0, at_risk, 1.0)
            events = _running_total(weights * event)
            mean_weight = (events[stop] - events[first]) / tied
            return (weights * event) @ eta - mean_weight @ jnp.log(at_risk)

        return order, partial


def _runs(time: jax.Array, is_event: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each row, the start and the stop of its run of rows with equal time and status."""
    size = len(time)
    change = (time[1:] != time[:-1]) | (is_event[1:] != is_event[:-1])
    boundary = jnp.arange(1, size)
    first = jax.lax.cummax(jnp.pad(jnp.where(change, boundary, 0), (1, 0)))
    ends = jnp.pad(jnp.where(change, boundary, size), (0, 1), constant_values=size)
    return first, jax.lax.cummin(ends, reverse=True)


def _running_total(values: jax.Array) -> jax.Array:
    return jnp.pad(jnp.cumsum(values), (1, 0))

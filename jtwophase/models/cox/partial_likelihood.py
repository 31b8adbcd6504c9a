"""Cox's partial likelihood, with weights and with Efron's rule for tied times."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...core.types import Columns, Floats
from ...core.variables import pytree, take_rows
from ...formulas.matrix import Row, scalar
from ...formulas.nodes import Node
from ..estimating import Gather, Likelihood, without_unweighted
from ..fitting.newton import Objective
from ..integrands import Profile
from .baseline import Baseline
from .follow_up import ENTRY, EVENT, TIME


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
        sets = _RiskSets(self, columns, weights)
        return lambda theta: sets.log_likelihood(theta, sets.weights)

    def scores(self, theta: jax.Array, columns: Columns, weights: jax.Array) -> jax.Array:
        sets = _RiskSets(self, columns, weights)
        scores = jax.jacfwd(jax.grad(sets.log_likelihood, 1))(theta, sets.weights)
        scores = jnp.zeros_like(scores).at[sets.order].set(scores, unique_indices=True)
        return jnp.where((weights != 0)[:, None], scores, 0.0)

    def row_by_row(
        self, theta: jax.Array, sample: Columns, weights: jax.Array, columns: Columns
    ) -> tuple[Callable[[jax.Array, Columns], tuple[jax.Array]], Columns] | None:
        if TIME not in columns or EVENT not in columns:
            return None
        sets = _RiskSets(self, sample, weights)
        centre = sets.weights @ jax.vmap(self.row)(sets.columns) / sets.weights.sum()
        offset = sets.weights @ sets.predictors(0 * theta) / sets.weights.sum()

        def curves(at: jax.Array) -> jax.Array:
            """Earliest first: the cumulative hazard, and the log of the total risk."""
            eta = sets.predictors(at) - at @ centre - offset
            mean_weight, at_risk = sets.events_and_risk(eta, sets.weights)
            latest = jax.lax.cummax(jnp.arange(len(eta)) * (sets.event[::-1] > 0))
            both = jnp.cumsum((mean_weight / at_risk)[::-1]), jnp.log(at_risk)[::-1][latest]
            return jnp.pad(jnp.stack(both, axis=1), ((1, 0), (0, 0)))

        values, slopes = curves(theta), jax.jacfwd(curves)(theta)
        ends = {
            f"(place of {key})": jnp.searchsorted(sets.time[::-1], columns[key], side="right")
            for key in (TIME, ENTRY)
            if key in columns
        }

        def log_density(at: jax.Array, unit: Columns) -> tuple[jax.Array]:
            eta = self.row.linear_predictor(at, unit) - at @ centre - offset
            end, *entry = (values[unit[key]] + slopes[unit[key]] @ (at - theta) for key in ends)
            hazard = end[0] - sum(each[0] for each in entry)
            return (unit[EVENT] * (eta - end[1]) - hazard * jnp.exp(eta),)

        return log_density, ends

    def hazard_steps(
        self, theta: jax.Array, columns: Columns, weights: jax.Array, level: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each row's time, and its jump w̄ exp(level) / S in the cumulative hazard."""
        sets = _RiskSets(self, columns, weights)
        eta = sets.predictors(theta)
        top = jax.lax.stop_gradient(eta.max())
        mean_weight, at_risk = sets.events_and_risk(eta - top, sets.weights)
        return sets.time, mean_weight / at_risk * jnp.exp(level - top)


class _RiskSets:
    """Rows in order: latest first, and events last among ties.

    Each risk set is then a leading run of rows, and each set of tied events is the run
    `first:stop` that ends it. Those yet to enter are a leading run in an order of their own.
    """

    def __init__(self, model: PartialLikelihood, columns: Columns, weights: jax.Array) -> None:
        columns = without_unweighted(columns, weights)
        time = jax.vmap(scalar, (None, 0))(model.time, columns)
        event = jnp.where(weights != 0, jax.vmap(scalar, (None, 0))(model.event, columns), 0.0)
        self.order = order = jnp.lexsort((event > 0, -time))
        self.time, self.event, self.columns = time[order], event[order], take_rows(columns, order)
        self.row, self.weights = model.row, jnp.asarray(weights, dtype=float)[order]
        self.first, self.stop = _runs(self.time, self.event > 0)
        if ENTRY in columns:
            self.by_entry = jnp.argsort(-self.columns[ENTRY])
            entries = self.columns[ENTRY][self.by_entry]
            self.waiting = jnp.searchsorted(-entries, -self.time, side="right")

    def predictors(self, theta: jax.Array) -> jax.Array:
        return jax.vmap(self.row.linear_predictor, (None, 0))(theta, self.columns)

    def events_and_risk(self, eta: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each event, the mean weight w̄ of its ties and Efron's risk S; else 0 and 1.

        For the j-th of d ties, from 0, S = Σ_at risk w exp(η) − j/d Σ_tied w exp(η).
        """
        first, stop = self.first, self.stop
        gone = (jnp.arange(len(first)) - first) / (stop - first)
        risk = _running_total(own := weights * jnp.exp(eta))
        at_risk = (1 - gone) * risk[stop] + gone * risk[first]
        if ENTRY in self.columns:
            at_risk -= _running_total(own[self.by_entry])[self.waiting]
        events = _running_total(weights * self.event)
        return (events[stop] - events[first]) / (stop - first), jnp.where(
            self.event > 0, at_risk, 1.0
        )

    def log_likelihood(self, theta: jax.Array, weights: jax.Array) -> jax.Array:
        """Σ w δ η − Σ w̄ log S, with w̄ and S from `events_and_risk`."""
        eta = self.predictors(theta)
        eta -= eta[jnp.argmax(eta)]  # changes nothing but overflow and cancellation
        mean_weight, at_risk = self.events_and_risk(eta, weights)
        return (weights * self.event) @ eta - mean_weight @ jnp.log(at_risk)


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

"""Cox's proportional hazards model, with Efron's rule for tied times."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..core.tables import Table
from ..core.types import Floats, Ints
from ..core.variables import Columns, Supplied, pytree, take_rows
from ..errors import InputError
from ..formulas.matrix import Coding, Row, scalar
from ..formulas.nodes import Node
from ..formulas.source import Source
from ..formulas.terms import Expression, callers_scope, parse
from .bound import BoundModel
from .formula_model import FormulaModel, require_allowed
from .likelihood import Likelihood, without_unweighted
from .newton import Objective

# Above the rounding of one day as a difference of calendar years, and below one second since 1970.
_TIED = 2.0**-32


def cox(formula: str, time: str, event: str, theta: Any = None) -> "CoxModel":
    """A proportional hazards model for right-censored times, with Efron's rule for ties.

    Args:
        formula: A right-hand side such as `"x + z"`, with formulaic's syntax, names and coding.
            It has no intercept, and may have `offset(...)` terms.
        time: The column of times to the event or to censoring, or code such as `"exit - entry"`.
            It may hold durations. Times that differ by rounding error alone are tied.
        event: The column that is 1 or true for an event and 0 for censoring, or code that gives
            one, such as `"status == 2"`.
        theta: The guess for design and the start for fitting: a list, or a dict by coefficient
            name. Without one, `anticipate` estimates it from the cohort.
    """
    return CoxModel(formula, time, event, theta)


@pytree
class CoxLikelihood(Likelihood):
    """The weighted partial likelihood. Rows are sorted once; an evaluation is then O(rows).

    Tied events share their mean weight, as in R's survival package. The scores of rows of
    weight zero are zero.
    """

    sums_over_units: ClassVar[bool] = False
    row: Row
    time_node: Node
    event_node: Node

    def linear_predictor(self, theta: jax.Array, unit: Columns) -> jax.Array:
        """One unit's log relative hazard."""
        return self.row.linear_predictor(theta, unit)

    def time(self, unit: Columns) -> jax.Array:
        """One unit's time; `unit["(time)"]` unless it is supplied."""
        return scalar(self.time_node, unit)

    def event(self, unit: Columns) -> jax.Array:
        """One unit's event indicator; `unit["(event)"]` unless it is supplied."""
        return scalar(self.event_node, unit)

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
        time = jax.vmap(self.time)(columns)
        event = jnp.where(weights != 0, jax.vmap(self.event)(columns), 0.0)
        # Latest first and events last among ties: each risk set is then a leading run of rows,
        # and each set of tied events is the run `first:stop` that ends it.
        order = jnp.lexsort((event > 0, -time))
        time, event, columns = time[order], event[order], take_rows(columns, order)
        first, stop = _runs(time, event > 0)
        tied = stop - first
        gone = (jnp.arange(len(order)) - first) / tied

        def partial(theta: jax.Array, weights: jax.Array) -> jax.Array:
            eta = jax.vmap(self.linear_predictor, (None, 0))(theta, columns)
            eta -= eta[jnp.argmax(eta)]  # changes nothing but overflow and cancellation
            risk = _running_total(weights * jnp.exp(eta))
            at_risk = jnp.where(event > 0, (1 - gone) * risk[stop] + gone * risk[first], 1.0)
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


def _restore_ties(times: Floats) -> Floats:
    """Give times that differ by rounding alone, as `exit - entry` makes them, their least value."""
    distinct = np.unique(times)
    apart = np.diff(distinct, prepend=-np.inf) > _TIED * np.abs(distinct)
    if apart.all():
        return times
    return distinct[apart][np.searchsorted(distinct[apart], times, side="right") - 1]


class CoxModel(FormulaModel):
    """The result of `cox`."""

    def __init__(self, formula: str, time: str, event: str, theta: Any) -> None:
        super().__init__(parse(formula, with_outcome=False), theta)
        for name, value in (("time", time), ("event", event)):
            if not isinstance(value, str):
                raise InputError(f"`{name}` must be the name of a column, not its values.")
        self._time, self._event = time, event
        scope = callers_scope()
        self._code = {text: Expression.of_code_or_column(text, scope) for text in (time, event)}

    def describe(self) -> dict[str, Any]:
        return {"kind": "cox", "formula": self.formula, "time": self._time, "event": self._event}

    def _bind(self, table: Table, rows: Ints | None, supplied: Supplied, theta: Any) -> BoundModel:
        source = Source(table, rows, supplied)
        time_code, event_code = (
            Expression.of_column(text) if text in table else self._code[text]
            for text in (self._time, self._event)
        )
        time, event = source.learn(replace(time_code, in_days=True)), source.learn(event_code)
        time.numbers("The time")
        event.numbers("The event")
        coded = 'be 1 for an event and 0 for censoring (recode it as in event="status == 2")'
        require_allowed(event, source, lambda values: (values == 0) | (values == 1), coded)
        if not event.varies(source) and not event.columns(source, True).any():
            raise InputError(f"`{self._event}` shows no event, so there is nothing to estimate.")
        coding = Coding(self._terms, source, drop_intercept=True)
        row, columns = coding.apply(source, "matrix")
        time_node, times = time.node(source, True, "time")
        if not time.varies(source):
            times = {key: _restore_ties(values) for key, values in times.items()}
        event_node, events = event.node(source, True, "event")
        likelihood = CoxLikelihood(row, time_node, event_node)
        columns |= times | events
        start = np.zeros(len(coding.names))
        return self._bound(source, coding, [time, event], likelihood, columns, theta, start)

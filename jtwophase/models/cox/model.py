"""Cox's proportional hazards model, with Efron's rule for tied times."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.cohort import Cohort
from ...core.types import Floats, Ints, Theta
from ...core.variables import Supplied
from ...errors import InputError
from ...formulas.frame import ModelFrame
from ...formulas.matrix import Coding
from ...formulas.terms import Expression, callers_scope, parse
from ..bound import BoundModel
from ..formula_model import FormulaModel, require_allowed
from .baseline import EVENT, TIME, cumulative_hazard
from .partial_likelihood import PartialLikelihood

# Above the rounding of one day as a difference of calendar years, and below one second since 1970.
_TIED = 2.0**-32


def cox(formula: str, time: str, event: str, theta: Theta | None = None) -> "CoxModel":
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


def _restore_ties(times: Floats) -> Floats:
    """Give times that differ by rounding alone, as `exit - entry` makes them, their least value."""
    distinct = np.unique(times)
    apart = np.diff(distinct, prepend=-np.inf) > _TIED * np.abs(distinct)
    if apart.all():
        return times
    return distinct[apart][np.searchsorted(distinct[apart], times, side="right") - 1]


class CoxModel(FormulaModel):
    """The result of `cox`."""

    def __init__(self, formula: str, time: str, event: str, theta: Theta | None) -> None:
        super().__init__(parse(formula, with_outcome=False), theta)
        for name, value in (("time", time), ("event", event)):
            if not isinstance(value, str):
                raise InputError(f"`{name}` must be the name of a column, not its values.")
        self._time, self._event = time, event
        scope = callers_scope()
        self._code = {text: Expression.of_code_or_column(text, scope) for text in (time, event)}

    def describe(self) -> dict[str, Any]:
        return {"kind": "cox", "formula": self.formula, "time": self._time, "event": self._event}

    def _outcomes(self, table: Cohort) -> list[Expression]:
        return [
            Expression.of_column(text) if text in table else self._code[text]
            for text in (self._time, self._event)
        ]

    def _bind(
        self, table: Cohort, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        frame = ModelFrame(table, rows, supplied)
        time_code, event_code = self._outcomes(table)
        time, event = frame.learn(replace(time_code, in_days=True)), frame.learn(event_code)
        time.numbers("The time")
        event.numbers("The event")
        coded = 'be 1 for an event and 0 for censoring (recode it as in event="status == 2")'
        require_allowed(event, frame, lambda values: (values == 0) | (values == 1), coded)
        if not event.varies(frame) and not event.columns(frame, True).any():
            raise InputError(f"`{self._event}` shows no event, so there is nothing to estimate.")
        coding = Coding(self._terms, frame, drop_intercept=True)
        row, columns = coding.apply(frame, "matrix")
        time_node, times = time.node(frame, True, "time")
        if not time.varies(frame):
            times = {key: _restore_ties(values) for key, values in times.items()}
        event_node, events = event.node(frame, True, "event")
        likelihood = PartialLikelihood(row, time_node, event_node)
        columns |= times | events
        start = np.zeros(len(coding.names))
        bound = self._bound(frame, coding, [time, event], likelihood, columns, theta, start)
        hazard = functools.partial(cumulative_hazard, columns)
        predictors = ((replace(time_code, in_days=True), hazard), (event_code, np.asarray))
        return replace(
            bound, outcome_predictors=predictors if TIME in columns and EVENT in columns else ()
        )

"""Cox's proportional hazards model, with Efron's rule for tied times."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...core.cohort import Cohort
from ...core.types import Floats, Ints, Theta
from ...core.variables import Supplied, measured_values
from ...errors import InputError, listing
from ...formulas.frame import BoundFactor, ModelFrame
from ...formulas.matrix import Coding
from ...formulas.terms import Expression, Terms, callers_scope, parse
from ..bound import BoundModel, Predictor
from ..formula_model import FormulaModel, require_allowed
from .follow_up import ENTRY, EVENT, TIME, cumulative_hazard, end_to_end, restore_ties
from .partial_likelihood import PartialLikelihood


def cox(
    formula: str, time: str, event: str, theta: Theta | None = None, *, entry: str | None = None
) -> "CoxModel":
    """A proportional hazards model for right-censored times, with Efron's rule for ties.

    Args:
        formula: A right-hand side such as `"x + z"`, with formulaic's syntax, names and coding.
            It has no intercept, and may have `offset(...)` terms. With `strata(site)`, each site
            has a baseline hazard of its own.
        time: The column of times to the event or to censoring, or code such as `"exit - entry"`.
            It may hold durations. Times that differ by rounding error alone are tied.
        event: The column that is 1 or true for an event and 0 for censoring, or code that gives
            one, such as `"status == 2"`.
        theta: The guess for design and the start for fitting: a list, or a dict by coefficient
            name. Without one, `anticipate` estimates it from the cohort.
        entry: The time at which follow-up starts, such as the age at recruitment when `time` is
            an age. A unit is at risk in (`entry`, `time`].
    """
    return CoxModel(formula, time, event, theta, entry)


class CoxModel(FormulaModel):
    """The result of `cox`."""

    def __init__(
        self, formula: str, time: str, event: str, theta: Theta | None, entry: str | None
    ) -> None:
        terms, self._strata = _without_strata(parse(formula, with_outcome=False))
        super().__init__(terms, theta)
        self._texts = {"time": time, "event": event} | ({} if entry is None else {"entry": entry})
        for name, value in self._texts.items():
            if not isinstance(value, str):
                raise InputError(f"`{name}` must be the name of a column, not its values.")
        scope = callers_scope()
        self._code = {t: Expression.of_code_or_column(t, scope) for t in self._texts.values()}

    def describe(self) -> dict[str, Any]:
        return {"kind": "cox", "formula": self.formula, **self._texts}

    def _outcomes(self, table: Cohort) -> list[Expression]:
        """The time, the event, any entry, and then the strata."""
        codes = [
            replace(
                Expression.of_column(text) if text in table else self._code[text],
                in_days=role != "event",
            )
            for role, text in self._texts.items()
        ]
        return codes + self._strata

    def _bind(
        self, table: Cohort, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        frame, codes = ModelFrame(table, rows, supplied), self._outcomes(table)
        time, event = map(frame.learn, codes[:2])
        time.numbers("The time")
        event.numbers("The event")
        coded = 'be 1 for an event and 0 for censoring (recode it as in event="status == 2")'
        require_allowed(event, frame, lambda values: (values == 0) | (values == 1), coded)
        if not event.varies(frame) and not event.columns(frame, True).any():
            raise InputError(f"`{codes[1].text}` shows no event, so there is nothing to estimate.")
        coding = Coding(self._terms, frame, drop_intercept=True)
        row, columns = coding.apply(frame, "matrix")
        time_node, times = time.node(frame, True, "time")
        event_node, events = event.node(frame, True, "event")
        columns |= times | events
        given = [
            name
            for code in codes[2:]
            for name in code.variables([*table.names, *supplied]).values()
        ]
        if codes[2:] and (drawn := [name for name in time.reads + given if name in supplied]):
            raise InputError(
                f"With `entry` or strata, a Cox model needs {listing(drawn)} for the whole cohort, "
                "since it decides who is at risk. It cannot be drawn or imputed."
            )
        predictors: tuple[Predictor, ...] = ()
        if "entry" in self._texts:
            columns |= _intervals(frame, columns[TIME], frame.learn(codes[2]))
        elif TIME in columns:
            columns[TIME] = restore_ties(columns[TIME])
        if TIME in columns and EVENT in columns:
            hazard = functools.partial(cumulative_hazard, *map(columns.get, (TIME, EVENT, ENTRY)))
            predictors = ((codes[0], hazard), (codes[1], np.asarray))
        if self._strata:
            labels = np.column_stack(self._labels(frame))
            _, first, stratum = np.unique(labels, True, True, axis=0)
            columns |= end_to_end(columns[TIME], columns.get(ENTRY), stratum.ravel())
            # What a stratum's units share belongs to its baseline, and would only leave rounding.
            columns["(matrix)"] -= columns["(matrix)"][first[stratum.ravel()]]
        likelihood, start = (
            PartialLikelihood(row, time_node, event_node),
            np.zeros(len(coding.names)),
        )
        bound = self._bound(frame, coding, [time, event], likelihood, columns, theta, start)
        return replace(
            bound,
            reads=tuple(dict.fromkeys([*bound.reads, *given])),
            # In time="age + years", the age at entry is no outcome.
            outcomes=tuple(name for name in bound.outcomes or () if name not in given),
            outcome_predictors=predictors,
        )

    def _labels(self, frame: ModelFrame) -> list[Ints]:
        if jax.process_count() > 1:
            raise InputError("A Cox model with strata needs all its rows in one process.")
        labels = []
        for code in self._strata:
            if code.column is None:
                values = frame.learn(code).columns(frame, False)
                labels.append(np.unique(values, axis=0, return_inverse=True)[1].ravel())
            else:  # a column may have more levels than a formula would code, as matched sets do
                frame.require([code.column])
                labels.append(
                    pd.factorize(measured_values(frame.cohort, code.column, frame.rows))[0]
                )
        return labels


def _without_strata(terms: Terms) -> tuple[Terms, list[Expression]]:
    """The other terms, and what `strata(...)` holds."""
    calls = {text: code for text, code in terms.factors.items() if code.function == "strata"}
    for _, factors in terms.terms:
        if len(factors) > 1 and not calls.keys().isdisjoint(factors):
            raise InputError(
                f"Strata cannot be part of the interaction `{':'.join(factors)}`. For an effect "
                "in each stratum, write x:C(site) + strata(site)."
            )
    others = tuple(term for term in terms.terms if calls.keys().isdisjoint(term[1]))
    factors = {text: code for text, code in terms.factors.items() if text not in calls}
    strata = [part for code in calls.values() for part in code.arguments()]
    return replace(terms, terms=others, factors=factors), strata


def _intervals(frame: ModelFrame, time: Floats, entry: BoundFactor) -> dict[str, Floats]:
    entry.numbers("The entry")
    time, start = restore_ties(np.stack([time, entry.columns(frame, True)[:, 0]]))
    if (empty := np.flatnonzero(start >= time)).size:
        k, others = empty[0], f" and {empty.size - 1:,} more" if empty.size > 1 else ""
        raise InputError(
            f"Follow-up must end after it starts, but in row {frame.positions[k]}{others} of "
            f"`{frame.cohort.role}` the entry is {start[k]:g} and the time {time[k]:g}. Both "
            "count from one origin, such as birth. Correct such rows, or leave them out."
        )
    return {TIME: time, ENTRY: start}

"""The term `strata(...)`, which gives groups of units baseline hazards of their own."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from ...core.types import Ints
from ...core.variables import measured_values
from ...errors import InputError, listing, rows_in
from ...formulas.frame import ModelFrame
from ...formulas.terms import Expression, Terms


def without_strata(terms: Terms) -> tuple[Terms, list[Expression]]:
    """The other terms, and what `strata(...)` holds."""
    calls = {text: code for text, code in terms.factors.items() if code.function == "strata"}
    for _, factors in terms.terms:
        if len(factors) > 1 and not calls.keys().isdisjoint(factors):
            raise InputError(
                f"Strata cannot be part of the interaction `{':'.join(factors)}`. For an effect "
                "in each stratum, write x:C(site) + strata(site)."
            )
    others = tuple(term for term in terms.terms if calls.keys().isdisjoint(term[1]))
    plain = {text: code for text, code in terms.factors.items() if text not in calls}
    strata = [part for code in calls.values() for part in code.arguments()]
    return replace(terms, terms=others, factors=plain), strata


class BaselineStrata:
    """The strata of a frame's rows, numbered from 0. With no `codes` there is one."""

    def __init__(self, codes: Sequence[Expression], frame: ModelFrame) -> None:
        if codes and jax.process_count() > 1:
            raise InputError("A Cox model with strata needs all its rows in one process.")
        # A plain column may have more levels than a formula would code, as matched sets do.
        self._parts = [code.column or frame.learn(code) for code in codes]
        self.of_rows: Ints = np.zeros(len(frame.positions), int)
        if codes:
            self.of_rows, self._known = self._labels(frame).factorize()

    def _labels(self, frame: ModelFrame) -> pd.MultiIndex:
        labels = []
        for part in self._parts:
            if isinstance(part, str):
                frame.require([part])
                labels.append(np.asarray(measured_values(frame.cohort, part, frame.rows), object))
            else:
                labels += list(part.columns(frame, False).T)
        return pd.MultiIndex.from_arrays(labels)

    def of(self, frame: ModelFrame) -> Ints:
        """The strata of other rows."""
        if not self._parts:
            return np.zeros(len(frame.positions), int)
        found = self._known.get_indexer(labels := self._labels(frame))
        if (found < 0).any():
            row = int(np.argmin(found))
            raise InputError(
                rows_in(frame.cohort.role, row, word="Row")
                + f" of `{frame.cohort.role}` is in a stratum with no measured unit: "
                f"{listing(labels[row])}."
            )
        return found

"""The rows on which a summary inside a formula is worked out, so that it is the cohort's.

A variable of phase 1 has its own. For one that only a sample has, each row is repeated as often as
its weight says. Any function then gives its weighted value, with no need to know of weights.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable, Values
from ..core.types import Columns, Floats, Ints
from ..core.variables import Supplied, Variable, measured_values, take, take_rows
from ..errors import InputError, listing


@dataclass(frozen=True)
class _WeightedExamples:
    values: Callable[[], Values]
    weights: Floats
    pilot: CohortTable | None
    rows: Ints | None

    def __call__(self) -> Values:
        return self.values()

    def beside(self, names: Collection[str]) -> dict[str, Values]:
        """Those of these variables that the pilot has for every example."""
        if (pilot := self.pilot) is None:
            return {}
        had = (n for n in names if n in pilot and not take(pilot.missing(n), self.rows).any())
        return {name: measured_values(pilot, name, self.rows) for name in had}


def weighted(
    variable: Variable, weights: Floats, pilot: CohortTable | None = None, rows: Ints | None = None
) -> Variable:
    """The same variable, whose examples have these weights, and are any `rows` of a `pilot`."""
    return replace(variable, examples=_WeightedExamples(variable.examples, weights, pilot, rows))


class Whole(NamedTuple):
    """Columns that stand for the cohort."""

    values: Columns
    rows: Ints | None = None
    """The cohort's row for each entry, in order, unless they are examples."""


def whole_cohort(
    cohort: CohortTable, supplied: Supplied, names: Collection[str], counts_rows: bool
) -> Whole:
    """These variables in the cohort as a whole, or as near to that as the data come.

    Equal weights change nothing unless the summary `counts_rows`, as a sum does.
    """
    known = {name: ~cohort.missing(name) for name in sorted(names) if name in cohort}
    weights = cohort.sample_weights
    others = cohort.members if weights is None else cohort.members & (weights == 0)
    # A column that is mostly empty is of phase 2. One with a few gaps is of phase 1.
    partial = [name for name, has in known.items() if 2 * has[others].sum() < others.sum()]
    unseen = [name for name in names if name not in known or not known[name].any()]
    if weights is None:
        unseen = sorted({*unseen, *supplied.keys() & partial})
    if unseen:
        examples = supplied[unseen[0]].examples
        values = {unseen[0]: examples()}
        shares = np.ones(len(values[unseen[0]]))
        if isinstance(examples, _WeightedExamples):
            values, shares = examples.beside(sorted(names)) | values, examples.weights
        if len(values) < len(names):
            raise InputError(
                f"A summary in the formula combines {listing(sorted(names))}, and the cohort's "
                f"cannot be known before {listing(unseen)} is measured. Give it as a number, or "
                "give jt.learn a pilot that has them all."
            )
        weights = shares * (cohort.members.sum() / shares.sum())
        return Whole(take_rows(values, _repeated(values, weights, counts_rows)))
    rows = np.flatnonzero(np.all(list(known.values()), axis=0))
    if weights is not None and (partial or cohort.is_share):
        rows = rows[weights[rows] > 0]
        values = {name: measured_values(cohort, name, rows) for name in known}
        # Probabilities that are far too small are warned of elsewhere, and must not fill memory.
        most = np.inf if cohort.is_share else 2 * cohort.n_rows
        shrunk = weights[rows] * min(1, most / weights.sum())
        rows = rows[_repeated(values, shrunk, counts_rows)]
    return Whole({name: measured_values(cohort, name, rows) for name in known}, rows)


def _repeated(values: Columns, weights: Floats, counts_rows: bool) -> Ints:
    """Each position as often as its weight, rounded so that no quantile is off by half a row."""
    if not counts_rows and np.allclose(weights, weights[:1]):
        return np.arange(len(weights))
    flat = (v if v.ndim == 1 else v.reshape(len(v), -1)[:, 0] for v in values.values())
    order = np.lexsort([pd.factorize(column, sort=True)[0] for column in flat])
    counts = np.diff(np.floor(np.cumsum(weights[order]) + 0.5 + 1e-6), prepend=0)
    return np.sort(np.repeat(order, counts.astype(int)))

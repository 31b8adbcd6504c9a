"""Totals and means, as likelihoods with a closed-form maximum, so that they share all of `fit`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import field, replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.checks import as_groups, require_same_order
from ..core.devices import in_float64
from ..core.tables import Table
from ..core.types import Bools, Floats, Ints
from ..core.variables import STATIC, Columns, pytree
from ..errors import InputError
from ..models.bound import BoundModel
from ..models.estimating import EstimatingFunction
from ..models.newton import CONVERGED, Solution
from ..models.parameters import ThetaShape
from ..sampling.sample import Sample
from .analysis import Analysis, as_options
from .categories import doubt_categories, holds_categories
from .core import Estimate
from .degeneracy import blind_to, doubts_about_errors, vanished
from .measurements import Measurements
from .ranges import unlimited
from .result import Fit
from .units import bind_measured

_ROUNDING = 1e-12
_NO_SPREAD = (
    "The measured values do not vary, or not within the groups that the weights respect, though "
    "those of other units may. Measure more units, or use coarser groups."
)


def total(
    columns: str | Sequence[str], data: Any, sample: Sample | None = None, **options: Any
) -> Fit:
    """The cohort's total of each column: Horvitz and Thompson's estimator, or a calibrated one.

    The target is this cohort's own total, so `phase1` is zero. A column of categories gives a
    count per level. `options` are those of `fit`, apart from `impute` and `imputations`.
    """
    return _estimate(columns, data, sample, False, **options)


def mean(
    columns: str | Sequence[str], data: Any, sample: Sample | None = None, **options: Any
) -> Fit:
    """The mean of each column: its weighted total over the sum of the weights.

    As in `fit`, the target is the population behind the cohort; `phase2` alone is the variance
    about the cohort's own mean. A column of categories gives a proportion per level. `options`
    are those of `fit`, apart from `impute` and `imputations`.
    """
    return _estimate(columns, data, sample, True, **options)


@in_float64
def _estimate(
    columns: Any,
    data: Any,
    sample: Sample | None,
    averaged: bool,
    /,
    *,
    estimator: str = "ipw",
    auxiliary: Any = None,
    nonresponse: Any = None,
    **options: Any,
) -> Fit:
    if stray := set(options) - {"calibration", "bounds", "variance", "replicates", "seed"}:
        raise InputError(f"Totals and means take no argument `{min(stray)}`.")
    names = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not names or not all(isinstance(n, str) for n in names):
        raise InputError("`columns` must be the name of a column of `data`, or a list of names.")
    checked = as_options(estimator, {"auxiliary": auxiliary}, **options)
    require_same_order(data=data, auxiliary=auxiliary, nonresponse=nonresponse)
    bind, table = partial(_bind, tuple(names), averaged), Measurements(data)
    bound, units = bind_measured(bind, table, sample, nonresponse is not None)
    analysis = (_Means if averaged else _Totals)(bound, units, table, checked, nonresponse)
    return analysis.result(analysis.auxiliaries(auxiliary), superpopulation=averaged)


class _Means(Analysis):
    """Means are separate estimates: that the proportions of levels add up to 1 is no fault."""

    def qualified(self, fit: Fit, found: Estimate) -> tuple[Fit, list[str]]:
        flags = vanished(np.asarray(found.scores), fit.coef, np.asarray(found.solution.information))
        return self._marked(fit, flags, most=1.0)

    def _marked(self, fit: Fit, degenerate: Bools, most: float) -> tuple[Fit, list[str]]:
        """`most` is the upper limit of the estimate for a column of zeros and ones."""
        values, ranges = self.bound.columns["values"], unlimited(fit.coef.size)
        ranges[((values == 0) | (values == 1)).all(axis=0)] = 0, most
        blind = blind_to(degenerate) if degenerate.any() else None
        doubts = doubts_about_errors(fit.names, degenerate, _NO_SPREAD)
        return replace(fit, _ranges=ranges, _blindness=blind), doubts


class _Totals(_Means):
    """A total rightly has no variance in a census, or if the weights reproduce a known one."""

    def qualified(self, fit: Fit, found: Estimate) -> tuple[Fit, list[str]]:
        sizes = np.linalg.norm(found.scores, axis=0)
        exact = fit.se <= _ROUNDING * sizes
        degenerate = exact & (self.bound.rows.size < self.table.n_rows)
        if degenerate.any():
            known = np.array([self._known.get(name, np.nan) for name in fit.names])
            degenerate &= (sizes == 0) | ~(np.abs(fit.coef - known) <= 1e-6 * sizes)
        return self._marked(replace(fit, _exact=exact), degenerate, most=np.inf)

    @cached_property
    def _known(self) -> dict[str, float]:
        """The cohort's totals of the columns that have no gap."""
        table, everyone, totals = self.table, np.arange(self.table.n_rows), {}
        for read in self.bound.reads:
            # What stands outside the sample need not be valid, and then says nothing.
            with suppress(InputError):
                totals |= {name: part.sum() for name, part in _coded(table, read, everyone).items()}
        return totals


@pytree
class _WeightedSum(EstimatingFunction):
    averaged: bool = field(metadata=STATIC)

    def fit(self, start: Array, columns: Columns, weights: Array) -> Solution:
        divisor = weights.sum() if self.averaged else 1.0
        theta, zero = weights @ columns["values"] / divisor, jnp.zeros(())
        information = divisor * jnp.eye(theta.size)
        return Solution(theta, zero, information, jnp.int32(CONVERGED), zero, 0 * theta)

    def scores(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return columns["values"] - theta if self.averaged else columns["values"]


def _bind(reads: tuple[str, ...], averaged: bool, table: Table, rows: Ints) -> BoundModel:
    table.require_complete(reads, rows, "")
    for read in reads:
        doubt_categories(table.column(read), read, rows)
    named = {name: values for read in reads for name, values in _coded(table, read, rows).items()}
    start = np.zeros(len(named))
    return BoundModel(
        names=tuple(named),
        unflatten=ThetaShape.of(start),
        guess=None,
        start=start,
        likelihood=_WeightedSum(averaged),
        columns={"values": np.column_stack(list(named.values()))},
        rows=rows,
        reads=reads,
        outcomes=None,
    )


def _coded(table: Table, name: str, rows: Ints) -> dict[str, Floats]:
    """The column's values by the name of their estimate: an indicator per level of a category."""
    column = table.column(name)
    if isinstance(column, pd.Series) and holds_categories(column):
        levels, codes = as_groups(column.iloc[rows], name)
        return {f"{name}[{level}]": 1.0 * (codes == j) for j, level in enumerate(levels)}
    values = table.numeric(name)[rows]
    if (infinite := np.isinf(values).reshape(rows.size, -1).any(axis=1)).any():
        raise InputError(f"Column {name!r} of `data` is infinite in row {rows[infinite][0]}.")
    if values.ndim == 1:
        return {name: values}
    return {f"{name}[{j}]": part for j, part in enumerate(values.reshape(rows.size, -1).T)}

"""Totals and means, as likelihoods with a closed-form maximum, so that they share all of `fit`."""

from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.checks import as_groups
from ..core.cohort import Cohort
from ..core.devices import in_float64
from ..core.types import Bools, Columns, Floats, Ints, Names, TableLike
from ..core.variables import STATIC, Supplied, pytree
from ..errors import InputError
from ..models.bound import BaseModel, BoundModel
from ..models.estimating import EstimatingFunction
from ..models.newton import CONVERGED, Solution
from ..models.parameters import ThetaShape
from ..sampling.sample import Sample
from .categories import doubt_categories, holds_categories
from .degeneracy import blind_to, doubts_about_errors, vanished
from .fit import fit_sample
from .options import Options
from .pipeline import Estimation
from .ranges import unlimited
from .result import Fit

_OPTIONS = {option.name for option in fields(Options)} - {"impute", "imputations"}
_ROUNDING = 1e-12
_NO_SPREAD = (
    "The measured values do not vary, or not within the groups that the weights respect, though "
    "those of other units may. Measure more units, or use coarser groups."
)


def total(columns: Names, data: TableLike, sample: Sample | None = None, **options: Any) -> Fit:
    """The cohort's total of each column: Horvitz and Thompson's estimator, or a calibrated one.

    The target is this cohort's own total, so `phase1` is zero. A column of categories gives a
    count per level. `options` are those of `fit`, apart from `impute` and `imputations`.
    """
    return _estimate(columns, data, sample, False, options)


def mean(columns: Names, data: TableLike, sample: Sample | None = None, **options: Any) -> Fit:
    """The mean of each column: its weighted total over the sum of the weights.

    As in `fit`, the target is the population behind the cohort; `phase2` alone is the variance
    about the cohort's own mean. A column of categories gives a proportion per level. `options`
    are those of `fit`, apart from `impute` and `imputations`.
    """
    return _estimate(columns, data, sample, True, options)


@in_float64
def _estimate(
    columns: Any, data: TableLike, sample: Sample | None, averaged: bool, options: dict[str, Any]
) -> Fit:
    if stray := set(options) - _OPTIONS:
        raise InputError(f"Totals and means take no argument `{min(stray)}`.")
    names = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not names or not all(isinstance(n, str) for n in names):
        raise InputError("`columns` must be the name of a column of `data`, or a list of names.")
    model, checked = ColumnSums(tuple(names), averaged), Options(**options).check(can_impute=False)
    marked = _testable_means if averaged else _testable_totals
    return fit_sample(model, data, sample, checked, marked, superpopulation=averaged)


def _testable_means(fit: Fit, estimation: Estimation) -> tuple[Fit, list[str]]:
    """Means are separate estimates: that the proportions of levels add up to 1 is no fault."""
    information = np.asarray(estimation.found.solution.information)
    return _marked(fit, estimation, vanished(estimation.found.scores, fit.coef, information), 1)


def _testable_totals(fit: Fit, estimation: Estimation) -> tuple[Fit, list[str]]:
    """A total rightly has no variance in a census, or if the weights reproduce a known one."""
    bound, table = estimation.analysis.bound, estimation.analysis.table
    sizes = np.linalg.norm(estimation.found.scores, axis=0)
    exact = np.sqrt(np.diag(estimation.found.phase2)) <= _ROUNDING * sizes
    degenerate = exact & (bound.rows.size < table.n_rows)
    if degenerate.any():
        everyone: dict[str, Floats] = {}
        for read in bound.reads:
            # What stands outside the sample need not be valid, and then says nothing.
            with suppress(InputError):
                everyone |= _coded(table, read, np.arange(table.n_rows))
        known = np.array([np.sum(everyone.get(name, np.nan)) for name in fit.names])
        degenerate &= (sizes == 0) | ~(np.abs(fit.coef - known) <= 1e-6 * sizes)
    return _marked(replace(fit, _exact=exact), estimation, degenerate, np.inf)


def _marked(
    fit: Fit, estimation: Estimation, degenerate: Bools, most: float
) -> tuple[Fit, list[str]]:
    """`most` is the upper limit of the estimate for a column of zeros and ones."""
    values, ranges = estimation.columns["values"], unlimited(fit.coef.size)
    ranges[((values == 0) | (values == 1)).all(axis=0)] = 0, most
    blind = blind_to(degenerate) if degenerate.any() else None
    doubts = doubts_about_errors(fit.names, degenerate, _NO_SPREAD)
    return replace(fit, _ranges=ranges, _blindness=blind), doubts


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


@dataclass(frozen=True)
class ColumnSums(BaseModel):
    """The totals of some columns or, if `averaged`, their means, as a model of interest."""

    columns: tuple[str, ...]
    averaged: bool

    def reads(self, table: Cohort, rows: Ints) -> list[str]:
        return list(self.columns)

    def _bind(self, table: Cohort, rows: Ints | None, supplied: Supplied, theta: Any) -> BoundModel:
        rows = np.arange(table.n_rows) if rows is None else rows
        named: dict[str, Floats] = {}
        table.require_complete(self.columns, rows, "")
        for name in self.columns:
            doubt_categories(table.column(name), name, rows)
            named |= _coded(table, name, rows)
        start = np.zeros(len(named))
        return BoundModel(
            names=tuple(named),
            unflatten=ThetaShape.of(start),
            guess=None,
            start=start,
            likelihood=_WeightedSum(self.averaged),
            columns={"values": np.column_stack(list(named.values()))},
            rows=rows,
            reads=self.columns,
            outcomes=None,
        )


def _coded(table: Cohort, name: str, rows: Ints) -> dict[str, Floats]:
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

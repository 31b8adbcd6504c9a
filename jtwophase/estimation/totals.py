"""Totals and means, as likelihoods with a closed-form maximum, so that they share all of `fit`."""

from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..checks import Floats, Ints, as_groups
from ..devices import in_float64
from ..errors import InputError
from ..models.bound import BoundModel
from ..models.likelihood import Likelihood
from ..models.newton import CONVERGED, Solution
from ..models.parameters import Layout
from ..models.variables import STATIC, Columns, pytree
from ..sampling.sample import Sample
from ..tables import Table
from .adjustments import holds_categories
from .analysis import Analysis, as_options
from .measurements import Measurements
from .result import Fit
from .units import bind_measured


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
    bind, table = partial(_bind, tuple(names), averaged), Measurements(data)
    bound, units = bind_measured(bind, table, sample, nonresponse is not None)
    analysis = Analysis(bound, units, table, checked, nonresponse)
    return analysis.result(analysis.auxiliaries(auxiliary), superpopulation=averaged)


@pytree
class _WeightedSum(Likelihood):
    averaged: bool = field(metadata=STATIC)

    def fit(self, start: Array, columns: Columns, weights: Array) -> Solution:
        divisor = weights.sum() if self.averaged else 1.0
        theta, zero = weights @ columns["values"] / divisor, jnp.zeros(())
        information = divisor * jnp.eye(theta.size)
        return Solution(theta, zero, information, jnp.int32(CONVERGED), zero, 0 * theta)

    def influence(self, solution: Solution, columns: Columns, weights: Array) -> Array:
        values = columns["values"]
        return (values - solution.theta) / weights.sum() if self.averaged else values


def _bind(reads: tuple[str, ...], averaged: bool, table: Table, rows: Ints) -> BoundModel:
    table.require_complete(reads, rows, "")
    named = {name: values for read in reads for name, values in _coded(table, read, rows).items()}
    start = np.zeros(len(named))
    return BoundModel(
        names=tuple(named),
        unflatten=Layout.of(start),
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

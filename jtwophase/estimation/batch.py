"""The whole of `fit` as a pure function of a complete cohort and a sample, to `vmap` over.

Map over samples alone for one shared cohort, or over stacked studies too for a cohort each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.checks import require_same_order
from ..core.devices import capacity, in_float64
from ..core.types import Ints
from ..core.variables import Columns, pad_rows, take_rows
from ..models import newton
from ..models.bound import BoundModel, as_model
from ..models.estimating import EstimatingFunction
from ..sampling.sample import Sample
from . import adjustments
from .analysis import as_options
from .core import Problem, estimate
from .imputation import Imputation, imputed_margins
from .imputation_models import bind_imputation
from .measurements import Measurements
from .units import as_sample, drawn_of, units_of
from .variance import Drawn
from .weighting import Margins, joined

NOT_CALIBRATED, NO_VARIANCE = -1, -2
FAILURES = {
    newton.DIVERGED: "no finite estimate (separation)",
    newton.UNIDENTIFIED: "a parameter not identified",
    newton.NOT_FINITE: "a log-likelihood that is not finite",
    newton.NOT_A_MAXIMUM: "a stop short of a maximum",
    newton.STALLED: "no convergence",
    NOT_CALIBRATED: "no calibrated weights",
    NO_VARIANCE: "a variance that is not finite",
}
"""A phrase for each status but 0."""


class Study(NamedTuple):
    """An analysis joined to a complete cohort, with a row for each unit and then padding."""

    likelihood: EstimatingFunction
    start: Any
    columns: Columns
    bounds: Any
    margins: Margins | None
    imputation: Imputation | None


class Outcome(NamedTuple):
    """The numbers of a `Fit`, valid if `status` is 0, and whether imputation needed a remedy."""

    coef: Array
    phase1: Array
    phase2: Array
    status: Array
    ridged: Array
    unfitted: Array


@in_float64
def study_of(
    model: Any,
    data: Any,
    *,
    estimator: str = "ipw",
    auxiliary: Any = None,
    impute: Any = None,
    imputations: int | None = None,
    calibration: str = "raking",
    bounds: Any = None,
) -> tuple[Study, BoundModel, str]:
    """Check the arguments of `fit` against a complete cohort. Also returns the distance."""
    given = {"auxiliary": auxiliary, "impute": impute, "imputations": imputations}
    options = as_options(estimator, given, calibration, bounds)
    require_same_order(population=data, auxiliary=auxiliary)
    table = Measurements(data, "population")
    bound, everyone = as_model(model).bind(table), units_of(as_sample(None, table.n_rows))
    variables = adjustments.auxiliaries(auxiliary, estimator, everyone, table)
    imputation = None
    if impute is not None:
        imputation = bind_imputation(model, bound, table, impute, imputations)
    columns = pad_rows(bound.columns, capacity(table.n_rows))
    margins = adjustments.margins_for(variables, everyone)
    study = Study(bound.likelihood, bound.start, columns, options.bounds, margins, imputation)
    return study, bound, options.distance


def pad_sample(sample: Sample, rows: int | None = None) -> tuple[Ints, Drawn]:
    """The `index` and `drawn` of a sample, padded to `rows` or else to their usual capacity."""
    units = units_of(as_sample(sample), rows=rows)
    return units.index, drawn_of(units)


def fit_sample(study: Study, index: Array, drawn: Drawn, key: Array, distance: str) -> Outcome:
    """Analyse the cohort's rows `index`. `key` is used by random imputations only."""
    columns = take_rows(study.columns, index)
    problem = Problem(study.likelihood, study.start, columns, drawn, study.bounds)
    margins = study.margins and study.margins._replace(values=study.margins.values[index])
    status, ridged, unfitted = jnp.int32(newton.CONVERGED), np.False_, np.False_
    if study.imputation is not None:
        plain = estimate(problem)
        imputed = imputed_margins(study.imputation, index, plain, key)
        margins, status = joined(imputed.margins, margins), plain.solution.status
        ridged, unfitted = imputed.ridged.any(), imputed.unfitted > 0
        problem = problem._replace(start=plain.solution.theta)
    found = estimate(problem._replace(margins=margins), distance)
    for failed, code in (
        (~found.weights.met, NOT_CALIBRATED),
        (found.solution.status != newton.CONVERGED, found.solution.status),
        (~jnp.isfinite(found.phase1 + found.phase2).all(), NO_VARIANCE),
    ):
        status = jnp.where((status == newton.CONVERGED) & failed, code, status)
    coef = found.solution.theta
    return Outcome(coef, found.phase1, found.phase2, status, *map(jnp.asarray, (ridged, unfitted)))

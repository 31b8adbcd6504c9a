"""Fitting a model to a two-phase sample."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..core.checks import require_same_order
from ..core.devices import in_float64
from ..core.progress import progress
from ..models.bound import BaseModel, as_model
from ..sampling.sample import Sample
from .adjustments import Variables
from .analysis import Analysis, as_options
from .imputation import Imputation, imputed_margins
from .imputation_models import bind_imputation, remedies
from .measurements import Measurements
from .result import Fit
from .units import bind_measured


@in_float64
def fit(
    model: BaseModel,
    data: Any,
    sample: Sample | None = None,
    *,
    estimator: str = "ipw",
    auxiliary: Any = None,
    impute: Any = None,
    imputations: int | None = None,
    calibration: str = "raking",
    bounds: tuple[float, float] | None = None,
    nonresponse: Any = None,
    variance: str = "sandwich",
    replicates: int | None = None,
    seed: int = 0,
) -> Fit:
    """Maximize the weighted likelihood of the measured units, with the variance of both phases.

    Args:
        model: A `Model`, `glm` or `cox`.
        data: A row for every unit of the cohort. Leave phase-2 values missing outside the sample.
        sample: Who was drawn. Without it, everyone was measured.
        estimator: "ipw" weights by 1/π. "poststratified" and "raking" first calibrate those
            weights to the cohort.
        auxiliary: For "poststratified", a group label per unit or the name of their column.
            For "raking", an (N, q) array, a table of numbers, a list of column names or the
            right-hand side of a formula. Gaps in a category count as one more level.
        impute: For "raking", how to predict each phase-2 variable: a formula, which is fitted
            to the sample with weights, a design model, or a list of these. The model is fitted
            to the imputed cohort, and its influence functions join the auxiliary variables. A
            poor imputation costs precision, but brings no bias.
        imputations: 1 imputes conditional means; more averages the influence functions of that
            many random imputations. The default is 1 where the model can take a mean, else 20.
        calibration: The distance for "raking", as `method` in `calibrate`.
        bounds: As in `calibrate`.
        nonresponse: How to reweight for drawn units that lack a variable of the model: a group
            label per unit, or the right-hand side of a logistic model of response.
        variance: "sandwich" (linearization), "jackknife" or "bootstrap". Replicates redo the
            adjustment for non-response and the calibration, and are kept in `Fit.replicates`.
        replicates: The bootstrap's size for each source of variance; 500 by default.
        seed: For the bootstrap and for random imputations.

    Raises:
        InputError: If a drawn unit lacks a value, or a group or stratum has too few units.
        ConvergenceError: If the estimate or the calibrated weights do not exist.
    """
    given = {"auxiliary": auxiliary, "impute": impute, "imputations": imputations}
    options = as_options(estimator, given, calibration, bounds, variance, replicates, seed)
    require_same_order(data=data, auxiliary=auxiliary, nonresponse=nonresponse)
    table = Measurements(data)
    with progress("Fitting"):
        bound, units = bind_measured(as_model(model).bind, table, sample, nonresponse is not None)
        analysis = Analysis(bound, units, table, options, nonresponse)
        auxiliaries = analysis.auxiliaries(auxiliary)
        if impute is not None:
            imputation = bind_imputation(model, bound, table, impute, imputations)
            auxiliaries = _with_imputed(auxiliaries, analysis, imputation)
        return analysis.result(auxiliaries)


def _with_imputed(given: Variables | None, analysis: Analysis, imputation: Imputation) -> Variables:
    """The `given` auxiliary variables, and then the scores of the imputed cohort."""
    _, plain = analysis.solve()
    analysis.problem = analysis.problem._replace(start=plain.solution.theta)
    key = jax.random.key(analysis.options.seed) if imputation.at_random else None
    imputed = jax.device_get(imputed_margins(imputation, analysis.units.index, plain, key))
    analysis.note(*remedies(imputation, imputed))
    values, means, _ = imputed.margins
    names = [f"the influence on {name!r}" for name in imputation.names]
    everyone = imputed.everyone[: analysis.table.n_rows]
    if given is None:
        return Variables(values, means, names, everyone=everyone)
    return replace(
        given,
        values=np.hstack([given.values, values]),
        means=np.concatenate([given.means, means]),
        names=[*given.names, *names],
        everyone=None if given.everyone is None else np.hstack([given.everyone, everyone]),
    )

"""Fitted means and risks for new rows, with the variance of both phases."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ..backend.compilation import compiled
from ..core.checks import as_floats, require_each
from ..core.cohort import CohortTable
from ..core.devices import in_float64, require_memory
from ..core.text import row_names
from ..core.types import ArrayLike, Floats, TableLike
from ..errors import InputError, coded, keeping_warnings, rows_in, warn
from ..formulas.labels import Label
from ..models.fitting.information import traced_inverse
from ..models.glm.families import LINKS
from ..models.prediction import LinearPredictor, Predict
from .estimate import Estimate, FitInputs, leverage_of
from .result import Fit, LinkScale
from .variance.sandwich import COHORT, DRAW, variances
from .variance.survey import SurveyVariance

_NO_EVENT = "No measured unit had the event in that interval."
_FROM_ORIGIN = (
    " With delayed entry, "
    + coded("horizon", "`time`")
    + " and `start` count from the model's origin, such as birth, and not from entry. For "
    "the risk from age 60 to 65, give `start=60` and " + coded("horizon_example", "`time=65`") + "."
)


@dataclass(frozen=True, eq=False)
class Predictor:
    """What a fit keeps so that it can `predict`."""

    predict: Predict
    inputs: FitInputs
    found: Estimate
    survey: SurveyVariance | None

    @in_float64
    def __call__(
        self, fit: Fit, data: TableLike, time: ArrayLike | str | None, start: ArrayLike | str | None
    ) -> Fit:
        table, named = CohortTable(data, "table"), {"from": start, "by": time}
        time, start = _as_times(time, "time", table), _as_times(start, "start", table)
        if time is not None and start is not None and len({time.size, start.size} - {1}) > 1:
            raise InputError(
                coded("horizon", "`time`")
                + " and `start` must be equally long, or one a single number."
            )
        with keeping_warnings() as heard:
            linear = self.predict(table, time, start)
        fit = replace(fit, warnings=(*fit.warnings, *heard))
        link, factors, which, size = linear.link, linear.factors, linear.which, len(linear.names())
        work = f"The covariance of {size:,} predictions"
        require_memory(32.0 * size**2, work, "Predict a few thousand rows at a time.")
        eta, matrix = linear.at(fit.coef)
        if factors is not None:
            fit = self._with_factors(fit, factors)
            values = fit.coef[matrix.shape[1] :]
            with np.errstate(divide="ignore"):
                eta = eta + np.log(values)[which]
            slopes = np.diag(1 / np.where(values > 0, values, np.inf))[which]
            matrix = np.hstack([matrix, slopes])
        mean, slope = jax.device_get(jax.jvp(LINKS[link].mean, (eta,), (np.ones(size),)))
        found = fit._through(mean, slope[:, None] * matrix, linear.names())
        times = {k: v for k, v in (("from", start), ("by", time)) if v is not None}
        timing = {given for given in named.values() if isinstance(given, str)}
        if found._account:
            labels = _labels(table, timing, times, linear)
            found = replace(found, _account=replace(found._account, labels=labels))
        scale = LinkScale(eta, slope, link)
        ranges = np.tile(LINKS[link].limits, (size, 1))
        found = replace(found, _scale=scale, _ranges=ranges)
        if not fit.se.any():  # the cohort's own values, from a census
            return found
        if not found._degenerate.any():
            return found
        cause = _NO_EVENT if factors else "The sample shows none of its variance."
        cause += _FROM_ORIGIN if fit._account and "entry" in fit._account.model else ""
        # A row has several predictions if there are several levels, or times.
        rows = np.unique(np.flatnonzero(found._degenerate) // (size // table.n_rows))
        warning = (
            "The standard error for "
            + rows_in("table", *rows, word="rows" if rows.size > 1 else "row")
            + " of `table` is degenerate, so the interval is too narrow. "
            + cause
        )
        warn(warning)
        return replace(found, warnings=(*found.warnings, warning))

    def _with_factors(self, fit: Fit, factors: Any) -> Fit:
        """The joint estimate of the coefficients and the factors."""
        inputs, found = self.inputs, self.found
        values, influence = _joint_influence(factors, inputs, found)
        # Unseen errors of a proxy are allowed for in the coefficients only.
        padded = np.eye(fit.coef.size + len(values), fit.coef.size)
        errors = fit._disagreements and fit._disagreements.through(padded)
        df = fit._cluster_df.max()
        fit = replace(fit, coef=np.append(fit.coef, values), _blindness=None, _ranges=None)
        fit = replace(fit, _survey_df=df, _support=None, _disagreements=errors)
        if fit.replicates is not None:
            rows = np.flatnonzero(found.weights.responding > 0)
            weights = np.zeros((len(fit.replicates.scales), len(influence)))
            weights[:, rows] = fit.replicates.weights.T
            more = _at_replicates(factors, inputs, fit.replicates.coef, weights)
            both = replace(fit.replicates, coef=np.hstack([fit.replicates.coef, more]))
            phase1, phase2 = both.variances(fit.coef)
            terms = None
            if self.survey and fit.target == "population":
                phase2 = np.asarray(variances(influence, inputs.drawn, found.weights, None)[1])
                phase1 = phase1 - phase2
        else:
            leverage = None
            if fit.variance == "corrected":
                own = influence[:, : len(found.solution.theta)]
                final = found.weights.final
                leverage = leverage_of(
                    inputs.estimating_function, found.solution, inputs.columns, final, own
                )
            phase1, phase2, terms = jax.device_get(
                variances(influence, inputs.drawn, found.weights, leverage)
            )
            if self.survey:
                phase1 = self.survey.phase1(terms, phase2, leverage is not None)
            terms = (
                None
                if leverage is None
                else terms[COHORT if fit.target == "population" else DRAW :]
            )
        phase1 = phase1 * (fit.target == "population")
        return replace(fit, phase1=phase1, phase2=phase2, _terms=terms)


@compiled()
def _joint_influence(factors: Any, inputs: FitInputs, found: Estimate) -> tuple[Any, Any]:
    """The factors, and the derivatives of the coefficients and of them in each unit's weight."""
    theta, weights = found.solution.theta, found.weights.final
    scores = inputs.estimating_function.scores(theta, inputs.columns, weights)
    own = scores @ traced_inverse(found.solution.information)
    at = partial(_factors_at, factors, inputs)
    in_theta, in_weights = jax.jacrev(at, (0, 1))(theta, weights)
    direct = in_weights.T * (weights != 0)[:, None]
    return at(theta, weights), jax.numpy.hstack([own, direct + own @ in_theta.T])


@compiled()
def _at_replicates(factors: Any, inputs: FitInputs, coef: Any, weights: Any) -> Any:
    return jax.lax.map(lambda each: _factors_at(factors, inputs, *each), (coef, weights))


def _factors_at(factors: Any, inputs: FitInputs, theta: Any, weights: Any) -> Any:
    return factors(theta, inputs.columns, inputs.estimating_function.row_weights(weights))


def _labels(
    table: CohortTable, timing: set[str], times: dict[str, Floats], linear: LinearPredictor
) -> dict[str, Label]:
    """Each prediction by its row's values, and by its times or its level of the outcome."""
    read = {k: v for k, v in table.columns_read().items() if v.ndim == 1 and k not in timing}
    terms = row_names(read) or [f"row {row}" for row in range(table.n_rows)]
    names = linear.names()
    when = row_names({k: np.broadcast_to(v, len(names)) for k, v in times.items()})
    levels = when or (linear.levels or ("",)) * table.n_rows
    each = len(names) // table.n_rows
    return {name: Label(terms[k // each], levels[k]) for k, name in enumerate(names)}


def _as_times(given: ArrayLike | str | None, name: str, table: CohortTable) -> Floats | None:
    """A column, a number, or a number for each row; with one row, any number of them."""
    if given is None:
        return None
    if not isinstance(given, str):
        table.require_order(**{name: given})
    times = np.atleast_1d(
        table.numeric(given) if isinstance(given, str) else as_floats(given, name)
    )
    if (
        times.ndim > 1
        or not times.size
        or (table.n_rows > 1 and times.size not in (1, table.n_rows))
    ):
        raise InputError(
            f"`{name}` must be a column's name, one number, or one for each of the "
            f"{table.n_rows:,} rows. For a curve, give one row and many times."
        )
    require_each(np.isfinite(times), times, name, "be finite")
    return times

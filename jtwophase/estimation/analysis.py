"""What `fit`, `total` and `mean` share: their options, and the way from arrays to a `Fit`."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..core.checks import as_choice, as_count, as_seed
from ..core.types import Floats
from ..errors import ConvergenceError, InputError, listing, warn
from ..models.bound import BoundModel
from ..models.density import UserDensity
from . import adjustments
from .adjustments import Variables
from .core import Estimate, Problem, estimate
from .degeneracy import blindness, doubts_about_errors
from .measurements import Measurements
from .ranges import parameter_ranges
from .replicates import replicate, replicate_variances
from .result import Fit
from .units import Units, doubts_about, drawn_of

ESTIMATORS = ("ipw", "poststratified", "raking")
VARIANCES = ("sandwich", "jackknife", "bootstrap")
_BOOTSTRAP_REPLICATES = 500
_NO_SCORE = (
    "Every measured unit's score is 0 in it, as when a subgroup has one unit or one value of the "
    "outcome, the model fits exactly, or a variance is estimated as 0. Merge that subgroup with "
    "another or measure more of it, or leave that term out of the model."
)


@dataclass(frozen=True)
class Options:
    """The checked choices of an analysis."""

    estimator: str
    distance: str
    bounds: Floats
    variance: str
    replicates: int | None
    seed: int


def as_options(
    estimator: Any,
    given: dict[str, Any],
    calibration: Any = "raking",
    bounds: Any = None,
    variance: Any = "sandwich",
    replicates: Any = None,
    seed: Any = 0,
) -> Options:
    """Check that the choices go together. `given` holds the arguments about auxiliaries."""
    as_choice(estimator, "estimator", ESTIMATORS)
    as_choice(variance, "variance", VARIANCES)
    distance, limits = adjustments.as_distance(calibration, bounds, "calibration")
    used = [name for name, value in given.items() if value is not None]
    used += ["bounds" if bounds is not None else "calibration"] if distance != "raking" else []
    allowed = {"ipw": [], "poststratified": ["auxiliary"]}.get(estimator, used)
    if unused := [name for name in used if name not in allowed]:
        raise InputError(
            f'`{unused[0]}` has no effect with `estimator="{estimator}"`. '
            'Use `estimator="raking"`, or leave it out.'
        )
    if estimator == "poststratified" and not used:
        raise InputError('`estimator="poststratified"` needs `auxiliary`, a group label per unit.')
    if estimator == "raking" and not {"auxiliary", "impute"} & set(used):
        needed = "`auxiliary` or `impute`" if "impute" in given else "`auxiliary`"
        raise InputError(f'`estimator="raking"` needs {needed}.')
    if "imputations" in used and "impute" not in used:
        raise InputError("`imputations` has no effect without `impute`.")
    if variance == "bootstrap":
        replicates = _BOOTSTRAP_REPLICATES if replicates is None else replicates
        replicates = as_count(replicates, "replicates", least=2)
    elif replicates is not None:
        raise InputError('`replicates` is for `variance="bootstrap"` only.')
    # Every distance gives the same post-stratified weights; the linear one takes one step.
    distance = "linear" if estimator == "poststratified" else distance
    return Options(estimator, distance, limits, variance, replicates, as_seed(seed))


class Analysis:
    """A bound model and its sample, to be estimated once the auxiliary variables are settled."""

    def __init__(
        self,
        bound: BoundModel,
        units: Units,
        table: Measurements,
        options: Options,
        nonresponse: Any,
    ) -> None:
        self.bound, self.units, self.table, self.options = bound, units, table, options
        drawn = drawn_of(units)
        self.modelled = bound.modelled
        self.notes = list(bound.warned)
        self.note(*doubts_about(units.sample))
        self.predictors = adjustments.response_variables(nonresponse, units, table)
        self.problem = Problem(
            bound.likelihood,
            bound.start,
            units.place(bound.columns),
            drawn,
            options.bounds,
            response=adjustments.response_for(self.predictors, units),
        )

    def note(self, *doubts: str) -> None:
        """Warn now, and keep the warning for the result."""
        self.notes.extend(doubts)
        for doubt in doubts:
            warn(doubt)

    def auxiliaries(self, auxiliary: Any) -> Variables | None:
        """The user's `auxiliary`, as the estimator reads it."""
        return adjustments.auxiliaries(auxiliary, self.options.estimator, self.units, self.table)

    def solve(self, auxiliaries: Variables | None = None) -> tuple[Problem, Estimate]:
        """The problem with these auxiliaries, and its checked estimate as host arrays."""
        problem = self.problem._replace(margins=adjustments.margins_for(auxiliaries, self.units))
        result: Estimate = jax.device_get(estimate(problem, self.options.distance))
        if self.predictors and result.weights.response:
            adjustments.require_met(result.weights.response, self.predictors, "nonresponse")
        if auxiliaries and result.weights.calibration:
            calibration = result.weights.calibration
            adjustments.require_met(calibration, auxiliaries, "auxiliary", self.options.bounds)
        self.bound.require_converged(result.solution)
        if (lost := ~np.isfinite(np.diag(result.phase1 + result.phase2))).any():
            names = listing(np.array(self.bound.names)[lost])
            raise ConvergenceError(f"The variance of {names} overflows. Rescale the variables.")
        return problem, result

    def result(self, auxiliaries: Variables | None, superpopulation: bool = True) -> Fit:
        """Estimate. Without `superpopulation` the cohort is the target, and has no variance."""
        problem, found = self.solve(auxiliaries)
        self.note(*self._doubts(auxiliaries, found))
        options, units = self.options, self.units
        everyone = auxiliaries.everyone if auxiliaries else None
        fit = Fit(
            coef=np.array(found.solution.theta),
            names=self.bound.names,
            phase1=np.array(found.phase1) * superpopulation,
            phase2=np.array(found.phase2),
            weights=units.spread(found.weights.final),
            design_weights=units.spread(problem.drawn.weights),
            estimator=options.estimator,
            variance=options.variance,
            modelled=self.modelled,
            _unflatten=self.bound.unflatten,
            _auxiliaries=None if everyone is None else everyone.view(),
        )
        fit, doubts = self.qualified(fit, found)
        if superpopulation and self.bound.rows.size <= len(self.bound.names):
            doubts = [
                f"{self.bound.rows.size} measured units leave nothing over for the variance of "
                f"{len(self.bound.names)} estimates, so the standard errors mean nothing."
            ]
        self.note(*doubts)
        if options.variance != "sandwich":
            replicates, notes = replicate(
                problem,
                options.distance,
                found,
                rows=units.index,
                superpopulation=superpopulation,
                count=options.replicates,
                seed=options.seed,
            )
            self.note(*notes)
            phase1, phase2 = replicate_variances(replicates, fit.coef)
            fit = replace(fit, phase1=phase1, phase2=phase2, replicates=replicates)
        return replace(fit, warnings=tuple(self.notes))

    def qualified(self, fit: Fit, found: Estimate) -> tuple[Fit, list[str]]:
        """Mark and warn of what cannot be tested. The scores show it for any kind of variance."""
        blind = blindness(
            np.asarray(found.scores), fit.coef, np.asarray(found.solution.information)
        )
        fit = replace(fit, _blindness=blind)
        likelihood, weights = self.bound.likelihood, np.asarray(found.weights.final)
        if isinstance(likelihood, UserDensity):
            ranges = parameter_ranges(likelihood, fit.coef, fit.se, self.problem.columns, weights)
            fit = replace(fit, _ranges=ranges)
        return fit, doubts_about_errors(fit.names, fit._degenerate, _NO_SCORE)

    def _doubts(self, auxiliaries: Variables | None, found: Estimate) -> list[str]:
        sample, doubts = self.units.sample, []
        if self.options.estimator == "ipw" and sample.estimator == "raking":
            doubts.append(
                "This sample was designed for raking. Plain IPW is valid for it, but can be much "
                'less precise. Use `estimator="raking"`.'
            )
        for variables in filter(None, (self.predictors, auxiliaries)):
            doubts.extend(variables.doubts)
        if found.weights.calibration and found.phase2.any() and self.options.variance == "sandwich":
            doubts.extend(adjustments.doubts_about_margins(found.weights.calibration))
        return doubts + adjustments.doubts_about_weights(found.weights.final)

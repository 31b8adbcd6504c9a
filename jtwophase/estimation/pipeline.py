"""The one way from a model, a cohort and samples to estimates.

An `Analysis` reads the cohort, an `Estimation` holds one sample's share of it, and `estimate_all`
takes any number of those through the compiled steps. `fit` has one, and `simulate` many.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import cast

import jax
import numpy as np

from ..backend.compilation import SMALL, compiled
from ..core.cohort import CohortTable
from ..core.devices import in_float64
from ..core.types import Columns, Floats, Ints
from ..core.variables import take_rows
from ..errors import ConvergenceError, InputError, listing, warn
from ..models.bound import BaseModel, BoundModel
from ..models.estimating import EstimatingFunction
from ..models.fitting.newton import CONVERGED
from ..models.means import WeightedSum
from ..models.subgroups import GROUP
from ..sampling.sample import Sample
from .batching import call_each
from .diagnostics.hidden_curvature import warnings_about_jumps
from .drawn import (
    ON_ALL_ROWS,
    bind_measured,
    drawn_of,
    everyones_groups,
    observed_units,
    scatter,
    warnings_about,
    warnings_about_waves,
)
from .estimate import Estimate, FitInputs, estimate, scores_at
from .intervals.disagreements import disagreements_in
from .intervals.limits import Terms
from .intervals.misreading import Misreadings
from .intervals.support import Support, rounding_in
from .options import Options
from .pooling import Pool
from .result import Fit
from .unit_sums import unit_sums
from .variance.replicates import replicate, replicate_survey
from .variance.sandwich import COHORT, DRAW
from .variance.survey import SurveyVariance
from .weighting.adjustments import Variables, auxiliary_variables, response_variables
from .weighting.calibration import margins_for, require_met
from .weighting.imputation import Imputation, Imputed, imputed_margins
from .weighting.imputation_models import Imputer, remedies
from .weighting.weights import Adjustments

_FEWEST_A_SIDE = 5
_NO_JACKKNIFE = (
    "The jackknife gives no valid variance {} as units are left out. "
    'Use `variance="sandwich"`, "corrected" or "bootstrap".'
)


class Analysis:
    """A model and its options, joined to the units of `sample`. It serves any subsample too."""

    def __init__(
        self,
        model: BaseModel,
        table: CohortTable,
        sample: Sample,
        options: Options,
        remedy: str,
        pool: Pool | None = None,
    ) -> None:
        """`remedy` says what to do about a drawn unit that lacks a value."""
        self.pool, self.together = pool, pool.together if pool else nullcontext
        with self.together():
            self._read(model, table, sample, options, remedy)
        self.auxiliaries: list[Variables] = [*map(self.pooled, self.auxiliaries)]

    def pooled(self, variables: Variables) -> Variables:
        return self.pool.pooled(variables) if self.pool else variables

    def _read(
        self, model: BaseModel, table: CohortTable, sample: Sample, options: Options, remedy: str
    ) -> None:
        auxiliary, nonresponse = options.auxiliary, options.nonresponse
        table.require_order(auxiliary=auxiliary, nonresponse=nonresponse)
        self.table, self.options = table, options
        self.distance, self.bounds = options.distance
        offering = table.offering(remedy + ON_ALL_ROWS * table.units.repeated)
        bound, measured = bind_measured(model, offering, sample, nonresponse is not None)
        self.bound, self.start, self.measured = bound, bound.start, measured
        self.contributing = table.units.among(bound.rows)[1]
        """The measured units that have a row in the estimate."""
        self.observed = observed_units(model, table, bound, measured)
        if options.variance == "jackknife" and not bound.estimating_function.traits.smooth:
            raise InputError(_NO_JACKKNIFE.format("for a quantile, which moves in jumps"))
        self.notes = list(bound.warned)
        self.note(*(self.pool.warnings if self.pool else warnings_about(sample)))
        self.note(*warnings_about_waves(sample, measured, self.observed))
        self.predictors: Variables | None = None
        self.auxiliaries = []
        self.imputer: Imputer | None = None
        if nonresponse is not None:
            self.predictors = response_variables(nonresponse, table, sample, measured)
            # Units outside a subset lack nothing, and so say nothing about response within it.
            if (inside := model.involved(table, sample.selected)) is not None:
                self.predictors = self.predictors.only_for(inside)
        if auxiliary is not None:
            grouped = options.estimator == "poststratified"
            self.auxiliaries = [auxiliary_variables(auxiliary, table, sample, measured, grouped)]
        if options.impute is not None:
            self.imputer = Imputer(
                model, bound, table, options.impute, options.imputations, not self.pool
            )
        function = getattr(bound.estimating_function, "inner", bound.estimating_function)
        self.sums = function if isinstance(function, WeightedSum) else None
        """The estimating function, if it is that of means or totals."""
        rows = np.sort(table.units.rows_of(measured))
        imputed = self.imputer.imputed if self.imputer else ()
        self.misreadings = Misreadings(model, bound, table, rows, imputed, bool(self.sums))

    def note(self, *warnings: str) -> None:
        """Warn now, and keep the warning for the result."""
        self.notes.extend(warnings)
        for warning in warnings:
            warn(warning)


class Estimation:
    """One sample on its way through an analysis, with its `fixed_groups`, in `size` padded rows."""

    found: Estimate

    def __init__(
        self, analysis: Analysis, sample: Sample, groups: Ints, seed: int, size: int
    ) -> None:
        self.analysis, self.sample, self.seed = analysis, sample, seed
        bound, table = analysis.bound, analysis.table
        self.drawn, self._places = drawn_of(sample, groups, analysis.measured, size, table.survey)
        self.function, self.columns, self.rows = self._on_sample(bound)
        self.start = analysis.start
        self.predictors = analysis.predictors if self.drawn.measured.sum() < sample.n else None
        # With imputation, calibration waits for the scores that the uncalibrated estimate gives.
        self.auxiliaries = [] if analysis.imputer else analysis.auxiliaries
        self.imputed: Imputed | None = None
        self.imputation: Imputation | None = None
        self.unseen: list[str] = []
        """The parameters on which all measured units have one imputed influence, unlike others."""

    def _on_sample(self, bound: BoundModel) -> tuple[EstimatingFunction, Columns, Ints]:
        """The function that scores each drawn unit, its padded columns, and their rows."""
        units, function, places = self.analysis.table.units, bound.estimating_function, self._places
        if units.repeated or len(bound.rows) < len(self.analysis.measured):
            function, places = unit_sums(function, bound.rows, units, self.sample.index)
        return function, take_rows(bound.columns, places), bound.rows[places]

    @property
    def inputs(self) -> FitInputs:
        """The arrays for the compiled steps."""
        analysis, index = self.analysis, self.drawn.rows
        predictors = self.predictors.at(index) if self.predictors else None
        survey = analysis.table.survey
        size = survey.weights.sum() if survey else analysis.table.n_units
        size = analysis.pool.size if analysis.pool else size
        margins = margins_for(self.auxiliaries, index, size) if self.auxiliaries else None
        adjustments = Adjustments(predictors, margins, analysis.bounds)
        return FitInputs(self.function, self.start, self.columns, self.drawn, adjustments)

    @property
    def row_weights(self) -> Floats:
        """The final weight of each row of `columns`."""
        return self.function.row_weights(self.found.weights.final)

    def imputing(self, imputer: Imputer) -> tuple[Imputation, Ints, Floats, Estimate, np.int64]:
        """The arguments of `_impute`. Steps that cannot be compiled meet their sample here."""
        with self.analysis.together():
            self.imputation = imputer.for_sample(self.drawn.rows, self.found.weights.final)
        index = np.searchsorted(imputer.rows, self.rows)
        return self.imputation, index, self.row_weights, self.found, np.int64(self.seed)

    def rake_on(self, imputed: Imputed, labels: Sequence[str], rows: Ints) -> None:
        """Calibrate to the given auxiliaries, and then the scores of the imputed cohort."""
        names = [f"the influence on {label!r}" for label in labels]
        table, values = self.analysis.table, np.asarray(imputed.everyone)[: len(rows)]
        scores = Variables(values, imputed.means, names)
        if table.units.repeated or len(rows) < table.n_rows:
            values = table.units.totals(values, rows)
            scores = Variables(values, values.mean(axis=0), names).weighted(table.survey)
        scores = self.analysis.pooled(scores)
        seen = scores.values[self.drawn.rows[self.drawn.measured]]
        if GROUP in self.columns:
            # A few units could not reproduce their group's total, and would stop the others.
            enough = np.minimum((seen > 0).sum(axis=0), (seen < 0).sum(axis=0)) >= _FEWEST_A_SIDE
        else:
            enough = (np.ptp(seen, axis=0) != 0) | np.isclose(seen[0], scores.means, 1e-9, 1e-12)
            self.unseen = [labels[j] for j in np.flatnonzero(~enough).tolist()]
        if not enough.all():
            scores = Variables(scores.values * enough, scores.means * enough, names)
        self.auxiliaries = [*self.analysis.auxiliaries, scores]
        self.imputed, self.start = imputed, np.asarray(self.found.solution.theta)

    @in_float64
    def result(self, superpopulation: bool) -> Fit:
        """The estimate, or why there is none. The cohort varies only in a `superpopulation`."""
        analysis, found, options = self.analysis, self.found, self.analysis.options
        self._require_estimate()
        coef = np.array(found.solution.theta)
        phase1, phase2, replicates = found.phase1 * superpopulation, found.phase2, None
        survey = self.survey_variance if superpopulation else None
        if survey and options.variance in ("jackknife", "bootstrap"):
            resampling = survey, self.sample.pi, options.bootstrap_size, self.seed
            replicates, notes = replicate_survey(self.inputs, analysis.distance, found, *resampling)
            analysis.note(*notes)
            phase1 = replicates.variances(coef)[0] - phase2
        elif survey:
            phase1 = survey.phase1(found.terms, phase2, options.variance == "corrected")
        elif options.variance in ("jackknife", "bootstrap"):
            scheme = superpopulation, options.bootstrap_size, self.seed
            replicates, notes = replicate(self.inputs, analysis.distance, found, *scheme)
            analysis.note(*notes)
            phase1, phase2 = replicates.variances(coef)
        binary = analysis.bound.estimating_function.traits.binary
        if GROUP in self.columns:
            empty = ~self._members.any(axis=0)
            coef[empty], phase2 = np.nan, phase2 + np.diag(np.where(empty, np.nan, 0))
        return Fit(
            coef=coef,
            names=analysis.bound.names,
            phase1=np.array(phase1),
            phase2=np.array(phase2),
            weights=scatter(found.weights.final, self.sample),
            design_weights=scatter(self.drawn.with_phase_one(self.drawn.weights), self.sample),
            estimator=options.estimator,
            variance=options.variance,
            replicates=replicates,
            modelled=analysis.bound.modelled,
            target="population" if superpopulation else "cohort",
            _unflatten=analysis.bound.unflatten,
            _terms=self.terms(superpopulation) if options.variance == "corrected" else None,
            _binary=np.ones(coef.size, bool) if binary else None,
            _survey_df=survey.survey.degrees_of_freedom if survey else np.inf,
            _support=self._support(survey) if survey else None,
            _disagreements=disagreements_in(
                found, self._inverse, analysis.misreadings, self._scores_under
            ),
        )

    @cached_property
    def _inverse(self) -> Floats:
        information = np.asarray(self.found.solution.information)
        scale = np.sqrt(abs(np.diag(information)))
        outer = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        return np.linalg.inv(information / outer) / outer

    @cached_property
    def parts(self) -> Floats:
        """(units, p): what each drawn unit adds to each estimate, 0 only if it has no part in it.

        A unit belongs to a mean or a total whatever its value, so there this is its weight.
        """
        if self.analysis.sums:
            return self._members
        return self.found.scores[: self.sample.n] @ self._inverse

    @cached_property
    def _members(self) -> Floats:
        """(units, p): the weight of each drawn unit's rows in each estimate's group."""
        bound, size = self.analysis.bound, self.sample.n
        count, each = bound.estimating_function.split_by_group(bound.start).shape
        owners = np.searchsorted(self.sample.index, self.analysis.table.units.of(self.rows))
        cells = np.minimum(owners, size - 1) * count + self.columns.get(GROUP, 0)
        weights = np.bincount(cells.astype(int), self.row_weights, size * count)
        return np.repeat(weights.reshape(size, count), each, axis=1)

    def _support(self, variance: SurveyVariance) -> Support:
        survey, units, separate = variance.survey, self.sample.index, self.analysis.sums is not None
        held = np.unique(survey.clusters[units[self.drawn.measured[: units.size]]])
        parts = survey.cluster_totals(abs(self.parts) if separate else self.parts, units)[held]
        return Support(parts, rounding_in(self.parts), separate, survey.strata[held])

    def _scores_under(self, bound: BoundModel) -> Floats:
        function, columns, _ = self._on_sample(bound)
        at = self.found.solution.theta
        return np.asarray(scores_at(function, at, columns, self.found.weights.final))

    @property
    def survey_variance(self) -> SurveyVariance | None:
        """For a phase 1 that is a survey."""
        if (survey := self.analysis.table.survey) is None:
            return None
        groups = everyones_groups(self.sample, self.drawn)
        return SurveyVariance(survey, self.drawn, self.found.weights, self.auxiliaries, groups)

    def terms(self, superpopulation: bool) -> Terms:
        """The terms of the linearized variance, for each drawn unit."""
        return self.found.terms[COHORT if superpopulation else DRAW :, : self.sample.n]

    def _require_estimate(self) -> None:
        analysis, found, index = self.analysis, self.found, self.drawn.rows
        if self.imputation and self.imputed and analysis.imputer:
            taken = remedies(self.imputation, self.imputed, analysis.imputer.rows)
            analysis.note(*self.imputation.warnings, *taken)
        if self.unseen:
            analysis.note(
                f"For {listing(self.unseen)}, `impute` predicts the same of every measured unit, "
                "as when the sample holds none of the few that a score flags. So the weights were "
                "not calibrated to it. The estimate stays valid, but gains nothing from `impute`."
            )
        if self.predictors and found.weights.response:
            require_met(found.weights.response, [self.predictors], index, "nonresponse")
        if calibration := found.weights.calibration:
            argument = "auxiliary" if analysis.auxiliaries else "impute"
            require_met(calibration, self.auxiliaries, index, argument, analysis.bounds)
        analysis.note(*warnings_about_jumps(self.function, self.columns, found))
        analysis.bound.require_converged(found.solution)
        if analysis.options.variance == "jackknife" and found.solution.at_kink:
            raise InputError(_NO_JACKKNIFE.format("at a kink, on which the estimate rests"))
        variance: Floats = np.diag(found.phase1) + np.diag(found.phase2)
        if (lost := ~np.isfinite(variance)).any():
            names = listing(np.array(analysis.bound.names)[lost])
            raise ConvergenceError(f"The variance of {names} overflows. Rescale the variables.")


@in_float64
def estimate_all(estimations: Sequence[Estimation]) -> None:
    """Set `found` in each of them. They have the same options, but need not share a cohort."""
    _solve(estimations)
    waiting = {
        each: each.imputing(each.analysis.imputer)
        for each in estimations
        if each.analysis.imputer
        and each.found.weights.met
        and each.found.solution.status == CONVERGED
    }
    for each, imputed in zip(waiting, call_each(_impute, list(waiting.values())), strict=True):
        each.rake_on(imputed, waiting[each][0].names, cast(Imputer, each.analysis.imputer).rows)
    _solve(list(waiting))


def _solve(estimations: Sequence[Estimation]) -> None:
    if estimations:
        analysis = estimations[0].analysis
        static = analysis.distance, analysis.options.variance == "corrected"
        results = call_each(estimate, [(each.inputs,) for each in estimations], *static)
        for each, found in zip(estimations, results, strict=True):
            each.found = found


@compiled(small=4 * SMALL)
def _impute(
    imputation: Imputation, index: Ints, weights: Floats, plain: Estimate, seed: jax.Array
) -> Imputed:
    key = jax.random.key(seed) if imputation.at_random else None
    return imputed_margins(imputation, index, weights, plain, key)

"""The `impute` argument: joining it to the cohort, and saying what had to be done with it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np

from ...core.checks import as_count
from ...core.cohort import CohortTable
from ...core.padding import LARGE, pad
from ...core.types import Floats, Ints
from ...core.variables import Variable, take_rows
from ...design_models.binding import (
    DesignModelLike,
    bind_design,
    bind_provisionally,
    learns,
    parts_of,
)
from ...design_models.chain import BoundDesignModel, BuiltIn, Setting, miscoded
from ...design_models.gaps import filled, keep_observed
from ...design_models.regression.binding import UnfittedRegression
from ...errors import ConvergenceError, InputError, listing, rows_in
from ...models.bound import BaseModel, BoundModel
from ...models.hand_written.whole_units import UNIT
from ...sampling.sample import Sample
from .imputation import Imputation, Imputed

Impute: TypeAlias = str | DesignModelLike | Sequence[str | DesignModelLike]
"""A formula to be fitted to the sample, a design model, or a list of these."""

_RANDOM_IMPUTATIONS = 20
_MOST_LISTED_NUMBERS = 2**25
_ANY_SCALE = "Impute on a scale on which any value is valid, such as the logarithm."
_NOT_IMPUTED = (
    "To impute for everyone, each variable must be known for the whole cohort or come from an "
    "earlier entry of `impute`."
)


class Imputer:
    """`impute` and `model`, joined to the cohort. `measured` is the model on the measured rows."""

    def __init__(
        self,
        model: BaseModel,
        measured: BoundModel,
        data: CohortTable,
        impute: Impute,
        count: int | None,
        refit: bool,
    ) -> None:
        self._refit = refit
        self._table = table = data.offering(_NOT_IMPUTED)
        self._data, self._measured, self._count = data, measured, count
        self._parts = _as_parts(impute, measured.rows)
        self._drawn = np.bincount(table.units.of(measured.rows), minlength=table.n_units) > 0

        def bind(design: BoundDesignModel) -> BoundModel:
            names = design.variables.keys()
            # The second list also has what decides a subgroup, which `bind` then explains.
            if not (names & measured.reads or names & model.reads(table, measured.rows)):
                raise InputError(
                    f"`impute` predicts {listing(design.variables)}, but the model reads only "
                    f"{listing(measured.reads)}. Put the phase-2 variable on the left of the "
                    "formula."
                )
            _require_order(design)
            return model.bind(table, supplied=design.variables)

        setting = Setting(_weighted(1.0 * self._drawn), cross_fit=True)
        design, self._setting = bind_provisionally(self._parts, table, setting, bind)
        self.rows = cast(BoundModel, self._setting.model).rows
        """Those that are imputed: all, or a subset's."""
        self.imputed = tuple(design.variables)
        self.of_phase_one: tuple[str, ...] = ()
        """The columns read for the whole cohort, which are known once the steps are fitted."""
        self._shared = None if learns(self._parts) else self._imputation(design)
        if self._shared is not None:
            del self._setting  # its columns have been copied, and may take gigabytes

    def for_sample(self, units: Ints, weights: Floats) -> Imputation:
        """Refit the host-side imputation models, such as `learn`, to these weighted units."""
        if self._shared is not None:
            return self._shared
        sample = _weighted(np.bincount(units, weights, self._table.n_units))
        design = bind_design(self._parts, self._table, replace(self._setting, sample=sample))
        return self._imputation(design)

    def _imputation(self, design: BoundDesignModel) -> Imputation:
        table, measured, cohort = self._table, self._measured, cast(BoundModel, self._setting.model)
        read = dict.fromkeys([*measured.reads, *(n for names in design.reads for n in names)])
        self.of_phase_one = tuple(name for name in read if name not in self.imputed)
        design = keep_observed(design, table, measured.reads, self._drawn)
        targets = [step.unfitted for step in design.steps]
        refitted = [(t, *reads) for t, reads in zip(targets, design.reads, strict=True) if t]
        observed = {
            name: _observed(variable, self._data, name, measured.rows, name in filled(design))
            for name, variable in design.variables.items()
            if any(name in names for names in refitted)
        }
        # A design model that knows a variable's whole distribution is worth more than its mean.
        whole = design.hedged and self._count is None
        points = math.prod(step.n_points or math.inf for step in design.steps)
        # A fit to every value of every row takes gigabytes long before the cohort is large.
        each = points if whole and points <= _RANDOM_IMPUTATIONS else 1
        large = len(self.rows) > LARGE or len(self.rows) * each > 4 * LARGE
        listed = whole and points * table.n_rows * len(cohort.names) <= _MOST_LISTED_NUMBERS
        listed = listed and not large and UNIT not in cohort.columns  # it would part a unit's rows
        count = _as_count(_RANDOM_IMPUTATIONS if whole else self._count, design, cohort)
        rows = None if len(self.rows) == table.n_rows else self.rows
        owners = table.units.of(self.rows)
        present = table.survey.weights[owners] if table.survey else np.ones(len(owners))
        shared = table.units.repeated and min(design.sharing) == 1
        return Imputation(
            steps=design.steps,
            observed=table.place(take_rows(observed, rows)),
            estimating_function=cohort.estimating_function,
            names=cohort.names,
            columns=table.place(take_rows(design.columns, rows) | cohort.columns),
            present=pad(present / present.mean(), fill=0),
            matching=1.0 * np.equal.outer(np.array(cohort.names), np.array(measured.names)),
            count=np.int64(count),
            at_random=count > 1 and not listed,
            listed=listed,
            fixed_count=count * large,
            refit=self._refit,
            warnings=design.warnings,
            advice=miscoded(design, cohort.names, cohort.categories),
            owners=pad(np.unique(owners, return_inverse=True)[1]) if shared else None,
        )


def _weighted(weights: np.ndarray) -> Sample:
    """The units of positive weight."""
    return Sample(weights > 0, 1 / np.where(weights > 0, np.maximum(weights, 1), 2))


def remedies(imputation: Imputation, imputed: Imputed, rows: Ints) -> list[str]:
    """What the user must be told about how the auxiliary variables were reached."""
    if not np.isfinite(imputed.means).all():
        row = rows[np.isfinite(imputed.everyone).all(axis=1).argmin()]
        raise ConvergenceError(
            "The model has no finite score at the values imputed in "
            + rows_in(None, row)
            + ". "
            + (imputation.advice or _ANY_SCALE)
        )
    notes = []
    pairs = zip(imputation.steps, imputed.ridged, strict=True)
    if names := [step.unfitted for step, ridged in pairs if ridged]:
        notes.append(
            f"The imputation model for {listing(names)} has no finite, unique fit to this sample "
            "(separation, or collinear predictors), so it was fitted with a slight ridge penalty. "
            "The estimate stays valid."
        )
    if imputed.unfitted:
        which, advice = "the imputed cohort", " `imputations=20` may be more precise."
        if imputation.at_random:
            which, advice = f"{imputed.unfitted} of the imputed cohorts", ""
        notes.append(
            f"The model has no proper fit to {which}, as when imputed values are collinear with a "
            "covariate or give away the outcome. Influence functions were taken at the IPW "
            f"estimate instead, which is valid.{advice}"
        )
    return notes


def _as_parts(impute: Impute, rows: Ints) -> list[Any]:
    parts = parts_of(impute)
    if not parts or not all(isinstance(k, str | BuiltIn) or callable(k) for k in parts):
        raise InputError(
            '`impute` must be a formula such as "x ~ z", a design model, or a list of these.'
        )
    return [UnfittedRegression(part, rows) if isinstance(part, str) else part for part in parts]


def _require_order(design: BoundDesignModel) -> None:
    """In a complete cohort, reading a variable before it is imputed would go unnoticed."""
    targets = [step.unfitted for step in design.steps]
    for position, reads in enumerate(design.reads):
        if early := [name for name in reads if name in targets[position + 1 :]]:
            raise InputError(
                f"`impute` uses {listing(early)} before imputing it. Change the order."
            )


def _observed(variable: Variable, table: CohortTable, name: str, rows: Ints, gaps: bool) -> Floats:
    """The measured values as numbers. Whatever the other rows hold is never looked at."""
    if not gaps:
        table.require_complete([name], rows, "The imputation model is fitted to it.")
    values = variable.encode(table, name, rows)
    everyone = np.full((table.n_rows, *values.shape[1:]), np.nan)
    everyone[rows] = values
    return everyone


def _as_count(imputations: int | None, design: BoundDesignModel, cohort: BoundModel) -> int:
    obstacles = _without_mean(design, cohort)
    if imputations is None:
        # The sign of a residual at an imputed mean says less than its chance does.
        return (
            _RANDOM_IMPUTATIONS if obstacles or not cohort.estimating_function.traits.smooth else 1
        )
    if as_count(imputations, "imputations") == 1 and obstacles:
        raise InputError(
            f"`imputations=1` imputes conditional means, but {listing(obstacles)} has no mean that "
            f"this model can use. Use `imputations={_RANDOM_IMPUTATIONS}`."
        )
    return int(imputations)


def _without_mean(design: BoundDesignModel, cohort: BoundModel) -> Sequence[str]:
    """The variables that can only be drawn: by a function, or as a category or an index."""
    if not all(step.has_mean for step in design.steps):
        return list(design.variables)
    return [
        name
        for name, variable in design.variables.items()
        if name in cohort.reads
        and cohort.estimating_function.needs_draws(name, len(variable.levels or ()))
    ]

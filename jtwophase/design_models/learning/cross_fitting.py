"""Folds, and a scikit-learn-style estimator's predictions across them as further predictors."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import logit

from ...core.types import Bools, Floats, Ints
from ...errors import InputError, listing

FOLDS = 5


class Learner(Protocol):
    """An estimator in scikit-learn's style, which also has `predict` or `predict_proba`."""

    def fit(self, X: Any, y: Any, /) -> object: ...


Tables = Callable[[], tuple[pd.DataFrame, pd.DataFrame]]
"""Makes the predictors' columns as the user named them: the measured units', and the cohort's."""


class _Copy(NamedTuple):
    """An estimator that was fitted to all folds but one, unless they had a single value."""

    estimator: Any
    codes: Floats | None
    """The number by which it knows each class, or NaN for one that it has not seen."""

    def columns(self, inputs: Floats | pd.DataFrame) -> Floats:
        """One column, or one for each class after the first."""
        estimator, codes = self
        if estimator is None:
            return np.zeros((len(inputs), 1 if codes is None else len(codes) - 1))
        if codes is not None and hasattr(estimator, "predict_proba"):
            chances = _finite(estimator.predict_proba, inputs)
            seen = np.asarray(getattr(estimator, "classes_", range(chances.shape[1])))
            return logit((chances @ (seen[:, None] == codes[1:])).clip(0.01, 0.99))
        predicted = _finite(estimator.predict, inputs)[:, :1]
        return (
            predicted
            if codes is None or len(codes) == 2
            else 1.0 * (predicted.round() == codes[1:])
        )


class CrossFitted(NamedTuple):
    """A copy of the estimator for each fold."""

    copies: list[_Copy]
    fill: Floats
    gappy: Bools
    table: pd.DataFrame | None = None
    """The cohort's columns, for an estimator that takes no matrix."""

    def matrix(self, predictors: Floats) -> Floats:
        """Few estimators accept NaN, so a gap becomes the mean and a flag."""
        gaps = np.isnan(predictors)
        return np.column_stack([np.where(gaps, self.fill, predictors), gaps[:, self.gappy]])

    def columns(self, predictors: Floats, rows: Ints, fold: int) -> Floats:
        """One fold's predictions for some `rows` of the cohort, which have these predictors."""
        inputs = self.matrix(predictors) if self.table is None else self.table.iloc[rows]
        return self.copies[fold].columns(inputs)


def deal_folds(values: Floats, rng: np.random.Generator) -> Ints:
    """Folds stratified by value, so that each training set keeps some of the rare values."""
    order = np.lexsort([rng.random(len(values)), values])
    deals = rng.permuted(np.tile(np.arange(FOLDS), (len(values) // FOLDS + 1, 1)), axis=1)
    return deals.ravel()[np.argsort(order)]


def cross_fit(
    learner: Learner,
    values: Floats,
    predictors: Floats,
    folds: Ints,
    classes: Floats | None,
    seed: int,
    tables: Tables | None,
) -> tuple[CrossFitted, Floats]:
    """The fitted copies, and each measured unit's columns from the copy that never saw it."""
    if not predictors.shape[1]:
        raise InputError("`learner` needs a predictor that is known for the whole cohort.")
    if classes is None and (hasattr(learner, "predict_proba") or not hasattr(learner, "predict")):
        raise InputError(
            "`learner` is a classifier, but the variable is a number. Give a regressor, or write "
            "C(x) on the left of the formula if its values are categories."
        )
    present = ~np.isnan(predictors)
    fill = np.nansum(predictors, axis=0) / np.maximum(present.sum(0), 1)
    fitted = CrossFitted([], fill, np.asarray(~present.all(0)))
    target = values if classes is None else classes.searchsorted(values)
    held_out = np.empty((len(values), 1 if classes is None else len(classes) - 1))

    def fit_to(inputs: Floats | pd.DataFrame) -> list[_Copy]:
        rng = np.random.default_rng([seed, 2])
        trained = (folds != k for k in range(FOLDS))
        return [_fitted(learner, inputs[rows], target[rows], classes, rng) for rows in trained]

    inputs = fitted.matrix(predictors)
    try:
        fitted = fitted._replace(copies=fit_to(inputs))
    except Exception as first:  # No estimator declares that it needs names, and any error may tell.
        if tables is None:
            raise
        inputs, cohort = tables()
        try:
            fitted = fitted._replace(copies=fit_to(inputs), table=cohort)
        except Exception as second:
            kind = "numbers, as a regressor does" if classes is None else "classes, numbered from 0"
            again = "the same." if str(first) == str(second) else f'"{second}"'
            raise InputError(
                f"`learner` cannot be fitted to {np.sum(folds > 0):,} units. It is to predict "
                f'{kind}. Given a matrix of numbers, it says "{first}" Given a table with the '
                f"columns {listing(inputs.columns, 12)}, it says {again}"
            ) from second
    for k, each in enumerate(fitted.copies):
        held_out[folds == k] = each.columns(inputs[folds == k])
    return fitted, held_out


def _fitted(
    learner: Learner,
    inputs: Floats | pd.DataFrame,
    target: Floats | Ints,
    classes: Floats | None,
    rng: np.random.Generator,
) -> _Copy:
    codes = None
    if classes is not None:  # Some classifiers, as XGBoost's, allow no gap in the numbering.
        seen = np.unique(target).astype(int)
        codes = np.full(len(classes), np.nan)
        codes[seen], target = np.arange(len(seen)), seen.searchsorted(target)
    if not np.ptp(target):
        return _Copy(None, codes)
    estimator = _fresh(learner, rng)
    estimator.fit(inputs, target)
    return _Copy(estimator, codes)


def _fresh(learner: Learner, rng: np.random.Generator) -> Learner:
    """A copy that has forgotten any earlier fit, with a seed wherever the user gave none."""
    estimator: Any = None
    parts = []
    # Without scikit-learn, or with parameters that break its rules, a plain copy has to do.
    with suppress(ImportError, AttributeError, RuntimeError, TypeError):
        from sklearn.base import clone

        estimator = clone(learner)
    estimator = copy.deepcopy(learner) if estimator is None else estimator
    with suppress(AttributeError, TypeError):
        parts = list(estimator.get_params().values())
    for part in (estimator, *parts):  # `set_params` would miss a splitter, such as KFold.
        if getattr(part, "random_state", 0) is None:
            part.random_state = int(rng.integers(2**31))
    return estimator


def _finite(predict: Callable[..., object], inputs: Floats | pd.DataFrame) -> Floats:
    try:
        predictions = np.asarray(predict(inputs), float)
    except ValueError as error:
        raise InputError(
            "`learner` cannot predict for units that it was not fitted to, which may have other "
            f"categories or gaps. It says: {error}"
        ) from error
    if predictions.shape[:1] != (len(inputs),) or not np.isfinite(predictions).all():
        raise InputError("`learner` must give a finite prediction for each row, and did not.")
    return predictions.reshape(len(inputs), -1)

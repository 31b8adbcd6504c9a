"""Folds, and a scikit-learn-style estimator's predictions across them as further predictors."""

import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import logit

from ...core.types import Bools, Floats, Ints
from ...errors import InputError

FOLDS = 5


class Learner(Protocol):
    """An estimator in scikit-learn's style, which also has `predict` or `predict_proba`."""

    def fit(self, X: Any, y: Any, /) -> Any: ...


class CrossFitted(NamedTuple):
    """A copy of the estimator for each fold. It is None where the fold left a single value."""

    estimators: list[Any]
    classes: Floats | None
    fill: Floats
    gappy: Bools

    def inputs(self, predictors: Floats) -> Floats:
        """Few estimators accept NaN, so a gap becomes the mean and a flag."""
        gaps = np.isnan(predictors)
        return np.column_stack([np.where(gaps, self.fill, predictors), gaps[:, self.gappy]])

    def columns(self, predictors: Floats, fold: int) -> Floats:
        """One column, or one for each class after the first: from one fold's copy."""
        estimator, inputs = self.estimators[fold], self.inputs(predictors)
        width = 1 if self.classes is None else len(self.classes) - 1
        if estimator is None:
            return np.zeros((len(inputs), width))
        if self.classes is not None and hasattr(estimator, "predict_proba"):
            chances = _finite(estimator.predict_proba(inputs), len(inputs))
            seen = np.asarray(getattr(estimator, "classes_", range(chances.shape[1])))
            return logit((chances @ (seen[:, None] == np.arange(1, width + 1))).clip(0.01, 0.99))
        predicted = _finite(estimator.predict(inputs), len(inputs))[:, :1]
        return predicted if width == 1 else 1.0 * (predicted.round() == np.arange(1, width + 1))


def deal_folds(values: Floats, rng: np.random.Generator) -> Ints:
    """Folds dealt out in order of value, so that each leaves rare values to learn from."""
    order = np.lexsort([rng.random(len(values)), values])
    deals = rng.permuted(np.tile(np.arange(FOLDS), (len(values) // FOLDS + 1, 1)), axis=1)
    return deals.ravel()[np.argsort(order)]


def cross_fit(
    learner: Learner,
    values: Floats,
    predictors: Floats,
    folds: Ints,
    classes: Floats | None,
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
    fitted = CrossFitted([], classes, fill, np.asarray(~present.all(0)))
    target = values if classes is None else classes.searchsorted(values)
    held_out = np.empty((len(values), 1 if classes is None else len(classes) - 1))
    for k in range(FOLDS):
        train = folds != k
        estimator = copy.deepcopy(learner) if np.ptp(target[train]) else None
        if estimator is not None:
            try:
                estimator.fit(fitted.inputs(predictors[train]), target[train])
            except ValueError as error:
                kind = (
                    "numbers: give a regressor" if classes is None else "classes, numbered from 0"
                )
                raise InputError(
                    f"`learner` cannot be fitted to {train.sum():,} units. What it predicts is "
                    f"{kind}. It says: {error}"
                ) from error
        fitted.estimators.append(estimator)
        held_out[~train] = fitted.columns(predictors[~train], k)
    return fitted, held_out


def _finite(predictions: Any, rows: int) -> Floats:
    predictions = np.asarray(predictions, float)
    if predictions.shape[:1] != (rows,) or not np.isfinite(predictions).all():
        raise InputError("`learner` must give a finite prediction for each row, and did not.")
    return predictions.reshape(rows, -1)

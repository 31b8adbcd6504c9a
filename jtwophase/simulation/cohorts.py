"""A complete cohort, made ready for each analysis that `simulate` compares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import as_choice
from ..core.tables import Table
from ..core.types import Floats
from ..errors import InputError
from ..estimation.batch import Study, study_of

_OPTIONS = ("estimator", "auxiliary", "impute", "imputations", "calibration", "bounds")


@dataclass(frozen=True)
class Cohort:
    """A table, its studies and calibration distances by estimator, and what they estimate."""

    data: Any
    size: int
    studies: dict[Any, tuple[Study, str]]
    names: tuple[str, ...]
    truth: Floats
    modelled: str | None


def as_estimators(estimators: Any) -> Mapping[Any, Mapping[str, Any]]:
    """The `estimators` argument of `simulate`."""
    if estimators is None:
        return {"ipw": {}}
    named = isinstance(estimators, Mapping) and estimators
    if not named or not all(isinstance(options, Mapping) for options in estimators.values()):
        raise InputError(
            "`estimators` must be a dict from names to arguments of jt.fit, such as "
            '{"ipw": {}, "raking": {"estimator": "raking", "impute": "x ~ z"}}.'
        )
    for name, options in estimators.items():
        for option in options:
            as_choice(option, f"estimators[{name!r}]", _OPTIONS)
    return estimators


def prepare_cohort(
    model: Any, data: Any, estimators: Mapping[Any, Mapping[str, Any]], truth: Any
) -> Cohort:
    """Without `truth`, the estimand is the fit to all of this cohort."""
    studies = {}
    for name, options in estimators.items():
        if callable(auxiliary := options.get("auxiliary")):
            options = {**options, "auxiliary": auxiliary(data)}
        study, bound, distance = study_of(model, data, **options)
        studies[name] = study, distance
    if truth is None:
        theta = np.asarray(bound.fit().theta)
    else:
        theta = bound.unflatten.flatten(truth, bound.names, "truth")
    if bound.guess is None:
        # Only formula models lack a guess. They have one maximum, so the start just saves steps.
        studies = {name: (s._replace(start=theta), d) for name, (s, d) in studies.items()}
    modelled = bound.modelled
    return Cohort(data, Table(data).n_rows, studies, bound.names, theta, modelled)

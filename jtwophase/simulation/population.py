"""A complete cohort, made ready for each analysis that `simulate` compares."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np

from ..core.checks import as_choice
from ..core.cohort import CohortTable
from ..core.devices import in_float64
from ..core.types import TableLike, Theta
from ..errors import InputError
from ..estimation.drawn import as_sample
from ..estimation.options import Options
from ..estimation.pipeline import Analysis
from ..models.bound import BaseModel

Estimators: TypeAlias = Mapping[Any, Mapping[str, Any]]
"""Keyword arguments of `fit`, by the name of the analysis."""
_INCOMPLETE = (
    "Fill it in or, if such a unit could not be measured when drawn, give `truth` and give each "
    "of `estimators` a `nonresponse`."
)


def as_estimators(estimators: Estimators | None) -> Estimators:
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
            as_choice(option, f"estimators[{name!r}]", [known.name for known in fields(Options)])
    return estimators


class Population:
    """A cohort, its analyses by name, and what they estimate: `truth`, or else its own fit."""

    @in_float64
    def __init__(
        self, model: BaseModel, data: TableLike, estimators: Estimators, truth: Theta | None
    ) -> None:
        table = CohortTable(data, "population")
        everyone = as_sample(None, table)
        self.data, self.size, self.analyses = data, table.n_units, {}
        for name, given in estimators.items():
            per_unit = {key: given[key] for key in ("auxiliary", "nonresponse") if key in given}
            made = {key: value(data) for key, value in per_unit.items() if callable(value)}
            options = Options(**{**given, **made}).check()
            self.analyses[name] = last = Analysis(model, table, everyone, options, _INCOMPLETE)
        bound = last.bound
        self.names, self.modelled = bound.names, bound.modelled
        if truth is None:
            whole = (
                bound
                if last.measured.size == self.size
                else model.bind(table.offering(_INCOMPLETE))
            )
            weights = table.survey.weights[table.units.of(whole.rows)] if table.survey else None
            self.truth = np.asarray(whole.fit(weights).theta)
        else:
            self.truth = bound.unflatten.flatten(truth, bound.names, "truth")
        # Only formula models lack a guess. They have one maximum, so the start just saves steps.
        for analysis in self.analyses.values() if bound.guess is None else ():
            analysis.start = self.truth

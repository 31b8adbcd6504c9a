"""A column of predictions as a design model, for use before anything has been measured."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.checks import as_number, require_each
from ..core.cohort import CohortTable
from ..core.processes import all_sum
from ..core.types import Floats
from ..core.variables import Variable, discrete_variable, is_categorical, is_zero_or_one
from ..errors import InputError, coded, listing
from ..formulas.frame import ModelFrame
from ..formulas.summaries import weighted
from ..formulas.terms import Expression
from .chain import BoundDesignModel, BuiltIn, Setting
from .distribution import Tabulated

_DISBELIEF = 0.1
"""The chance that a score says nothing about its unit. The scores' mean then takes its place."""
_NODES = 12
_EXAMPLES = 2560


def predicted(variable: str, column: str, *, sd: float | str | None = None) -> "Predicted":
    """A design model that takes a model's predictions for what phase 2 would measure.

    Its designs are hedged, and scores of exactly 0 and 1 are not taken for certainties. Once some
    units are measured, `learn` finds out how good the predictions are.

    Args:
        variable: The name of what phase 2 measures.
        column: The column with the probability that `variable` is 1 or, with `sd`, with a
            prediction of its value. It may be an expression, such as `"1 - score"`.
        sd: The standard deviation of that prediction's error: a number, or a column's name.

    Notes:
        The chance of a 1 is taken to be 0.9 × the score + 0.1 × the mean score, so hard predictions
        serve too. From a label and a confidence in it, give the confidence where the label is 1,
        and one minus it elsewhere.

    Example:
        >>> import jtwophase as jt
        >>> items = {"score": [0.02, 0.5, 0.98] * 100}
        >>> plan = jt.anticipate("toxic", items, jt.predicted("toxic", "score"))
        >>> jt.optimize(plan, n=60, estimator="raking").pi[:3].round(2)
        array([0.15, 0.29, 0.15])
    """
    for name, value in (("variable", variable), ("column", column)):
        if not isinstance(value, str):
            raise InputError(f"`{name}` must be a name, not {type(value).__name__}.")
    if variable in (column, sd if isinstance(sd, str) else None):
        raise InputError(f"The predictions of {variable!r} need a column with another name.")
    if sd is not None and not isinstance(sd, str):
        sd = as_number(sd, "sd", positive=True)
    return Predicted(variable, column, sd)


@dataclass(frozen=True, repr=False)
class Predicted(BuiltIn):
    """The result of `predicted`."""

    variable: str
    column: str
    sd: float | str | None

    def __repr__(self) -> str:
        sd = "" if self.sd is None else f", sd={self.sd!r}"
        return f"predicted({self.variable!r}, {self.column!r}{sd})"

    def bind(
        self, table: CohortTable, earlier: BoundDesignModel, setting: Setting
    ) -> BoundDesignModel:
        texts = (self.column, *([self.sd] if isinstance(self.sd, str) else []))
        reads = tuple(name for text in texts for name in _reads(table, text))
        scores = _finite(table, self.column)
        if self.sd is None:
            variable = discrete_variable(self._levels(table))
            step = Tabulated(self.variable, 2, variable.points)
            chance = self._chance(scores)
            columns = {step.keys[1]: np.column_stack([1 - chance, chance])}
            variable = weighted(variable, columns[step.keys[1]].mean(axis=0))
        else:
            sd = _finite(table, self.sd) if isinstance(self.sd, str) else np.array([self.sd])
            require_each(sd >= 0, sd, str(self.sd), "be 0 or more")
            nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
            points = scores[:, None] + sd[:, None] * nodes
            # One standard deviation each way gives the examples the variable's mean and variance.
            typical = np.column_stack([scores - sd, scores + sd])[:: len(points) // _EXAMPLES + 1]
            variable = Variable(pd.Series(typical.ravel()).copy)
            step = Tabulated(self.variable, _NODES, None)
            chances = np.broadcast_to(weights / weights.sum(), points.shape)
            columns = dict(zip(step.keys, (points, chances), strict=True))
        settings = {
            "kind": "predicted",
            "variable": self.variable,
            "column": self.column,
            "sd": self.sd,
        }
        variables = {self.variable: variable}
        return BoundDesignModel((step,), columns, variables, (reads,), (settings,), hedged=True)

    def _chance(self, scores: Floats) -> Floats:
        requirement = "be a probability (for the prediction of a number, give `sd`)"
        require_each((scores >= 0) & (scores <= 1), scores, self.column, requirement)
        mean = (all_sum(scores.sum()) + 0.5) / (all_sum(len(scores)) + 1)
        return (1 - _DISBELIEF) * scores + _DISBELIEF * mean

    def _levels(self, table: CohortTable) -> tuple[int, int]:
        name = self.variable
        if name in table and not (gaps := table.missing(name)).all():
            seen = pd.Series(table.column(name))[~gaps].infer_objects()
            if is_categorical(seen) or not is_zero_or_one(seen):
                raise InputError(
                    f"{self.column!r} is taken for the probability that {name!r} is 1, but that "
                    f"holds {listing(seen.unique())}. "
                    + coded("not_binary", "Code it", variable=name)
                    + " as 0 and 1 or, if it is a measurement, give `sd`."
                )
        return 0, 1


def _reads(table: CohortTable, text: str) -> list[str]:
    code = Expression.of_code_or_column(text, {})
    return [text] if text in table else [*code.variables(table.names).values()] or [text]


def _finite(table: CohortTable, name: str) -> Floats:
    reads = _reads(table, name)
    table.require_complete(reads, None, "Give every unit a prediction, if only the average one.")
    if reads == [name]:
        values = table.numeric(name)
    else:
        values = ModelFrame(table).learn(Expression.of_code(name, {})).numbers("The prediction")
    if values.ndim > 1:
        raise InputError(f"{name!r} is a matrix. Give the one column that predicts a 1.")
    require_each(np.isfinite(values), values, name, "be finite")
    return values

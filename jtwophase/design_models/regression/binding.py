"""The regression of one unmeasured variable on others: for design models and for imputation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import as_choice, require_each
from ...core.cohort import CohortTable
from ...core.types import Floats, Ints
from ...core.variables import (
    Variable,
    discrete_variable,
    is_categorical,
    levels_of,
    measured_values,
)
from ...errors import InputError, coded, listing
from ...formulas.frame import ModelFrame
from ...formulas.matrix import Coding
from ...formulas.terms import Expression, Terms, parse
from ...models.glm.responses import Trials
from ..chain import BoundDesignModel, BuiltIn, Setting
from .count_steps import MOST_POINTS, NegativeBinomialRegression, SuccessRegression
from .step import CategoricalRegression, NormalRegression, PoissonRegression, Regression

KINDS = ("gaussian", "binomial", "categorical", "poisson", "negative_binomial")
COUNTS = ("poisson", "negative_binomial")
_SYNONYMS = {"binary": "binomial", "multinomial": "categorical", "count": "poisson"}
_MOST_LEVELS = 50
PREDICTOR_MISSING = (
    "A predictor must be known for every unit. Put a model of it earlier in the list. That fills a "
    "few gaps and keeps what is observed, and also serves if phase 2 measures it."
)


@dataclass(frozen=True, eq=False)
class Specification:
    """A regression before it has coefficients: what is drawn, and from which family."""

    terms: Terms
    name: str
    family: str
    variable: Variable
    trials: Expression | int | None = None

    @property
    def is_continuous(self) -> bool:
        """Whether there is a residual standard deviation."""
        return self.family in ("gaussian", "lognormal")

    def coefficient_names(self, coding: Coding) -> tuple[str, ...]:
        """The flat coefficients' names."""
        if len(levels := self.variable.levels or ()) <= 2:
            return coding.names
        return tuple(f"{level}: {name}" for level in levels[1:] for name in coding.names)

    def trials_in(self, frame: ModelFrame) -> Trials | None:
        """If the variable counts successes."""
        key = f"trials of {self.name}"
        return None if self.trials is None else Trials.of(self.trials, frame, key)

    def step(self, coding: Coding, frame: ModelFrame) -> tuple[Regression, dict[str, Floats]]:
        """The regression, with coefficients of zero, for the rows of `frame`."""
        if self.name in coding.reads:
            raise InputError(f"{self.name!r} cannot be on both sides of {self.terms.text!r}.")
        row, columns = coding.apply(frame, f"model of {self.terms.text}")
        intercept = coding.names.index("Intercept") if "Intercept" in coding.names else None
        shared = (self.name, intercept, row, np.zeros(len(self.coefficient_names(coding))))
        if trials := self.trials_in(frame):
            points = MOST_POINTS
            if frame.supplied.keys().isdisjoint(trials.reads):
                points = min(8 * (int(trials.typical.max()) // 8 + 1), points)
            return SuccessRegression(*shared, trials.node, points), columns | trials.columns
        if self.family == "negative_binomial":
            return NegativeBinomialRegression(*shared), columns
        if self.is_continuous:
            return NormalRegression(*shared, np.float64(1), self.family == "lognormal"), columns
        if self.variable.levels:
            return CategoricalRegression(*shared, self.variable.points), columns
        return PoissonRegression(*shared), columns


def parse_regression(formula: Any, family: Any) -> tuple[Terms, str, str | None]:
    """The terms, the variable to be drawn, and the family if the arguments settle it."""
    terms = parse(formula, with_outcome=True)
    if family is not None:
        family = as_choice(_SYNONYMS.get(str(family), family), "family", KINDS)
    left = terms.response
    if left.function in ("log", "np.log") and family in (None, "gaussian"):
        left, family = left.argument(), "lognormal"
    elif left.function == "C" and family in (None, "binomial", "categorical"):
        left, family = left.argument(), family or "categorical"
    if left.column is None:
        raise InputError(
            f"The left side of {formula!r} must be the variable to be measured: "
            "`x`, `C(x)` for a category, or `log(x)` for a log-normal variable."
        )
    return terms, left.column, family


def specify(
    terms: Terms, name: str, family: str | None, table: CohortTable, rows: Ints | None
) -> Specification:
    """Settle the family and the levels from the `rows` in which the variable was measured."""
    table.require_complete(
        [name], rows, "It must be known for every unit that the model is fitted to."
    )
    values = measured_values(table, name, rows)
    if not isinstance(values, pd.Series):
        raise InputError(f"{name!r} is a matrix. Use a column for each part of it.")
    family = family or _family_of(values)
    if family in ("binomial", "categorical"):
        levels = levels_of(values)
        if not 2 <= len(levels) <= (2 if family == "binomial" else _MOST_LEVELS):
            wanted = "two levels" if family == "binomial" else f"2 to {_MOST_LEVELS} levels"
            raise InputError(
                f"A {family} model of {name!r} needs {wanted}, but `{table.role}` shows "
                f"{listing(levels)}. "
                + coded(
                    "other_family",
                    "Use another `family`, more units, or guessed coefficients.",
                    "family",
                    variable=name,
                )
            )
        return Specification(terms, name, family, discrete_variable(levels, values))
    numbers = table.numeric(name)
    allowed, requirement = np.isfinite(numbers), "be finite"
    if family == "lognormal":
        allowed, requirement = allowed & (numbers > 0), "be positive to have a logarithm"
    if family in COUNTS:
        allowed &= (numbers >= 0) & (numbers == np.trunc(numbers))
        requirement = f"be a count in a {family} model"
    if rows is not None:
        allowed |= np.bincount(rows, minlength=table.n_rows) == 0
    require_each(allowed, numbers, name, requirement)
    examples = pd.to_numeric(values.astype(object)) if is_categorical(values) else values
    return Specification(terms, name, family, Variable(lambda: examples, whole=family in COUNTS))


def _family_of(values: pd.Series) -> str:
    if is_categorical(values):
        return "categorical" if values.nunique() > 2 else "binomial"
    numbers = values.to_numpy(dtype=np.float64)
    if (numbers != np.trunc(numbers)).any():
        return "gaussian"
    if values.nunique() <= 2:
        return "binomial"
    return "poisson" if numbers.min() >= 0 else "gaussian"


@dataclass(frozen=True, eq=False)
class UnfittedRegression(BuiltIn):
    """A formula that is left to be fitted in compiled code, to each sample that is analysed."""

    formula: str
    measured_rows: Ints

    def bind(
        self, table: CohortTable, earlier: BoundDesignModel, setting: Setting
    ) -> BoundDesignModel:
        terms, name, family = parse_regression(self.formula, None)
        family = family or ("categorical" if name in setting.categories else None)
        rows = self.measured_rows
        # A phase-1 column may have gaps here too. Whether it is one is settled later.
        known = rows[~table.missing(name)[rows]]
        specification = specify(terms, name, family, table, known if known.size else rows)
        frame = ModelFrame(table, None, earlier.variables, PREDICTOR_MISSING)
        coding = Coding(terms, frame)
        step, columns = specification.step(coding, frame)
        step, variables = replace(step, fitted=False), {name: specification.variable}
        return BoundDesignModel(
            (step,), columns, variables, (coding.reads,), ({"kind": "formula"},)
        )

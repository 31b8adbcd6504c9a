"""What every model of interest offers: `bind`, which joins it to a table."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.compilation import compiled
from ..core.cohort import CohortTable
from ..core.devices import in_float64
from ..core.padding import pad
from ..core.types import Bools, Columns, Floats, Ints, Theta
from ..core.variables import Supplied, take_rows
from ..errors import ConvergenceError, InputError, rows_in
from ..formulas.labels import Label
from ..formulas.terms import Expression
from .estimating import EstimatingFunction
from .fitting.information import invert_information, invert_jacobian
from .fitting.newton import CONVERGED, NOT_FINITE, Solution
from .integrands import Integrand
from .parameters import ThetaShape
from .prediction import Predict

Predictor = tuple[Expression, Callable[[Floats], Floats] | None]
"""Something that the model reads, with any function that makes it a better predictor."""


class Wording(NamedTuple):
    """What a paper calls a model."""

    title: str
    """Such as "a logistic regression"."""
    ratio: str | None = None
    """What its exponentiated coefficients are, such as "odds ratio", if they mean anything."""
    predicted: str = "mean outcome"
    """What it predicts for a row, unless that is a risk or a probability for each level."""


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A model joined to some rows of a table."""

    names: tuple[str, ...]
    unflatten: ThetaShape
    guess: Floats | None
    """The user's `theta`, flat; `None` for a formula without one."""
    start: Floats
    """Where fitting starts: the guess, if there is one."""
    estimating_function: EstimatingFunction
    columns: dict[str, Floats]
    """What the likelihood reads, apart from supplied variables: a row for each of `rows`."""
    rows: Ints
    reads: tuple[str, ...]
    """The user's names of all variables in the model, supplied or not."""
    outcomes: tuple[str, ...] | None
    """Those of them that are the outcome; `None` if the model does not say."""
    open_dispersion: float | None = None
    """A rough value for a dispersion that the user did not give."""
    state: str = ""
    """What a formula learned from the table: levels, knots and centres."""
    modelled: str | None = None
    """The level whose probability is modelled, if the outcome has levels."""
    warned: tuple[str, ...] = ()
    """The warnings about that level, which binding has issued."""
    empty_cell: Callable[[], str | None] = lambda: None
    """Looks for a level, or a combination of levels, that none of the rows has."""
    at_boundary: Callable[[Floats], str | None] = lambda theta: None
    """Explains a failed fit, if `theta` has run to the edge of the model."""
    categories: tuple[str, ...] = ()
    """Variables that it takes for categories, though no parameter's name shows it."""
    labels: Callable[[], dict[str, Label]] = dict
    """The terms and levels of the regression coefficients. Other parameters are never ratios."""
    redundant: tuple[str, ...] = ()
    """Parameters that follow from the others, as the last of the proportions of a category."""
    predict: Predict | None = None
    """For a formula model, from new rows to their linear predictor."""
    working: "Callable[[Floats | None], BoundModel] | None" = None
    """For a model without a density, one with a density for its outcome, given any `theta`."""
    outcome_predictors: tuple[Predictor, ...] = ()
    """The outcome in the form that tells most about a covariate, if its columns are not that."""

    def invert(self, information: Floats) -> Floats:
        """What turns scores into influence functions, or the error that says why nothing does."""
        symmetric = self.estimating_function.traits.symmetric
        return (invert_information if symmetric else invert_jacobian)(information, self.names)

    def among(self, places: Ints) -> "BoundModel":
        """The same model, with only some of its rows."""
        whole, columns = self.working, take_rows(self.columns, places)
        working = None if whole is None else lambda given: whole(given).among(places)
        return replace(self, columns=columns, rows=self.rows[places], working=working)

    def predictors(self) -> list[Predictor]:
        """All that it reads, for a design model to learn from."""
        recast = self.outcomes or () if self.outcome_predictors else ()
        plain = [(Expression.of_column(name), None) for name in self.reads if name not in recast]
        return [*self.outcome_predictors, *plain]

    @in_float64
    def require_finite(
        self, theta: Floats, columns: Columns | None = None, rows: Ints | None = None
    ) -> None:
        """Name the first row whose log-density or derivatives are not finite, if there is one.

        This compiles, so call it only once a result has turned out not to be finite. `columns`
        (with supplied variables) and their `rows` in the table replace the bound ones.
        """
        columns = self.columns if columns is None else columns
        rows = self.rows if rows is None else rows
        if not isinstance(self.estimating_function, Integrand):
            return
        values, slopes = jax.device_get(_each_row(self.estimating_function, theta, columns, rows))
        bad = np.flatnonzero(~np.isfinite(values + slopes))
        if not bad.size:
            return
        k = bad[0]
        shown = [n for n in self.reads if n in columns and np.ndim(columns[n]) == 1]
        where = ", ".join(f"{name} = {float(columns[name][k]):.6g}" for name in shown[:8])
        fault = "has no finite derivative" if np.isfinite(values[k]) else f"is {values[k]}"
        others = len(np.unique(rows[bad])) - 1
        role = (
            "log-density" if self.estimating_function.traits.has_density else "estimating function"
        )
        raise InputError(
            f"The {role} {fault.replace('nan', 'NaN')} in "
            + rows_in(None, rows[k])
            + (f" ({where})" if where else "")
            + (f" and {others:,} more" if others else "")
            + f", at theta = {np.array2string(np.asarray(theta), precision=4, threshold=12)}. "
            "Check those values and `theta`. Look for a logarithm, root or division at or below "
            "zero, also in the branch of a jnp.where that is not taken."
        )

    def require_converged(self, solution: Solution, what: str = "The fit") -> None:
        """Explain a failed fit to the bound columns, by row if it could not start."""
        if int(solution.status) != CONVERGED and (cell := self.empty_cell()):
            raise InputError(f"The data cannot identify {cell}")
        theta = np.asarray(solution.theta)
        if int(solution.status) != CONVERGED and (edge := self.at_boundary(theta)):
            raise ConvergenceError(edge)
        if int(solution.status) == NOT_FINITE:
            self.require_finite(theta)
        self.estimating_function.traits.require_solved(solution, self.names, what)

    @in_float64
    def fit(self, weights: Floats | None = None) -> Solution:
        """The checked weighted fit to the bound columns, as host arrays."""
        padded = pad(np.ones(len(self.rows)) if weights is None else weights, fill=0)
        solution = jax.device_get(
            _fit(self.estimating_function, self.start, pad(self.columns), padded)
        )
        self.require_converged(solution)
        return solution


@compiled()
def _fit(
    estimating_function: EstimatingFunction, start: jax.Array, columns: Columns, weights: jax.Array
) -> Solution:
    return estimating_function.fit(start, columns, weights)


@compiled()
def _each_row(estimating_function: Integrand, theta: jax.Array, columns: Columns, rows: Any) -> Any:
    def one(unit: Columns) -> tuple[jax.Array, jax.Array]:
        both = jax.value_and_grad(lambda at: estimating_function(at, unit)[0])
        (value, score), (_, bend) = jax.jvp(both, (theta,), (jnp.ones_like(theta),))
        return value, score.sum() + bend.sum()

    return jax.vmap(one, axis_size=len(rows))(columns)


class BaseModel:
    """A model of interest: `Model`, `Equations`, or the result of `glm`, `cox` or `quantreg`."""

    @in_float64
    def bind(
        self,
        table: CohortTable,
        rows: Ints | None = None,
        supplied: Supplied | None = None,
        theta: Theta | None = None,
    ) -> BoundModel:
        """Join the model to `rows` of a table (all, if `None`). Not part of the public interface.

        `supplied` variables are left for the caller to add to each unit, even if the table has
        them. `theta` overrides the model's guess.
        """
        return self._bind(table, rows, supplied or {}, theta)

    def _bind(
        self, table: CohortTable, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        raise NotImplementedError

    def reads(self, table: CohortTable, rows: Ints) -> list[str]:
        """The variables that it needs of these `rows`, which may have gaps and so not bind."""
        raise NotImplementedError

    def complete(self, table: CohortTable, rows: Ints) -> Ints:
        """Those of the `rows` that lack nothing it needs."""
        return table.complete(self.reads(table, rows), rows)

    def check_known(self, table: CohortTable, unknown: Collection[str], rows: Ints) -> None:
        """Raise what `bind` will about these `rows`, as far as it shows without the `unknown`."""

    def describe(self) -> dict[str, Any]:
        """JSON values that say what the model is, for the record of a design."""
        raise NotImplementedError

    def involved(self, table: CohortTable, drawn: Bools) -> Bools | None:
        """Which units have a row in the estimate, if some of those `drawn` are known not to."""
        return None

    def wording(self) -> Wording:
        """For tables and reports."""
        return Wording("a model defined by the investigators")

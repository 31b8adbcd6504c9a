"""The contract of a model of interest: an estimating function, in pure JAX.

It is a pytree: pass it to a module-level `jit` as an ordinary argument. `theta` is always flat.
`columns` have a row for each weight, and rows of weight zero count for nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..core.types import Columns, Floats
from .fitting.jumps import jump_along, with_jumps
from .fitting.kinks import along_kinks
from .fitting.newton import Objective, Solution, maximize, require_converged
from .integrands import Integrand, Profile

Flat = Float[Array, " p"]
RowWeights = Float[Array, " rows"]
Gather = Callable[[Floats], Floats]
"""From this process's values to those of the whole cohort."""


class Traits(NamedTuple):
    """How an estimating function differs from the score of a built-in likelihood."""

    has_density: bool = True
    """Whether it is the gradient of a log-density, by which an outcome can weight draws."""
    symmetric: bool = True
    """Whether it is a gradient at all, so that its information is symmetric."""
    smooth: bool = True
    """Whether a unit's score is continuous, as the jackknife and imputed means need."""
    dependent: bool = False
    """Whether scores may rightly follow from others, as for a parameter that is only defined."""
    hand_written: bool = False
    """Whether it must be tried for curvature that autodiff cannot see."""
    kinked: bool = False
    """Whether its objective may have kinks, as at a change point."""
    binary: bool = False
    """Whether it models the chance of an event, so that intervals allow for few events."""
    require_solved: Callable[[Solution, Sequence[str], str], None] = require_converged
    """Raises the error that explains a status, given the parameters and a name for the fit."""


class EstimatingFunction:
    """Contributions of units whose weighted sum is zero at the estimate."""

    @property
    def traits(self) -> Traits:
        """A function that wraps another passes these on."""
        return Traits()

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Float[Array, "rows p"]:
        """Each row's contribution: the derivative of the sum in that row's weight."""
        raise NotImplementedError

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        """The root of the weighted sum, with minus its slope there as the information.

        That has a row for each parameter, so that scores times its inverse are influence functions.
        """
        raise NotImplementedError

    def profile(self, start: Floats, columns: Columns, gather: Gather) -> Profile:
        """The function as a sum over a cohort's units, of which expectations can be taken."""
        raise NotImplementedError

    def row_by_row(
        self, theta: Flat, sample: Columns, weights: RowWeights, columns: Columns
    ) -> tuple[Callable[[Flat, Columns], Any], Columns] | None:
        """A function of one row whose first result has its score for a gradient, if there is one.

        Terms that depend on all rows are taken from a weighted `sample`, and come as more columns.
        """
        return (self, {}) if isinstance(self, Integrand) else None

    def needs_draws(self, name: str, n_levels: int) -> bool:
        """Whether an imputed mean cannot stand in for a variable that it reads."""
        return False

    def split_by_group(self, values: Floats) -> Floats:
        """(..., p) values of the parameters as (..., groups, p / groups). Most have one group."""
        return values[..., None, :]

    def row_weights(self, weights: Any) -> Any:
        """The weight of each row of the columns, where `weights` belong to units of several."""
        return weights

    def warnings(
        self,
        theta: Floats,
        covariance: Floats,
        names: Sequence[str],
        columns: Columns,
        weights: Any,
    ) -> list[str]:
        """Its own reasons to distrust the standard errors of a fit, on the host."""
        return []


class Likelihood(EstimatingFunction):
    """An estimating function that is the gradient of a weighted log-likelihood."""

    def objective(self, columns: Columns, weights: RowWeights) -> Objective:
        """The weighted log-likelihood as a function of `theta`."""
        raise NotImplementedError

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        objective = self.objective(columns, weights)
        solution = maximize(objective, start)
        return along_kinks(objective, solution) if self.traits.kinked else solution


class Density(Likelihood, Integrand):
    """A log-likelihood that is a sum over units. All else follows from `log_density`."""

    def log_density(self, theta: Flat, unit: Columns) -> Scalar:
        """One unit's log-density. `unit` holds its row of the columns, and supplied values."""
        return self(theta, unit)[0]

    def objective(self, columns: Columns, weights: RowWeights) -> Objective:
        columns = without_unweighted(columns, weights)
        densities = jax.vmap(self.log_density, (None, 0), axis_size=len(weights))
        return lambda theta: weights @ densities(theta, columns)

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Float[Array, "rows p"]:
        score = jax.grad(self.log_density)
        return jax.vmap(score, (None, 0), axis_size=len(weights))(theta, columns)

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        solution = super().fit(start, columns, weights)
        if not self.traits.kinked:
            return solution
        theta, counted = solution.theta, weights != 0

        def jumps(step: Flat) -> Float[Array, "rows p"]:
            def of_unit(unit: Columns) -> Flat:
                return jump_along(lambda at: jax.grad(self.log_density)(at, unit), theta, step)

            return jax.vmap(of_unit, axis_size=len(weights))(columns)

        scores = jnp.where(counted[:, None], self.scores(theta, columns, weights), 0.0)
        return with_jumps(solution, jumps, scores, weights)

    def profile(self, start: Floats, columns: Columns, gather: Gather) -> Profile:
        return Profile(self, {})


def without_unweighted(columns: Columns, weights: RowWeights) -> Columns:
    """Overwrite rows of weight zero with one that counts, since zero times NaN is NaN."""
    counted = weights != 0
    stand_in = jnp.argmax(counted)
    return {
        name: jnp.where(
            counted.reshape(-1, *[1] * (column.ndim - 1)), column, jnp.asarray(column)[stand_in]
        )
        for name, column in columns.items()
    }

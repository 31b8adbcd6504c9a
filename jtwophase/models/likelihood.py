"""Likelihoods as pure JAX. Scores and information come by autodiff.

A likelihood is a pytree: pass it to a module-level `jit` as an ordinary argument. `theta` is
always flat. `columns` have a row for each weight, and rows of weight zero count for nothing.
"""

from dataclasses import field
from typing import ClassVar

import jax
import jax.numpy as jnp

from ..backend.unit_functions import UnitFunction
from ..core.variables import STATIC, Columns, pytree
from .newton import Objective, Solution, derivatives, maximize
from .parameters import Layout


class Likelihood:
    """A weighted log-likelihood; unless overridden, a sum of `log_density` over units."""

    sums_over_units: ClassVar[bool] = True

    @property
    def has_dispersion(self) -> bool:
        """Whether the density has a scale that is no parameter (Gaussian and gamma `glm`)."""
        return False

    def log_density(self, theta: jax.Array, unit: Columns) -> jax.Array:
        """One unit's log-density. `unit` holds its row of the columns, and supplied values."""
        raise NotImplementedError

    def objective(self, columns: Columns, weights: jax.Array) -> Objective:
        """The weighted log-likelihood as a function of `theta`."""
        columns = without_unweighted(columns, weights)
        densities = jax.vmap(self.log_density, (None, 0), axis_size=len(weights))
        return lambda theta: weights @ densities(theta, columns)

    def scores(self, theta: jax.Array, columns: Columns, weights: jax.Array) -> jax.Array:
        """(rows, p): the derivative of the objective's gradient in each row's weight."""
        score = jax.grad(self.log_density)
        return jax.vmap(score, (None, 0), axis_size=len(weights))(theta, columns)

    def information(self, theta: jax.Array, columns: Columns, weights: jax.Array) -> jax.Array:
        """(p, p): minus the Hessian of the objective."""
        return derivatives(self.objective(columns, weights), theta)[2]

    def fit(self, start: jax.Array, columns: Columns, weights: jax.Array) -> Solution:
        """Maximize the objective."""
        return maximize(self.objective(columns, weights), start)


def without_unweighted(columns: Columns, weights: jax.Array) -> Columns:
    """Overwrite rows of weight zero with one that counts, since zero times NaN is NaN."""
    counted = weights != 0
    stand_in = jnp.argmax(counted)
    return {
        name: jnp.where(
            counted.reshape(-1, *[1] * (column.ndim - 1)), column, jnp.asarray(column)[stand_in]
        )
        for name, column in columns.items()
    }


@pytree
class UserLikelihood(Likelihood):
    """The likelihood of a hand-written log-density."""

    function: UnitFunction = field(metadata=STATIC)
    layout: Layout = field(metadata=STATIC)

    def log_density(self, theta: jax.Array, unit: Columns) -> jax.Array:
        return jnp.asarray(self.function(self.layout(theta), unit), dtype=float)

"""A learned distribution in compiled code: looked up for each unit, or worked out from draws."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.types import Columns
from ...core.variables import STATIC, pytree
from ...formulas.matrix import Row
from ..distribution import Distribution, Values, mean_of_levels, quantile_of
from .mixture import Mixture


@pytree
class Tabulated(Distribution):
    """Each unit holds its own points and their probabilities, so no fit compiles anything new."""

    name: str = field(metadata=STATIC)
    count: int = field(metadata=STATIC)
    levels: Any
    """The value of each level, which are then the points of every unit; else `None`."""

    has_mean, n_normals = True, 1

    @property
    def n_points(self) -> int:
        return self.count

    @property
    def keys(self) -> tuple[str, str]:
        """The columns of the points, and of their probabilities."""
        return f"(points of {self.name})", f"(probabilities of {self.name})"

    def _table(self, unit: Columns) -> tuple[Array, Array]:
        points, probabilities = self.keys
        return unit[points] if self.levels is None else self.levels, unit[probabilities]

    def support(self, unit: Columns) -> tuple[Values, Array]:
        points, probabilities = self._table(unit)
        return {self.name: jnp.asarray(points)}, jnp.log(probabilities)

    def transform(self, normals: Array, unit: Columns) -> Values:
        return quantile_of(*self.support(unit), normals[0])

    def mean(self, unit: Columns) -> Values:
        points, shares = self._table(unit)
        return {
            self.name: points @ shares if self.levels is None else mean_of_levels(points, shares)
        }


@pytree
class GivenDraws(Tabulated):
    """For predictors that earlier models draw. The unit's other predictors are under `key`."""

    mixture: Mixture
    rows: tuple[Row, ...]
    places: tuple[int, ...] = field(metadata=STATIC)
    """Where the rows' values go among the predictors."""

    @property
    def key(self) -> str:
        return f"(predictors of {self.name})"

    def _table(self, unit: Columns) -> tuple[Array, Array]:
        drawn = jnp.concatenate([row(unit) for row in self.rows])
        predictors = jnp.asarray(unit[self.key]).at[jnp.array(self.places)].set(drawn)
        points, probabilities = (part[0] for part in self.mixture.support(predictors[None], jnp))
        if self.levels is None:
            return points, probabilities
        return self.levels, probabilities[jnp.argsort(points)]

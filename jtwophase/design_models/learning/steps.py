"""A learned distribution in compiled code, where it must be worked out anew for every draw."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array

from ...core.types import Columns
from ...core.variables import STATIC, pytree
from ...formulas.matrix import Row
from ..distribution import Tabulated
from .mixture import Mixture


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

"""From a model's rows to the drawn units, which may have several of them or none."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.padding import pad
from ..core.types import Columns, Floats, Ints
from ..core.units import Units
from ..core.variables import pytree
from ..models.estimating import EstimatingFunction, Flat, Traits
from ..models.fitting.newton import Solution
from .drawn import PerRow


@pytree
class UnitSums(EstimatingFunction):
    """Takes a weight for each drawn unit, and gives it the sum of its rows' scores."""

    inner: EstimatingFunction
    members: Int[Any, " model_rows"]
    """For each padded row of the columns, its unit's place in the sample."""
    counted: Bool[Any, " model_rows"]

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def warnings(
        self,
        theta: Floats,
        covariance: Floats,
        names: Sequence[str],
        columns: Columns,
        weights: Any,
    ) -> list[str]:
        return self.inner.warnings(theta, covariance, names, columns, self.row_weights(weights))

    def row_weights(self, weights: PerRow) -> Float[Any, " model_rows"]:
        return weights[self.members] * self.counted

    def fit(self, start: Flat, columns: Columns, weights: PerRow) -> Solution:
        return self.inner.fit(start, columns, self.row_weights(weights))

    def scores(self, theta: Flat, columns: Columns, weights: PerRow) -> Float[Array, "rows p"]:
        own = self.row_weights(weights)
        scores = jnp.where(own[:, None] != 0, self.inner.scores(theta, columns, own), 0.0)
        return jax.ops.segment_sum(scores, self.members, len(weights))


def unit_sums(
    function: EstimatingFunction, rows: Ints, units: Units, drawn: Ints
) -> tuple[UnitSums, Ints]:
    """The sums of a function of `rows`, and the padded places of the `drawn` units' rows."""
    owners = units.of(rows)
    members = np.minimum(np.searchsorted(drawn, owners), drawn.size - 1)
    counted = drawn[members] == owners
    places = np.flatnonzero(counted) if counted.any() else np.zeros(1, int)
    return UnitSums(function, pad(members[places]), pad(counted[places], fill=0)), pad(places)

"""The contract of a design model: a conditional distribution, in pure JAX."""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from ..core.types import Columns
from ..core.variables import STATIC, pytree

Values = dict[str, jax.Array]
"""What a design model supplies for one unit."""


class Distribution:
    """The distribution of some phase-2 variables, given what is known of a unit, as a pytree.

    Each method takes one unit and returns floats. Only `draw`, or else `transform`, is required.
    """

    @property
    def n_points(self) -> int | None:
        """How many values `support` lists; `None` unless the distribution is discrete."""
        return None

    @property
    def n_normals(self) -> int | None:
        """How many standard normals `transform` takes; `None` if it can only `draw`."""
        return None

    @property
    def has_mean(self) -> bool:
        """Whether `mean` can be used."""
        return False

    @property
    def unfitted(self) -> str | None:
        """The variable that it has yet to be `refit` to; `None` if it is ready for use."""
        return None

    def support(self, unit: Columns) -> tuple[Values, jax.Array]:
        """Each variable's `n_points` values, and their log-probabilities."""
        raise NotImplementedError

    def transform(self, normals: jax.Array, unit: Columns) -> Values:
        """The values that belong to `n_normals` standard normals: nodes or quasi-random."""
        raise NotImplementedError

    def draw(self, key: jax.Array, unit: Columns) -> Values:
        """Values drawn at random."""
        return self.transform(jax.random.normal(key, (self.n_normals or 0,)), unit)

    def mean(self, unit: Columns) -> Values:
        """The conditional mean; for three or more levels, the vector of their probabilities."""
        raise NotImplementedError

    def refit(
        self, sample: Columns, weights: jax.Array, cautious: jax.Array
    ) -> tuple["Distribution", jax.Array]:
        """Fitted to a weighted sample, with a penalty if `cautious`; and whether that worked."""
        raise NotImplementedError


@pytree
class Tabulated(Distribution):
    """Each unit holds its own points and their probabilities, so no fit compiles anything new."""

    name: str = field(metadata=STATIC)
    count: int = field(metadata=STATIC)
    levels: Any
    """The value of each level, which are then the points of every unit; else `None`."""
    probabilities: Any = field(default=None, kw_only=True)
    """Those of the points, if they are the same for every unit."""

    has_mean, n_normals = True, 1

    @property
    def n_points(self) -> int:
        return self.count

    @property
    def keys(self) -> tuple[str, str]:
        """The columns of the points, and of their probabilities."""
        return f"(points of {self.name})", f"(probabilities of {self.name})"

    def _table(self, unit: Columns) -> tuple[jax.Array, jax.Array]:
        points, probabilities = self.keys
        chances = unit[probabilities] if self.probabilities is None else self.probabilities
        return unit[points] if self.levels is None else self.levels, jnp.asarray(chances)

    def support(self, unit: Columns) -> tuple[Values, jax.Array]:
        points, probabilities = self._table(unit)
        return {self.name: jnp.asarray(points)}, jnp.log(probabilities)

    def transform(self, normals: jax.Array, unit: Columns) -> Values:
        return quantile_of(*self.support(unit), normals[0])

    def mean(self, unit: Columns) -> Values:
        points, shares = self._table(unit)
        return {
            self.name: points @ shares if self.levels is None else mean_of_levels(points, shares)
        }


def in_turn(
    steps: Sequence[Distribution],
    unit: Columns,
    choose: Callable[[int, Distribution, Columns], Values],
) -> Values:
    """The values that `choose(place, step, known)` gives, each step seeing those before it."""
    values: Values = {}
    for place, step in enumerate(steps):
        values |= choose(place, step, {**unit, **values})
    return values


def draw_in_turn(
    steps: Sequence[Distribution], key: jax.Array, unit: Columns
) -> dict[str, jax.Array]:
    """One random draw of every step's variables for one unit."""
    return in_turn(
        steps, unit, lambda place, step, known: step.draw(jax.random.fold_in(key, place), known)
    )


def quantile_of(values: Values, log_probabilities: jax.Array, normal: jax.Array) -> Values:
    """The point of a `support` that stands where `normal` does in its own distribution."""
    place = jnp.sum(jnp.cumsum(jnp.exp(log_probabilities))[:-1] < ndtr(normal))
    return {name: points[place] for name, points in values.items()}


def mean_of_levels(points: jax.Array, shares: jax.Array) -> jax.Array:
    """What `Distribution.mean` gives for a variable with levels."""
    return points[0] + shares[1] * (points[1] - points[0]) if len(points) == 2 else shares

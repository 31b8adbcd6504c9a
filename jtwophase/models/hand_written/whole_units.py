"""A hand-written density of all of a unit's rows together, as in a random-intercept model.

Units are gathered by size into a few widths, so that one long unit does not lengthen the others.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.cohort import CohortTable
from ...core.types import Columns, Floats, Ints
from ...core.units import Units
from ...core.variables import STATIC, pytree, take_rows
from ...errors import InputError
from ..bound import BoundModel
from ..estimating import Density, Flat, RowWeights, Traits
from ..fitting.newton import Objective

UNIT, SIZE, MASK = "(unit)", "(rows of unit)", "(mask)"
_GROWTH = 4
_TRIAL_ROWS = 3


def on_one_row(log_density: Callable[..., Array]) -> Callable[[object, Columns], Array]:
    """A function of one row, for finding out what `log_density` reads."""
    return lambda theta, row: log_density(theta, _Repeated(row), jnp.ones(_TRIAL_ROWS, bool))


class _Repeated(Mapping[str, Array]):
    def __init__(self, row: Columns) -> None:
        self._row = row

    def __getitem__(self, name: str) -> Array:
        return jnp.repeat(self._row[name][None], _TRIAL_ROWS, axis=0)

    def __iter__(self) -> Iterator[str]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)


def of_whole_units(
    bound: BoundModel, log_density: Callable[..., Array], table: CohortTable
) -> BoundModel:
    """A model that was bound `on_one_row`, as one of all of a unit's rows."""
    if not table.units.repeated:
        raise InputError(
            "With `whole_unit=True` the table must say which rows belong together. Give "
            f"jt.Cohort({table.role}, unit=...)."
        )

    def masked(theta: object, unit: Columns) -> Array:
        return log_density(theta, {name: unit[name] for name in bound.reads}, unit[MASK])

    density: Any = bound.estimating_function
    reads, casts = (*bound.reads, MASK), (*density.function.casts, (MASK, bool))
    function = replace(density.function, function=masked, reads=reads, casts=casts)
    units = table.units.among(bound.rows)[0]
    return replace(
        bound,
        estimating_function=WholeUnits(replace(density, function=function)).with_room_for(
            [units.sizes]
        ),
        columns=bound.columns | unit_columns(units),
    )


def unit_columns(units: Units) -> dict[str, Floats]:
    """What rows must hold for their units to be found among any others."""
    return {UNIT: units.by_row(np.arange(1.0 * units.count)), SIZE: units.by_row(1.0 * units.sizes)}


@pytree
class WholeUnits(Density):
    """A density of whole units, whose value and score are assigned to each unit's first row."""

    inner: Density
    """Of arrays with an entry for each of a unit's rows, among them the `MASK`."""
    buckets: tuple[tuple[int, int, int], ...] = field(metadata=STATIC, default=())
    """The least and the greatest size in each, and room for how many units."""

    def __call__(self, theta: Array, unit: Columns) -> tuple[Array, Array]:
        if MASK not in unit:  # a row by itself
            unit = {name: jnp.asarray(value)[None] for name, value in {**unit, MASK: 1.0}.items()}
        return self.inner(theta, unit)

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def needs_draws(self, name: str, n_levels: int) -> bool:
        return self.inner.needs_draws(name, n_levels)

    def row_by_row(self, *_: object) -> None:
        return None

    def with_room_for(self, sizes: Sequence[Ints]) -> Self:
        buckets, least, largest = [], 1, max(each.max() for each in sizes)
        while least <= largest:
            most = min(_GROWTH * max(least - 1, 1), largest)
            if count := max(np.count_nonzero((each >= least) & (each <= most)) for each in sizes):
                buckets.append((least, int(most), 1 << int(count - 1).bit_length()))
            least = int(most) + 1
        return replace(self, buckets=tuple(buckets))

    def over_rows(
        self, function: Callable[[Columns], Any], columns: Columns, counted: Array
    ) -> Any:
        length = len(counted)
        order = jnp.argsort(codes := jnp.where(counted, columns[UNIT], jnp.inf), stable=True)
        codes, sizes = codes[order], jnp.asarray(columns[SIZE])[order]
        starts = (jnp.diff(codes, prepend=-1.0) > 0) & (codes < jnp.inf)
        columns, rows, results = jax.tree.map(jnp.asarray, dict(columns)), [], []
        for least, most, room in self.buckets:
            own = starts & (sizes >= least) & (sizes <= most)
            first = jnp.flatnonzero(own, size=max(min(room, length // least), 1), fill_value=-1)
            rows.append(jnp.where(first < 0, length, order[first]))
            # Spare places repeat rows that count, on which the density can be evaluated.
            first = jnp.maximum(first, 0)
            mask = jnp.arange(most) < sizes[first][:, None]
            units = take_rows(columns, order[first[:, None] + jnp.arange(most) * mask])
            results.append(jax.vmap(function)({**units, MASK: 1.0 * mask}))

        def scattered(*parts: Array) -> Array:
            blank = jnp.zeros((length, *parts[0].shape[1:]), parts[0].dtype)
            return blank.at[jnp.concatenate(rows)].set(jnp.concatenate(parts), mode="drop")

        return jax.tree.map(scattered, *results)

    def objective(self, columns: Columns, weights: RowWeights) -> Objective:
        def densities(theta: Flat) -> Array:
            return self.over_rows(lambda unit: self(theta, unit)[0], columns, weights != 0)

        return lambda theta: weights @ densities(theta)

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Array:
        score = jax.grad(self.log_density)
        return self.over_rows(lambda unit: score(theta, unit), columns, weights != 0)

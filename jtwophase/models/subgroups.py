"""A model of interest within a subset of the rows, or once in each of several groups."""

from collections.abc import Collection, Sequence
from dataclasses import field, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.checks import as_floats, require_each
from ..core.cohort import CohortTable
from ..core.devices import require_memory
from ..core.types import ArrayLike, Bools, Columns, Floats, Ints, Names, Theta
from ..core.variables import STATIC, Supplied, measured_values, pytree
from ..errors import InputError, listing, rows_in
from ..formulas.frame import ModelFrame
from ..formulas.hints import require_backticks
from ..formulas.terms import Expression, callers_scope
from .bound import BaseModel, BoundModel, Wording
from .estimating import EstimatingFunction, Flat, Gather, RowWeights, Traits
from .fitting.newton import CONVERGED, Solution
from .integrands import Integrand, LinkedIntegrand, Profile
from .parameters import ThetaShape

Subset: TypeAlias = str | ArrayLike | None
"""An expression such as `"age >= 65"`, or a flag for each row."""
GROUP = "(group)"
BY_FLAGS = "flags given by row"
_UNDECIDED = "It decides who belongs to the subgroup, so fill it in, or make the gaps a group."


def in_subgroups(model: BaseModel, subset: Subset, by: Names | None) -> BaseModel:
    """`model`, with the arguments `subset` and `by`."""
    return model if subset is None and by is None else Subgroups(model, subset, by)


def _require_decided(table: CohortTable, names: Sequence[str], rows: Ints) -> None:
    """Gaps that are not confined to the sample's own variables are no non-response."""
    for name in names:
        of_phase_one = table.missing(name).mean() < 0.5
        (table.offering(_UNDECIDED) if of_phase_one else table).require_complete(
            [name], rows, _UNDECIDED
        )


class Subgroups(BaseModel):
    """Rows outside `subset` add nothing to the estimate, and need none of its variables."""

    def __init__(self, model: BaseModel, subset: Subset, by: Names | None) -> None:
        self._model, self._subset = model, subset
        listed = [] if by is None else by if isinstance(by, list | tuple) else [by]
        self._by: list[Any] = [*listed]
        if not all(isinstance(name, str) for name in self._by) or (by is not None and not self._by):
            raise InputError("`by` must be the name of a column, or a list of names.")
        if isinstance(subset, str):
            self._code = Expression.of_code_or_column(subset, callers_scope())

    def describe(self) -> dict[str, Any]:
        subset = self._subset if isinstance(self._subset, str | None) else BY_FLAGS
        given = {"subset": subset, "by": self._by or None}
        return self._model.describe() | {k: v for k, v in given.items() if v is not None}

    def wording(self) -> Wording:
        return self._model.wording()

    def reads(self, table: CohortTable, rows: Ints) -> list[str]:
        return [*self._deciding(table), *self._by, *self._model.reads(table, rows)]

    def complete(self, table: CohortTable, rows: Ints) -> Ints:
        flags = self.flags(table)
        if self._subset is not None:  # Values outside it are no sign of rows out of order.
            table = table.within(np.flatnonzero(flags == 1))
        flags = flags[rows]
        inside = table.complete(self._by, rows[flags == 1])
        inside = self._model.complete(table, inside) if inside.size else inside
        return np.union1d(rows[flags == 0], inside)

    def involved(self, table: CohortTable, drawn: Bools) -> Bools | None:
        rows = table.units.sums(self.flags(table))
        return None if np.isnan(rows[drawn]).any() or rows[drawn].all() else rows > 0

    def check_known(self, table: CohortTable, unknown: Collection[str], rows: Ints) -> None:
        if all(name in table and name not in unknown for name in self._deciding(table, *unknown)):
            flags = self.flags(table)
            if not (flags[rows] != 0).any():
                raise InputError("No row is in `subset`, so there is nothing to estimate from.")
            inside = rows[flags[rows] == 1]
            self._model.check_known(table.within(inside), unknown, inside)

    def _expression(self, table: CohortTable) -> Expression | None:
        if not isinstance(self._subset, str):
            return None
        return Expression.of_column(self._subset) if self._subset in table else self._code

    def _deciding(self, table: CohortTable, *others: str) -> list[str]:
        code = self._expression(table)
        if code is None:
            return []
        known = [*table.names, *others]
        names = [*code.variables(known).values()]
        if code.column and code.column not in known and "=" in code.column:
            raise InputError(f"`subset` is not valid code: {code.text!r}. Equality is written ==.")
        require_backticks(code.text, names, known)
        return names

    def flags(self, table: CohortTable) -> Floats:
        """1 for each row of the subset, 0 for the others, and NaN where that is not known."""
        if self._subset is None:
            return np.ones(table.n_rows)
        if code := self._expression(table):
            gaps = [table.missing(name) for name in self._deciding(table)]
            known = np.flatnonzero(~np.any([np.zeros(table.n_rows, bool), *gaps], axis=0))
            frame = ModelFrame(table, known if known.size else None, remedy=_UNDECIDED)
            factor, flags = frame.learn(code), np.full(table.n_rows, np.nan)
            factor.numbers("The subset")
            flags[known] = factor.columns(frame, True)[:, 0]
        else:
            table.require_order(subset=self._subset)
            flags = as_floats(self._subset, "subset")
            if flags.shape != (table.n_rows,):
                raise InputError(
                    '`subset` must be an expression such as "age >= 65", or True or False for each '
                    f"of the {table.n_rows:,} rows, but has shape {flags.shape}."
                )
        valid = (flags == 0) | (flags == 1) | np.isnan(flags)
        require_each(valid, flags, "subset", "be True or False")
        return flags

    def _bind(
        self, table: CohortTable, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        deciding = self._deciding(table, *supplied)
        if drawn := [name for name in (*deciding, *self._by) if name in supplied]:
            by_code = drawn[0] in deciding and self._subset != drawn[0]
            test = self._subset if by_code else f"{drawn[0]} == 1"
            raise InputError(
                f"{listing(drawn)} decides who belongs to the subgroup, so it cannot be drawn or "
                "imputed. Put it in the model instead: as an interaction or, for a mean, as in the "
                f'ratio of the means of "outcome * ({test})" and "{test}".'
            )
        flags, rows = self.flags(table), np.arange(table.n_rows) if rows is None else rows
        _require_decided(table, deciding, rows)
        if (unknown := np.isnan(flags[rows])).any():
            raise InputError(
                "`subset` is missing in " + rows_in(None, rows[unknown][0]) + f". {_UNDECIDED}"
            )
        if not (rows := rows[flags[rows] == 1]).size:
            which = "measured row" if (flags == 1).any() else "row"
            raise InputError(f"No {which} is in `subset`, so there is nothing to estimate from.")
        if self._subset is not None:
            table = table.within(np.flatnonzero(flags == 1), np.isnan(flags))
        bound = self._model.bind(table, rows, supplied, None if self._by else theta)
        bound = replace(bound, reads=tuple(dict.fromkeys([*bound.reads, *self._by])))
        return self._grouped(bound, table, theta) if self._by else bound

    def _grouped(self, bound: BoundModel, table: CohortTable, theta: Theta | None) -> BoundModel:
        if bound.predict is not None:
            raise InputError(
                f"`by` is not for a formula. Write an interaction such as C({self._by[0]}) * x, or "
                f"'y ~ 0 + C({self._by[0]})' for each group's own quantile or mean, or take one "
                "group with `subset`."
            )
        _require_decided(table, self._by, bound.rows)
        known = np.flatnonzero(~np.any([table.missing(name) for name in self._by], axis=0))
        labels = pd.DataFrame({name: measured_values(table, name, known) for name in self._by})
        codes = labels.groupby(self._by, observed=True).ngroup().to_numpy()
        firsts = labels.iloc[np.unique(codes, return_index=True)[1]].itertuples(False, None)
        groups = [
            ":".join(f"{name}[{level}]" for name, level in zip(self._by, levels, strict=True))
            for levels in firsts
        ]
        names = tuple(f"{name}:{group}" for group in groups for name in bound.names)
        work = f"Estimating in {len(groups):,} groups"
        require_memory(
            48.0 * len(names) * (len(bound.rows) + len(names)), work, "Use fewer.", "device"
        )
        shape = ThetaShape.of(np.zeros(len(names)))
        guess = None if bound.guess is None else np.tile(bound.guess, len(groups))
        guess = guess if theta is None else shape.flatten(theta, names)
        return replace(
            bound,
            names=names,
            unflatten=shape,
            guess=guess,
            start=np.tile(bound.start, len(groups)) if guess is None else guess,
            estimating_function=ByGroup(bound.estimating_function, len(groups)),
            columns=bound.columns | {GROUP: 1.0 * codes[np.searchsorted(known, bound.rows)]},
            redundant=tuple(f"{name}:{group}" for group in groups for name in bound.redundant),
        )


@pytree
class ByGroup(EstimatingFunction):
    """Each group's parameters in turn. A group without weight keeps its start."""

    inner: EstimatingFunction
    count: int = field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def _each(self, function: Any, theta: Flat, columns: Columns, weights: RowWeights) -> Any:
        def one(both: tuple[Array, Array]) -> Any:
            return function(both[1], jnp.where(columns[GROUP] == both[0], weights, 0.0))

        return jax.lax.map(one, (jnp.arange(self.count), theta.reshape(self.count, -1)))

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        def one(start: Flat, weights: RowWeights) -> Solution:
            found, empty = self.inner.fit(start, columns, weights), ~weights.any()
            usable = jnp.isfinite(found.theta) & (found.status == CONVERGED)
            return found._replace(
                theta=jnp.where(empty & ~usable, start, found.theta),
                information=jnp.where(empty, jnp.eye(start.size), found.information),
                status=jnp.where(empty, CONVERGED, found.status),
            )

        each = self._each(one, start, columns, weights)
        return jax.tree.map(lambda part: part.max(axis=0), each)._replace(
            theta=each.theta.ravel(),
            information=_block_diagonal(each.information),
            drift=each.drift.ravel(),
        )

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Array:
        def one(theta: Flat, weights: RowWeights) -> Array:
            return jnp.where(weights[:, None] != 0, self.inner.scores(theta, columns, weights), 0.0)

        return self._each(one, theta, columns, weights).swapaxes(0, 1).reshape(len(weights), -1)

    def profile(self, start: Floats, columns: Columns, gather: Gather) -> Profile:
        inner = self.inner.profile(start[: len(start) // self.count], columns, gather)
        if type(inner) is not Profile:
            raise InputError("This model has no design for `by`. Aim at one group, with `subset`.")
        return Profile(_InOwnGroup(inner.integrand, self.count), inner.columns)

    def split_by_group(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], self.count, values.shape[-1] // self.count)

    def needs_draws(self, name: str, n_levels: int) -> bool:
        return self.inner.needs_draws(name, n_levels)

    def warnings(
        self,
        theta: Floats,
        covariance: Floats,
        names: Sequence[str],
        columns: Columns,
        weights: Any,
    ) -> list[str]:
        warnings = []
        for group, own in enumerate(np.arange(len(theta)).reshape(self.count, -1)):
            if (within := weights * (columns[GROUP] == group)).any():
                estimate = theta[own], covariance[np.ix_(own, own)], [names[j] for j in own]
                warnings += self.inner.warnings(*estimate, columns, within)
        return warnings


def _block_diagonal(blocks: Array) -> Array:
    count, size, _ = blocks.shape
    return jnp.einsum("gh,gij->gihj", jnp.eye(count), blocks).reshape(count * size, -1)


@pytree
class _InOwnGroup(LinkedIntegrand):
    inner: Integrand
    count: int = field(metadata=STATIC)

    def links(self, theta: Array, unit: Columns) -> Array:
        return (unit[GROUP] == jnp.arange(self.count)) @ theta.reshape(self.count, -1)

    def from_links(self, links: Array, unit: Columns) -> tuple[Array, Array]:
        return self.inner(links, unit)

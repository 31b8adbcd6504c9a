"""Means and totals of columns as a model of interest, to be designed for and fitted."""

import re
from dataclasses import field
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..core.checks import as_groups
from ..core.cohort import CohortTable
from ..core.types import Columns, Floats, Ints, Names, Theta
from ..core.variables import (
    STATIC,
    UNMEASURED,
    Supplied,
    Variable,
    holds_categories,
    pytree,
    warn_of_categories,
)
from ..errors import InputError, rows_in
from ..formulas.frame import ModelFrame
from ..formulas.nodes import Given, Lookup, Node
from ..formulas.terms import Expression, callers_scope
from .bound import BaseModel, BoundModel, Wording
from .estimating import Density, Flat, RowWeights
from .fitting.newton import CONVERGED, Solution
from .parameters import ThetaShape


@pytree
class WeightedSum(Density):
    """Least squares about a constant, whose maximum is known. A total is not divided."""

    nodes: tuple[Node, ...]
    averaged: bool = field(metadata=STATIC)

    def values(self, unit: Columns) -> Array:
        """What one unit adds to each sum."""
        return jnp.concatenate([jnp.ravel(node(unit)) for node in self.nodes])

    def __call__(self, theta: Array, unit: Columns) -> tuple[Array, Array]:
        value = -0.5 * jnp.sum((self.values(unit) - theta) ** 2)
        return value, value

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        divisor = weights.sum() if self.averaged else 1.0
        theta, zero = weights @ self.scores(0 * start, columns, weights) / divisor, jnp.zeros(())
        information = divisor * jnp.eye(theta.size)
        return Solution(theta, zero, information, jnp.int32(CONVERGED), zero, 0 * theta)

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Array:
        return super().scores(theta if self.averaged else 0 * theta, columns, weights)


class ColumnSums(BaseModel):
    """The totals of some columns or expressions or, if `averaged`, their means."""

    def __init__(self, columns: Names, averaged: bool) -> None:
        names = [*columns] if np.iterable(columns) and not isinstance(columns, str) else [columns]
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(
                "`columns` must be the name of a column of `data`, or a list of names."
            )
        scope = callers_scope()
        self._codes = {name: Expression.of_code_or_column(name, scope) for name in names}
        self.averaged = averaged

    def describe(self) -> dict[str, Any]:
        return {"kind": "mean" if self.averaged else "total", "columns": list(self._codes)}

    def wording(self) -> Wording:
        return Wording(
            ("the mean" if self.averaged else "the total") + "s" * (len(self._codes) > 1)
        )

    def reads(self, table: CohortTable, rows: Ints) -> list[str]:
        return [name for text in self._codes for name in self._variables(text, table.names)]

    def _variables(self, text: str, known: list[str]) -> list[str]:
        code = self._codes[text]
        column = text if text in known else code.column
        return [column] if column else list(code.variables(known).values())

    def _bind(
        self, table: CohortTable, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        frame, known = ModelFrame(table, rows, supplied), [*table.names, *supplied]
        names: list[str] = []
        redundant: list[str] = []
        nodes: list[Node] = []
        columns: dict[str, Floats] = {}
        for given, code in self._codes.items():
            text, is_category = given if given in known else code.column or given, False
            key = f"values {len(nodes)}"
            if text in supplied:
                labels, node = _supplied(text, supplied[text], table)
                is_category = isinstance(node, Lookup)
            elif text in table or code.column:
                table.require_complete([text], frame.rows, UNMEASURED)
                warn_of_categories(table.column(text), text, frame.positions)
                named, node = coded(table, text, frame.positions), Given(f"({key})")
                labels, is_category = list(named), holds_categories(table.column(text))
                columns[node.key] = np.column_stack(list(named.values()))
            else:
                factor = frame.learn(code)
                factor.numbers("The expression")
                labels, (node, needed) = [text], factor.node(frame, True, key)
                columns |= needed
            names, nodes = names + labels, [*nodes, node]
            redundant += labels[-1:] if is_category and labels[1:] else []
        shape = ThetaShape.of(np.zeros(len(names)))
        guess = None if theta is None else shape.flatten(theta, names)
        reads = tuple(
            dict.fromkeys(n for text in self._codes for n in self._variables(text, known))
        )
        return BoundModel(
            names=tuple(names),
            unflatten=shape,
            guess=guess,
            start=np.zeros(len(names)) if guess is None else guess,
            estimating_function=WeightedSum(tuple(nodes), self.averaged),
            columns=columns,
            rows=frame.positions,
            reads=reads,
            outcomes=reads,
            redundant=tuple(redundant),
        )


def _supplied(name: str, variable: Variable, table: CohortTable) -> tuple[list[str], Node]:
    declared = name in table and holds_categories(table.column(name))
    if variable.levels and (variable.is_text or declared):
        labels = [f"{name}[{level}]" for level in variable.levels]
        return labels, Lookup.of(Given(name), variable.points, np.eye(len(labels)))
    size = int(np.prod(variable.shape))
    return [f"{name}[{j}]" for j in range(size)] if variable.shape else [name], Given(name)


def coded(table: CohortTable, name: str, rows: Ints) -> dict[str, Floats]:
    """The column's values by the name of their estimate: an indicator per level of a category."""
    column = table.column(name)
    if isinstance(column, pd.Series) and holds_categories(column):
        levels, codes = as_groups(column.iloc[rows], name)
        return {f"{name}[{level}]": 1.0 * (codes == j) for j, level in enumerate(levels)}
    values = table.numeric(name)[rows]
    if (infinite := np.isinf(values).reshape(rows.size, -1).any(axis=1)).any():
        raise InputError(
            f"Column {name!r} of `{table.role}` is infinite in "
            + rows_in(table.role, rows[infinite][0])
            + "."
        )
    if values.ndim == 1:
        return {name: values}
    return {f"{name}[{j}]": part for j, part in enumerate(values.reshape(rows.size, -1).T)}


ModelLike: TypeAlias = BaseModel | Names
"""A model of interest, or the names of columns whose means are of interest."""


def as_model(model: object) -> BaseModel:
    """The `model` argument of a public function."""
    if isinstance(model, BaseModel):
        return model
    names: Any = model if isinstance(model, list | tuple) else [model]
    if names and all(isinstance(name, str) and not re.search(r"[\w)`] *~", name) for name in names):
        return ColumnSums(names, averaged=True)
    raise InputError(
        "`model` must be made by jt.Model(log_density, theta), jt.Equations(function, theta), "
        "jt.glm(formula), jt.quantreg(formula) or jt.cox(formula, time, event), or name the "
        "columns whose means are wanted, but is "
        + (
            f"the formula {model!r}."
            if isinstance(model, str)
            else f"of type {type(model).__name__}."
        )
    )

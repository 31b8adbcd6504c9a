"""The columns of a model matrix as a paper names them: a variable, a level and its reference."""

import ast
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .factors import Factor


class Label(NamedTuple):
    """What one coefficient stands for."""

    term: str
    level: str = ""
    reference: str | None = None
    """For a category's main effect, the level with which this one is compared."""
    is_baseline: bool = False
    """Whether it is a level of the outcome itself, as an intercept is, and not a contrast."""


def label_of(parts: Sequence[tuple[Factor, bool, int]]) -> Label:
    """The label of a product of columns, each given as (factor, whether reduced, position)."""
    labels = [_of_factor(*part) for part in parts] or [Label("Intercept", is_baseline=True)]
    if len(labels) == 1:
        return labels[0]
    return Label(
        " × ".join(label.term for label in labels),
        " × ".join(label.level for label in labels if label.level),
        is_baseline=all(label.is_baseline for label in labels),
    )


def _of_factor(factor: Factor, reduced: bool, column: int) -> Label:
    term = _variable(factor)
    if factor.levels is not None:
        table = factor.level_table(reduced)[0]
        # Other contrasts than treatment's have no level to a column, and no reference.
        if np.isin(table, (0, 1)).all() and (table.sum(axis=0) == 1).all():
            levels = [f"{v:.15g}" if isinstance(v, float) else str(v) for v in factor.levels]
            unused = [levels[j] for j in np.flatnonzero(~table.any(axis=1))]
            own = levels[table[:, column].argmax()]
            return Label(term, own, unused[0] if len(unused) == 1 else None, not unused)
    suffix = factor.labels(reduced)[column].removeprefix(factor.text)
    return Label(term, re.sub(r"^\[(.*)\]$", r"\1", suffix))


def _variable(factor: Factor) -> str:
    """`stage` for `C(stage, ...)`, and `age / 10` for `I(age / 10)`."""
    match factor.tree:
        case ast.Name(id=alias) | ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=alias), *_]):
            return factor.variables.get(alias, factor.text)
    return re.sub(r"^I\((.*)\)$", r"\1", factor.text).replace("`", "")

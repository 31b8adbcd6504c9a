"""Variables that a design model or an imputation supplies, and how they become numbers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..errors import InputError, listing, message_of, rows_in, suggestion
from .checks import warn_of_numbers_as_text
from .cohort import CohortTable, Values
from .types import Columns, Floats, Ints

UNMEASURED = (
    "If phase 2 is to measure it, give a design model that supplies it (to design), or the sample "
    "in which it was measured (to fit). Otherwise fill in its true value."
)
STATIC = {"static": True}
_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: _Class) -> _Class:
    """A frozen dataclass that can be an argument of `jit`, keyed by its `STATIC` fields."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))  # type: ignore


@dataclass(frozen=True, eq=False)
class Variable:
    """What is known of a variable before it is measured.

    In compiled code its value is a float: the number itself or, if `levels` are text, the
    position among them.
    """

    examples: Callable[[], Values]
    """Typical values in the user's terms, from which a formula takes its levels and knots."""
    levels: tuple[Any, ...] | None = None
    shape: tuple[int, ...] = ()
    whole: bool = False
    order: tuple[Any, ...] | None = None
    """All its categories, seen or not, if the user has put them in order."""

    @property
    def is_text(self) -> bool:
        """Whether values are positions among the levels."""
        return not _are_numbers(self.levels or ())

    @property
    def points(self) -> Floats:
        """The value in compiled code of each level."""
        levels = self.levels or ()
        return np.array(range(len(levels)) if self.is_text else levels, dtype=np.float64)

    def encode(self, cohort: CohortTable, name: str, rows: Ints | None = None) -> Floats:
        """A column, or some `rows` of it, as compiled code sees it: NaN where it is missing."""
        rows = np.arange(cohort.n_rows) if rows is None else rows
        if self.levels is None:
            return cohort.numeric(name)[rows]
        values = pd.Series(cohort.column(name) if self.is_text else cohort.numeric(name))
        codes = find_levels(self.levels, values)[rows]
        if (stray := (codes < 0) & ~cohort.missing(name)[rows]).any():
            row = rows[np.argmax(stray)]
            raise InputError(
                f"Column {name!r} of `{cohort.role}` is {listing([values[row]])} in "
                + rows_in(cohort.role, row)
                + f", which is not among its levels {listing(self.levels)}."
            )
        return np.where(codes < 0, np.nan, self.points[codes])

    def decode(self, values: Floats) -> Values:
        """Values from compiled code in the user's terms. Those that are not valid are left out."""
        values = values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]
        if self.levels is None:
            return values if self.shape else pd.Series(values.astype(int if self.whole else float))
        codes = find_levels(tuple(self.points), pd.Series(values))
        levels = pd.Categorical(self.levels, self.levels) if self.is_text else self.levels
        return take(pd.Series(levels), codes[codes >= 0])


Supplied = Mapping[str, Variable]


def discrete_variable(levels: tuple[Any, ...], seen: pd.Series | None = None) -> Variable:
    """A variable with these levels, whose first is the reference if they are text."""
    variable = Variable(lambda: examples, levels)
    examples = pd.Series(levels) if seen is None else seen
    if variable.is_text:
        examples = examples.astype(pd.CategoricalDtype(levels))
    order = levels if seen is None else declared_order(seen)
    return replace(variable, whole=not (variable.points % 1).any(), order=order)


def declared_order(values: object) -> tuple[Any, ...] | None:
    """The categories of an ordered `Categorical`, and `None` for any other column."""
    kind = getattr(values, "dtype", None)
    return (
        tuple(kind.categories) if isinstance(kind, pd.CategoricalDtype) and kind.ordered else None
    )


def _are_numbers(values: Iterable[object]) -> bool:
    return all(isinstance(value, int | float | Decimal | np.number | np.bool_) for value in values)


def is_categorical(values: object) -> bool:
    """Whether a column holds text or pandas categories."""
    return getattr(getattr(values, "dtype", None), "kind", "f") in "OUST"


def holds_categories(values: Any) -> bool:
    """Whether a column is text or declared categorical."""
    return _is_declared(values) or infer_dtype(np.asarray(values)) == "string"


def _is_declared(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def warn_of_categories(values: Any, name: str, rows: Ints | slice = slice(None)) -> None:
    """Warn if `rows` of a column of text look like measurements."""
    if np.ndim(values) == 1 and holds_categories(values) and not _is_declared(values):
        levels = pd.unique(np.asarray(values, dtype=object)[rows])
        warn_of_numbers_as_text(levels, name, 'If that is meant, give it the type "category".')


def is_zero_or_one(values: object) -> bool:
    """Whether an array holds nothing but flags, in any numeric type."""
    array = np.asarray(values)
    return array.dtype.kind in "biuf" and bool(((array == 0) | (array == 1)).all())


def levels_of(values: pd.Series) -> tuple[Any, ...]:
    """The values that occur: in the order of their categories, or else sorted."""
    return tuple(pd.Categorical(values).remove_unused_categories().categories.tolist())


def find_levels(levels: tuple[Any, ...], values: pd.Series) -> Ints:
    """Each value's position among `levels`, or -1. True, 1 and 1.0 are the same level."""
    codes, distinct = pd.factorize(values)
    position = {level: j for j, level in enumerate(levels)}
    return np.array([*(position.get(value, -1) for value in distinct), -1])[codes]


def measured_values(cohort: CohortTable, name: str, rows: Ints | None = None) -> Values:
    """Complete `rows` of a column, in the type that they would have had without its gaps."""
    column = cohort.column(name)
    if not isinstance(column, pd.Series):
        return take(cohort.numeric(name), rows)
    values = take(column, rows)
    if values.dtype.kind in "biuf" and not isinstance(values.dtype, np.dtype):
        values = pd.Series(values.to_numpy())
    if values.dtype == object:
        values = values.infer_objects()
    if values.dtype == object and _are_numbers(values):  # such as a database's decimals
        values = values.astype(np.float64)
    if values.dtype.kind == "f" and cohort.missing(name).any():
        whole = (values == np.trunc(values)) & (values.abs() < 2**53)
        return values.astype(np.int64) if whole.all() else values
    return values


def require_measured(
    cohort: CohortTable, name: str, rows: Ints | None, supplied: Supplied, remedy: str = UNMEASURED
) -> None:
    """Refuse a variable that the cohort lacks in some of `rows` (all, if `None`)."""
    if name not in cohort:
        nearest = suggestion(name, [*cohort.names, *supplied])
        raise InputError(
            f"`{cohort.role}` has no column {name!r}. {nearest} "
            "If phase 2 measures it, give a design model that supplies it (to design), or add "
            "the column, missing outside the sample (to fit)."
        )
    cohort.require_complete([name], rows, remedy)


def read_numbers(cohort: CohortTable, name: str, rows: Ints | None, supplied: Supplied) -> Floats:
    """Some `rows` (or all) of a column that must be numeric and complete in them.

    An ordered category that is not a number counts as its position.
    """
    require_measured(cohort, name, rows, supplied)
    try:
        return take(cohort.numeric(name), rows)
    except InputError as error:
        if order := declared_order(column := cohort.column(name)):
            return take(find_levels(order, pd.Series(column)), rows).astype(np.float64)
        raise InputError(
            message_of(error)
            + " Code it as numbers, or use a formula, which codes categories itself. If its "
            "values have an order, make it an ordered Categorical."
        ) from None


def take(column: Any, rows: Any) -> Any:
    """Some `rows` (all, if `None`) of a NumPy, JAX or pandas column, renumbered from 0."""
    if rows is None:
        return column
    is_series = isinstance(column, pd.Series)
    return column.iloc[rows].reset_index(drop=True) if is_series else column[rows]


def take_rows(columns: Columns, rows: Any) -> dict[str, Any]:
    """The given rows of every column."""
    return {name: take(column, rows) for name, column in columns.items()}

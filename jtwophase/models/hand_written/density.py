"""A model given by its log-density."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...backend.compilation import compiled
from ...backend.jaxprs import body, indexes_past_end, is_traced
from ...backend.modes import in_both_modes, is_one_way
from ...backend.split import Split, split
from ...backend.switches import switches_on
from ...backend.tracing import record
from ...backend.unit_functions import UnitFunction, trace_on_unit
from ...core.cohort import CohortTable
from ...core.devices import in_float64
from ...core.padding import capacity, pad
from ...core.types import Columns, Floats, Ints, Theta
from ...core.variables import STATIC, Supplied, Variable, pytree, take
from ...errors import InputError, listing, rows_in, warn
from ..bound import BaseModel, BoundModel
from ..estimating import Density, EstimatingFunction, RowWeights, Traits, without_unweighted
from ..fitting.newton import Objective
from ..parameters import ThetaShape
from .whole_units import of_whole_units, on_one_row


@pytree
class UserDensity(Density):
    """A hand-written log-density."""

    function: UnitFunction = field(metadata=STATIC)
    layout: ThetaShape = field(metadata=STATIC)
    kinked: bool = field(metadata=STATIC, default=False)

    @property
    def traits(self) -> Traits:
        return Traits(hand_written=True, kinked=self.kinked)

    def __call__(self, theta: jax.Array, unit: Columns) -> tuple[jax.Array, jax.Array]:
        if is_one_way(self.function.operations):
            read = {name: unit[name] for name in self.function.reads}
            return (in_both_modes(lambda *given: self._as_written(*given)[0])(theta, read),) * 2
        return self._as_written(theta, unit)

    def _as_written(self, theta: jax.Array, unit: Columns) -> tuple[jax.Array, jax.Array]:
        value = jnp.asarray(self.function(self.layout(theta), unit), dtype=float)
        return value, value

    def objective(self, columns: Columns, weights: RowWeights) -> Objective:
        if not is_one_way(self.function.operations):
            return super().objective(columns, weights)

        # Taken for the sum, a Hessian is not held for each unit, and a shared solve is done once.
        @in_both_modes
        def total(theta: jax.Array, columns: Columns, weights: RowWeights) -> jax.Array:
            each = jax.vmap(self._as_written, (None, 0), axis_size=len(weights))
            return weights @ each(theta, columns)[0]

        counted = without_unweighted(columns, weights)
        return lambda theta: total(theta, counted, weights)

    def split(self, theta: Any, unit: Columns, drawn: Columns) -> Split:
        return split(self._as_written, theta, unit, drawn)

    def needs_draws(self, name: str, n_levels: int) -> bool:
        return name in dict(self.function.casts) or n_levels > 2


class HandWrittenModel(BaseModel):
    """What `Model` and `Equations` share: a JAX function of `theta` and one unit."""

    _argument: ClassVar[str]
    _role: ClassVar[str]
    """What the constructor and what messages call the function."""
    _whole_unit = False

    def __init__(
        self, function: Callable[..., Any], theta: Any, names: Sequence[str] | None
    ) -> None:
        if theta is None or not ThetaShape.of(theta).shapes or not ThetaShape.of(theta).names():
            raise InputError("`theta` must hold a guess at each parameter, such as [0.0, 1.0].")
        self._function = function
        self._layout = ThetaShape.of(theta)
        self._flat = self._layout.flatten(theta, self._layout.names())
        self._flat.flags.writeable = False
        self._names = _as_names(self._layout.names() if names is None else names, self._flat.size)

    @property
    def theta(self) -> Any:
        """The guess, in the shape in which it was given."""
        return self._layout(self._flat)

    @property
    def names(self) -> list[str]:
        """The parameters, in the order of all flat results."""
        return list(self._names)

    def __repr__(self) -> str:
        kind, name = self.describe().values()
        return f"{kind}({name}, parameters {listing(self._names)})"

    def describe(self) -> dict[str, Any]:
        name = getattr(self._function, "__name__", type(self._function).__name__)
        return {"kind": type(self).__name__, self._argument: name}

    @in_float64
    def reads(self, table: CohortTable, rows: Ints) -> list[str]:
        return list(self._traced(_Gapless(table, table.role), rows, {})[0].reads)

    def _traced(self, table: CohortTable, rows: Ints | None, supplied: Supplied) -> tuple[Any, ...]:
        def zeros() -> Any:
            return self._layout(jnp.zeros(self._flat.size))

        function = on_one_row(self._function) if self._whole_unit else self._function
        return trace_on_unit(function, zeros, table, rows, supplied, self._role)

    def _estimating(self, function: UnitFunction, result: Any, shapes: Any) -> EstimatingFunction:
        """Check the shape of the function's `result`, given the `shapes` of what it reads."""
        raise NotImplementedError

    def _bind(
        self, table: CohortTable, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        layout = self._layout
        guess = self._flat if theta is None else layout.flatten(theta, self._names)
        function, columns, result = self._traced(table, rows, supplied)
        shapes = tuple(
            (n, supplied[n].shape if n in supplied else columns[n].shape[1:])
            for n in function.reads
        )
        bound = BoundModel(
            names=self._names,
            unflatten=layout,
            guess=guess,
            start=guess,
            estimating_function=self._estimating(function, result, shapes),
            columns=columns,
            rows=np.arange(table.n_rows) if rows is None else rows,
            reads=function.reads,
            outcomes=None,
        )
        indices = [name for name, kind in function.casts if kind is int]
        if indices:
            _warn_of_indices(bound, indices, supplied, self._role)
        return of_whole_units(bound, self._function, table) if self._whole_unit else bound


class Model(HandWrittenModel):
    """A model of interest, given by the log-density of one unit.

    Args:
        log_density: A JAX function `(theta, unit) -> scalar`, where `unit` maps column names to
            one unit's values. Scores and information are found from it by autodiff.
        theta: The guess for design and the start for fitting: a list, an array, or any pytree
            of them, such as a dict or a network's layers. `log_density` receives it in that shape.
        names: A name for each number in `theta`. By default they are `theta[0]`, `theta[1]`, ...
            or follow the dict's keys, in the order written.
        whole_unit: For a `jt.Cohort` with several rows per unit. The function is then
            `(theta, unit, mask)`: each value in `unit` has an entry for each of the unit's rows,
            in the table's order, followed by copies of the first, for which `mask` is false.

    Notes:
        Parameters must be free of bounds, and the density needs two derivatives. Only the columns
        that it reads must be numeric and complete. A column may be a matrix, of which a unit holds
        its row. Values are floats, but whole numbers and flags arrive as such where the function
        needs it, as in `theta["site"][unit["site"]]` or `~unit["smoker"]`. Indices count from 0. An
        ordered category, or text from a design model, arrives as its position among the levels.

        Autodiff sees no curvature in a jump of the score. `anticipate` and `fit` compare how the
        summed scores change over a few standard errors with what autodiff predicts. They warn from
        a factor of 1.25, and refuse if standard errors would be twice too large. Huber's loss has a
        continuous score, and passes.

    Example:
        >>> import jtwophase as jt
        >>> import jax.numpy as jnp
        >>> def poisson(theta, unit):
        ...     return unit["count"] * theta["log_rate"] - jnp.exp(theta["log_rate"])
        >>> model = jt.Model(poisson, {"log_rate": 0.0})
        >>> jt.fit(model, {"count": [0, 1, 2, 2, 3, 4] * 5}).coef.round(3)
        array([0.693])
    """

    _argument, _role = "log_density", "The log-density"

    def __init__(
        self,
        log_density: Callable[..., Any],
        theta: Any,
        names: Sequence[str] | None = None,
        *,
        whole_unit: bool = False,
    ) -> None:
        if not callable(log_density):
            raise InputError(
                "`log_density` must be a function (theta, unit) -> scalar, not "
                f"{type(log_density).__name__}. For a formula, use jt.glm or jt.cox."
            )
        super().__init__(log_density, theta, names)
        self._whole_unit = bool(whole_unit)

    @property
    def log_density(self) -> Callable[..., Any]:
        """The function that was given."""
        return self._function

    def _estimating(self, function: UnitFunction, result: Any, shapes: Any) -> UserDensity:
        if getattr(result, "shape", None) != ():
            found = f"shape {result.shape}" if hasattr(result, "shape") else "several values"
            raise InputError(
                f"The log-density must return a scalar for one unit, but returns {found}. "
                "If the unit has several terms, return their sum. For scores, use jt.Equations."
            )
        if is_one_way(function.operations):
            _require_curvature(function, self._layout, self._flat.size, shapes)
        kinked = _may_have_kinks(function, self._layout, self._flat.size, shapes)
        return UserDensity(function, self._layout, kinked)


@functools.lru_cache(maxsize=64)
def _may_have_kinks(function: UnitFunction, layout: ThetaShape, size: int, shapes: Any) -> bool:
    """Only such a density pays for compiling the search along them."""
    unit = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes}
    flat = jax.ShapeDtypeStruct((size,), float)
    program = record(lambda theta, unit: function(layout(theta), unit), flat, unit).program
    return switches_on(program, body(program).invars[:1])


@functools.lru_cache(maxsize=64)
def _require_curvature(function: UnitFunction, layout: ThetaShape, size: int, shapes: Any) -> None:
    """A rule for the first derivative may itself have none, as when it calls NumPy."""
    unit = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes}
    try:
        hessian = jax.hessian(UserDensity(function, layout).log_density)
        jax.eval_shape(hessian, jax.ShapeDtypeStruct((size,), float), unit)
    except Exception as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            "JAX cannot differentiate the log-density twice. Both rules of a `custom_vjp` must be "
            "differentiable, so give any callback or loop inside them a `custom_vjp` of its own. "
            f"{type(error).__name__}: {reason}."
        ) from error


class _Gapless(CohortTable):
    """A table whose gaps borrow a value of their column, which is all that tracing needs."""

    def _read(self, name: str) -> Any:
        column: Any = super()._read(name)
        gaps = np.asarray(pd.isna(column)).reshape(self.n_rows, -1).any(axis=1)
        rows = np.where(gaps, np.argmin(gaps), np.arange(self.n_rows))
        return take(column, rows)


def _warn_of_indices(bound: BoundModel, indices: list[str], supplied: Supplied, role: str) -> None:
    """JAX reads the last element for an index past the end, as when codes start from 1."""
    size = capacity(len(bound.rows))
    drawn = {
        name: np.resize(_typical(supplied[name]) if name in indices else 1.0, (size, *kind.shape))
        for name, kind in supplied.items()
        if name in bound.reads
    }
    columns = pad(bound.columns, size) | drawn
    with jax.ensure_compile_time_eval():
        beyond = _out_of_bounds(bound.estimating_function, bound.start, columns)
    if not is_traced(beyond) and np.any(beyond := np.asarray(beyond)):
        k = int(np.argmax(beyond))
        values = ", ".join(f"{name} = {columns[name][k].astype(int)}" for name in indices)
        row = "in " + rows_in(None, bound.rows[k % len(bound.rows)])
        where = "for values that the design model draws" if drawn.keys() & indices else row
        warn(
            f"{role} uses an index past the end of an array "
            + where
            + f" ({values}), and JAX takes the last element instead. Indices count from 0: recode "
            "the variable, or lengthen the array."
        )


def _typical(variable: Variable) -> Floats:
    """The values that an index takes in a design model."""
    return variable.points if variable.levels else np.unique(variable.examples(), axis=0) * 1.0


@compiled()
def _out_of_bounds(estimating_function: UserDensity, theta: Any, columns: Columns) -> jax.Array:
    at = estimating_function.layout(theta)
    return jax.vmap(lambda unit: indexes_past_end(estimating_function.function, at, unit))(columns)


def _as_names(names: Any, size: int) -> tuple[str, ...]:
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if len(listed) != size or not all(isinstance(name, str) for name in listed):
        raise InputError(f"`names` must be {size} strings, one for each number in `theta`.")
    if len(set(listed)) < size:
        repeated = dict.fromkeys(name for name in listed if listed.count(name) > 1)
        raise InputError(f"`names` must differ, but {listing(repeated)} is repeated.")
    return tuple(map(str, listed))

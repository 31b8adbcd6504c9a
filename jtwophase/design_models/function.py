"""A user's function `(key, unit) -> dict` as a design model."""

from collections.abc import Callable
from dataclasses import field, replace

import jax
import jax.numpy as jnp
import pandas as pd

from ..backend.randomness import warnings_about_draws
from ..backend.unit_functions import UnitFunction, trace_on_unit
from ..core.cohort import CohortTable
from ..core.types import Columns
from ..core.variables import STATIC, Variable, discrete_variable, is_categorical, pytree
from ..errors import InputError
from .chain import BoundDesignModel, example_draws
from .distribution import Distribution


@pytree
class DrawnByFunction(Distribution):
    """A user's function `(key, unit) -> dict`."""

    function: UnitFunction = field(metadata=STATIC)

    def draw(self, key: jax.Array, unit: Columns) -> dict[str, jax.Array]:
        drawn = self.function(key, unit)
        return {name: jnp.asarray(value).astype(float) for name, value in drawn.items()}


def bind_function(
    function: Callable[..., object], table: CohortTable, earlier: BoundDesignModel
) -> BoundDesignModel:
    """The function's own step, given those before it."""
    ready, columns, shapes = trace_on_unit(
        function, lambda: jax.random.key(0), table, None, earlier.variables, "The design model"
    )
    if not isinstance(shapes, dict) or not shapes or not all(isinstance(k, str) for k in shapes):
        raise InputError(
            "The design model must return a dict of what phase 2 would measure, "
            'such as {"x": value}.'
        )
    step = DrawnByFunction(ready)
    drawn = example_draws((*earlier.steps, step), earlier.columns | columns, table.n_rows)

    def variable(name: str, shape: jax.ShapeDtypeStruct) -> Variable:
        kind = Variable(pd.Series, shape=shape.shape, whole=shape.dtype.kind in "biu")
        if not shape.shape and (levels := _text_levels(table, name)):
            kind = discrete_variable(levels)
        return replace(kind, examples=lambda: kind.decode(drawn(name)))

    variables = {name: variable(name, shape) for name, shape in shapes.items()}
    name = getattr(function, "__name__", type(function).__name__)
    settings = {"kind": "function", "name": name, "variables": list(variables)}
    known = {name: column.shape[1:] for name, column in columns.items()}
    known |= {name: earlier.variables[name].shape for name in ready.reads if name not in known}
    unit = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in known.items()}
    warnings = tuple(warnings_about_draws(ready, unit, name))
    return BoundDesignModel(
        (step,), columns, variables, (ready.reads,), (settings,), warnings=warnings
    )


def _text_levels(table: CohortTable, name: str) -> tuple[str, ...] | None:
    """A function cannot return text, so it gives the position among the column's categories."""
    if name not in table or not is_categorical(column := table.column(name)):
        return None
    levels = tuple(pd.Categorical(column).categories)
    return levels if len(levels) > 1 and all(isinstance(v, str) for v in levels) else None

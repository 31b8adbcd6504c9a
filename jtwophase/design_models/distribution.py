"""Design models: one protocol for functions, built-in ones, and lists drawn in turn."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..backend.compilation import compiled
from ..backend.randomness import doubts_about_draws
from ..backend.unit_functions import UnitFunction, trace_on_unit
from ..core.devices import in_float64
from ..core.tables import Table
from ..core.types import Floats
from ..core.variables import (
    STATIC,
    Columns,
    Variable,
    discrete_variable,
    is_categorical,
    pytree,
    take_rows,
)
from ..errors import InputError

_EXAMPLES = 2560
Values = dict[str, jax.Array]
"""What a design model supplies for one unit."""


class Step:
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
    ) -> tuple["Step", jax.Array]:
        """Fitted to a weighted sample, with a penalty if `cautious`; and whether that worked."""
        raise NotImplementedError


def in_turn(
    steps: Sequence[Step], unit: Columns, choose: Callable[[int, Step, Columns], Values]
) -> Values:
    """The values that `choose(place, step, known)` gives, each step seeing those before it."""
    values: Values = {}
    for place, step in enumerate(steps):
        values |= choose(place, step, {**unit, **values})
    return values


@pytree
class FunctionStep(Step):
    """A user's function `(key, unit) -> dict`."""

    function: UnitFunction = field(metadata=STATIC)

    def draw(self, key: jax.Array, unit: Columns) -> dict[str, jax.Array]:
        drawn = self.function(key, unit)
        return {name: jnp.asarray(value).astype(float) for name, value in drawn.items()}


@dataclass(frozen=True, eq=False)
class BoundDesign:
    """A design model joined to every row of a table."""

    steps: tuple[Step, ...] = ()
    columns: dict[str, Floats] = field(default_factory=dict)
    """What the steps read, apart from earlier steps' values. Merge with the model's columns."""
    variables: dict[str, Variable] = field(default_factory=dict)
    """What the steps supply: the `supplied` of `model.bind`."""
    reads: tuple[tuple[str, ...], ...] = ()
    """For each step, the user's names of the variables that it is conditioned on."""
    settings: tuple[dict[str, Any], ...] = ()
    """For each step, JSON values that describe it."""
    supplies: tuple[tuple[str, ...], ...] = ()
    """For each step, the names of its variables."""
    doubts: tuple[str, ...] = ()

    def then(self, later: "BoundDesign") -> "BoundDesign":
        """These steps, followed by the one step of `later`."""
        return BoundDesign(
            self.steps + later.steps,
            self.columns | later.columns,
            self.variables | later.variables,
            self.reads + later.reads,
            self.settings + later.settings,
            (*self.supplies, tuple(later.variables)),
            self.doubts + later.doubts,
        )


def miscoded(design: BoundDesign, parameters: Sequence[str]) -> str:
    """Advice, if the model codes as a category a variable that is supplied as a number."""
    for name, variable in design.variables.items():
        coded = re.compile(rf"\bC\(`?{re.escape(name)}`?[,)]")
        if variable.levels is None and any(map(coded.search, parameters)):
            return (
                f"The model takes {name!r} for a category, but it is predicted as a number, which "
                f'need not be one of the levels. Predict it with "C({name}) ~ ...".'
            )
    return ""


class BuiltIn:
    """A design model that the library provides."""

    def bind(self, table: Table, earlier: BoundDesign) -> BoundDesign:
        """This model's own steps, given those before it. Not part of the public interface."""
        raise NotImplementedError


@in_float64
def bind_design(design_model: Any, table: Table) -> BoundDesign:
    """Join `None`, a function, a built-in design model or a list of these to a table."""
    bound = BoundDesign()
    for part in _parts(design_model):
        if isinstance(part, BuiltIn):
            bound = bound.then(part.bind(table, bound))
        elif callable(part):
            bound = bound.then(_bind_function(part, table, bound))
        elif isinstance(part, str):
            raise InputError(
                f"`design_model` needs data or guesses behind its formula. Give jt.conditional("
                f"{part!r}, pilot), or `coef=` in place of the pilot."
            )
        else:
            raise InputError(
                "`design_model` must be a function (key, unit) -> dict, the result of "
                "jt.conditional or jt.multivariate_normal, or a list of these, "
                f"not {type(part).__name__}."
            )
    return bound


def _parts(design_model: Any) -> list[Any]:
    if isinstance(design_model, list | tuple):
        return [part for item in design_model for part in _parts(item)]
    return [] if design_model is None else [design_model]


def draw_in_turn(steps: Sequence[Step], key: jax.Array, unit: Columns) -> dict[str, jax.Array]:
    """One random draw of every step's variables for one unit."""
    return in_turn(
        steps, unit, lambda place, step, known: step.draw(jax.random.fold_in(key, place), known)
    )


@compiled()
def _draw_examples(steps: Sequence[Step], columns: Columns) -> dict[str, jax.Array]:
    keys = jax.random.split(jax.random.key(0), _EXAMPLES)
    return jax.vmap(functools.partial(draw_in_turn, steps))(keys, columns)


def example_draws(steps: Sequence[Step], columns: Columns, n_rows: int) -> Callable[[str], Any]:
    """A lazy look-up of typical values of the steps' variables, for want of a pilot."""

    @functools.cache
    @in_float64
    def drawn() -> dict[str, Floats]:
        rows = np.linspace(0, n_rows - 1, _EXAMPLES).round().astype(int)
        return jax.device_get(_draw_examples(tuple(steps), take_rows(columns, rows)))

    return lambda name: drawn()[name]


def _bind_function(function: Callable[..., Any], table: Table, earlier: BoundDesign) -> BoundDesign:
    ready, columns, shapes = trace_on_unit(
        function, lambda: jax.random.key(0), table, None, earlier.variables, "The design model"
    )
    if not isinstance(shapes, dict) or not shapes or not all(isinstance(k, str) for k in shapes):
        raise InputError(
            "The design model must return a dict of what phase 2 would measure, "
            'such as {"x": value}.'
        )
    step = FunctionStep(ready)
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
    doubts = tuple(doubts_about_draws(ready, unit, name))
    return BoundDesign((step,), columns, variables, (ready.reads,), (settings,), doubts=doubts)


def _text_levels(table: Table, name: str) -> tuple[str, ...] | None:
    """A function cannot return text, so it gives the position among the column's categories."""
    if name not in table or not is_categorical(column := table.column(name)):
        return None
    levels = tuple(pd.Categorical(column).categories)
    return levels if len(levels) > 1 and all(isinstance(v, str) for v in levels) else None

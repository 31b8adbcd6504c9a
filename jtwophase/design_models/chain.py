"""Design models joined to a table, as a chain in which each sees the draws of those before it."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ..backend.compilation import compiled
from ..core.cohort import Cohort
from ..core.devices import in_float64
from ..core.types import Columns, Floats
from ..core.variables import Variable, take_rows
from .distribution import Distribution, draw_in_turn

_EXAMPLES = 2560


@dataclass(frozen=True, eq=False)
class BoundDesign:
    """A design model joined to every row of a table."""

    steps: tuple[Distribution, ...] = ()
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

    def bind(self, table: Cohort, earlier: BoundDesign) -> BoundDesign:
        """This model's own steps, given those before it. Not part of the public interface."""
        raise NotImplementedError


@compiled()
def _draw_examples(steps: Sequence[Distribution], columns: Columns) -> dict[str, jax.Array]:
    keys = jax.random.split(jax.random.key(0), _EXAMPLES)
    return jax.vmap(functools.partial(draw_in_turn, steps))(keys, columns)


def example_draws(
    steps: Sequence[Distribution], columns: Columns, n_rows: int
) -> Callable[[str], Any]:
    """A lazy look-up of typical values of the steps' variables, for want of a pilot."""

    @functools.cache
    @in_float64
    def drawn() -> dict[str, Floats]:
        rows = np.linspace(0, n_rows - 1, _EXAMPLES).round().astype(int)
        return jax.device_get(_draw_examples(tuple(steps), take_rows(columns, rows)))

    return lambda name: drawn()[name]

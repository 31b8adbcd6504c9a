"""Design models joined to a table, as a chain in which each sees the draws of those before it."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.compilation import SMALL, compiled
from ..core.cohort import CohortTable
from ..core.devices import in_float64
from ..core.types import Columns, Floats, Ints
from ..core.variables import Supplied, Variable, take_rows
from ..models.bound import BoundModel
from ..sampling.sample import Sample
from .distribution import Distribution, draw_in_turn

_EXAMPLES = 2560


class HeldOut(NamedTuple):
    """Measured units, each with the distribution of `name` from a fit that did not see it."""

    name: str
    rows: Ints
    """For each unit, the position of the model's row that is nearest in phase-1 predictors."""
    weights: Floats
    values: dict[str, Floats]
    """Its measurements."""
    points: Floats
    probabilities: Floats
    relative_se: float
    """The relative standard error of their mean squared error."""


@dataclass(frozen=True, eq=False)
class BoundDesignModel:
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
    warnings: tuple[str, ...] = ()
    hedged: bool = False
    """Whether the design is to be hedged against a step's errors, as `held_out` measures them."""
    held_out: tuple[HeldOut, ...] = ()
    supplies_theta: bool = False
    """Whether a step has learned how its variable goes with those of the model of interest."""
    sharing: tuple[float, ...] = ()
    """With several rows per unit, each step's correlation between them: 1 if it is drawn once."""

    def then(self, later: "BoundDesignModel") -> "BoundDesignModel":
        """These steps, followed by the one step of `later`."""
        return BoundDesignModel(
            self.steps + later.steps,
            self.columns | later.columns,
            self.variables | later.variables,
            self.reads + later.reads,
            self.settings + later.settings,
            (*self.supplies, tuple(later.variables)),
            self.warnings + later.warnings,
            self.hedged or later.hedged,
            self.held_out + later.held_out,
            self.supplies_theta or later.supplies_theta,
            self.sharing + later.sharing,
        )


def coded_as_categories(
    design: BoundDesignModel, parameters: Sequence[str], outcomes: Sequence[str] = ()
) -> list[str]:
    """The variables that are supplied as numbers, and that a formula takes for categories."""
    return [
        name
        for name, variable in design.variables.items()
        if variable.levels is None
        and (
            name in outcomes
            or any(re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", each) for each in parameters)
        )
    ]


def miscoded(
    design: BoundDesignModel, parameters: Sequence[str], outcomes: Sequence[str] = ()
) -> str:
    """Advice on the first variable that is `coded_as_categories`, or "" if there is none."""
    for name in coded_as_categories(design, parameters, outcomes):
        return (
            f"The model takes {name!r} for a category, but it is predicted as a number, which "
            f'need not be one of the levels. Predict it with "C({name}) ~ ...".'
        )
    return ""


@dataclass(frozen=True, eq=False)
class Setting:
    """What a design model that `learns` may draw on. It is bound first without `model`."""

    sample: Sample | None = None
    """The units measured so far."""
    cross_fit: bool = False
    """Whether each unit's distribution must come from a fit that did not see it."""
    categories: Sequence[str] = ()
    """Numbers that the model of interest takes for categories or indices."""
    model: BoundModel | None = None
    supplied: Supplied = field(default_factory=dict)
    """The variables of all steps, as `model` knows them."""
    rows: Ints | None = None
    """The only rows for which the result is needed."""


class BuiltIn:
    """A design model that the library provides. Its methods are not public."""

    learns = False
    """Whether it needs the model of interest, which needs its variables first."""

    def detached(self, table: CohortTable, setting: Setting) -> "BuiltIn":
        """A copy that holds the measured units it takes from `table`, to serve another table."""
        return self

    def parts(self) -> tuple["BuiltIn", ...]:
        """The design models, of one step each, of which it is made."""
        return (self,)

    def second_opinion(self) -> "BuiltIn | None":
        """A model of the same variables and data that assumes less, if there is one."""
        return None

    def bind(
        self, table: CohortTable, earlier: BoundDesignModel, setting: Setting
    ) -> BoundDesignModel:
        """This model's own step, given those before it."""
        raise NotImplementedError


@compiled(small=SMALL)
def _draw_examples(steps: Sequence[Distribution], columns: Columns) -> dict[str, jax.Array]:
    keys = jax.random.split(jax.random.key(0), _EXAMPLES)
    return jax.vmap(functools.partial(draw_in_turn, steps))(keys, columns)


def example_draws(
    steps: Sequence[Distribution], columns: Columns, n_rows: int
) -> Callable[[str], Floats]:
    """A lazy look-up of typical values of the steps' variables, for want of a pilot."""

    @functools.cache
    @in_float64
    def drawn() -> dict[str, Floats]:
        rows = np.linspace(0, n_rows - 1, _EXAMPLES).round().astype(int)
        return jax.device_get(_draw_examples(tuple(steps), take_rows(columns, rows)))

    return lambda name: drawn()[name]

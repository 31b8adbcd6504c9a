"""The `design_model` argument, in all its forms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, cast

from jax import Array
from jax.typing import ArrayLike

from ..core.cohort import CohortTable
from ..core.devices import in_float64
from ..errors import InputError, coded
from ..formulas.summaries import weighted
from ..models.bound import BoundModel
from ..sampling.sample import Sample
from .chain import BoundDesignModel, BuiltIn, Setting, coded_as_categories
from .function import bind_function
from .learning.learn import LearnOne
from .pilot import Pilot
from .repeated import across_rows

_One: TypeAlias = BuiltIn | Callable[[Array, Mapping[str, Array]], Mapping[str, ArrayLike]]
DesignModelLike: TypeAlias = _One | Sequence[_One] | None
"""A built-in design model, a function `(key, unit) -> dict`, or a list of these."""


class WithSample(NamedTuple):
    """A design model, with the units measured so far."""

    design_model: DesignModelLike
    sample: Sample


def bind_provisionally(
    parts: Sequence[Any],
    table: CohortTable,
    setting: Setting,
    bind: Callable[[BoundDesignModel], BoundModel],
) -> tuple[BoundDesignModel, Setting]:
    """The design model, and the setting with the model of interest that `bind` makes of it.

    If a part `learns`, bind it again in that setting.
    """
    design = bind_design(parts, table, setting)
    model = bind(design)
    categories = coded_as_categories(design, model.names if learns(parts) else (), model.categories)
    if learns(parts):
        categories += [
            name for name in design.variables if model.estimating_function.needs_draws(name, 0)
        ]
    if categories:
        setting = replace(setting, categories=categories)
        design = bind_design(parts, table, setting)
        model = bind(design)
    return design, replace(setting, model=model, supplied=design.variables)


def learns(design_model: DesignModelLike) -> bool:
    """Whether any part of a design model does."""
    return any(isinstance(part, BuiltIn) and part.learns for part in parts_of(design_model))


@in_float64
def bind_design(
    design_model: DesignModelLike, table: CohortTable, setting: Setting | None = None
) -> BoundDesignModel:
    """Join `None`, a function, a built-in design model or a list of these to a table."""
    bound = BoundDesignModel()
    for part in parts_of(design_model):
        if isinstance(part, BuiltIn):
            step = part.bind(table, bound, setting or Setting())
            if isinstance(part, LearnOne):
                step = _with_weights(step, part.detached(table, setting or Setting()))
        elif callable(part):
            step = bind_function(part, table, bound)
        elif isinstance(part, str):
            raise InputError(
                coded(
                    "no_pilot",
                    "`design_model` needs data or guesses behind its formula. Give "
                    f"jt.learn({part!r}, pilot) or, with no pilot, jt.conditional({part!r}, "
                    "coef=...).",
                    "design_model",
                )
            )
        else:
            raise InputError(
                "`design_model` must be a function (key, unit) -> dict, the result of "
                "jt.learn, jt.conditional or jt.multivariate_normal, or a list of these, "
                f"not {type(part).__name__}."
            )
        bound = bound.then(across_rows(step, table, bound) if table.units.repeated else step)
    return bound


def _with_weights(step: BoundDesignModel, detached: BuiltIn) -> BoundDesignModel:
    """A learned variable's examples are its measured values, which have weights."""
    table, rows, weights = cast(Pilot, cast(LearnOne, detached).pilot)
    variables = {name: weighted(v, weights, table, rows) for name, v in step.variables.items()}
    return replace(step, variables=variables)


def parts_of(design_model: Any) -> list[Any]:
    """A flat list, with one step for each entry."""
    if isinstance(design_model, list | tuple):
        return [part for item in design_model for part in parts_of(item)]
    if isinstance(design_model, BuiltIn):
        return list(design_model.parts())
    return [] if design_model is None else [design_model]

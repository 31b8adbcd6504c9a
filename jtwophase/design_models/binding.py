"""The `design_model` argument, in all its forms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from ..core.cohort import Cohort
from ..core.devices import in_float64
from ..errors import InputError
from .chain import BoundDesign, BuiltIn
from .function import bind_function

_One: TypeAlias = BuiltIn | Callable[[Array, Mapping[str, Array]], Mapping[str, ArrayLike]]
DesignModelLike: TypeAlias = _One | Sequence[_One] | None
"""A built-in design model, a function `(key, unit) -> dict`, or a list of these."""


@in_float64
def bind_design(design_model: DesignModelLike, table: Cohort) -> BoundDesign:
    """Join `None`, a function, a built-in design model or a list of these to a table."""
    bound = BoundDesign()
    for part in _parts(design_model):
        if isinstance(part, BuiltIn):
            bound = bound.then(part.bind(table, bound))
        elif callable(part):
            bound = bound.then(bind_function(part, table, bound))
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

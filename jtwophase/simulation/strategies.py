"""The ways in which `simulate` can be told to draw, as one kind of function."""

from collections.abc import Callable, Mapping
from typing import Any

from ..core.checks import as_probabilities, require_same_order
from ..core.types import ArrayLike, TableLike
from ..design.result import Design
from ..errors import InputError, warn
from ..sampling.draw import draw, prepare_wave
from ..sampling.sample import Sample

Drawable = Design | ArrayLike | Callable[[Any, int], Design | ArrayLike | Sample]
"""A design, a probability per unit, or a function of a cohort and a seed that gives either."""
Strategy = Callable[[TableLike, int], Sample]
"""From a cohort and a seed to a sample."""


def as_strategies(designs: Any, population: Any) -> dict[Any, Strategy]:
    """The `designs` argument of `simulate`. A single design is named "design"."""
    named = designs if isinstance(designs, Mapping) else {"design": designs}
    if not named or (isinstance(designs, list | tuple) and _holds_designs(designs)):
        raise InputError('`designs` must be a dict of named designs, such as {"optimal": design}.')
    for name, design in named.items():
        require_same_order(population=population, **{f"designs[{name!r}]": design})
    return {name: _as_strategy(design, f"designs[{name!r}]") for name, design in named.items()}


def _holds_designs(items: Any) -> bool:
    return any(isinstance(item, Design) or callable(item) for item in items)


def _as_strategy(design: Any, argument: str) -> Strategy:
    if callable(design):
        return lambda cohort, seed: _drawn(design(cohort, seed), cohort, seed, argument)
    if isinstance(design, Sample):
        raise InputError(
            f"`{argument}` is a Sample, which is already drawn. Give its Design or probabilities."
        )
    if not isinstance(design, Design):
        sampler = prepare_wave(as_probabilities(design, argument))
        return lambda cohort, seed: sampler(seed)
    if design.previous is not None:
        warn(
            f"`{argument}` is a later wave, so every replication shares its earlier waves, whose "
            "error will show as bias. To redraw them too, give a function of (cohort, seed)."
        )
    sampler = design._sampler()
    return lambda cohort, seed: sampler(seed)


def _drawn(result: Any, cohort: Any, seed: int, argument: str) -> Sample:
    if isinstance(result, Sample):
        return result
    if isinstance(result, Design):
        return result.draw(seed)
    if result is None:
        raise InputError(f"`{argument}` must return a Design, a Sample or probabilities, not None.")
    require_same_order(population=cohort, **{argument: result})
    return draw(result, seed)

"""The power of a two-sided Wald test, from an anticipated standard error."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from ..core.checks import as_number
from ..core.types import Floats
from ..errors import InputError, listing
from ..models.parameters import positions

Effect: TypeAlias = float | Mapping[str, float]
"""Differences from the null value, on the parameters' own scale: by name, or one for all aims."""
USUAL_POWER = 0.8
_NORMAL = NormalDist()


def as_effects(effect: Effect, labels: Sequence[str], aims: Sequence[str]) -> dict[str, float]:
    """An effect for each of some `labels`. A bare number is for the `aims`."""
    if hasattr(effect, "to_dict"):
        effect = effect.to_dict()
    if not isinstance(effect, Mapping):
        if not aims and len(labels) > 1:
            raise InputError(
                f"The design aims at no parameter in particular, so `effect` must name one of "
                f"{listing(labels)}."
            )
        effect = dict.fromkeys(aims or labels, effect)
    if not effect:
        raise InputError("`effect` must name a parameter and the effect to detect.")
    found: dict[str, float] = {}
    for name, size in effect.items():
        if as_number(size, f"effect[{name!r}]") == 0:
            raise InputError(f"The `effect` of {name!r} is 0, which no study can detect.")
        found |= {labels[j]: float(size) for j in positions(labels, name)}
    return found


def as_chance(value: float, name: str) -> float:
    if not 0 < as_number(value, name) < 1:
        raise InputError(f"`{name}` must lie between 0 and 1, not {value:g}.")
    return float(value)


def power_of(effect: Floats, se: Floats, alpha: float) -> Floats:
    """Φ(|effect| / se − z) + Φ(−|effect| / se − z), where z = Φ⁻¹(1 − α/2)."""
    critical, cdf = -_NORMAL.inv_cdf(as_chance(alpha, "alpha") / 2), np.vectorize(_NORMAL.cdf)
    with np.errstate(divide="ignore"):
        shift = np.abs(effect) / se
    return cdf(shift - critical) + cdf(-shift - critical)


def standard_errors_apart(power: float, alpha: float) -> float:
    """Φ⁻¹(power) + Φ⁻¹(1 − α/2): the effect, in standard errors, that has at least this power."""
    if as_chance(power, "power") <= as_chance(alpha, "alpha"):
        raise InputError("`power` must be more than `alpha`, which any study reaches.")
    return _NORMAL.inv_cdf(power) - _NORMAL.inv_cdf(alpha / 2)

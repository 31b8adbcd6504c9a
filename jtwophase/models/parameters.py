"""Parameters: the user's shape, the flat vector, and names."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import as_floats
from ..core.types import Floats
from ..errors import InputError, listing, suggestion


@dataclass(frozen=True)
class ThetaShape:
    """The shape of `theta`. Calling it turns a flat vector into that shape, also under `jit`."""

    keys: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, theta: Any) -> "ThetaShape":
        """The layout of an array, or of a dict in the order written."""
        if not isinstance(theta, Mapping):
            return cls(None, (as_floats(theta, "theta").shape,))
        shapes = tuple(as_floats(part, f"theta[{key!r}]").shape for key, part in theta.items())
        return cls(tuple(theta), shapes)

    def __call__(self, flat: Any) -> Any:
        if self.keys is None:
            return flat.reshape(self.shapes[0])
        parts, start = {}, 0
        for key, shape in zip(self.keys, self.shapes, strict=True):
            parts[key] = flat[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return parts

    def names(self) -> list[str]:
        """Names such as `beta[0]` and `log_scale`."""
        return [
            f"{key}[{','.join(map(str, index))}]" if shape else str(key)
            for key, shape in zip(self.keys or ("theta",), self.shapes, strict=False)
            for index in np.ndindex(shape)
        ]

    def flatten(self, theta: Any, names: Sequence[str], argument: str = "theta") -> Floats:
        """A flat copy of `theta`, given in this shape, flat, or by the parameters' names."""
        if hasattr(theta, "to_dict") and set(map(str, theta.index)) & set(names):
            theta = theta.to_dict()
        if isinstance(theta, Mapping):
            own = self.keys is not None and set(theta) != set(names)
            keys, shapes = (self.keys, self.shapes) if own else (names, [()] * len(names))
            flat = _from_parts(theta, dict(zip(keys or (), shapes, strict=True)), argument)
        else:
            flat = as_floats(theta, argument).flatten()
        if flat.size != len(names):
            raise InputError(
                f"`{argument}` has {flat.size} values, but the model has {len(names)} parameters: "
                f"{listing(names, most=12)}."
            )
        if not np.isfinite(flat).all():
            j = int(np.argmin(np.isfinite(flat)))
            raise InputError(f"`{argument}` must be finite, but {names[j]!r} is {flat[j]}.")
        return flat


def _from_parts(
    theta: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]], argument: str
) -> Floats:
    if stray := [key for key in theta if key not in shapes]:
        raise InputError(f"The model has no parameter {stray[0]!r}. {suggestion(stray[0], shapes)}")
    if absent := [key for key in shapes if key not in theta]:
        raise InputError(f"`{argument}` gives no value for {listing(absent)}.")
    parts = {key: as_floats(theta[key], f"{argument}[{key!r}]") for key in shapes}
    for key, shape in shapes.items():
        if parts[key].size != math.prod(shape):
            raise InputError(
                f"`{argument}[{key!r}]` must have shape {shape}, not {parts[key].shape}."
            )
    return np.concatenate([part.ravel() for part in parts.values()])


def positions(names: Sequence[str], wanted: str) -> list[int]:
    """Where `wanted` stands among `names`: a parameter, a term, or a variable's main effects.

    `"stage"` finds `stage[T.II]` and `stage[T.III]`, or the columns of `C(stage)` or
    `bs(stage, df=4)`; `"stage:age"` finds that interaction; `"beta"` finds `beta[0]`, `beta[1]`.
    """
    if wanted in names:
        return [list(names).index(wanted)]
    factors = [_factors(name) for name in names]
    is_term = isinstance(wanted, str) and wanted.strip() and not wanted.endswith("]")
    asked = _factors(wanted) if is_term else []
    whole_term = [j for j, have in enumerate(factors) if sorted(have) == sorted(asked)]
    by_variable = [
        j
        for j, have in enumerate(factors)
        if len(have) == len(asked) and all(any(_mentions(f, v) for f in have) for v in asked)
    ]
    if not asked or not (whole_term or by_variable):
        raise InputError(f"The model has no parameter {wanted!r}. {suggestion(wanted, names)}")
    return whole_term or by_variable


def all_positions(names: Sequence[str], wanted: Iterable[str]) -> list[int]:
    """The `positions` of several names, each once and in the order asked."""
    return list(dict.fromkeys(j for name in wanted for j in positions(names, name)))


def _factors(name: str) -> list[str]:
    """`a[T.x]:bs(b)[1]` has the factors `a` and `bs(b)`."""
    factors, depth, in_label = [""], 0, False
    for character in name:
        if depth == 0:
            in_label = character == "["
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            factors.append("")
        elif not in_label:
            factors[-1] += character
    return [factor.strip() for factor in factors]


def _mentions(factor: str, variable: str) -> bool:
    as_argument = rf"\(.*(?<![\w.'\"]){re.escape(variable)}(?![\w.(]|=[^=])"
    return factor == variable or re.search(as_argument, factor) is not None

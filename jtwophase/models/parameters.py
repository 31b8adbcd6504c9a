"""Parameters: the user's shape, the flat vector, and names."""

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..core.checks import as_floats
from ..core.types import Floats
from ..errors import InputError, listing, suggestion


@dataclass(frozen=True)
class ThetaShape:
    """The shape of `theta`. Calling it turns a flat vector into that shape, also under `jit`."""

    tree: "_Branch | None"
    """The containers around the arrays; `None` if `theta` is one array."""
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, theta: object) -> "ThetaShape":
        """The layout of an array or of any pytree of arrays, with dicts in the order written."""
        tree = _Branch.of(theta)
        arrays = _arrays(tree, theta, "theta")
        return cls(tree, tuple(as_floats(part, where).shape for where, part in arrays))

    def __call__(self, flat: Any) -> Any:
        ends = itertools.accumulate(map(math.prod, self.shapes))
        parts = (
            flat[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )
        return self.tree.build(parts) if self.tree else flat.reshape(self.shapes[0])

    def names(self) -> list[str]:
        """Names such as `beta[0]`, `log_scale` and `layer[weights][0,1]`."""
        paths = self.tree.paths() if self.tree else [()]
        stems = [
            (str(path[0]), path[1:]) if path and self.tree and self.tree.named else ("theta", path)
            for path in paths
        ]
        return [
            stem
            + "".join(f"[{key}]" for key in [*keys, *[",".join(map(str, index))][: len(shape)]])
            for (stem, keys), shape in zip(stems, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def parts(self, theta: Any, names: Sequence[str], argument: str) -> list[tuple[str, Any, Any]]:
        """Each array of a `theta` that may be traced, where it stands, and the shape it needs."""
        if hasattr(theta, "to_dict") and set(map(str, getattr(theta, "index", ()))) & set(names):
            theta = theta.to_dict()
        tree, shapes = self.tree, self.shapes
        if isinstance(theta, Mapping):
            if set(theta) == set(names) or not (tree and tree.named):
                tree, shapes = _Branch(None, tuple(names), (None,) * len(names)), ((),) * len(names)
        elif not tree or _is_array(theta):
            return [(argument, theta, None)]
        arrays = _arrays(tree, theta, argument)
        return [(*array, shape) for array, shape in zip(arrays, shapes, strict=True)]

    def flatten(self, theta: object, names: Sequence[str], argument: str = "theta") -> Floats:
        """A flat copy of `theta`, given in this shape, flat, or by the parameters' names."""
        pieces = [np.zeros(0)]
        for where, part, shape in self.parts(theta, names, argument):
            pieces.append((values := as_floats(part, where)).ravel())
            if shape is not None and values.size != math.prod(shape):
                raise InputError(f"`{where}` must have shape {shape}, not {values.shape}.")
        flat = np.concatenate(pieces)
        if flat.size != len(names):
            raise InputError(
                f"`{argument}` has {flat.size} values, but the model has {len(names)} parameters: "
                f"{listing(names, most=12)}."
            )
        if not np.isfinite(flat).all():
            j = int(np.argmin(np.isfinite(flat)))
            raise InputError(f"`{argument}` must be finite, but {names[j]!r} is {flat[j]}.")
        return flat


@dataclass(frozen=True)
class _Branch:
    """One container of a pytree. JAX's own flattening would sort a dict, and open a list."""

    node: PyTreeDef | None
    """JAX's description of this level alone; `None` for a dict."""
    keys: tuple[Hashable, ...]
    children: tuple["_Branch | _Setting | None", ...]
    """`None` for an array."""

    @classmethod
    def of(cls, value: object) -> "_Branch | None":
        if _is_array(value):
            return None
        node, items = _opened(value)
        children = (
            _Setting(part) if part is None or (callable(part) and _is_leaf(part)) else cls.of(part)
            for part in items.values()
        )
        return cls(node, tuple(items), tuple(children))

    @property
    def named(self) -> bool:
        return self.node is None or not all(isinstance(key, int) for key in self.keys)

    def paths(self) -> Iterator[tuple[Hashable, ...]]:
        for key, child in zip(self.keys, self.children, strict=True):
            if not isinstance(child, _Setting):
                yield from ((key, *path) for path in (child.paths() if child else [()]))

    def build(self, arrays: Iterator[object]) -> object:
        parts = [child.build(arrays) if child else next(arrays) for child in self.children]
        if self.node is None:
            return dict(zip(self.keys, parts, strict=True))
        return self.node.unflatten(parts)


@dataclass(frozen=True)
class _Setting:
    """A leaf that is no parameter, such as a network's activation function."""

    value: object

    def build(self, arrays: Iterator[object]) -> object:
        return self.value


def _is_leaf(value: object) -> bool:
    return jax.tree_util.all_leaves([value])


def _is_array(value: object) -> bool:
    """Lists and tuples of numbers count as arrays, unless they are ragged."""
    if type(value) not in (list, tuple):
        return not isinstance(value, Mapping) and _is_leaf(value)
    return _shape(value) is not None


def _shape(value: Any) -> tuple[int, ...] | None:
    if type(value) not in (list, tuple):
        return np.shape(value) if _is_array(value) and not callable(value) else None
    inner, *others = {*map(_shape, value)} or {()}
    return None if others or inner is None else (len(value), *inner)


def _opened(value: object) -> tuple[PyTreeDef | None, dict[Hashable, object]]:
    """A container's description, and its contents by key."""
    if isinstance(value, dict) or (isinstance(value, Mapping) and _is_leaf(value)):
        return None, dict(value)
    items, node = jax.tree_util.tree_flatten_with_path(value, lambda part: part is not value)
    # Each kind of JAX's keys has one attribute: an index, a key or a name.
    return node, {getattr(key, key.__match_args__[0]): part for (key,), part in items}


def _arrays(
    tree: _Branch | _Setting | None, value: object, where: str
) -> Iterator[tuple[str, Any]]:
    """The arrays of `value` in the order of `tree`, each with the code that would reach it."""
    if tree is None:
        yield where, value
    if not isinstance(tree, _Branch):
        return
    if not isinstance(value, Mapping) and _is_leaf(value):
        raise InputError(f"`{where}` must have the parts {listing(tree.keys)}.")
    items = _opened(value)[1]
    if stray := [key for key in items if key not in tree.keys]:
        advice = suggestion(stray[0], tree.keys)
        raise InputError(f"The model has no parameter {stray[0]!r}. {advice}")
    if absent := [key for key in tree.keys if key not in items]:
        raise InputError(f"`{where}` gives no value for {listing(absent)}.")
    for key, child in zip(tree.keys, tree.children, strict=True):
        yield from _arrays(child, items[key], f"{where}[{key!r}]")


def positions(names: Sequence[str], wanted: str) -> list[int]:
    """Where `wanted` stands among `names`: a parameter, a term, or a variable's main effects.

    `"stage"` finds `stage[T.II]` and `stage[T.III]`, or the columns of `C(stage)` or
    `bs(stage, df=4)`; `"stage:age"` finds that interaction; `"beta"` finds `beta[0]`, `beta[1]`,
    and `"layer[w]"` finds `layer[w][0]`, `layer[w][1]`.
    """
    if wanted in names:
        return [list(names).index(wanted)]
    if str(wanted).endswith("]") and (
        below := [
            j for j, name in enumerate(names) if re.fullmatch(rf"{re.escape(wanted)}\[[^:]*", name)
        ]
    ):
        return below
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

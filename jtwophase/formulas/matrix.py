"""The model matrix of a formula, also where it reads variables that are yet to be measured.

formulaic fixes the structure, the names and each factor's state. Columns that read no supplied
variable are computed once on the host; the others are JAX functions of the supplied values.
"""

import functools
import itertools
import operator
from dataclasses import field
from typing import Any

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.types import Columns, Floats
from ..core.variables import STATIC, pytree
from ..errors import InputError, listing, term
from .frame import ModelFrame
from .labels import Label, label_of
from .nodes import Given, Node
from .syntax import warn_of_vanishing_terms
from .terms import Terms, parse

_CACHED_ROWS = 4096
"""Strided writes are fast while the rows written to stay in the processor's cache."""

Part = tuple[str, bool]
"""A factor's text, and whether its coding is reduced."""
Block = tuple[float, tuple[Part, ...]]
"""Columns that are a number times the products of some parts."""


@pytree
class Row:
    """One unit's row of the model matrix, and its offset."""

    fixed: Node
    fixed_positions: tuple[int, ...] = field(metadata=STATIC)
    nodes: tuple[Node, ...]
    varying: tuple[tuple[int, tuple[tuple[int, int], ...]], ...] = field(metadata=STATIC)
    """For each other column: its position, and the (node, element) pairs whose product it is."""
    offsets: tuple[Node, ...]

    def _varying_values(self, unit: Columns) -> jax.Array:
        values = [jnp.ravel(node(unit)) for node in self.nodes]
        products = ([values[i][j] for i, j in parts] for _, parts in self.varying)
        return jnp.stack([functools.reduce(operator.mul, parts) for parts in products])

    def __call__(self, unit: Columns) -> Float[jax.Array, "p"]:
        if not self.varying:
            return self.fixed(unit)
        order = np.argsort([*self.fixed_positions, *(position for position, _ in self.varying)])
        return jnp.concatenate([self.fixed(unit), self._varying_values(unit)])[order]

    def offset(self, unit: Columns) -> Any:
        """The sum of the formula's offsets."""
        return sum(scalar(node, unit) for node in self.offsets)

    def links(self, theta: Float[jax.Array, "p"], unit: Columns) -> Float[jax.Array, "links"]:
        """The part of the linear predictor that no draw changes, then the other coefficients."""
        theta = jnp.asarray(theta)
        if not self.varying:
            return (self.fixed(unit) @ theta)[None]
        known = self.fixed(unit) @ theta[np.array(self.fixed_positions, dtype=int)]
        return jnp.append(known, theta[np.array([at for at, _ in self.varying])])

    def predictor(self, links: jax.Array, unit: Columns) -> jax.Array:
        """The linear predictor with its offset, given a vector that starts with the `links`."""
        eta = links[0] + self.offset(unit) if self.offsets else links[0]
        if self.varying:
            eta += self._varying_values(unit) @ links[1 : 1 + len(self.varying)]
        return eta

    def linear_predictor(self, theta: Float[jax.Array, "p"], unit: Columns) -> Float[jax.Array, ""]:
        """The row times `theta`, plus the offset."""
        # Not by way of `links`, whose vector would give every row derivatives of its own to carry.
        theta = jnp.asarray(theta)
        known = theta[np.array(self.fixed_positions, dtype=int)] if self.varying else theta
        eta = self.fixed(unit) @ known + self.offset(unit)
        if self.varying:
            eta += self._varying_values(unit) @ theta[np.array([at for at, _ in self.varying])]
        return eta


def scalar(node: Node, unit: Columns) -> jax.Array:
    """The value of a node that has one column."""
    return jnp.reshape(node(unit), ())


class Coding:
    """The right-hand side of a formula, set up from one frame and applicable to any."""

    def __init__(self, terms: Terms, frame: ModelFrame, *, drop_intercept: bool = False) -> None:
        warn_of_vanishing_terms(terms.text, [*frame.cohort.names, *frame.supplied])
        self._factors = {text: frame.learn(code) for text, code in terms.factors.items()}
        self._offsets = [frame.learn(code) for code in terms.offsets]
        for offset in self._offsets:
            offset.numbers("The offset")
        spanning = tuple((text, f.factor.spans_intercept) for text, f in self._factors.items())
        listed = ((1.0, ()), *(t for t in terms.terms if t[1])) if drop_intercept else terms.terms
        self._blocks = _structure(listed, spanning)[int(drop_intercept) :]
        used = {part for _, parts in self._blocks for part in parts}
        self._labels = {part: self._factors[part[0]].factor.labels(part[1]) for part in used}
        self.names = tuple(
            ":".join(self._labels[part][j] for part, j in choice) or "Intercept"
            for _, parts in self._blocks
            for choice in self._choices(parts)
        )
        everything = [*self._factors.values(), *self._offsets]
        self.reads = tuple(dict.fromkeys(name for part in everything for name in part.reads))
        self.state = repr([part.factor.fingerprint() for part in everything])
        for (text, _), labels in self._labels.items():
            if not labels:
                levels = self._factors[text].factor.levels or ()
                raise InputError(
                    term(text)
                    + f" has only the level {listing(levels)} in `{frame.cohort.role}`, so its "
                    "effect cannot be estimated. Remove it."
                )
        if not self.names:
            raise InputError(f"The formula {terms.text!r} has no coefficient to estimate.")

    def labels(self) -> dict[str, Label]:
        """What each name stands for."""
        choices = (choice for _, parts in self._blocks for choice in self._choices(parts))
        return {
            name: label_of([(self._factors[text].factor, short, j) for (text, short), j in choice])
            for name, choice in zip(self.names, choices, strict=True)
        }

    def _choices(self, parts: tuple[Part, ...]) -> list[tuple[tuple[Part, int], ...]]:
        """A column of each factor, in every way: as in formulaic, the first changes fastest."""
        ranges = [[(part, j) for j in range(len(self._labels[part]))] for part in reversed(parts)]
        return [choice[::-1] for choice in itertools.product(*ranges)]

    def apply(self, frame: ModelFrame, key: str) -> tuple[Row, dict[str, Floats]]:
        """The row as a JAX function, and the columns that it reads, named after `key`."""
        columns: dict[str, Floats] = {}
        nodes: list[Node] = [Given(f"({key} partners)")]
        node_of, known = {}, {}
        for part in sorted(self._labels):
            learned = self._factors[part[0]]
            if learned.varies(frame):
                node, needed = learned.node(frame, part[1], f"{key} factor {len(nodes)}")
                node_of[part] = len(nodes)
                nodes.append(node)
                columns |= needed
            else:
                known[part] = learned.columns(frame, part[1])
        fixed, varying = {}, []
        partners: list[Any] = []
        choices = [(scale, c) for scale, parts in self._blocks for c in self._choices(parts)]
        for position, (scale, choice) in enumerate(choices):
            observed: list[Any] = [known[part][:, j] for part, j in choice if part in known]
            drawn = [(node_of[part], j) for part, j in choice if part in node_of]
            observed += [scale] if scale != 1 or not choice else []
            if not drawn:
                fixed[position] = functools.reduce(operator.mul, observed)
                continue
            if observed:
                drawn.append((0, len(partners)))
                partners.append(functools.reduce(operator.mul, observed))
            varying.append((position, tuple(drawn)))
        columns[f"({key})"] = _side_by_side(list(fixed.values()), len(frame.positions))
        if varying:
            columns[f"({key} partners)"] = _side_by_side(partners, len(frame.positions))
        offsets = []
        for i, offset in enumerate(self._offsets):
            node, needed = offset.node(frame, True, f"{key} offset {i}")
            offsets.append(node)
            columns |= needed
        row = Row(Given(f"({key})"), tuple(fixed), tuple(nodes), tuple(varying), tuple(offsets))
        return row, columns


def _side_by_side(columns: list[Any], size: int) -> Floats:
    matrix = np.empty((size, len(columns)))
    columns = [np.broadcast_to(column, size) for column in columns]
    for start in range(0, size, _CACHED_ROWS):
        block = slice(start, start + _CACHED_ROWS)
        for j, column in enumerate(columns):
            matrix[block, j] = column[block]
    return matrix


@functools.lru_cache(maxsize=256)
def _structure(
    terms: tuple[tuple[float, tuple[str, ...]], ...], spanning: tuple[tuple[str, bool], ...]
) -> tuple[Block, ...]:
    """Ask formulaic, on stand-ins for the factors, which codings keep the matrix of full rank."""
    alias = {text: f"f{i}" for i, (text, _) in enumerate(spanning)}
    texts = {short: text for text, short in alias.items()}
    data = {alias[text]: ["a", "b"] if spans else [0.0, 1.0] for text, spans in spanning}
    listed = [":".join(alias[text] for text in factors) or "1" for _, factors in terms]
    formula = formulaic.Formula(listed, _ordering="none")
    spec = formula.get_model_matrix(pd.DataFrame(data, index=range(2))).model_spec
    return tuple(
        (scale, tuple((texts[part.factor.expr], part.reduced) for part in scoped.factors))
        for (scale, _), encoded in zip(terms, spec.structure, strict=True)
        for scoped in encoded.scoped_terms
    )


def adjustment_matrix(formula: str, frame: ModelFrame) -> tuple[Floats, Coding]:
    """The matrix of a right-hand side that adjusts weights, and the coding of its columns."""
    terms = parse(formula, with_outcome=False)
    if terms.offsets:
        raise InputError(f"The formula {formula!r} adjusts weights, and cannot have an offset.")
    coding = Coding(terms, frame)
    return coding.apply(frame, "matrix")[1]["(matrix)"], coding

"""The points at which a unit's expectation is taken: listed values, nodes, or random draws.

Points are numbered. A number's lowest digits pick one value of each listed step, and what is left
picks the node or the draw for all other steps.
"""

import math
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.keys import draw_key, seed_words
from ..core.types import Columns, Floats
from ..core.variables import STATIC, pytree, take_rows
from ..design_models.distribution import Distribution, Values, in_turn

_MOST_LISTED = 4096
_MOST_LISTED_WITH_DRAWS = 64
_MOST_AXES = 2
_FEW_NODES = 8
_MOST_NODES = 4097
_MOST_HERMITE_NODES = 33
_GRID_REACH = 9.0
ROW = "(row)"
"""The number of a row, where units have several."""
SHIFT = "(shift)"
"""A row's uniform shifts of a `Lattice`."""


@pytree
class Rule:
    """How to integrate over a design model. Only the static fields shape compiled code."""

    steps: tuple[Distribution, ...]
    seed: Any
    listed: tuple[bool, ...] = field(metadata=STATIC)
    """For each step, whether all its values are enumerated."""
    axes: int = field(metadata=STATIC)
    """How many standard normals are set at nodes; 0 if the other steps are drawn at random."""
    stratified: bool = field(metadata=STATIC)
    batch: int = field(metadata=STATIC, default=32)
    """How many points the kernel takes at once, which is also the number of nodes to start with."""
    draws: Any = 1
    """Nodes or random draws for each combination of listed values."""
    first: Any = 0
    stride: Any = 1
    """The rule takes random draws number `first`, `first + stride`, and so on."""
    nodes: Any = None
    """Positions and log-weights along one axis, padded to a fixed length."""
    per_axis: Any = 1
    sharing: Any = None
    """If a unit's rows are not all drawn as one: for each step, the correlation between them."""

    @classmethod
    def enumerating(cls, steps: tuple[Distribution, ...]) -> "Rule":
        """The exact rule for discrete steps, however many combinations they have."""
        return cls(steps, None, (True,) * len(steps), 0, stratified=False)

    @property
    def combinations(self) -> int:
        """How many combinations of listed values there are."""
        pairs = zip(self.steps, self.listed, strict=True)
        return math.prod(step.n_points or 1 for step, listed in pairs if listed)

    @property
    def exact(self) -> bool:
        return all(self.listed)

    @property
    def random(self) -> bool:
        return not self.exact and not self.axes

    @property
    def points(self) -> Any:
        return self.combinations * self.draws

    def with_draws(self, draws: int) -> "Rule":
        """The rule with about this many nodes or draws."""
        if self.exact:
            return self
        if self.random:
            return replace(self, draws=draws)
        return self._with_nodes(min(math.ceil(draws ** (1 / self.axes)), _MOST_NODES - 1))

    def from_few_nodes(self) -> "Rule":
        """For a large cohort, where starting from more nodes than needed would cost seconds."""
        return replace(self, batch=_FEW_NODES) if self.axes == 1 else self

    def pair(self) -> tuple["Rule", "Rule"]:
        """Two rules whose results differ by about twice this one's error.

        Those are the independent halves of the draws, or two sets of nodes that interlace.
        """
        if self.axes:
            return self, self._with_nodes(self.per_axis + 1)
        half = replace(self, draws=self.draws // 2, stride=2)
        return half, replace(half, first=1)

    def _with_nodes(self, count: int) -> "Rule":
        nodes = np.pad(_normal_nodes(count), ((0, 0), (0, _MOST_NODES - count)))
        return replace(self, draws=count**self.axes, nodes=nodes, per_axis=count)

    def every_point(self, unit: Columns, position: Array, count: int) -> tuple[Columns, Array]:
        """The first `count` points of one unit."""
        numbers = jnp.arange(count, dtype=jnp.uint32)
        return jax.vmap(self.point, (None, None, 0))(unit, position, numbers)

    def point(self, unit: Columns, position: Array, number: Array) -> tuple[Columns, Array]:
        """The supplied values at one point of one unit, and the point's log-weight."""
        rest, digits = _divide(number, self.combinations)
        if self.random:
            key = draw_key(
                self.seed, position, self.first + self.stride * rest, stratified=self.stratified
            )
        log_weight = jnp.zeros(())

        def choose(place: int, step: Distribution, known: Columns) -> Values:
            nonlocal rest, digits, log_weight
            if self.listed[place]:
                digits, digit = _divide(digits, step.n_points or 1)
                values, log_probabilities = step.support(known)
                log_weight += log_probabilities[digit]
                return take_rows(values, digit)
            if not self.axes:
                if self.sharing is not None:
                    return step.draw(self._row_key(unit[ROW], position, rest, place), known)
                return step.draw(jax.random.fold_in(key, place), known)
            chosen = []
            for _ in range(step.n_normals or 0):
                rest, digit = _divide(rest, self.per_axis)
                chosen.append(digit)
            normals, log_weights = jnp.asarray(self.nodes, float)[:, jnp.stack(chosen)]
            log_weight += log_weights.sum()
            return step.transform(normals, known)

        return in_turn(self.steps, unit, choose), log_weight

    def _row_key(self, row: Array, position: Array, number: Array, place: int) -> Array:
        """The unit's key or the row's own, so that two rows share one with the chance `sharing`."""
        own, number = (
            jnp.asarray(row, jnp.uint32) + np.uint32(2**31),
            self.first + self.stride * number,
        )

        def key(stream: Array, label: int) -> Array:
            found = draw_key(self.seed, stream, number, stratified=self.stratified)
            return jax.random.fold_in(found, label)

        joins = jax.random.uniform(key(own, len(self.steps) + place)) ** 2 <= self.sharing[place]
        return key(jnp.where(joins, position, own), place)


@pytree
class Lattice(Rule):
    """A randomly shifted lattice (Cranley–Patterson rotation), for imputation's few draws.

    Point j has the normals Φ⁻¹((shift + j × stride) mod 1), in the precision of the unit's `SHIFT`.
    The first stride is 1 / draws, so any number of draws is evenly spaced. Steps that take no
    normals are drawn at random.
    """

    @classmethod
    def shifted(
        cls, steps: tuple[Distribution, ...], key: Array, draws: Array, rows: int, dtype: type
    ) -> tuple["Lattice", Array]:
        """The rule, and the (rows, normals) column `SHIFT`."""
        shift_key, seed = jax.random.split(key)
        shape = rows, sum(step.n_normals or 0 for step in steps)
        rule = cls(steps, seed, (False,) * len(steps), 0, stratified=False, draws=draws)
        return rule, jax.random.uniform(shift_key, shape, dtype)

    def point(self, unit: Columns, position: Array, number: Array) -> tuple[Columns, Array]:
        shift, ends = unit[SHIFT], np.cumsum([0] + [step.n_normals or 0 for step in self.steps])
        axes, edge = np.arange(ends[-1]), 1 - (2e-7 if shift.dtype == jnp.float32 else 2e-12)
        strides = jnp.where(axes == 0, 1 / self.draws, 2 ** (axes / max(ends[-1], 1)))
        uniforms = (shift + (number * strides).astype(shift.dtype)) % 1
        normals = np.sqrt(2) * lax.erf_inv(jnp.clip(2 * uniforms - 1, -edge, edge)).astype(float)
        key = jax.random.fold_in(jax.random.fold_in(self.seed, number), position)

        def choose(place: int, step: Distribution, known: Columns) -> Values:
            if step.n_normals is None:
                return step.draw(jax.random.fold_in(key, place), known)
            return step.transform(normals[ends[place] : ends[place + 1]], known)

        return in_turn(self.steps, unit, choose), jnp.zeros(())


def _divide(number: Array, by: Any) -> tuple[Array, Array]:
    """Unsigned, which spares the code that would correct for signs."""
    by = jnp.asarray(by, jnp.uint32)
    return lax.div(number, by), lax.rem(number, by)


def choose_rule(
    steps: tuple[Distribution, ...], columns: Columns, seed: int, sharing: tuple[float, ...] = ()
) -> Rule:
    """The most accurate rule that the steps allow. Set its size with `with_draws`."""
    if min(sharing, default=1) < 1:  # too many combinations of the rows' values to list
        rule = Rule(steps, seed_words(seed), (False,) * len(steps), 0, stratified=True)
        return replace(rule, stratified=_takes_any_key(rule, columns), sharing=np.array(sharing))
    discrete = all(step.n_points for step in steps)
    few = discrete and math.prod(step.n_points or 1 for step in steps) <= _MOST_LISTED
    room, listed = _MOST_LISTED if few else _MOST_LISTED_WITH_DRAWS, []
    for step in steps:
        listed.append(0 < (step.n_points or 0) <= room)
        room //= (step.n_points or 1) if listed[-1] else 1
    normals = [step.n_normals or 0 for step, done in zip(steps, listed, strict=True) if not done]
    axes = sum(normals) if all(normals) and sum(normals) <= _MOST_AXES else 0
    rule = Rule(steps, seed_words(seed), tuple(listed), axes, stratified=True)
    if rule.random and not _takes_any_key(rule, columns):
        return replace(rule, stratified=False)
    return rule


def _takes_any_key(rule: Rule, columns: Columns) -> bool:
    """Some samplers, such as `jax.random.poisson`, insist on JAX's usual keys."""
    try:
        jax.eval_shape(Rule.point, rule, take_rows(columns, 0), np.uint32(0), np.uint32(0))
    except Exception:  # The steps are known to work with usual keys, so the key is the cause.
        return False
    return True


def _normal_nodes(count: int) -> Floats:
    """(2, count): positions and log-weights for a standard normal.

    Gauss–Hermite nodes close up only as 1/√count, and most of a large set lie where no weight is.
    An even grid closes up as 1/count, which is what a sharp outcome or a threshold needs.
    """
    if count <= _MOST_HERMITE_NODES:
        positions, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        positions = (np.arange(count) - (count - 1) / 2) * (2 * _GRID_REACH / count)
        weights = np.exp(-(positions**2) / 2)
    return np.stack([positions, np.log(weights / weights.sum())])

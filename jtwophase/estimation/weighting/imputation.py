"""Auxiliary variables for generalized raking (Chen and Lumley, 2022), as a pure JAX function.

Fit the imputation models to the weighted sample, impute for everyone, fit the model of interest
to that cohort, and keep its scores. They span the same space as its influence functions.
"""

import math
from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.compilation import compiled
from ...core.types import Columns, Ints
from ...core.variables import STATIC, pytree, take_rows
from ...design_models.distribution import Distribution, Values, in_turn, list_in_turn
from ...models.estimating import EstimatingFunction
from ...models.fitting.newton import CONVERGED
from ..estimate import Estimate

_Value = TypeVar("_Value")
_VANISHED = 1e-12
_BLOCK = 2048
_EDGE = 1 - 2e-7


@pytree
class Imputation:
    """Imputation models and the model of interest, joined to the padded cohort."""

    steps: tuple[Distribution, ...]
    observed: Columns
    """The phase-2 values, of which only the measured units' are used."""
    estimating_function: EstimatingFunction
    names: tuple[str, ...] = field(metadata=STATIC)
    columns: Columns
    present: Any
    """Each row's phase-1 weight, relative to their mean, and 0 in padding."""
    matching: Any
    """Turns the sample's parameters into this likelihood's, which can have more categories."""
    count: Any
    """How many imputations to average."""
    at_random: bool = field(metadata=STATIC)
    listed: bool = field(metadata=STATIC, default=False)
    """Whether scores are averaged over every value of discrete steps, with no draws."""
    warnings: tuple[str, ...] = field(metadata=STATIC, default=())
    advice: str = field(metadata=STATIC, default="")
    """What to do if an imputed value turns out not to be valid, where that is known."""
    fixed_count: int = field(metadata=STATIC, default=0)
    """`count` again, if the cohort is so large that it repays code of its own."""
    refit: bool = field(metadata=STATIC, default=True)
    """Whether to fit the model to the imputed rows, which are no cohort if processes share it."""
    owners: Any = None
    """Each row's unit, if a unit's rows share their random draws."""


class Imputed(NamedTuple):
    """Variables to rake on, and the remedies that it took to get them."""

    means: Any
    """Of the auxiliary variables, over the rows."""
    ridged: Array
    """For each step, whether it had no finite fit without a ridge penalty."""
    unfitted: Array
    """How many imputed cohorts had no proper fit, and were scored at the sample's estimate."""
    everyone: Array
    """The auxiliary variables of the padded cohort."""


@compiled()
def imputed_margins(
    imputation: Imputation, index: Array, weights: Array, plain: Estimate, key: Any
) -> Imputed:
    """Build the auxiliaries from the sample at rows `index` and its uncalibrated estimate."""
    steps, ridged = _fitted_steps(imputation, index, weights)
    theta, information = imputation.matching @ plain.solution.theta, plain.solution.information
    usual_squares = imputation.matching @ jnp.diag(information.T @ plain.phase1 @ information)
    size = imputation.present.size

    def scored(values: Columns) -> tuple[Array, Array]:
        columns = {**imputation.columns, **values}
        return _scores(imputation, columns, imputation.present, theta, usual_squares)

    quick = None
    if imputation.at_random and imputation.fixed_count:
        quick = _without_refitting(imputation, steps, index, weights, theta, key)
    if quick is not None:
        scores, unfitted = quick, jnp.int32(0)
    elif imputation.listed:
        values, chances = jax.vmap(partial(list_in_turn, steps), axis_size=size)(imputation.columns)
        rows = take_rows(imputation.columns, jnp.repeat(jnp.arange(size), chances.shape[1]))
        rows |= {name: each.reshape(-1, *each.shape[2:]) for name, each in values.items()}
        weights = (imputation.present[:, None] * chances).ravel()
        scores, unfitted = _scores(imputation, rows, weights, theta, usual_squares)
        scores = (chances.reshape(-1, 1) * scores).reshape(size, -1, theta.size).sum(axis=1)
    elif imputation.at_random:
        draw = _sampler(steps, imputation, key)
        scores, unfitted = jax.lax.fori_loop(
            0,
            imputation.count,
            lambda number, sums: jax.tree.map(jnp.add, sums, scored(draw(number))),
            (jnp.zeros((size, theta.size)), jnp.int32(0)),
        )
    else:
        means = jax.vmap(
            lambda unit: in_turn(steps, unit, lambda _, step, known: step.mean(known)),
            axis_size=size,
        )
        scores, unfitted = scored(means(imputation.columns))
    return Imputed(imputation.present @ scores / imputation.present.sum(), ridged, unfitted, scores)


def _without_refitting(
    imputation: Imputation,
    steps: list[Distribution],
    index: Array,
    weights: Array,
    theta: Array,
    key: Array,
) -> Array | None:
    """The sum of each row's scores at the sample's estimate, in one pass over a large cohort.

    Fitting each imputed cohort would be most of the work, and adds nothing to a large sample.
    """
    columns, size = imputation.columns, imputation.present.size
    shift_key, draw_key = jax.random.split(key)
    ends, strides = _lattice(steps, imputation.count)
    shifts = jax.random.uniform(shift_key, (size, ends[-1]), jnp.float32)
    numbers = jnp.arange(imputation.fixed_count, dtype=jnp.uint32)

    def draw(unit: Columns, shift: Array, row: Array, number: Array) -> Values:
        # Single precision is several times as quick, and only places the draws.
        uniforms = (shift + (number * strides).astype(jnp.float32)) % 1
        normals = np.sqrt(2) * jax.lax.erf_inv(jnp.clip(2 * uniforms - 1, -_EDGE, _EDGE))
        own = jax.random.fold_in(jax.random.fold_in(draw_key, number), row)
        return _draw(steps, ends, unit, normals.astype(float), own)

    sample = take_rows(columns, index)
    sample |= jax.vmap(draw, (0, 0, 0, None))(sample, shifts[index], index, numbers[0])
    if (
        found := imputation.estimating_function.row_by_row(theta, sample, weights, columns)
    ) is None:
        return None
    function, added = found

    def score(unit: Columns, shift: Array, row: Array) -> Array:
        if math.prod(step.n_points or math.inf for step in steps) <= len(numbers):
            drawn, chances = list_in_turn(steps, unit)  # exact, and less work than drawing
        else:
            drawn = jax.vmap(draw, (None, None, None, 0))(unit, shift, row, numbers)
            chances = jnp.ones(len(numbers))
        at_each = jax.vmap(lambda at, one: function(at, {**unit, **one})[0], (None, 0))
        return jax.grad(lambda at: (chances * at_each(at, drawn)).sum())(theta)

    rows, block = ({**columns, **added}, shifts, imputation.present), math.gcd(size, _BLOCK)

    # Slicing and filling in place, where `lax.map` would copy its inputs and its result.
    def add_block(number: Array, done: Array) -> Array:
        start = number * block
        unit, shift, present = jax.tree.map(
            lambda each: jax.lax.dynamic_slice_in_dim(each, start, block), rows
        )
        found = jax.vmap(score)(unit, shift, (start + jnp.arange(block)).astype(jnp.uint32))
        found = jnp.where(present[:, None] > 0, found, 0.0)
        return jax.lax.dynamic_update_slice_in_dim(done, found, start, 0)

    return jax.lax.fori_loop(0, size // block, add_block, jnp.zeros((size, theta.size)))


def _fitted_steps(
    imputation: Imputation, index: Array, weights: Array
) -> tuple[list[Distribution], Array]:
    observed = take_rows(imputation.observed, index)
    sample = {**take_rows(imputation.columns, index), **observed}
    for values in observed.values():  # a phase-1 column may have gaps among the measured units
        weights = jnp.where(jnp.isnan(values).reshape(len(values), -1).any(axis=1), 0, weights)

    def fitted(step: Distribution) -> tuple[Distribution, Any]:
        if step.unfitted is None:
            return step, False
        return _with_remedy(lambda again: step.refit(sample, weights, again), step)

    steps, ridged = zip(*map(fitted, imputation.steps), strict=True)
    return list(steps), jnp.array(ridged)


def _scores(
    imputation: Imputation,
    columns: Columns,
    present: Array,
    theta: Array,
    usual_squares: Array,
) -> tuple[Array, Array]:
    """Scores at the imputed cohort's own fit or, if it has none, at `theta`.

    Imputed means can be collinear with the model's covariates, or predict its outcome exactly.
    """
    estimating_function = imputation.estimating_function
    if not imputation.refit:
        scores = estimating_function.scores(theta, columns, present)
        return jnp.where(present[:, None] > 0, scores, 0.0), jnp.int32(0)
    solution = estimating_function.fit(theta, columns, present)
    converged = solution.status == CONVERGED

    def attempt(again: Array) -> tuple[Array, Array]:
        at = jnp.where(converged & ~again, solution.theta, theta)
        scores = jnp.where(
            present[:, None] > 0, estimating_function.scores(at, columns, present), 0.0
        )
        return scores, ~converged | jnp.any(present @ scores**2 > _VANISHED * usual_squares)

    scores, vanished = _with_remedy(attempt, jnp.zeros((present.size, theta.size)))
    return scores, (vanished | ~converged).astype(jnp.int32)


def _with_remedy(
    attempt: Callable[[Array], tuple[_Value, Array]], like: _Value
) -> tuple[_Value, Array]:
    """`attempt(False)` or, unless that succeeds, `attempt(True)`; and whether the second ran.

    A loop compiles the attempt once, and under `vmap` repeats it only if some member must.
    """
    value, _, rounds = jax.lax.while_loop(
        lambda state: ~state[1] & (state[2] < 2),
        lambda state: (*attempt(state[2] > 0), state[2] + 1),
        (like, jnp.bool_(False), jnp.int32(0)),
    )
    return value, rounds > 1


def _sampler(
    steps: list[Distribution], imputation: Imputation, key: Array
) -> Callable[[Array], Columns]:
    """A function from the number of an imputation to its values for every unit.

    Each unit's draws lie on a randomly shifted lattice, so that their average settles fast.
    """
    size, (ends, strides) = imputation.present.size, _lattice(steps, imputation.count)
    shift_key, draw_key = jax.random.split(key)
    shifts = jax.random.uniform(shift_key, (size, ends[-1]))
    one = partial(_draw, steps, ends)

    def draw(number: Array) -> Columns:
        uniforms = jnp.clip((shifts + number * strides) % 1, 1e-12, 1 - 1e-12)
        keys = jax.random.split(jax.random.fold_in(draw_key, number), size)
        if imputation.owners is not None:
            uniforms, keys = uniforms[imputation.owners], keys[imputation.owners]
        return jax.vmap(one)(imputation.columns, jax.scipy.special.ndtri(uniforms), keys)

    return draw


def _lattice(steps: list[Distribution], count: Any) -> tuple[Ints, Array]:
    """Where each step's normals end, and the stride of each from one imputation to the next."""
    ends = np.cumsum([0] + [step.n_normals or 0 for step in steps])
    axes = np.arange(ends[-1])
    return ends, jnp.where(axes == 0, 1 / count, 2 ** (axes / max(ends[-1], 1)))


def _draw(
    steps: list[Distribution], ends: Ints, unit: Columns, normals: Array, key: Array
) -> Values:
    def choose(place: int, step: Distribution, known: Columns) -> Values:
        if step.n_normals is None:
            return step.draw(jax.random.fold_in(key, place), known)
        return step.transform(normals[ends[place] : ends[place + 1]], known)

    return in_turn(steps, unit, choose)

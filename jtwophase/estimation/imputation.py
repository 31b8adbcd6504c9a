"""Auxiliary variables for generalized raking (Chen and Lumley, 2022), as a pure JAX function.

Fit the imputation models to the weighted sample, impute for everyone, fit the model of interest
to that cohort, and keep its scores. They span the same space as its influence functions.
"""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compilation import compiled
from ..core.types import Columns
from ..core.variables import STATIC, pytree, take_rows
from ..design_models.distribution import Distribution, Values, in_turn, list_in_turn
from ..models.estimating import EstimatingFunction
from ..models.newton import CONVERGED
from .estimate import Estimate

_Value = TypeVar("_Value")
_VANISHED = 1e-12


@pytree
class Imputation:
    """Imputation models and the model of interest, joined to the padded cohort."""

    steps: tuple[Distribution, ...]
    observed: Columns
    """The phase-2 values, of which only the measured units' are used."""
    likelihood: EstimatingFunction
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
    doubts: tuple[str, ...] = field(metadata=STATIC, default=())
    advice: str = field(metadata=STATIC, default="")
    """What to do if an imputed value turns out not to be valid, where that is known."""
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
        return _scores(imputation.likelihood, columns, imputation.present, theta, usual_squares)

    if imputation.listed:
        values, chances = jax.vmap(partial(list_in_turn, steps), axis_size=size)(imputation.columns)
        rows = take_rows(imputation.columns, jnp.repeat(jnp.arange(size), chances.shape[1]))
        rows |= {name: each.reshape(-1, *each.shape[2:]) for name, each in values.items()}
        weights = (imputation.present[:, None] * chances).ravel()
        scores, unfitted = _scores(imputation.likelihood, rows, weights, theta, usual_squares)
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
    likelihood: EstimatingFunction,
    columns: Columns,
    present: Array,
    theta: Array,
    usual_squares: Array,
) -> tuple[Array, Array]:
    """Scores at the imputed cohort's own fit or, if it has none, at `theta`.

    Imputed means can be collinear with the model's covariates, or predict its outcome exactly.
    """
    solution = likelihood.fit(theta, columns, present)
    converged = solution.status == CONVERGED

    def attempt(again: Array) -> tuple[Array, Array]:
        at = jnp.where(converged & ~again, solution.theta, theta)
        scores = jnp.where(present[:, None] > 0, likelihood.scores(at, columns, present), 0.0)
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
    size, ends = imputation.present.size, np.cumsum([0] + [s.n_normals or 0 for s in steps])
    shift_key, draw_key = jax.random.split(key)
    shifts = jax.random.uniform(shift_key, (size, ends[-1]))
    axes = np.arange(ends[-1])
    strides = jnp.where(axes == 0, 1 / imputation.count, 2 ** (axes / max(ends[-1], 1)))

    def one(unit: Columns, normals: Array, key: Array) -> Columns:
        def choose(place: int, step: Distribution, known: Columns) -> Values:
            if step.n_normals is None:
                return step.draw(jax.random.fold_in(key, place), known)
            return step.transform(normals[ends[place] : ends[place + 1]], known)

        return in_turn(steps, unit, choose)

    def draw(number: Array) -> Columns:
        uniforms = jnp.clip((shifts + number * strides) % 1, 1e-12, 1 - 1e-12)
        keys = jax.random.split(jax.random.fold_in(draw_key, number), size)
        if imputation.owners is not None:
            uniforms, keys = uniforms[imputation.owners], keys[imputation.owners]
        return jax.vmap(one)(imputation.columns, jax.scipy.special.ndtri(uniforms), keys)

    return draw

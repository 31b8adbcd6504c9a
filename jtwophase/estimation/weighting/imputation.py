"""Auxiliary variables for generalized raking (Chen and Lumley, 2022), as a pure JAX function.

Fit the imputation models to the weighted sample, impute for everyone, fit the model of interest
to that cohort, and keep its scores. They span the same space as its influence functions.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ...backend.compilation import compiled
from ...core.types import Columns, Floats, Ints
from ...core.variables import STATIC, pytree, take_rows
from ...design_models.distribution import Distribution, in_turn
from ...integration.quadrature import SHIFT, Lattice, Rule
from ...integration.traced import all_points, weighted_scores
from ...models.estimating import EstimatingFunction
from ...models.fitting.newton import CONVERGED
from ..estimate import Estimate

_Value = TypeVar("_Value")
_VANISHED = 1e-12


@pytree
class Imputation:
    """Imputation models and the model of interest, joined to the padded cohort."""

    steps: tuple[Distribution, ...]
    observed: Columns
    """The phase-2 values, of which only the measured units' are used."""
    estimating_function: EstimatingFunction
    names: tuple[str, ...] = field(metadata=STATIC)
    columns: Columns
    present: Floats
    """Each row's phase-1 weight, relative to their mean, and 0 in padding."""
    matching: Any
    """A 0/1 matrix from the sample's parameters to the cohort's, which may have more levels."""
    count: Any
    """How many imputations to average."""
    at_random: bool = field(metadata=STATIC)
    listed: bool = field(metadata=STATIC, default=False)
    """Whether scores are averaged over every value of discrete steps, with no draws."""
    warnings: tuple[str, ...] = field(metadata=STATIC, default=())
    advice: str = field(metadata=STATIC, default="")
    """What to do if an imputed value turns out not to be valid, where that is known."""
    fixed_count: int = field(metadata=STATIC, default=0)
    """`count` as a constant, in a cohort so large that no imputed one is refitted; else 0."""
    refit: bool = field(metadata=STATIC, default=True)
    """Whether to fit the model to the imputed rows. Not if they are one process's share."""
    owners: Ints | None = None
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
    """Each row's score, averaged over its imputed values: (rows, p) auxiliaries for raking.

    The sample lies at rows `index`, and `plain` is its uncalibrated estimate. The values are all
    those of discrete steps, points of a `Lattice`, or else the conditional means.
    """
    steps, ridged = _fitted_steps(imputation, index, weights)
    theta, information = imputation.matching @ plain.solution.theta, plain.solution.information
    usual_squares = imputation.matching @ jnp.diag(information.T @ plain.phase1 @ information)
    columns, present, size = (
        imputation.columns,
        jnp.asarray(imputation.present),
        len(imputation.present),
    )

    def scored(values: Columns) -> tuple[Array, Array]:
        return _scores(imputation, {**columns, **values}, present, theta, usual_squares)

    quick = None
    if imputation.at_random and imputation.fixed_count:
        quick = _without_refitting(imputation, steps, index, weights, theta, key)
    if quick is not None:
        scores, unfitted = quick, jnp.int32(0)
    elif imputation.listed:  # one fit, to a row for each value, weighted by its probability
        rule = Rule.enumerating(steps)
        values, log_chances = all_points(rule, columns, size, rule.combinations)
        rows = take_rows(columns, jnp.repeat(jnp.arange(size), rule.combinations))
        rows |= {name: each.reshape(-1, *each.shape[2:]) for name, each in values.items()}
        chances = jnp.exp(log_chances)
        weights = (present[:, None] * chances).ravel()
        scores, unfitted = _scores(imputation, rows, weights, theta, usual_squares)
        scores = (chances.reshape(-1, 1) * scores).reshape(size, -1, theta.size).sum(axis=1)
    elif imputation.at_random:  # a fit to each imputed cohort
        rule, shifts = Lattice.shifted(steps, key, imputation.count, size, float)
        owners = jnp.arange(size) if imputation.owners is None else jnp.asarray(imputation.owners)
        units, draw = {**columns, SHIFT: shifts[owners]}, jax.vmap(rule.point, (0, 0, None))
        scores, unfitted = jax.lax.fori_loop(
            0,
            imputation.count,
            lambda j, sums: jax.tree.map(jnp.add, sums, scored(draw(units, owners, j)[0])),
            (jnp.zeros((size, theta.size)), jnp.int32(0)),
        )
    else:
        means = jax.vmap(
            lambda unit: in_turn(steps, unit, lambda _, step, known: step.mean(known)),
            axis_size=size,
        )
        scores, unfitted = scored(means(columns))
    return Imputed(present @ scores / present.sum(), ridged, unfitted, scores)


def _without_refitting(
    imputation: Imputation,
    steps: tuple[Distribution, ...],
    index: Array,
    weights: Array,
    theta: Array,
    key: Array,
) -> Array | None:
    """The sum of each row's scores at the sample's estimate, in one pass over a large cohort.

    Fitting each imputed cohort would be most of the work, and adds nothing to a large sample.
    """
    columns, count, counted = imputation.columns, imputation.fixed_count, imputation.present > 0
    # Single precision is several times as quick, and only places the draws.
    lattice, shifts = Lattice.shifted(steps, key, imputation.count, counted.size, jnp.float32)
    sample = take_rows(columns, index)
    draw = jax.vmap(lattice.point, (0, 0, None))
    sample |= draw(sample | {SHIFT: shifts[index]}, index, jnp.uint32(0))[0]
    found = imputation.estimating_function.row_by_row(theta, sample, weights, columns)
    if found is None:
        return None
    (function, added), rule = found, Rule.enumerating(steps)
    if all(step.n_points for step in steps) and rule.combinations <= count:
        count = rule.combinations  # exact, and less work than drawing
    else:
        rule, added = lattice, {**added, SHIFT: shifts}
    return weighted_scores(function, rule, count, theta, {**columns, **added}, jnp.asarray(counted))


def _fitted_steps(
    imputation: Imputation, index: Array, weights: Array
) -> tuple[tuple[Distribution, ...], Array]:
    """The imputation models fitted to the weighted sample, and which of them needed a ridge."""
    observed = take_rows(imputation.observed, index)
    sample = {**take_rows(imputation.columns, index), **observed}
    for values in observed.values():  # a phase-1 column may have gaps among the measured units
        weights = jnp.where(jnp.isnan(values).reshape(len(values), -1).any(axis=1), 0, weights)

    def fitted(step: Distribution) -> tuple[Distribution, Array | bool]:
        if step.unfitted is None:
            return step, False
        return _with_remedy(lambda again: step.refit(sample, weights, again), step)

    steps, ridged = zip(*map(fitted, imputation.steps), strict=True)
    return steps, jnp.array(ridged)


def _scores(
    imputation: Imputation,
    columns: Columns,
    present: Array,
    theta: Array,
    usual_squares: Array,
) -> tuple[Array, Array]:
    """(rows, p) scores at the imputed cohort's own fit and 0 or, with no fit, at `theta` and 1.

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

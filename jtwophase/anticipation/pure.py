"""Influence functions as a pure JAX function, for those who differentiate through a design."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.checks import as_count
from ..core.variables import Columns
from ..errors import InputError, listing, warn
from ..models.bound import BaseModel, BoundModel
from ..models.information import traced_inverse
from .expectation import Density
from .hazard import (
    DENSITY,
    EVENT,
    HAZARD,
    HAZARD_SLOPE,
    PREDICTOR,
    RISK,
    TIME,
    Profile,
    baseline,
    empty_baseline,
    timeline,
)
from .kernel import Integrand
from .problem import pose
from .rules import Rule

# A fixed number, since reverse-mode derivatives cannot follow a loop of unknown length.
_BASELINE_ROUNDS = 50


def influence(
    model: BaseModel,
    cohort: Any,
    design_model: Any = None,
    *,
    theta: Any = None,
    draws: int = 32,
    seed: int = 0,
    condition_on_outcome: bool | None = None,
) -> Array:
    """Every unit's influence function, as a JAX array for `optimal_pi`.

    The arguments are those of `anticipate`. The function composes with `jit`, `vmap` and `grad`
    in `theta` and in whatever the design model closes over, and follows JAX's precision setting.
    The cohort must be concrete. All draws are held at once, and the values are not checked.

    Returns:
        (N, p) without a design model, else (N, draws, p). Where draws carry weights w (nodes,
        enumerated values, or conditioning on the outcome), each is multiplied by √(draws × w).
        The plain mean of h hᵀ over draws is then its expectation, which is what a design for
        IPW needs; the plain mean of h is not.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(theta))
    # Binding computes with the cohort's values, which the caller's `jit` must not trace.
    with jax.core.eval_context():
        guess = None if traced else theta
        problem = pose(model, cohort, design_model, guess, seed, condition_on_outcome)
    for doubt in (*problem.doubts, *problem.conditioning.if_it_matters):
        warn(doubt)
    bound, columns = problem.model, problem.columns
    flat = _flattened(theta, bound) if traced else bound.guess
    if flat is None:
        raise InputError("Give `theta`, such as the estimate in jt.anticipate(...).theta.")
    if problem.conditioned and bound.likelihood.has_dispersion and bound.dispersion is None:
        raise InputError("Conditioning on the outcome needs jt.glm(..., dispersion=...) here.")
    rule = problem.rule.with_draws(as_count(draws, "draws"))
    shape = (len(bound.rows), int(rule.points))
    times = None
    if not bound.likelihood.sums_over_units:
        line = timeline(columns[TIME], columns[EVENT], columns[TIME][columns[EVENT] > 0])
        times = (line.groups, line.event_times, line.tied_before)
    h = _influence(shape, problem.conditioned, bound.likelihood, rule, flat, columns, times)
    return h if rule.steps else h[:, 0]


def _flattened(theta: Any, model: BoundModel) -> Array:
    if isinstance(theta, Mapping):
        keys = model.names if set(theta) == set(model.names) else model.unflatten.keys or ()
        theta = [theta[key] for key in keys] if set(theta) == set(keys) else []
    flat = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(theta))])
    if flat.size != len(model.names):
        raise InputError(f"`theta` must hold one value for each of {listing(model.names, 12)}.")
    return flat


@functools.partial(jax.jit, static_argnums=(0, 1))
def _influence(
    shape: tuple[int, int],
    conditioned: bool,
    likelihood: Any,
    rule: Rule,
    theta: Array,
    columns: Columns,
    times: Any,
) -> Array:
    units, count = shape
    drawn, prior = jax.vmap(lambda unit, position: rule.every_point(unit, position, count))(
        columns, jnp.arange(units)
    )

    def at_points(function: Any, at: Array, columns: Columns) -> Any:
        def of_unit(unit: Columns, drawn: Columns) -> Any:
            return jax.vmap(lambda one: function(at, {**unit, **one}), axis_size=count)(drawn)

        return jax.vmap(of_unit, axis_size=units)(columns, drawn)

    def log_weights(integrand: Integrand, columns: Columns) -> Array:
        outcome = at_points(integrand, theta, columns)[1] if conditioned else 0.0
        return jax.nn.log_softmax(prior + outcome, axis=1)

    def expected(integrand: Integrand, columns: Columns) -> Array:
        """Each unit's expected value, and then its expected gradient."""
        (value, _), slope = at_points(jax.value_and_grad(integrand, has_aux=True), theta, columns)
        weights = jnp.exp(log_weights(integrand, columns))
        return jnp.einsum("kd,kdj->kj", weights, jnp.dstack([value, slope]))

    integrand: Integrand = Density(likelihood, free_dispersion=False)
    jump, twice = jnp.zeros((units, theta.size)), 0.0
    if times is not None:
        rounds = _BASELINE_ROUNDS if conditioned else 1
        integrand, columns, jump, twice = _profiled(
            likelihood, theta, columns, times, expected, rounds
        )
    roots = jnp.exp(log_weights(integrand, columns) / 2)
    hessian = jax.hessian(lambda at: (roots**2 * at_points(integrand, at, columns)[0]).sum())(theta)
    scores = at_points(jax.grad(integrand, has_aux=True), theta, columns)[0] + jump[:, None]
    return (np.sqrt(count).item() * roots[..., None] * scores) @ traced_inverse(-hessian - twice)


def _profiled(
    likelihood: Any, theta: Array, columns: Columns, times: Any, expected: Any, rounds: int
) -> tuple[Integrand, Columns, Array, Any]:
    """`CoxExpectation` in traceable form: the integrand, its columns, and what it leaves out."""
    groups, event_times, tied_before = times
    empty = jax.tree.map(jnp.asarray, empty_baseline(len(groups), theta.size))
    profile = Profile(likelihood, jnp.asarray(PREDICTOR), theta, jnp.zeros(theta.size + 1))
    typical = expected(profile, {**columns, **empty}).mean(axis=0)
    centre = jax.lax.stop_gradient(jnp.append(typical[1:], typical[0] - typical[1:] @ theta))
    profile = replace(profile, term=jnp.asarray(RISK), centre=centre)

    def update(_: Array, state: Any) -> Any:
        risk = expected(profile, {**columns, **state[0]})
        sums = jax.ops.segment_sum(risk, groups, 2 * (len(event_times) + 1))
        hazard, jump = (part[groups] for part in baseline(sums, event_times, tied_before))
        return {HAZARD: hazard[:, 0], HAZARD_SLOPE: hazard[:, 1:]}, jump[:, 1:], risk[:, 1:]

    zeros = empty[HAZARD_SLOPE]
    hazards, jump, risk = jax.lax.fori_loop(
        0, rounds, jax.checkpoint(update), (empty, zeros, zeros)
    )
    integrand = replace(profile, term=jnp.asarray(DENSITY))
    return integrand, {**columns, **hazards}, jump, risk.T @ hazards[HAZARD_SLOPE]

"""The optimal design as a pure JAX function, with derivatives from its optimality conditions.

The design is water-filling on tr(Z A_k), so all depends on the small matrix Z, which solves
Z = T(Z, h). For D, T is the inverse covariance. For E, T projects Z + V/λ onto the matrices ⪰ 0
of trace 1. The solver finds Z with no derivatives; one Newton step on that equation then sharpens
it and, differentiated, is the implicit function theorem.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.checks import as_choice
from ..core.contributions import Contributions, pack, unpack
from ..errors import InputError
from .problem import LEAST_LOWER, Problem
from .solve import method_for, unfinished
from .spectral import positive_part, project
from .waterfill import fill, ideal_size


def optimal_pi(h: Any, n: Any, criterion: str = "D") -> Array:
    """The optimal inclusion probabilities for IPW, as a function that JAX can transform.

    It composes with `jit`, `vmap` and `grad`, in `h` and in `n`, and follows JAX's precision
    setting. It equals `optimize(Anticipation.from_influence(h), n, lower=0).pi`.

    Args:
        h: Influence functions, (N, p), or equally likely draws of them, (N, draws, p).
        n: The expected sample size.
        criterion: "A", "D" or "E".

    Returns:
        N probabilities. Under `jit` or `vmap` a value cannot raise an error, so there a bad
        `h` or `n`, or a solver that stops far from the optimum, gives NaN for all.
    """
    as_choice(criterion, "criterion", ("A", "D", "E"))
    h = jnp.asarray(h)
    if h.ndim not in (1, 2, 3) or h.size == 0 or np.ndim(n):
        raise InputError(
            f"`h` must have shape (N, p) or (N, draws, p) and `n` must be one number, "
            f"but their shapes are {h.shape} and {np.shape(n)}."
        )
    if not isinstance(n, jax.core.Tracer) and not 0 < n <= len(h):
        raise InputError(f"`n` is {n}, but must be positive and at most the {len(h):,} units.")
    h = h.astype(jnp.result_type(h, jnp.float32))
    h = h.reshape(len(h), -1, h.shape[-1] if h.ndim > 1 else 1)
    pi = _optimal_pi(h, jnp.asarray(n, h.dtype), "A" if h.shape[-1] == 1 else criterion)
    if not isinstance(pi, jax.core.Tracer) and np.isnan(pi).any():
        raise InputError(
            "There is no optimal design for this `h`: it is not finite, is all 0 or, for D, has "
            "dependent columns. jt.optimize names the row or the parameters."
        )
    return pi


@functools.partial(jax.jit, static_argnames="criterion")
def _optimal_pi(h: Array, n: Array, criterion: str) -> Array:
    # The design is the same in any units (for D, of each parameter), so choose safe ones.
    h = h / lax.stop_gradient(jnp.abs(h).max(axis=(0, 1) if criterion == "D" else None))
    problem = _problem(h, n, criterion)
    weights, found = jnp.eye(h.shape[-1], dtype=h.dtype), jnp.isfinite(h).all()
    if criterion != "A":
        weights, found = _weights(lax.stop_gradient(problem))
        weights = _refined(problem, weights)
    return _respond(problem, weights) * jnp.where(found & (n > 0) & (n <= len(h)), 1, jnp.nan)


def _problem(h: Array, n: Array, criterion: str) -> Problem:
    units, _, size = h.shape
    one = jnp.ones((), h.dtype)
    return Problem(
        contributions=(Contributions((h,)),),
        offset=jnp.zeros((1, size, size), h.dtype),
        combinations=jnp.eye(size, dtype=h.dtype)[None],
        cost=jnp.ones(units, h.dtype),
        lower=LEAST_LOWER * lax.stop_gradient(n) / units,
        upper=one,
        budget=n,
        tol=one * jnp.finfo(h.dtype).eps ** (0.75 if criterion == "D" else 0.6),
        criterion=criterion,
    )


def _weights(problem: Problem) -> tuple[Array, Array]:
    """The Z of the optimum, and whether the solver came near it."""
    method = method_for("dual", problem.criterion)
    best = lax.while_loop(
        functools.partial(unfinished, problem),
        functools.partial(method.step, problem),
        method.start(
            problem, problem.covariance(problem.cost * problem.budget / len(problem.cost))
        ),
    ).best
    weights = best.density[0] if problem.criterion == "E" else jnp.linalg.inv(best.covariance[0])
    return weights, best.gap <= jnp.sqrt(problem.tol)


def _refined(problem: Problem, weights: Array) -> Array:
    """One Newton step on Z = T(Z, h), in which only the residual depends on h."""

    def residual(problem: Problem, packed: Array) -> Array:
        weights = unpack(packed)
        covariance = problem.covariance(_respond(problem, weights))[0]
        if problem.criterion == "D":
            return packed - pack(jnp.linalg.inv(covariance))
        return packed - pack(_onto_densities(weights + covariance / jnp.vdot(weights, covariance)))

    packed = pack(weights)
    _, slope = jax.linearize(functools.partial(residual, lax.stop_gradient(problem)), packed)
    jacobian = lax.map(slope, jnp.eye(len(packed), dtype=packed.dtype), batch_size=8).T
    # Where caps leave Z undetermined the Jacobian is singular, but the design is unaffected.
    step = jnp.linalg.pinv(jacobian, rtol=jnp.finfo(packed.dtype).eps ** 0.75)
    return unpack(packed - step @ residual(problem, packed))


def _respond(problem: Problem, weights: Array) -> Array:
    """Water-filling, which is smooth once it is known which units lie at a bound."""
    traces = problem.traces(weights[None])
    traces /= lax.stop_gradient(jnp.sum(traces))
    fixed = lax.stop_gradient(dataclasses.replace(problem, contributions=()))
    pi, _ = fill(fixed, ideal_size(lax.stop_gradient(traces), fixed.cost))
    free = (pi > fixed.lower) & (pi < fixed.upper)
    size = jnp.where(free, ideal_size(jnp.where(free, traces, 1), fixed.cost), 0)
    left = problem.budget - jnp.sum(jnp.where(free, 0, pi))
    return jnp.where(free, size * left / jnp.where(free.any(), jnp.sum(size), 1), pi)


@jax.custom_jvp
def _onto_densities(matrix: Array) -> Array:
    return project(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@_onto_densities.defjvp
def _onto_densities_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    matrix, projected = primals[0], _onto_densities(primals[0])
    shift = jnp.vdot(projected, matrix - projected)
    _, vectors, slopes = positive_part(matrix - shift * jnp.eye(len(matrix), dtype=matrix.dtype))
    change, kept = slopes * (vectors.T @ tangents[0] @ vectors), jnp.diag(jnp.diag(slopes))
    change -= kept * (jnp.trace(change) / jnp.trace(kept))
    return projected, vectors @ change @ vectors.T

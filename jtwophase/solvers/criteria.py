"""The criteria, as logarithms of a variance, so that differences are relative losses."""

import jax.numpy as jnp
from jax import Array

from .problem import Problem


def objective(problem: Problem, pi: Array, covariance: Array) -> Array:
    """The mean over scenarios of the log criterion."""
    if problem.criterion == "cost":
        return jnp.log(problem.spending(pi))
    focused = problem.focus(covariance)
    if problem.custom is not None:
        return jnp.mean(jnp.stack([problem.custom(each) for each in focused]))
    if problem.criterion == "A":
        return jnp.mean(jnp.log(diagonal(focused).mean(axis=-1)))
    if problem.criterion == "D":
        return 2 * jnp.mean(jnp.log(diagonal(jnp.linalg.cholesky(focused))))
    return jnp.mean(jnp.log(largest_eigenvalue(focused)))


def minorant(problem: Problem, pi: Array, covariance: Array, density: Array) -> Array:
    """A smooth function that is nowhere above the objective: for E, tr(Z V) ≤ λ_max(V)."""
    if problem.criterion == "E":
        return jnp.mean(jnp.log(inner(density, problem.focus(covariance))))
    return objective(problem, pi, covariance)


def diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def inner(left: Array, right: Array) -> Array:
    """tr(left right) for each scenario's pair of symmetric matrices."""
    return jnp.sum(left * right, axis=(-2, -1))


def largest_eigenvalue(matrices: Array) -> Array:
    return jnp.linalg.eigvalsh(matrices)[..., -1]

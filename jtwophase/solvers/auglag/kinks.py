"""Multipliers for the kinks of a user's criterion and constraints.

A maximum of x is the greatest y·x over shares y ≥ 0 that sum to 1, and at an optimum where pieces
tie, one set of shares gives the derivative that balances the rest. A round keeps y near the last
shares by a quadratic penalty, which rounds off the kink, and the y that it ends with are the next
round's (Bertsekas 1977). With fixed shares, y·x is a smooth lower bound for the certificate.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ...backend.switches import with_maximum
from ...backend.tracing import Traced
from ..problem import Covariances, DesignProblem, PerUnit, Scalar

_Pieces: TypeAlias = Float[Array, "... pieces"]
PerKink: TypeAlias = tuple[list[Any], list[Any]]
"""Something for each kink of the criterion, scenario by scenario, and of the constraints."""


class Rounding(NamedTuple):
    """The smoothing of one maximum, with an entry for each of its pieces."""

    reach: Array
    """How far a step of length 1 moves it."""
    give: Array
    """How far it must rise to gain a share of 1."""


def pieces_at(problem: DesignProblem, pi: PerUnit, covariance: Covariances) -> PerKink:
    """The arguments x of every maximum in the user's functions, each of shape (..., pieces)."""
    found: PerKink = ([], [])

    def noting(seen: list[Array]) -> Callable[[Array], Array]:
        def maximum(pieces: Array) -> Array:
            seen.append(pieces)
            return pieces.max(axis=-1)

        return maximum

    watched = _with_maxima(problem, *map(noting, found))
    if problem.custom is not None:
        watched.objective(pi, covariance)
    watched.limits(pi, covariance)
    return found


def first_shares(pieces: PerKink) -> PerKink:
    """Shares y that are equal on the largest pieces of each maximum, and 0 on the others."""

    def of(pieces: Array) -> Array:
        largest = pieces == pieces.max(axis=-1, keepdims=True)
        return largest / largest.sum(axis=-1, keepdims=True, dtype=float)

    return jax.tree.map(of, pieces)


def tangent(problem: DesignProblem, shares: PerKink, lifts: PerKink | None = None) -> DesignProblem:
    """The problem with y·x for each maximum. A derivative in its `lifts` is one in the maxima."""
    if not any(shares):
        return problem

    def weighing(shares: list[Array], lifts: list[Any]) -> Callable[[Array], Array]:
        turns = cycle(zip(shares, lifts, strict=True))

        def maximum(pieces: Array) -> Array:
            share, lift = next(turns)
            return _mean(share, pieces) + lift

        return maximum

    return _with_maxima(problem, *map(weighing, shares, lifts or jax.tree.map(lambda _: 0, shares)))


def rounding(reach: Array, pressure: Array, stiffness: Scalar) -> Rounding:
    """Make one kink as stiff as a constraint. `pressure` is the Lagrangian's slope in it."""
    reach = jnp.maximum(reach, 1e-3 * reach.max(axis=-1, keepdims=True) + 1e-100)
    return Rounding(reach, jnp.abs(pressure)[..., None] * reach**2 / stiffness + 1e-10 * reach)


def rounded(
    problem: DesignProblem, shares: PerKink, roundings: PerKink
) -> tuple[DesignProblem, PerKink, list[Scalar]]:
    """The problem with each maximum replaced by max_y y·x − Σ give (y − shares)² / 2.

    Evaluate it once. That fills the other results: the new y, and each kink's squared residual.
    """
    updated: PerKink = ([], [])
    misses: list[Scalar] = []

    def smoothing(turns: Iterator[tuple], new: list[Array]) -> Callable[[Array], Array]:
        def maximum(pieces: Array) -> Array:
            share, (reach, give) = next(turns)
            new.append(_best_shares(lax.stop_gradient(pieces), share, give))
            moved = new[-1] - share
            misses.append(jnp.sum((moved * give / reach) ** 2))
            return _mean(new[-1], pieces) - jnp.sum(give * moved**2, axis=-1) / 2

        return maximum

    if any(shares):
        problem = _with_maxima(problem, *map(smoothing, map(zip, shares, roundings), updated))
    return problem, updated, misses


def _mean(shares: _Pieces, pieces: _Pieces) -> Array:
    """y·x. A piece without a share may be infinite, as in a clip with one limit."""
    return jnp.sum(shares * jnp.where(shares > 0, pieces, 0), axis=-1)


def _best_shares(pieces: _Pieces, last: _Pieces, give: _Pieces) -> _Pieces:
    """The y on the simplex that maximizes y·x − Σ give (y − last)² / 2, found by sorting."""
    peaks = pieces - pieces.max(axis=-1, keepdims=True) + last * give
    descending, gives = lax.sort((-peaks, give), num_keys=1)
    levels = (jnp.cumsum(-descending / gives, axis=-1) - 1) / jnp.cumsum(1 / gives, axis=-1)
    shares = jnp.maximum(peaks - levels.max(axis=-1, keepdims=True), 0) / give
    return shares / shares.sum(axis=-1, keepdims=True)


def _with_maxima(
    problem: DesignProblem, in_criterion: Callable[..., Array], in_constraints: Callable[..., Array]
) -> DesignProblem:
    if isinstance(problem.custom, Traced):
        problem = replace(problem, custom=with_maximum(problem.custom, in_criterion))
    if problem.constraints is not None and isinstance(problem.constraints[0], Traced):
        function = with_maximum(problem.constraints[0], in_constraints)
        problem = replace(problem, constraints=(function, *problem.constraints[1:]))
    return problem

"""The dual solver for E and for precision targets: L-BFGS on the weights of the variances.

Any Z ⪰ 0 of trace 1 has tr(Z V) ≤ λ_max(V), and water-filling minimizes tr(Z V(π)). That
minimum is a lower bound, and the design that attains it an upper one. They meet at the best Z,
which is sought as R Rᵀ / ‖R‖². For targets Z is diagonal, and the bound is the least cost at
which the weighted mean of variance over target is 1.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..certificate import possible_gain
from ..numerics.lbfgs import Point, Search
from ..numerics.spectral import power
from ..problem import (
    Candidate,
    Covariances,
    DesignProblem,
    Focused,
    PerUnit,
    Scalar,
    better,
    diagonal,
    inner,
)
from ..protocol import Solver, State, first_state
from .waterfill import fill, fill_to_variance, ideal_size


class _Ascent(Solver[Search]):
    """Ascent on the dual bound, one pass a step. A `Point`'s details are its shadow price."""

    name, patience = "dual", 100

    @abstractmethod
    def first_root(self, problem: DesignProblem, guess: Covariances) -> Array: ...

    @abstractmethod
    def respond(
        self, problem: DesignProblem, price: Scalar, root: Array
    ) -> tuple[Scalar, Array, Candidate]:
        """Minus the lower bound from `root`, its slope, and the design that attains it."""

    def preconditioner(
        self, problem: DesignProblem, point: Point, found: Candidate
    ) -> Callable[[Array], Array]:
        return lambda slope: slope

    def start(self, problem: DesignProblem, guess: Covariances) -> State[Search]:
        root = self.first_root(problem, guess)
        root /= jnp.linalg.norm(root.ravel())
        return first_state(problem, Search.starting(root, jnp.zeros((), root.dtype)))

    def step(self, problem: DesignProblem, state: State[Search]) -> State[Search]:
        origin, root = state.memory.origin, state.memory.position
        value, slope, found = self.respond(problem, origin.details, root)
        trial = Point(root, value, slope, found.shadow_price)
        search = state.memory.after(trial, self.preconditioner(problem, trial, found))
        gained = (found.gap < 0.99 * state.best.gap) | (value < origin.value - 1e-10)
        idle = jnp.where(gained, 0, state.idle + 1)
        return State(better(state.best, found), state.passes + 1, idle, search)

    def distrust(self, memory: Search) -> Search:
        return memory.anew()


class EigenvalueAscent(_Ascent):
    criteria = ("E",)

    def first_root(self, problem: DesignProblem, guess: Covariances) -> Array:
        focused = problem.focus(guess)
        relative = focused / diagonal(focused).max(axis=1)[:, None, None]
        return power(relative, 0.5, float(jnp.finfo(guess.dtype).eps))

    def respond(
        self, problem: DesignProblem, price: Scalar, root: Array
    ) -> tuple[Scalar, Array, Candidate]:
        """The design minimizes the mean over scenarios of log tr(Z V)."""
        weights = problem.unfocus(_density(root))
        pairs = zip(problem.contributions, weights, strict=True)
        traces = jnp.stack([each.traces(matrix) for each, matrix in pairs])
        pi, price, unfinished = _balance_scenarios(problem, traces, inner(weights, problem.offset))
        covariance = problem.covariance(pi)
        focused = problem.focus(covariance)
        bound, slope = jax.value_and_grad(lambda r: jnp.log(inner(_density(r), focused)).mean())(
            root
        )
        gap = problem.objective(pi, covariance) - bound + unfinished
        found = Candidate(pi, covariance, gap, price, _density(root), jnp.zeros_like(covariance))
        return -bound, -slope, found

    def preconditioner(
        self, problem: DesignProblem, point: Point, found: Candidate
    ) -> Callable[[Array], Array]:
        """Divide by the bound's rough curvature in R.

        That is 2 (I − V / tr ZV) from the left, and about RᵀR from the right, through the design's
        response. Both vanish where eigenvalues nearly tie, and plain L-BFGS then crawls.
        """
        root, focused = point.position, problem.focus(found.covariance)
        values, left = jnp.linalg.eigh(focused / inner(found.density, focused)[:, None, None])
        shares, right = jnp.linalg.eigh(_density(root.mT))
        squared = inner(root, root)[:, None, None]
        steepness = jnp.sqrt(inner(point.gradient, point.gradient)[:, None, None] * squared)
        damping = 10 * len(root) * steepness  # far from the optimum, that curvature misleads
        curvature = 2 * jnp.abs(1 - values)[:, :, None] + shares[:, None] + damping + 1e-12
        return lambda slope: left @ (left.mT @ slope @ right * squared / curvature) @ right.mT


class TargetAscent(_Ascent):
    criteria = ("cost",)

    def first_root(self, problem: DesignProblem, guess: Covariances) -> Array:
        # A target that the lower bounds meet never binds, and any weight on it can hide the rest.
        at_lower = problem.covariance(jnp.zeros_like(problem.cost) + problem.lower)
        missed = diagonal(problem.focus(at_lower)) > 1
        return (missed | ~missed.any()).astype(guess.dtype)

    def respond(
        self, problem: DesignProblem, price: Scalar, root: Array
    ) -> tuple[Scalar, Array, Candidate]:
        """The cheapest design whose weighted mean of variance over target is just under 1."""
        shares = jax.vmap(jnp.diag)(root**2 / jnp.sum(root**2))
        # Aiming just under the targets lets the iterates meet them all, for a quarter of `tol`.
        margin = jnp.minimum(problem.tol, 1e-6) / 4 * jnp.clip(price, 1e-4, 1)
        pi, level = fill_to_variance(problem, problem.unfocus(shares), margin)
        covariance, spent = problem.covariance(pi), problem.spending(pi)
        ratios, multiplier = diagonal(problem.focus(covariance)), level**2 / spent
        mean, slope = jax.value_and_grad(lambda r: jnp.sum(r**2 * ratios) / jnp.sum(r**2))(root)
        gap = jnp.where(ratios.max() <= 1, multiplier * (1 - mean), jnp.inf)
        found = Candidate(pi, covariance, gap, 1 / multiplier, shares, jnp.zeros_like(covariance))
        return multiplier * (1 - mean) - jnp.log(spent), -multiplier * slope, found


class _Balance(NamedTuple):
    pi: PerUnit
    price: Scalar
    totals: Array
    change: Scalar
    steps: Array


def _density(root: Focused) -> Focused:
    """R Rᵀ / ‖R‖² for each scenario."""
    return root @ root.mT / inner(root, root)[:, None, None]


def _balance_scenarios(
    problem: DesignProblem, traces: Float[Array, "scenarios N"], fixed: Float[Array, " scenarios"]
) -> tuple[PerUnit, Scalar, Scalar]:
    """Minimize mean_s log(fixed_s + Σ_k traces_sk / π_k): the design, its price and its gap."""

    def totals(pi: Array) -> Array:
        return len(traces) * (fixed + jnp.sum(traces / pi, axis=1))

    if len(traces) == 1:
        # Dividing by the sum keeps the sizes near 1 whatever the parameters' units.
        scale = jnp.sum(traces)
        pi, level = fill(problem, ideal_size(traces[0] / scale, problem.cost))
        return pi, scale * level**-2 / totals(pi)[0], jnp.zeros_like(level)

    def improve(last: _Balance) -> _Balance:
        pi, level = fill(problem, ideal_size((1 / last.totals) @ traces, problem.cost))
        change = jnp.max(jnp.abs(totals(pi) / last.totals - 1))
        return _Balance(pi, level**-2, totals(pi), change, last.steps + 1)

    pi, one = jnp.ones_like(problem.cost), jnp.ones_like(problem.budget)
    start = _Balance(pi, one, totals(pi), one, jnp.array(0))
    end = lax.while_loop(lambda last: (last.change > 1e-13) & (last.steps < 100), improve, start)
    left = possible_gain(problem, end.pi, (1 / end.totals) @ traces, end.price * problem.cost)
    return end.pi, end.price, left

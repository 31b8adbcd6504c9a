"""The general solver: an augmented Lagrangian on u, where π = softplus(u).

The budget and every further constraint have a multiplier, and E's constraint V ⪯ tI has a matrix
one. Each round takes L-BFGS steps on the augmented Lagrangian, moves the multipliers, restores
the budget exactly and certifies that design. The bounds are a box in u, kept by projection.

Steps are taken in v, where u = u₀ + d v and d gives every unit a curvature of 1. What remains of
the Hessian has low rank, so the number of steps does not grow with N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..certificate import Multipliers, certify, gain_at_no_more_cost
from ..dual.waterfill import fill, fill_to_variance, ideal_size, restore_budget, snap_to_bounds
from ..numerics.lbfgs import Descent, Point, begin, descend, projected_gradient
from ..problem import Covariances, DesignProblem, Focused, PerUnit, Scalar, better, inner
from ..protocol import Solver, State, first_state
from .kinks import first_shares, pieces_at
from .lagrangian import FEASIBLE, Penalty, Slopes, differentiate, make_penalty, rows

_STIFFEST = 1e7
"""Beyond this the penalty turns the rows' rounding errors into multipliers."""
_MOST_STAMINA = 8
_LONGEST_STEP = 3.0
"""In u. Heavy tails would otherwise drive some π to 0 within one step."""


class _Effort(NamedTuple):
    """How well each round is minimized."""

    memory: int
    passes: int | Array
    accuracy: float
    """The distance from the minimum at which to stop, as a share of the residual."""
    damping: float
    """The least curvature, as a share of the budget's."""
    stiffening: float
    """The factor by which a penalty that is too soft grows."""


_BRISK = _Effort(memory=4, passes=12, accuracy=1.5, damping=0, stiffening=3)
# A constraint that forces sampling where it is of little use cancels those units' price, and
# leaves the problem nearly linear in them.
_THOROUGH = _Effort(memory=12, passes=40, accuracy=0.1, damping=0.1, stiffening=4)


class _Round(NamedTuple):
    """Where the last round ended."""

    certified: tuple[PerUnit, Covariances]
    pi: PerUnit
    """Before the budget was restored."""
    curvature: PerUnit
    """The Lagrangian's second derivative in each log π_k."""
    multipliers: Multipliers
    stiffness: Scalar
    """The penalty, in units of the curvature."""
    residual: Scalar
    """The least so far."""
    margin: Scalar
    stamina: Array
    """How many times the usual passes a round may take."""
    stretch: Focused
    """For E: the whitening of its penalty."""


class _Progress(NamedTuple):
    """The state of L-BFGS within a round, at its latest trial."""

    descent: Descent
    pi: PerUnit
    slopes: Slopes
    trials: Array
    failures: Array
    """Line searches that found nothing lower."""
    finished: Array


class AugmentedLagrangian(Solver[_Round]):
    name, criteria, patience = "auglag", ("A", "D", "E", "custom", "cost"), 15
    takes_constraints, needs_whitening, vectors = True, True, 64

    def start(self, problem: DesignProblem, guess: Covariances) -> State[_Round]:
        """Begin at the A-optimal design, with its multipliers."""
        scenarios, size, _ = problem.combinations.shape
        even = jnp.broadcast_to(jnp.eye(size) / size, (scenarios, size, size))
        weights = problem.unfocus(even) / scenarios
        vector = jnp.zeros_like(rows(problem, jnp.ones_like(problem.cost), guess)[0])
        if problem.has_budget:
            weights /= scenarios * inner(weights, guess)[:, None, None]
            pi, level = fill(problem, ideal_size(problem.traces(weights), problem.cost))
            covariance = problem.covariance(pi)
            price = level**-2 / inner(weights, covariance).sum()
            price = jnp.clip(price, 1e-9 / problem.budget, 1e3 / problem.budget)
            vector = vector.at[0].set(price)
        else:
            pi, level = fill_to_variance(problem, weights)
            covariance, price = problem.covariance(pi), 1 / problem.spending(pi)
            multiplier = jnp.minimum(level**2 * price, 1e6) / (scenarios * size)
            vector = vector.at[: scenarios * size].set(multiplier)
        first = _Round(
            certified=(pi, covariance),
            pi=pi,
            curvature=2 * price * problem.cost * pi,
            multipliers=Multipliers(vector, even, first_shares(pieces_at(problem, pi, covariance))),
            stiffness=jnp.full_like(price, 3),
            residual=jnp.full_like(price, jnp.inf),
            margin=jnp.minimum(problem.tol, 1e-6) / 8,
            stretch=size * even,
            stamina=jnp.array(1),
        )
        return first_state(problem, first)._replace(passes=jnp.ones((), int))

    def step(self, problem: DesignProblem, state: State[_Round]) -> State[_Round]:
        last = state.memory
        effort = _THOROUGH if problem.has_limits else _BRISK
        effort = effort._replace(passes=effort.passes * last.stamina)
        movable = (last.curvature > 0) & (problem.lower < problem.upper) & (problem.cost > 0)
        reach = jnp.where(movable, last.pi * lax.rsqrt(last.curvature), 0)
        penalty = make_penalty(
            problem,
            *last.certified,
            reach,
            last.multipliers,
            last.stiffness,
            last.margin,
            last.stretch,
        )
        pi, slopes, trials = _minimize(problem, last, reach, penalty, effort)
        pi, multipliers = snap_to_bounds(problem, pi), slopes.multipliers
        if problem.has_budget:
            restored, price = restore_budget(problem, pi), multipliers.vector[0]
        else:
            restored, price = pi, 1 / problem.spending(pi)
        found, _ = certify(problem, restored, multipliers, FEASIBLE * penalty.reach)
        if not problem.has_limits:
            pi, multipliers = found.pi, multipliers._replace(vector=found.shadow_price[None])
        damping = effort.damping * jnp.abs(price) * problem.cost
        # A stiffer penalty speeds the multipliers, but only helps if L-BFGS keeps up with it.
        stiffen = (trials < effort.passes) & (slopes.residual > 0.2 * last.residual)
        # Where it cannot, longer rounds do. Limits that are far from met may be impossible.
        prolong = (trials >= effort.passes) & (slopes.residual > 0.5 * last.residual)
        prolong &= slopes.residual < 1e-2
        # Failing at the last hair's breadth suggests limits with no room between them.
        cramped = jnp.isinf(found.gap) & (slopes.residual < 2 * last.margin)
        latest = _Round(
            certified=(found.pi, found.covariance),
            pi=pi,
            curvature=jnp.abs(slopes.traces) / pi + (jnp.abs(slopes.price) + damping) * pi,
            multipliers=multipliers,
            stiffness=jnp.minimum(
                last.stiffness * jnp.where(stiffen, effort.stiffening, 1), _STIFFEST
            ),
            residual=jnp.minimum(slopes.residual, last.residual),
            margin=last.margin * jnp.where(cramped, 0.1, 1),
            stamina=jnp.minimum(last.stamina * (1 + prolong), _MOST_STAMINA),
            stretch=penalty.spectrum.stretch if penalty.spectrum else last.stretch,
        )
        gained = (slopes.residual < 0.9 * last.residual) | (found.gap < 0.9 * state.best.gap)
        passes = state.passes + trials + 1 + (problem.criterion == "E")
        return State(
            better(state.best, found), passes, jnp.where(gained, 0, state.idle + 1), latest
        )


def _minimize(
    problem: DesignProblem, last: _Round, reach: PerUnit, penalty: Penalty, effort: _Effort
) -> tuple[PerUnit, Slopes, Array]:
    """Minimize the augmented Lagrangian by projected L-BFGS. Returns π, slopes and passes."""
    origin_odds = jnp.expm1(last.pi)
    origin_u, scale = jnp.log(origin_odds), reach * (1 + origin_odds) / origin_odds
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    floor, ceiling = (jnp.log(jnp.expm1(bound)) for bound in (problem.lower, problem.upper))
    box = (floor - origin_u) * inverse, (ceiling - origin_u) * inverse

    def evaluate(v: Array) -> Point:
        # Since π ≤ 1, the exponential cannot overflow.
        odds = jnp.exp(origin_u + scale * v)
        pi = jnp.log1p(odds)
        value, slopes = differentiate(problem, pi, last.multipliers, penalty)
        gradient = (slopes.price - slopes.traces / pi**2) * odds / (1 + odds) * scale
        return Point(v, value, gradient, (pi, slopes))

    def step(before: _Progress) -> _Progress:
        descent, trial = descend(evaluate, before.descent, box, _LONGEST_STEP * inverse)
        (pi, slopes), bracket = trial.details, descent.bracket
        distance = jnp.linalg.norm(projected_gradient(trial, *box))
        trials, failures = before.trials + 1, before.failures + (bracket.finished & ~bracket.fell)
        solved = slopes.slack + 2 * distance**2 <= problem.tol / 2
        if problem.has_limits:  # in units without curvature, the gap is linear in the distance
            price = slopes.multipliers.vector[0]
            gain = gain_at_no_more_cost(problem, pi, slopes.traces, slopes.price, price)
            solved &= slopes.slack + gain <= 0.75 * problem.tol
        enough = (
            ((distance <= effort.accuracy * slopes.residual) & (trials > 2))
            | solved
            | (trials >= effort.passes)
            | (failures > 1)
        )
        return _Progress(descent, pi, slopes, trials, failures, bracket.finished & enough)

    v, zero = jnp.zeros_like(last.pi), jnp.zeros((), int)
    pi, slopes = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, v).details)
    start = _Progress(begin(v, effort.memory), pi, slopes, zero, zero, jnp.array(False))
    end = lax.while_loop(lambda each: ~each.finished, step, start)
    return end.pi, end.slopes, end.trials

"""The loop that drives any solver, on the device, in stretches that leave room for Ctrl-C."""

from dataclasses import replace
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.compilation import SMALL, compiled
from ..core.checks import as_choice
from ..core.contributions import Contributions
from ..core.progress import progress
from ..core.types import Floats
from ..errors import InputError
from .auglag.solver import AugmentedLagrangian
from .dual.ascent import EigenvalueAscent, TargetAscent
from .dual.fixed_point import FixedPoint
from .problem import Candidate, Covariances, Criterion, DesignProblem
from .protocol import Solver, State, first_state
from .whitening import Whitening

SolverName: TypeAlias = Literal["auto", "dual", "auglag"]
SOLVERS: list[Solver] = [FixedPoint(), EigenvalueAscent(), TargetAscent(), AugmentedLagrangian()]
"""The fastest first."""

MOST_PASSES = 5000
_LOG_ROWS = 64
_NUMBERS_PER_STRETCH = 10**8
_FLOAT32_GAP = 1e-5
_SMALL_PROBLEM = 4 * SMALL
"""Solvers take seconds to compile, which many passes over so few numbers do not repay."""

_narrowed = compiled(small=SMALL)(Contributions.in_float32)


def choose_solver(name: SolverName, criterion: Criterion, constrained: bool = False) -> Solver:
    as_choice(name, "solver", ["auto", *(solver.name for solver in SOLVERS)])
    for solver in SOLVERS:
        fits = criterion in solver.criteria and (solver.takes_constraints or not constrained)
        if fits and name in ("auto", solver.name):
            return solver
    raise InputError(
        f'The {name} solver handles only "A", "D" and "E" with a budget or targets, and bounds. '
        'For your own criterion or constraints use solver="auglag" or "auto".'
    )


def solve(
    solver: Solver, problem: DesignProblem, guess: Floats, scale: Floats | None = None
) -> tuple[Candidate, Floats]:
    """The best design found from `guess`, a rough covariance, and rows of (passes so far, gap).

    With `scale`, each scenario's rough column sizes, passes are in float32 for as long as that
    makes headway. The last ones, and so the certificate, are always in float64.
    """
    whitening = Whitening.of(guess) if solver.needs_whitening else None
    if whitening is None:
        return _solve(solver, problem, guess, scale)
    if scale is not None:
        scale = np.full_like(scale, len(problem.cost) ** -0.5)
    best, history = _solve(solver, whitening.problem(problem), whitening.covariance(guess), scale)
    return whitening.undo(best), history


def _solve(
    solver: Solver, problem: DesignProblem, guess: Floats, scale: Floats | None
) -> tuple[Candidate, Floats]:
    history: list[Floats] = []
    numbers = sum(part.size for each in problem.contributions for part in each.parts)
    stretch = max(_NUMBERS_PER_STRETCH // numbers, 1)
    with progress(f"Optimizing ({solver.name})") as show:

        def run(problem: DesignProblem, state: State) -> State:
            while True:
                state, log, more = jax.block_until_ready(_advance(solver, problem, state, stretch))
                rows = np.asarray(log)
                history.extend(rows[rows[:, 0] > 0])
                show(f"pass {history[-1][0]:.0f}, gap {history[-1][1]:.1e}")
                if not np.asarray(more):
                    return state

        if scale is not None:
            rough = _in_float32(problem, scale)
            state = run(rough, _start(solver, rough, guess))
            del rough
            state = run(problem, _resume(solver, problem, state))
        # Nearly collinear parameters can lead float32 to where float64 finds no way on.
        if scale is None or not np.asarray(state.best.gap) <= problem.tol:
            history.clear()
            state = run(problem, _start(solver, problem, guess))
    return state.best, np.array(history)


def unfinished(solver: Solver, problem: DesignProblem, state: State) -> Array:
    hopeful = (state.idle < solver.patience) & (state.passes < MOST_PASSES)
    return hopeful & ~(state.best.gap <= problem.tol)


@compiled("solver", small=_SMALL_PROBLEM)
def _start(solver: Solver, problem: DesignProblem, guess: Covariances) -> State:
    return solver.start(problem, guess)


@compiled("solver", small=_SMALL_PROBLEM)
def _resume(solver: Solver, problem: DesignProblem, state: State) -> State:
    """Continue in float64 from where float32 stopped, discarding its design and its gap."""
    fresh = first_state(problem, solver.distrust(state.memory))
    return fresh._replace(passes=jnp.minimum(state.passes, MOST_PASSES // 2))


@compiled("solver", donate=("state",), hoist=False, small=_SMALL_PROBLEM)
def _advance(
    solver: Solver, problem: DesignProblem, state: State, passes: int
) -> tuple[State, Array, Array]:
    """Take steps until about `passes` more are done, and log the gap after each."""
    limit = state.passes + passes

    def proceed(carry: tuple[State, Array, Array]) -> Array:
        state, _, row = carry
        return unfinished(solver, problem, state) & (state.passes < limit) & (row < _LOG_ROWS)

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, log, row = carry
        state = solver.step(problem, state)
        return state, log.at[row].set(jnp.stack([state.passes, state.best.gap])), row + 1

    state, log, _ = lax.while_loop(proceed, step, (state, jnp.zeros((_LOG_ROWS, 2)), jnp.array(0)))
    return state, log, unfinished(solver, problem, state)


def _in_float32(problem: DesignProblem, scale: Floats) -> DesignProblem:
    contributions = tuple(map(_narrowed, problem.contributions, scale))
    tol: Any = np.maximum(problem.tol, _FLOAT32_GAP)
    return replace(problem, contributions=contributions, tol=tol)

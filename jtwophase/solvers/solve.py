"""The loop that drives any solver, on the device, in stretches that leave room for Ctrl-C."""

import dataclasses
import importlib
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.compilation import compiled
from ..core.progress import progress
from ..core.types import Floats
from .problem import Candidate, Problem, no_candidate

MOST_PASSES = 5000
_LOG_ROWS = 64
_NUMBERS_PER_STRETCH = 10**8
_FLOAT32_GAP = 1e-5


class Solution(NamedTuple):
    best: Candidate
    history: Floats
    """Rows of (passes so far, gap)."""


def method_for(solver: str, criterion: str) -> ModuleType:
    """The module with the `start` and `step` to use. Two of them need optax, so load late."""
    dual = "fixed_point" if criterion in ("A", "D") else "ascent"
    return importlib.import_module(f".{dual if solver == 'dual' else solver}", __package__)


def solve(problem: Problem, guess: Array, solver: str, scale: Floats | None = None) -> Solution:
    """Run a solver, from `guess`, a rough covariance, until the gap is within tolerance.

    With `scale`, each scenario's rough column sizes, passes are in float32 for as long as that
    makes headway. The last ones, and so the certificate, are always in float64.
    """
    method = method_for(solver, problem.criterion)
    history: list[Floats] = []
    numbers = sum(part.size for each in problem.contributions for part in each.parts)
    stretch = max(_NUMBERS_PER_STRETCH // numbers, 1)
    with progress(f"Optimizing ({solver})") as show:

        def run(problem: Problem, state: Any) -> Any:
            while True:
                state, log, finished = jax.block_until_ready(
                    _advance(method, problem, state, stretch)
                )
                rows = np.asarray(log)
                history.extend(rows[rows[:, 0] > 0])
                show(f"pass {history[-1][0]:.0f}, gap {history[-1][1]:.1e}")
                if np.asarray(finished):
                    return state

        if scale is not None:
            rough = _in_float32(problem, scale)
            state = run(problem, _doubt(problem, run(rough, _start(method, rough, guess))))
        # Nearly collinear parameters can lead float32 to where float64 finds no way on.
        if scale is None or not np.asarray(state.best.gap) <= problem.tol:
            history.clear()
            state = run(problem, _start(method, problem, guess))
    return Solution(state.best, np.array(history))


def unfinished(problem: Problem, state: Any) -> Array:
    return ~(state.best.gap <= problem.tol) & ~state.stalled & (state.passes < MOST_PASSES)


@compiled("method")
def _start(method: ModuleType, problem: Problem, guess: Array) -> Any:
    return method.start(problem, guess)


@compiled("method", donate=("state",), hoist=False)
def _advance(method: ModuleType, problem: Problem, state: Any, passes: int) -> tuple[Any, ...]:
    """Take steps until about `passes` more are done, and log the gap after each."""
    limit = state.passes + passes

    def proceed(carry: tuple[Any, Array, Array]) -> Array:
        state, _, row = carry
        return unfinished(problem, state) & (state.passes < limit) & (row < _LOG_ROWS)

    def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, log, row = carry
        state = method.step(problem, state)
        return state, log.at[row].set(jnp.stack([state.passes, state.best.gap])), row + 1

    state, log, _ = lax.while_loop(proceed, step, (state, jnp.zeros((_LOG_ROWS, 2)), jnp.array(0)))
    return state, log, ~unfinished(problem, state)


def _in_float32(problem: Problem, scale: Floats) -> Problem:
    contributions = tuple(
        dataclasses.replace(each, scale=sizes)
        for each, sizes in zip(problem.contributions, scale, strict=True)
    )
    tol: Any = np.maximum(problem.tol, _FLOAT32_GAP)
    return dataclasses.replace(problem, contributions=contributions, tol=tol)


@compiled()
def _doubt(problem: Problem, state: Any) -> Any:
    """Keep the position that float32 reached, and discard all that it claims to have proven."""
    state = state._replace(
        best=no_candidate(problem),
        stalled=jnp.array(False),
        passes=jnp.minimum(state.passes, MOST_PASSES // 2),
        idle=jnp.zeros_like(state.idle),
    )
    if hasattr(state, "point"):
        point = state.point
        unevaluated = point._replace(value=point.value + jnp.inf, gradient=0 * point.gradient)
        return state._replace(point=unevaluated)
    return state

"""What a solver offers to the loop in `solve.py`."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from .problem import Candidate, Covariances, Criterion, DesignProblem

Memory = TypeVar("Memory")


class State(NamedTuple, Generic[Memory]):
    best: Candidate
    passes: Int[Array, ""]
    idle: Int[Array, ""]
    """The work done since the last headway."""
    memory: Memory
    """The solver's own, which nothing else reads."""


class Solver(Protocol[Memory]):
    """An iteration on a `DesignProblem`. Its methods are pure functions that `jit` can trace."""

    name: str
    criteria: tuple[Criterion, ...]
    patience: int
    """The value of `idle` at which it has stalled."""
    takes_constraints: bool = False
    needs_whitening: bool = False
    """Whether the rounding errors of nearly collinear parameters would stall it."""
    vectors: int = 16
    """The numbers that it holds for each unit."""

    def start(self, problem: DesignProblem, guess: Covariances) -> State[Memory]: ...

    def step(self, problem: DesignProblem, state: State[Memory]) -> State[Memory]: ...

    def distrust(self, memory: Memory) -> Memory:
        """Keep the position that passes in float32 reached, but no value that they computed."""
        return memory


def first_state(problem: DesignProblem, memory: Memory) -> State[Memory]:
    """A state whose best design is a placeholder, which any feasible design beats."""
    zero, none = jnp.zeros((), problem.cost.dtype), jnp.zeros((), int)
    pi, blank = jnp.zeros_like(problem.cost) + problem.upper, jnp.zeros_like(problem.offset)
    nothing = Candidate(pi, blank, zero + jnp.inf, zero, problem.focus(blank), blank)
    return State(nothing, none, none, memory)

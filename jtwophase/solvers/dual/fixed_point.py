"""The dual solver for A and D: π ← fill(√(tr(Z A_k) / cost_k)), with Z the criterion's gradient.

Both log criteria are concave in V, so the tangent at V lies above them, water-filling minimizes
the tangent, and every step improves the design. For A, one step is exact.
The iteration is that of Imberg, Axelson-Fisk and Jonasson (2023).
"""

import jax
import jax.numpy as jnp

from ..certificate import Multipliers, certify
from ..problem import Covariances, DesignProblem, PerUnit, Scalar
from ..protocol import Solver, State, first_state
from .waterfill import fill, ideal_size


class FixedPoint(Solver[tuple[PerUnit, Scalar]]):
    """It remembers the traces, and the least gap so far."""

    name, criteria, patience = "dual", ("A", "D"), 8

    def start(self, problem: DesignProblem, guess: Covariances) -> State:
        traces = problem.traces(jax.grad(problem.objective, argnums=1)(problem.upper, guess))
        state = first_state(problem, (traces, jnp.array(jnp.inf, traces.dtype)))
        # The price if all variance were due to phase 2, and no unit were at a bound.
        return state._replace(best=state.best._replace(shadow_price=1 / problem.budget))

    def step(self, problem: DesignProblem, state: State) -> State:
        (traces, least_gap), guess = state.memory, jax.lax.rsqrt(state.best.shadow_price)
        pi, level = fill(problem, ideal_size(traces, problem.cost), guess)
        best, traces = certify(problem, pi, Multipliers(level[None] ** -2, state.best.density))
        idle = jnp.where(best.gap < 0.9 * least_gap, 0, state.idle + 1)
        return State(best, state.passes + 1, idle, (traces, jnp.minimum(best.gap, least_gap)))

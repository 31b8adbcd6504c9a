"""One weighted analysis as a pure JAX function: reweight, calibrate, fit, and find the variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..compilation import compiled
from ..models.likelihood import Likelihood
from ..models.newton import Solution
from ..models.variables import Columns
from . import variance
from .variance import Drawn, Response, Weights
from .weighting import Margins


class Problem(NamedTuple):
    """All that an estimate depends on. Arrays have a row for each padded row of the sample."""

    likelihood: Likelihood
    start: Any
    columns: Columns
    drawn: Drawn
    bounds: Any
    margins: Margins | None = None
    response: Response | None = None


class Estimate(NamedTuple):
    """The numbers are valid only if `weights.met` and the solution's status is `CONVERGED`."""

    solution: Solution
    weights: Weights
    phase1: Array
    phase2: Array


def estimate(problem: Problem, distance: str = "raking") -> Estimate:
    """Solve `problem`, calibrating by `distance` if it has margins.

    The steps are compiled apart, so that each model and each adjustment is compiled only once.
    """
    weights = variance.respond(problem.drawn.weights, problem.response)
    weights = variance.calibrate(weights, problem.margins, distance, problem.bounds)
    solution, influence = _solve(problem.likelihood, problem.start, problem.columns, weights.final)
    return Estimate(solution, weights, *variance.phase_variances(influence, problem.drawn, weights))


@compiled()
def _solve(
    likelihood: Likelihood, start: Array, columns: Columns, weights: Array
) -> tuple[Solution, Array]:
    solution = likelihood.fit(start, columns, weights)
    influence = likelihood.influence(solution, columns, weights)
    return solution, jnp.where(weights[:, None] != 0, influence, 0.0)

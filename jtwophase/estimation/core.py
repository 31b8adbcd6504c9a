"""One weighted analysis as a pure JAX function: reweight, calibrate, fit, and find the variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..backend.compilation import compiled
from ..core.variables import Columns
from ..models.estimating import EstimatingFunction
from ..models.information import traced_inverse
from ..models.newton import Solution
from . import variance
from .variance import Drawn, Response, Weights
from .weighting import Margins


class Problem(NamedTuple):
    """All that an estimate depends on. Arrays have a row for each padded row of the sample."""

    likelihood: EstimatingFunction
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
    scores: Array
    """Each unit's score times its final weight."""


def estimate(problem: Problem, distance: str = "raking") -> Estimate:
    """Solve `problem`, calibrating by `distance` if it has margins.

    The steps are compiled apart, so that each model and each adjustment is compiled only once.
    """
    weights = variance.respond(problem.drawn.weights, problem.response)
    weights = variance.calibrate(weights, problem.margins, distance, problem.bounds)
    solution, influence, scores = _solve(
        problem.likelihood, problem.start, problem.columns, weights.final
    )
    phase1, phase2 = variance.phase_variances(influence, problem.drawn, weights)
    return Estimate(solution, weights, phase1, phase2, scores)


@compiled()
def _solve(
    likelihood: EstimatingFunction, start: Array, columns: Columns, weights: Array
) -> tuple[Solution, Array, Array]:
    solution = likelihood.fit(start, columns, weights)
    scores = likelihood.scores(solution.theta, columns, weights)
    scores = jnp.where(weights[:, None] != 0, scores, 0.0)
    return solution, scores @ traced_inverse(solution.information), weights[:, None] * scores

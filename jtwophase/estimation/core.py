"""One weighted analysis as a pure JAX function: reweight, calibrate, fit, and find the variance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..models.likelihood import Likelihood
from ..models.newton import Solution
from ..models.variables import Columns
from . import variance
from .variance import Drawn, Response, Weights
from .weighting import Margins


class Problem(NamedTuple):
    """All that an estimate depends on. Arrays have a row for each padded row of the sample."""

    likelihood: Likelihood
    start: Array
    columns: Columns
    drawn: Drawn
    bounds: Array
    margins: Margins | None = None
    response: Response | None = None


class Estimate(NamedTuple):
    """The numbers are valid only if `weights.met` and the solution's status is `CONVERGED`."""

    solution: Solution
    weights: Weights
    phase1: Array
    phase2: Array
    met: Array


@partial(jax.jit, static_argnames="distance")
def estimate(problem: Problem, distance: str = "raking") -> Estimate:
    """Solve `problem`, calibrating by `distance` if it has margins."""
    weights = variance.respond(problem.drawn.weights, problem.response)
    weights = variance.calibrate(weights, problem.margins, distance, problem.bounds)
    solution = problem.likelihood.fit(problem.start, problem.columns, weights.final)
    influence = problem.likelihood.influence(solution, problem.columns, weights.final)
    influence = jnp.where(weights.final[:, None] != 0, influence, 0.0)
    phase1, phase2 = variance.phase_variances(influence, problem.drawn, weights)
    return Estimate(solution, weights, phase1, phase2, weights.met)

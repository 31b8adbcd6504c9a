"""The jackknife and the bootstrap, for every source of variance.

Each source has a linearized variance of the form Σ c (e − ē)², where e is a unit's weighted
influence (see `variance.draw_coefficients`). A scheme turns c into relative changes of the
weights whose scaled squares add up to that form for a total.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend.compilation import compiled
from ..core.devices import require_memory
from ..core.progress import progress
from ..core.types import Floats, Ints
from ..errors import ConvergenceError
from ..models.newton import CONVERGED
from . import variance
from .core import Estimate, Problem
from .result import Replicates

COHORT, DRAW, RESPONSE = range(3)
_BATCH_ELEMENTS = 2**14
_MOST_FAILURES = 0.1


class Source(NamedTuple):
    """A source of variance: which step it perturbs, and c, a and the group of each row."""

    step: int
    coefficients: Floats
    shares: Floats
    groups: Ints


Change = tuple[int, Floats, float]
"""A replicate: the step, each weight's relative change, and the scale of its squared error."""


def jackknife(source: Source) -> Iterator[Change]:
    """Delete each uncertain unit in turn, and hand its weight to the rest of its group."""
    for row in np.flatnonzero(source.coefficients > 0):
        rest = 1 - source.shares[row]
        change = np.where(source.groups == source.groups[row], source.shares / rest, 0.0)
        change[row] = -1.0
        yield source.step, change, source.coefficients[row] * rest**2


def bootstrap(source: Source, count: int, random: np.random.Generator) -> Iterator[Change]:
    """Rao and Wu's rescaled bootstrap within groups, and Poisson multipliers elsewhere."""
    c = source.coefficients
    if not c.any():
        return
    free = np.flatnonzero((c > 0) & (source.shares == 0))
    rates = 1 / np.maximum(c[free], 1)
    centred = np.flatnonzero(source.shares > 0)
    groups = [centred[source.groups[centred] == g] for g in np.unique(source.groups[centred])]
    for _ in range(count):
        change = np.zeros(c.size)
        change[free] = np.sqrt(c[free] / rates) * (random.poisson(rates) - rates)
        for rows in groups:
            change[rows] = _resampled(c[rows], random)
        yield source.step, np.maximum(change, -1.0), 1 / count


def _resampled(c: Floats, random: np.random.Generator) -> Floats:
    total = c.sum()
    # More draws than this would turn the weight of a unit that is left out negative.
    draws = int(np.clip(total / c.max() ** 2, 1, c.size - 1))
    return np.sqrt(total / draws) * (random.multinomial(draws, c / total) - draws * c / total)


def replicate(
    problem: Problem,
    distance: str,
    estimate: Estimate,
    *,
    rows: Ints,
    superpopulation: bool,
    count: int | None,
    seed: int,
) -> tuple[Replicates, list[str]]:
    """Refit under a bootstrap of `count` replicates per source, or else a jackknife.

    `rows` are the cohort's rows of the problem's. Also returns what the user must be told.
    """
    sources = _sources(problem, estimate)[0 if superpopulation else 1 :]
    random = np.random.default_rng(seed)
    schemes = [bootstrap(s, count, random) if count else jackknife(s) for s in sources]
    sizes = [np.count_nonzero(source.coefficients) for source in sources]
    total = count * np.count_nonzero(sizes) if count else sum(sizes)
    measured = np.flatnonzero(estimate.weights.responding > 0)
    ways_out = 'Use `variance="sandwich"`, or "bootstrap" with fewer `replicates`.'
    require_memory(16.0 * total * measured.size, f"Making {total:,} replicates", ways_out)

    weights, coef = (
        np.empty((total, measured.size)),
        np.empty((total, estimate.solution.theta.size)),
    )
    scales, steps, solved = np.empty(total), np.empty(total, int), np.empty(total, bool)
    problem = jax.device_put(problem._replace(start=estimate.solution.theta))
    changes = (change for scheme in schemes for change in scheme)
    size = max(1, _BATCH_ELEMENTS // rows.size)
    with progress("Refitting") as status:
        for first in range(0, total, size):
            status(f"replicate {first:,} of {total:,}")
            batch = [change for _, change in zip(range(size), changes, strict=False)]
            part, padded = slice(first, first + len(batch)), (batch * size)[:size]
            step, change, scale = map(np.array, zip(*padded, strict=True))
            refits = jax.device_get(_refit(problem, distance, step, change))
            refits = [array[: len(batch)] for array in (*refits, step, scale)]
            weights[part] = refits[0][:, measured]
            coef[part], solved[part], steps[part], scales[part] = refits[1:]

    notes = _make_up_for_failures(scales, steps, solved)
    phase = np.where(steps == COHORT, 1, 2)
    kept = weights[solved].T, scales[solved], phase[solved], coef[solved]
    return Replicates(rows[measured], *kept), notes


def replicate_variances(replicates: Replicates, coef: Floats) -> tuple[Floats, Floats]:
    """The covariance of each phase, about the full sample's estimate."""
    errors = (replicates.coef - coef) * np.sqrt(replicates.scales)[:, None]
    first, second = errors[replicates.phase == 1], errors[replicates.phase == 2]
    return first.T @ first, second.T @ second


def _sources(problem: Problem, estimate: Estimate) -> list[Source]:
    cohort, (draw, shares), response = jax.device_get(
        _coefficients(problem.drawn, estimate.weights)
    )
    groups, uncentred = np.asarray(problem.drawn.groups), np.zeros(draw.size)
    return [
        Source(COHORT, cohort, uncentred, groups),
        Source(DRAW, draw, shares, groups),
        # Where everyone responded, the solver leaves a trace of non-response.
        Source(RESPONSE, np.where(response > 1e-9, response, 0.0), uncentred, groups),
    ]


@compiled()
def _coefficients(drawn: variance.Drawn, weights: variance.Weights) -> tuple[Any, ...]:
    return (
        variance.cohort_coefficients(weights),
        variance.draw_coefficients(drawn),
        variance.response_coefficients(drawn, weights),
    )


@compiled("distance")
def _refit(
    problem: Problem, distance: str, steps: Array, changes: Array
) -> tuple[Array, Array, Array]:
    def one(step: Array, change: Array) -> tuple[Array, Array, Array]:
        design = problem.drawn.weights * (1 + change * (step == DRAW))
        start = design * (1 + change * (step == RESPONSE))
        weights = variance.respond(design, problem.response, start)
        weights = variance.calibrate(weights, problem.margins, distance, problem.bounds)
        # Another cohort would have other totals, so this change comes after calibration.
        final = weights.final * (1 + change * (step == COHORT))
        solution = problem.likelihood.fit(problem.start, problem.columns, final)
        return final, solution.theta, weights.met & (solution.status == CONVERGED)

    return jax.vmap(one)(steps, changes)


def _make_up_for_failures(scales: Floats, steps: Ints, solved: Any) -> list[str]:
    """Scale up the solved replicates of each source in place, if few enough failed."""
    if solved.all():
        return []
    failed = f"{np.count_nonzero(~solved):,} of {solved.size:,} replicates could not be fitted"
    cause = "A small group was left empty, or the outcome separated"
    for step in np.unique(steps[~solved]):
        own = steps == step
        if np.mean(~solved[own]) > _MOST_FAILURES:
            raise ConvergenceError(
                f'{failed}. {cause}. Merge small groups, or use `variance="sandwich"`.'
            )
        scales[own] *= scales[own].sum() / scales[own & solved].sum()
    return [f"{failed} and were left out, so the standard errors may be too small. {cause}."]

"""The jackknife and the bootstrap, for every source of variance.

A scheme turns a source's coefficients c (see `variance`) into relative changes of the weights,
whose scaled squares add up to that source's linearized variance for a total.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...backend.compilation import compiled
from ...core.devices import require_memory
from ...core.padding import pad
from ...core.progress import progress
from ...core.types import Bools, Floats, Ints
from ...errors import ConvergenceError, InputError, coded
from ...models.fitting.newton import CONVERGED
from ..estimate import Estimate, FitInputs
from ..result import Replicates
from ..weighting.calibration import Distance
from ..weighting.weights import adjusted
from .balance import kept_in_balance
from .sandwich import COHORT, DRAW, RESPONSE, coefficients
from .survey import SurveyVariance

_BATCH_ELEMENTS = 2**14
_MOST_FAILURES = 0.1
_MOST_CLUSTERS = 5000


class _VarianceSource(NamedTuple):
    """A source of variance: which step it perturbs, and c, a and the group of each row."""

    step: int
    coefficients: Floats
    shares: Floats
    groups: Ints


class Change(NamedTuple):
    """A replicate: the step, each weight's relative change, and the scale of its squared error."""

    step: int
    change: Floats
    scale: float
    totals: Floats | None = None
    """The cohort's size and then its auxiliary totals, if those change too."""


def jackknife(source: _VarianceSource) -> Iterator[Change]:
    """Delete each uncertain unit in turn, and hand its weight to the rest of its group."""
    for row in np.flatnonzero(source.coefficients > 0):
        rest = 1 - source.shares[row]
        change = np.where(source.groups == source.groups[row], source.shares / rest, 0.0)
        change[row] = -1.0
        yield Change(source.step, change, source.coefficients[row] * rest**2)


def bootstrap(source: _VarianceSource, count: int, random: np.random.Generator) -> Iterator[Change]:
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
        yield Change(source.step, np.maximum(change, -1.0), 1 / count)


def _in_balance(replicate: Change, balance: Floats, c: Floats) -> Change:
    if replicate.step != DRAW:
        return replicate
    change, factor = kept_in_balance(replicate.change, balance, c)
    return Change(DRAW, change, replicate.scale * factor)


def _resampled(c: Floats, random: np.random.Generator) -> Floats:
    total = c.sum()
    # More draws than this would turn the weight of a unit that is left out negative.
    draws = int(np.clip(total / c.max() ** 2, 1, c.size - 1))
    return np.sqrt(total / draws) * (random.multinomial(draws, c / total) - draws * c / total)


def replicate(
    inputs: FitInputs,
    distance: Distance,
    found: Estimate,
    superpopulation: bool,
    count: int | None,
    seed: int,
) -> tuple[Replicates, list[str]]:
    """Refit under a bootstrap of `count` replicates per source, or else a jackknife.

    Also returns what the user must be told.
    """
    c, shares = map(np.array, coefficients(inputs.drawn, found.weights))
    c[COHORT] *= superpopulation
    # Where everyone responded, the solver leaves a trace of non-response.
    c[RESPONSE] *= c[RESPONSE] > 1e-9
    groups, random = inputs.drawn.groups, np.random.default_rng(seed)
    sources = [_VarianceSource(k, c[k], shares * (k == DRAW), groups) for k in range(len(c))]
    changes = itertools.chain(
        *(bootstrap(s, count, random) if count else jackknife(s) for s in sources)
    )
    if (balance := inputs.drawn.balance) is not None:
        changes = itertools.chain(_in_balance(each, balance, c[DRAW]) for each in changes)
    total = count * np.count_nonzero(c.any(axis=1)) if count else np.count_nonzero(c)
    return _refit_all(inputs, distance, found, changes, int(total))


def replicate_survey(
    inputs: FitInputs,
    distance: Distance,
    found: Estimate,
    variance: SurveyVariance,
    pi: Floats,
    count: int | None,
    seed: int,
) -> tuple[Replicates, list[str]]:
    """Likewise, by leaving out or resampling a survey's clusters, which shows both phases at once.

    Each replicate is a cohort of its own. Its sample is brought to the size that the design would
    have drawn from it, and is calibrated to its totals (Kim, Navarro and Fuller, 2006).
    """
    survey, drawn, size = variance.survey, inputs.drawn, len(pi)
    clusters = len(survey.strata)
    if not count and clusters > _MOST_CLUSTERS:
        raise InputError(
            f"A jackknife would refit once for each of the survey's {clusters:,} primary sampling "
            'units. Use `variance="bootstrap"`.'
        )
    known = [np.ones((size, 1)), *(part.at(np.arange(size)) for part in variance.auxiliaries)]
    totals = survey.cluster_totals(survey.weights[:, None] * np.hstack(known))
    groups, own = variance.groups + 1, variance.groups[drawn.rows] + 1
    expected, taken = np.bincount(groups, pi), np.bincount(own, drawn.weights > 0, groups.max() + 1)
    shares = 1 / survey.sizes[survey.strata]
    source = _VarianceSource(COHORT, 1 / (1 - shares), shares, survey.strata)
    changes = bootstrap(source, count, np.random.default_rng(seed)) if count else jackknife(source)

    def on_sample(of_clusters: Change) -> Change:
        factors = (1 + of_clusters.change)[survey.clusters]
        wanted = np.bincount(groups, pi * factors)[own] / expected[own] * taken[own]
        left = np.bincount(own, (drawn.weights > 0) * factors[drawn.rows])[own]
        resized = np.where((own > 0) & (left > 0), wanted / np.where(left > 0, left, 1), 1)
        change = factors[drawn.rows] * resized - 1
        return Change(DRAW, change, of_clusters.scale, (1 + of_clusters.change) @ totals)

    found_all = _refit_all(inputs, distance, found, map(on_sample, changes), count or clusters)
    return replace(found_all[0], phase=np.ones_like(found_all[0].phase)), found_all[1]


def _refit_all(
    inputs: FitInputs, distance: Distance, found: Estimate, changes: Iterator[Change], total: int
) -> tuple[Replicates, list[str]]:
    index = inputs.drawn.rows
    measured, theta = np.flatnonzero(found.weights.responding > 0), found.solution.theta
    ways_out = (
        'Use `variance="sandwich"`'
        + coded("python_only", ', or "bootstrap" with fewer `replicates`')
        + "."
    )
    require_memory(16.0 * total * measured.size, f"Making {total:,} replicates", ways_out)

    weights, coef = np.empty((total, measured.size)), np.empty((total, theta.size))
    scales, steps, solved = np.empty(total), np.empty(total, int), np.empty(total, bool)
    inputs, size = (
        jax.device_put(inputs._replace(start=theta)),
        max(1, _BATCH_ELEMENTS // index.size),
    )
    with progress("Refitting") as status:
        for first in range(0, total, size):
            status(f"replicate {first:,} of {total:,}")
            part = slice(first, first + size)
            batch = zip(*itertools.islice(changes, size), strict=True)
            steps[part], change, scales[part], totals = batch
            padded = [
                None if each[0] is None else pad(np.array(each), size)
                for each in (steps[part], change, totals)
            ]
            refits = _refit(inputs, distance, *padded)
            final, coef[part], solved[part] = (np.asarray(x)[: len(change)] for x in refits)
            weights[part] = final[:, measured]

    notes = _make_up_for_failures(scales, steps, solved)
    phase = np.where(steps == COHORT, 1, 2)
    kept = weights[solved].T, scales[solved], phase[solved], coef[solved]
    return Replicates(index[measured], *kept), notes


@compiled("distance")
def _refit(
    inputs: FitInputs,
    distance: Distance,
    steps: Int[Array, " k"],
    changes: Float[Array, "k rows"],
    totals: Float[Array, "k q+1"] | None,
) -> tuple[Float[Array, "k rows"], Float[Array, "k p"], Bool[Array, " k"]]:
    def one(step: Array, change: Array, totals: Array | None) -> tuple[Array, Array, Array]:
        adjustments = inputs.adjustments
        if totals is not None and adjustments.margins is not None:
            margins = adjustments.margins._replace(means=totals[1:] / totals[0], size=totals[0])
            adjustments = adjustments._replace(margins=margins)
        drawn = inputs.drawn._replace(weights=inputs.drawn.weights * (1 + change * (step == DRAW)))
        start = drawn.weights * (1 + change * (step == RESPONSE))
        weights = adjusted(drawn, adjustments, distance, start)
        # Another cohort would have other totals, so this change comes after calibration.
        final = weights.final * (1 + change * (step == COHORT))
        solution = inputs.estimating_function.fit(inputs.start, inputs.columns, final)
        return final, solution.theta, weights.met & (solution.status == CONVERGED)

    return jax.vmap(one)(steps, changes, totals)


def _make_up_for_failures(scales: Floats, steps: Ints, solved: Bools) -> list[str]:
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
    return [
        coded("replicates_failed", failed)
        + f" and were left out, so the standard errors may be too small. {cause}."
    ]

"""Strata chosen to lose the least against the unit-level design.

To first order a stratum costs Σ_k t_k / π_g, where t_k = tr(Z A_k) and Z is the criterion's
gradient at the unit-level optimum. Two kinds of strata do well. Bands of units with similar
optimal probabilities come nearest to that optimum. Under IPW, clusters of units with similar
expected influence can beat it, since a stratum's mean is then estimated without error.
"""

from functools import partial

import numpy as np

from ...core.checks import as_count
from ...core.contributions import host_traces
from ...core.devices import in_float64
from ...core.types import Estimator, Floats, Ints
from ...errors import InputError, handling_warnings
from ..optimize import optimize
from ..request.goal import Anticipated, CriterionLike, Goal, Of

_BINS = 512
_MOST_SWEEPS = 30
_SUBSAMPLE = 50_000


@in_float64
def optimal_strata(
    anticipated: Anticipated,
    count: int,
    n: int,
    *,
    criterion: CriterionLike = "D",
    of: Of = None,
    estimator: Estimator = "ipw",
) -> Ints:
    """Group the units into strata, for `optimize(..., strata=)` with the same arguments.

    For one quantity known from phase 1, or for raking, the cuts are the best on a fine grid.
    Otherwise they are a local optimum.

    Args:
        anticipated: As in `optimize`, like `n`, `criterion`, `of` and `estimator`.
        count: The number of strata. Units that phase 1 cannot tell apart stay together.

    Returns:
        A label from 0 to `count - 1` for each unit, rising with the mean optimal probability.

    Example:
        >>> import jtwophase as jt
        >>> known = jt.Anticipation.from_influence([[0.1], [0.2], [0.3], [7.0], [8.0], [9.0]])
        >>> jt.optimal_strata(known, count=2, n=4).tolist()
        [0, 0, 0, 1, 1, 1]
    """
    count, goal = as_count(count, "count"), Goal(anticipated, criterion, of, estimator)
    goal.require_one_process("The search for strata")
    if as_count(n, "n") < 2 * count:
        raise InputError(f"`n` is {n}, but {count} strata need at least {2 * count} units.")
    design = partial(optimize, anticipated, n, criterion=criterion, of=of, estimator=estimator)
    best = design(tol=1e-4)
    means, noise = _features(goal, best.pi)
    total, zero = noise + (means**2).sum(axis=1), np.zeros(len(noise))
    # E has no gradient, but its probabilities show the weights that its solver found.
    keys = [(best.pi, zero, best.pi**2) if goal.kind == "E" else (total, zero, total)]
    if means.any():
        leading = means @ np.linalg.eigh(means.T @ means)[1][:, -1]
        keys.append((leading, leading, total))
    starts = [_best_bands(key, mean, square, count) for key, mean, square in keys]
    candidates = [*starts, *(_improved(means, noise, codes, count) for codes in starts)]
    candidates = [codes for codes in candidates if len(np.unique(codes)) == count]
    if not candidates:
        found = max(len(np.unique(codes)) for codes in starts)
        raise InputError(f"Phase 1 tells apart only {found} kinds of unit, so ask for no more.")
    with handling_warnings(lambda _: None):  # about rounding
        codes = min(candidates, key=lambda c: design(strata=c, tol=1e-4).value)
    order = np.argsort(np.bincount(codes, best.pi) / np.bincount(codes), kind="stable")
    return np.argsort(order)[codes]


def _features(goal: Goal, pi: Floats) -> tuple[Floats, Floats]:
    """Each unit's mean influence Rᵀm_k, (N, d), and the trace of its covariance about it, (N,)."""
    means, noise = [np.zeros((len(pi), 0))], np.zeros(len(pi))
    covariances = goal.covariance(pi)
    for each, root in zip(goal.scenarios, _gradient_roots(goal, covariances), strict=True):
        if each.mean is not None:
            means.append(each.mean[: len(pi), 0] @ root)
        for part in each.spreads:
            noise += host_traces(part[: len(pi)], root @ root.T)
    return np.hstack(means), np.maximum(noise, 0)


def _gradient_roots(goal: Goal, covariances: Floats) -> list[Floats]:
    """For each scenario, R such that R Rᵀ is about the log criterion's gradient in V."""
    focused = goal.focus(covariances)
    if goal.kind == "D":
        roots = np.linalg.inv(np.linalg.cholesky(focused)).mT
    else:
        if goal.custom is not None:
            slopes = goal.custom.values_and_slopes(focused)[1]
        else:  # E has no gradient at its optimum, so that of a high power mean stands in
            relative = focused / focused.max(axis=(1, 2), keepdims=True)
            slopes = np.linalg.matrix_power(relative, 4 if goal.kind == "E" else 0)
        values, vectors = np.linalg.eigh(slopes + slopes.mT)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return [
        rows.T @ root / np.sqrt(np.vdot(root, each @ root))
        for rows, root, each in zip(goal.combinations, roots, focused, strict=True)
    ]


def _best_bands(key: Floats, mean: Floats, square: Floats, count: int) -> Ints:
    """The cuts along `key` with the least Σ N_g S_g, by dynamic programming over fine bins."""
    order = np.argsort(key, kind="stable")
    # Edges evenly spaced in rank, and in mass, resolve both the bulk and the tails.
    mass = np.cumsum(np.sqrt(square[order]))
    steps = np.linspace(0, 1, max(_BINS, 4 * count))
    ranks = np.concatenate([steps * (len(key) - 1), np.searchsorted(mass, steps * mass[-1])])
    edges = np.unique(key[order[np.minimum(ranks.astype(int), len(key) - 1)]])
    bins = np.searchsorted(edges, key)
    sums = [np.append(0, np.cumsum(np.bincount(bins, w))) for w in (None, mean, square)]
    size, first, second = (column[None, :] - column[:, None] for column in sums)
    cost = np.where(size > 0, np.sqrt(np.maximum(size * second - first**2, 0)), np.inf)
    least, choices = cost[0], []
    for _ in range(min(count, len(edges)) - 1):
        options = least[:, None] + cost
        least = options.min(axis=0)
        choices.append(options.argmin(axis=0))
    cuts = [len(edges)]
    for choice in reversed(choices):
        cuts.append(choice[cuts[-1]])
    return np.searchsorted(cuts[::-1], bins, side="right")


def _improved(means: Floats, noise: Floats, codes: Ints, count: int) -> Ints:
    """Lloyd's sweeps on Σ N_g S_g: a unit joins the stratum where d²/S_g + S_g is least."""
    count, step = min(count, codes.max() + 1), -(-len(codes) // _SUBSAMPLE)
    squares = noise + (means**2).sum(axis=1)

    def nearest(rows: slice, centres: Floats, spread: Floats) -> Ints:
        distance = squares[rows, None] - 2 * means[rows] @ centres.T + (centres**2).sum(axis=1)
        return np.argmin(distance / spread + spread, axis=1)

    some, codes = slice(None, None, step), codes[::step]
    for _ in range(_MOST_SWEEPS):
        centres, spread = _moments(means[some], noise[some], codes, count)
        spread = np.maximum(spread, 1e-9 * np.sqrt(squares.mean()))
        before, codes = codes, nearest(some, centres, spread)
        if np.array_equal(before, codes):
            break
    chunks = (slice(start, start + _SUBSAMPLE) for start in range(0, len(noise), _SUBSAMPLE))
    return np.concatenate([nearest(rows, centres, spread) for rows in chunks])


def _moments(means: Floats, noise: Floats, codes: Ints, count: int) -> tuple[Floats, Floats]:
    """Each stratum's mean influence, (count, d), and its standard deviation S_g, (count,)."""
    sizes = np.maximum(np.bincount(codes, minlength=count), 1)
    centres = np.zeros((count, means.shape[1]))
    np.add.at(centres, codes, means / sizes[codes, None])
    squares = noise + ((means - centres[codes]) ** 2).sum(axis=1)
    return centres, np.sqrt(np.bincount(codes, squares, count) / sizes)

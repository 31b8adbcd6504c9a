"""A design's risks: that the anticipated variances are wrong, and that a draw's cost strays.

Let each A_k in V(π) = B + Σ A_k / π_k be anything from half to twice what was anticipated. The
efficiency is a ratio of two sums over the units, and so is least when those that the design weights
most heavily, against equal probabilities, are doubled and all others halved. Only the cut between
the two is to be found, and a histogram shows it. With strata, whole strata are doubled or halved.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.contributions import host_traces, pack
from ...core.devices import in_float64
from ...core.processes import all_sum
from ...core.types import Bools, Floats, Ints
from ...sampling.sample import Sample
from ..strata.variance import centred, number_of

if TYPE_CHECKING:
    from ..request.goal import Goal

_BLOCK = 2**14
# Bins are about 1% wide. The figure is flat at the best cut, so its error is far less than that.
_BINS, _PER_DOUBLING, _BIN_OF_ONE = 2048, 64, 1280


class WorstCase(NamedTuple):
    """The efficiency that remains if each unit's variance may be half to twice the guess."""

    kept: Floats
    """The share of its efficiency that is kept by each row of the summary, and by the criterion."""
    risk: Floats


@in_float64
def worst_case(
    goal: "Goal", pi: Floats, equal: Floats, covariance: Floats, strata: Ints | None
) -> WorstCase:
    """The worst case against the probabilities `equal`, for the criterion's tangent at V."""
    derived = [np.outer(row, row) for row in goal.derived_rows().values()]
    count = _BINS if strata is None else number_of(strata)
    sums = np.zeros((2, len(goal.names) + len(derived) + 1, count))
    groups = np.empty(len(pi), np.int16) if strata is None else strata
    fixed, risk = np.zeros(sums.shape[1]), np.zeros(len(pi))
    for scenario, slope, own in zip(
        goal.scenarios, goal.slopes(covariance), covariance, strict=True
    ):
        matrices = [*derived, slope / np.vdot(slope, own)]
        fixed += _variances([pack(scenario.offset)[None]], matrices)[:, 0]
        within = None
        if strata is not None and scenario.mean is not None:
            within = [centred(scenario.mean[: len(pi), 0], strata), *scenario.spreads]
        for start in range(0, len(pi), _BLOCK):
            rows = slice(start, min(start + _BLOCK, len(pi)))
            if strata is None:
                position = _BIN_OF_ONE + _PER_DOUBLING * np.log2(pi[rows] / equal[rows])
                groups[rows] = np.clip(position, 0, _BINS - 1)
            whole = _variances([part[rows] for part in scenario.parts], matrices)
            added = _variances([part[rows] for part in within], matrices) if within else whole
            added, bins = added * (1 / pi[rows] - 1), groups[rows].astype(np.intp)
            risk[rows] += added[-1]
            for side, terms in zip(sums, (whole + added, whole / equal[rows]), strict=True):
                side += [np.bincount(bins, each, count) for each in terms]
    cuts = [_worst_cut(*each) for each in zip(fixed, *all_sum(sums), strict=True)]
    doubled = cuts[-1][1][groups]
    phase2 = all_sum(risk.sum())
    risk *= doubled
    # Doubled, these units count four times as much as the halved ones.
    risk *= 4 / (phase2 + 3 * all_sum(risk.sum()) or 1)
    return WorstCase(np.array([kept for kept, _ in cuts]), np.clip(risk, 0, 1, out=risk))


def _worst_cut(fixed: float, own: Floats, equal: Floats) -> tuple[float, Bools]:
    """The least share of the efficiency that is kept, and the groups that are then doubled.

    It minimizes (fixed + Σ c_g equal_g) / (fixed + Σ c_g own_g) over c_g in {½, 2}.
    """
    order, doubled = np.flatnonzero(equal > 0), np.zeros(len(own), bool)
    if not order.size:
        return 1.0, doubled
    order = order[np.argsort(-own[order] / equal[order])]
    ours, theirs = (
        fixed + each.sum() / 2 + 1.5 * np.append(0, each[order].cumsum()) for each in (own, equal)
    )
    kept = theirs / ours * (fixed + own.sum()) / (fixed + equal.sum())
    if kept.min() > 1 - 1e-9:
        return 1.0, doubled
    doubled[order[: kept.argmin()]] = True
    return float(kept.min()), doubled


def _variances(parts: list[Floats], matrices: list[Floats]) -> Floats:
    """diag(A_k) and then tr(M A_k) for each of `matrices`, of shape (p + matrices, units)."""
    size = len(matrices[0])
    diagonal, found = np.flatnonzero(pack(np.eye(size))), np.zeros((size + len(matrices), 1))
    for part in parts:
        squares = part[:, diagonal].T if part.ndim == 2 else np.einsum("kri,kri->ik", part, part)
        found = found + np.vstack([squares, *(host_traces(part, each) for each in matrices)])
    return found


def equal_probabilities(fraction: float, previous: Sample | None, units: int) -> Floats:
    """Over all waves, if each unit not yet drawn enters with probability `fraction`."""
    earlier = 0 if previous is None else previous.pi
    return np.broadcast_to(earlier + fraction * (1 - earlier), units)


def cost_sd(chances: Floats, costs: Floats, groups: Ints) -> float:
    """The standard deviation of the total cost, when each group's sample size is fixed.

    A group's variance is Σ w_k (c_k − c̄)² / (1 − Σ w² / (Σ w)²), with w = π (1 − π) and c̄ the
    w-weighted mean cost: Hájek's approximation with Deville's factor, exact for equal π.
    """
    spread = chances * (1 - chances)
    sums = np.maximum(np.bincount(groups, spread), 1e-100)
    means = np.bincount(groups, spread * costs) / sums
    squares = np.bincount(groups, spread * (costs - means[groups]) ** 2)
    freedom = 1 - np.bincount(groups, spread**2) / sums**2
    given_size = np.divide(squares, freedom, out=np.zeros_like(sums), where=freedom > 1e-9)
    # A size that is not whole is rounded at random.
    part = np.round(np.bincount(groups, chances), 6) % 1
    sd = float(np.sqrt(given_size.sum() + part * (1 - part) @ means**2))
    return sd if sd > 1e-9 * costs.max() else 0.0

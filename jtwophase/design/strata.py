"""Designs that take a whole number of units at random from each stratum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import Floats, Ints, as_groups
from ..contributions import Contributions, host_sum, host_traces, pack, unpack
from ..devices import capacity, padded_copy, require_memory
from ..errors import InputError, listing
from ..sampling.draw import require_poolable
from ..sampling.sample import Sample
from .goal import Goal
from .posing import Outcome, is_proven, pose, run
from .request import DEFAULT_LOWER, Request
from .rounding import Counts, round_design


@dataclass(frozen=True)
class Strata:
    """A goal's units in groups, each sampled at random without replacement."""

    goal: Goal
    labels: NDArray[Any]
    codes: Ints

    @classmethod
    def of(cls, goal: Goal, strata: Any) -> "Strata":
        if goal.units != goal.local_units:
            raise InputError("`strata` needs all units in one process. Design unit by unit.")
        return cls(goal, *as_groups(strata, "strata", goal.units))

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @cached_property
    def contributions(self) -> Floats:
        """N_g S_g for each scenario and stratum, packed. Stratum g adds (1/π_g − 1) times this.

        S_g is taken about the stratum's mean, which a sample of fixed size recovers exactly.
        """
        goal, size = self.goal, len(self.goal.names)
        shape = (len(goal.scenarios), len(self.labels), size * (size + 1) // 2)
        work = f"A design with {len(self.labels):,} strata and {size} parameters"
        require_memory(24.0 * np.prod(shape), work, "Merge strata, or design unit by unit.")
        result = np.zeros(shape)
        members = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])
        for stratum, rows in enumerate(members):
            for scenario, each in enumerate(goal.scenarios if len(rows) > 1 else ()):
                if each._spread_part is not None:
                    result[scenario, stratum] = pack(host_sum(each._spread_part[rows]))
                if goal.estimator == "ipw":
                    result[scenario, stratum] += len(rows) * pack(_covariance(each.mean[rows]))
        return result

    def covariance(self, totals: Any) -> Floats:
        return self.goal.phase1 + unpack((self.sizes / totals - 1) @ self.contributions)

    def cost_per_unit(self, cost: Floats, previous: Sample | None) -> Floats:
        """The mean cost of each stratum's units not yet drawn, or of all if none is left."""
        waiting = np.ones(len(self.codes)) if previous is None else ~previous.selected
        counted = np.where(np.bincount(self.codes, waiting)[self.codes] > 0, waiting, 1)
        return np.bincount(self.codes, cost * counted) / np.bincount(self.codes, counted)

    def extreme(self, function: np.ufunc, values: Floats) -> Floats:
        """The least or the greatest of `values` in each stratum."""
        result = np.empty(len(self.labels))
        result[self.codes] = values
        function.at(result, self.codes, values)
        return result


def design_strata(request: Request, strata: Strata) -> Outcome:
    counts, taken = _counts(request, strata)
    goal, sizes = request.goal, strata.sizes
    linear = goal.kind == "A" and len(goal.scenarios) == 1
    exact = linear and request.targets is None and request.solver == "dual"
    totals, gap, proven, history = (_neyman if exact else _relax_and_round)(request, strata, counts)
    pi = (totals / sizes)[strata.codes]
    return Outcome(pi, strata.covariance(totals), gap, proven, history, totals - taken)


def _covariance(rows: Floats) -> Floats:
    # Subtracting one row first makes the result exactly 0 where all rows are equal.
    centred = rows - rows[0]
    centred -= centred.mean(axis=0)
    return centred.T @ centred / (len(rows) - 1)


def _counts(request: Request, strata: Strata) -> tuple[Counts, Ints]:
    """The limits on each stratum's total, and the units that earlier waves took."""
    sizes, taken = strata.sizes, np.zeros_like(strata.sizes)
    if request.previous is not None:
        require_poolable(request.previous, strata.labels, strata.codes)
        taken = np.bincount(strata.codes[request.previous.selected], minlength=sizes.size)
    most = np.floor(strata.extreme(np.minimum, request.upper) * sizes + 1e-9).astype(np.int64)
    if request.lower is None:  # two units are the fewest that show a stratum's variance
        wanted = np.maximum(np.ceil(DEFAULT_LOWER * request.equal_fraction * sizes), 2)
        wanted = np.minimum(wanted, np.maximum(most, 1))
    else:
        wanted = np.maximum(np.ceil(strata.extreme(np.maximum, request.lower) * sizes - 1e-9), 1)
    fewest, most = np.maximum(wanted.astype(np.int64), taken), np.maximum(most, taken)
    if (fewest > most).any():
        raise InputError(
            "`lower` and `upper` leave no whole, positive number of units in stratum "
            f"{listing(strata.labels[fewest > most])}. Widen them, or merge strata."
        )
    cost = strata.cost_per_unit(request.cost, request.previous)
    fewest = np.where(cost == 0, most, fewest)
    if request.targets is not None:
        request.targets.require_reachable(strata.covariance(most), (most == sizes).all())
        if taken.all() and request.targets.ratios(strata.covariance(taken)).max() <= 1:
            raise InputError("The earlier waves already reach `target_se`: no more are needed.")
        return Counts(sizes, fewest, most, cost, None, False), taken
    if not request.priced and request.budget % 1:  # type: ignore[operator]
        raise InputError(f"With `strata`, `n` must be a whole number, not {request.budget}.")
    remedy = " (by default two units a stratum), or merge strata"
    budget = request.require_affordable(cost @ (fewest - taken), cost @ (most - taken), remedy)
    return Counts(sizes, fewest, most, cost, budget + cost @ taken, not request.priced), taken


def _neyman(request: Request, strata: Strata, counts: Counts) -> tuple[Ints, float, bool, Floats]:
    """A sum of variances is a sum over strata, whose exact optimum needs no relaxation."""
    combinations = request.goal.combinations[0]
    traces = host_traces(strata.contributions[0], combinations.T @ combinations / len(combinations))
    _require_variation(traces)
    totals, gain = counts.best_for(traces)
    gap = gain / request.goal.value(strata.covariance(totals))
    return totals, gap, True, np.array([[1, gap]])


def _relax_and_round(
    request: Request, strata: Strata, counts: Counts
) -> tuple[Ints, float, bool, Floats]:
    goal, sizes = request.goal, strata.sizes
    added = unpack(strata.contributions.sum(axis=1))
    _require_variation(np.diagonal(goal.focus(added), axis1=1, axis2=2))
    length = capacity(len(sizes))
    contributions = tuple(
        Contributions((padded_copy(each, length),))  # type: ignore[arg-type]
        for each in strata.contributions
    )
    vectors = (
        padded_copy(counts.cost * sizes, length),
        padded_copy(counts.fewest / sizes, length, fill=1),
        padded_copy(counts.most / sizes, length, fill=1),
    )
    guess = counts.cost @ np.clip(request.equal_fraction * sizes, counts.fewest, counts.most)
    posed = pose(
        request, contributions, goal.phase1 - added, vectors, counts.budget or guess, strata.codes
    )
    relaxed, history = run(request, posed)
    totals, gap = round_design(posed, relaxed, counts)
    proven = is_proven(request, posed, relaxed, stratified=True)
    return totals, gap, proven, np.vstack([history, [history[-1, 0] + 1, gap]])


def _require_variation(variances: Floats) -> None:
    if not (variances > 0).any():
        raise InputError(
            "The influence functions do not vary within any stratum, so no allocation is better "
            "than another. Give `anticipate` a design model for what phase 2 measures."
        )

"""For a large cohort: `theta` and the number of draws from a part of it, then one pass over all.

A design hardly changes with small errors in `theta`. The whole cohort's score tells how far off the
estimate is, and if that costs the design anything to speak of, Newton's method goes on from there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.processes import all_sum
from ..core.survey import WEIGHT
from ..core.types import Columns, Floats
from ..core.variables import take_rows
from ..errors import ConvergenceError, InputError
from ..integration.device_sweep import DeviceSweep, Totals
from ..integration.expectation import Evaluation, Expectation
from ..integration.kernel import Integral
from ..integration.quadrature import Rule
from ..integration.root_search import search_for
from ..integration.sweep import Sweep
from .accuracy import (
    ENOUGH_FOR_DRAWS,
    Accuracy,
    Probe,
    choose_probe,
    evaluated,
    loss_from_theta,
    refine,
)

_UNITS = 20_000
_TOLERATED_LOSS = ENOUGH_FOR_DRAWS
_TOLERATED_SHIFT = 0.05
"""Of a standard error, which moves with `theta` far more than the design does."""
_MOST_PASSES = 4
_BLOCK = 2**14


class Swept(NamedTuple):
    """The moments at the final `theta`, of all units or of the subsample that estimated it."""

    expectation: Expectation
    found: Evaluation
    inverse: Floats
    accuracy: Accuracy
    warnings: list[str]
    information: Floats
    """The whole cohort's."""
    subsample: Probe | None = None
    on_devices: DeviceSweep | None = None
    """Beside a subsample, the moments of all units."""


def sweep_from_part(whole: Expectation, draws: int | None) -> Swept | None:
    """The subsample's estimate, reused for the cohort. `None` if a subsample cannot tell enough.

    Then a search over all units may tell more, or can name the row at fault.
    """
    try:
        return _sweep_from_part(whole, draws)
    except (ConvergenceError, InputError):
        return None


def _sweep_from_part(whole: Expectation, draws: int | None) -> Swept | None:
    units = _unusual_units(whole)
    part, joint = _part_of(whole, units), whole.joint
    search, scale = search_for(part), whole.cohort_size / part.cohort_size
    found, inverse, accuracy = refine(part, search, draws)
    sweep, rule = None, accuracy.rule
    for _ in range(0 if search.warnings else _MOST_PASSES):
        if (profile := part.profile.extended_to(joint.columns)) is None:
            return None
        whole.profile = profile  # before the sweep asks for one, which would take all the rows
        theta, sweep = found.theta, sweep or DeviceSweep(joint, whole.tiling)
        climbed, here = search.conditioned, found
        if climbed not in (None, joint.conditioned):  # the search has an objective of its own
            score = _totals(sweep, whole, rule, theta, bool(climbed)).score
            own, here = part.profile, part.evaluate(theta, rule, bool(climbed))
            part.profile = own
        totals = _totals(sweep, whole, rule, theta, joint.conditioned)
        score = totals.score if here is found else score
        if not np.isfinite(totals.flaw + score.sum() + totals.information.sum()):
            return None
        loss, shift, better = 0.0, 0.0, theta
        if climbed is not None:
            better = theta + search.change(here._replace(score=score / scale))
            probe = choose_probe(whole, found.moments.effective, units)
            loss, shift = loss_from_theta(whole, probe, theta, better, rule, inverse)
        if loss <= _TOLERATED_LOSS and shift <= _TOLERATED_SHIFT:
            information = scale * part.add_nuisance_terms(0.0, totals.information / scale)[1]
            accuracy = accuracy._replace(loss=accuracy.loss + loss)
            return Swept(part, found, inverse, accuracy, [], information, units, sweep)
        found, inverse = evaluated(part, better, rule)
    return None


def _totals(
    sweep: Sweep[Totals], whole: Expectation, rule: Rule, theta: Floats, conditioned: bool
) -> Totals:
    integral = Integral(whole.profile.integrand, rule, theta, np.bool_(conditioned))
    added = whole.profile.columns
    return sweep(integral, added, whole.block, lambda share: whole.show(f"{share:.0%} of units"))


def _unusual_units(whole: Expectation) -> Probe:
    """A sample that favours units far from the mean, such as those with a rare event."""
    unusual = _unusualness(whole.joint.model.columns, whole.block.units.count)
    shares = (1 / whole.cohort_size + unusual / all_sum(unusual.sum())) / 2
    size = np.clip(whole.cohort_size / 16, _UNITS / 2, _UNITS)
    return Probe.systematic(np.minimum(size * shares, 1), whole.block.positions)


def _part_of(whole: Expectation, units: Probe) -> Expectation:
    joint, rows = whole.joint, units.rows
    model, design = joint.model, joint.design_model
    weights = whole.block.part(rows).weighted(units.weights)
    weights = weights * all_sum(len(rows)) / all_sum(weights.sum())
    part = replace(
        joint,
        model=model.among(rows),
        design_model=replace(design, columns=take_rows(design.columns, rows)),
        columns=take_rows(joint.columns, rows) | {WEIGHT: weights},
    )
    return Expectation(part, whole.single, whole.show, rough=True)


def _unusualness(columns: Columns, size: int) -> Floats:
    """(size,): Σ over arrays of a row's mean z², so the outcome counts as much as the matrix."""
    squares = np.full(size, 1e-9)
    blocks = [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]
    for column in columns.values():
        column = column.reshape(size, -1)
        mean = np.einsum("ij->j", column) / size
        variance = np.einsum("ij,ij->j", column, column) / size - mean**2
        varies = variance > 1e-9 * mean**2
        scale = varies / np.where(varies, variance * varies.sum(), 1)
        for block in blocks if varies.any() else ():
            squares[block] += (column[block] - mean) ** 2 @ scale
    return squares

"""Whether the columns that raking takes for phase 1 were really the same before the draw.

Calibration rests on that. It brings bias if drawn units got corrected values in such a column, or
if the column records something that depends on the draw.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from ...core.checks import as_groups
from ...core.types import Bools, Floats, Ints
from ...core.variables import holds_categories
from ...errors import listing
from ...sampling.sample import Sample
from ..pipeline import Analysis

_MOST_DEVIATIONS = 5
_FEWEST_DRAWN = 10
_MOST_LEVELS = 20
_ENOUGH_UNDRAWN = 12_000
"""Larger cohorts are thinned to about this many, since more would add only time."""


def warnings_about_phase_one(analysis: Analysis, sample: Sample) -> list[str]:
    """A warning if such a column differs, beyond chance, between the drawn units and the others."""
    if analysis.pool or not (analysis.auxiliaries or analysis.imputer):
        return []
    drawn = sample.index[sample.pi[sample.index] < 1]
    stride = 1 + sample.pi.size // _ENOUGH_UNDRAWN
    others = stride * np.flatnonzero(~sample.selected[::stride])
    if drawn.size < _FEWEST_DRAWN or not others.size:
        return []
    units = np.concatenate([drawn, others])
    pi, taken = sample.pi[units], np.arange(units.size) < drawn.size
    pi = np.where(pi > 0, pi, sample.n / sample.pi.size)  # those of the undrawn may not be kept
    # Corrections in opposite directions can cancel in the whole, and still show in its parts.
    labels = pi > np.median(pi[taken]) if sample.strata is None else sample.strata[units]
    parts = as_groups(labels, "strata")[1]
    groupings = [0 * parts, parts] if parts.any() else [parts]
    tests = [_mean_test(pi, taken, groups, stride > 1) for groups in groupings]
    differing = {
        name: None
        for name, values in _columns(analysis, units)
        if any(differs(values) for differs in tests)
    }
    if not differing:
        return []
    return [
        "The weighted sample differs from the rest of the cohort, by more than chance, in column "
        f"{', '.join([*differing][:6])}, which raking takes as known before the draw. If drawn "
        "units got corrected or further values there, the estimate is biased. Keep the phase-1 "
        "values in it for everyone, and put what phase 2 found in a column of its own, which is "
        "missing outside the sample."
    ]


def _columns(analysis: Analysis, units: Ints) -> Iterator[tuple[str, Floats]]:
    """Each one's name and its values in these units, with an indicator for each level."""
    for part in analysis.auxiliaries:
        yield from zip(part.names, part.at(units).T, strict=True)
    table = analysis.table
    for name in analysis.imputer.of_phase_one if analysis.imputer else ():
        if name not in table or not isinstance(column := table.column(name), pd.Series):
            continue
        column = column.iloc[table.units.first[units] if table.units.repeated else units]
        if holds_categories(column):
            codes = pd.factorize(column)[0]
            for code in np.argsort(-np.bincount(codes + 1))[:_MOST_LEVELS] - 1:
                yield listing([name]), 1.0 * (codes == code)
        elif column.dtype.kind in "biuf" and column.notna().any():
            values = column.to_numpy(float, na_value=np.nan)
            yield listing([name]), np.where(np.isfinite(values), values, np.nanmedian(values))


def _mean_test(pi: Floats, taken: Bools, groups: Ints, thinned: bool) -> Callable[[Floats], bool]:
    """Tests whether, in some group, the drawn units' mean with weights 1/π − 1 misses the others'.

    Its variance is estimated from either side, and the larger counts, since each side can lack the
    other's extreme values. If the others are `thinned`, their own mean has an error too.
    """

    def total(each: np.ndarray) -> Floats:
        return np.bincount(groups, each).astype(float)

    weights, rest = taken * (1 / pi - 1), 1.0 * ~taken
    usable = (total(1.0 * taken) >= _FEWEST_DRAWN) & (total(rest) >= _FEWEST_DRAWN)
    mass, count = np.where(usable, total(weights), 1), np.where(usable, total(rest), 1)

    def differs(values: Floats) -> bool:
        own, theirs = total(weights * values) / mass, total(rest * values) / count
        of_drawn = total(weights / pi * (values - own[groups]) ** 2) / mass**2
        squares = rest * (values - theirs[groups]) ** 2
        of_others = total(squares / pi) / (count * mass) + thinned * total(squares) / count**2
        noise = 1e-9 * abs(values).max()
        reach = _MOST_DEVIATIONS * np.sqrt(np.maximum(of_drawn, of_others)) + noise
        return bool((usable & (abs(own - theirs) > reach)).any())

    return differs

"""The gaps in variables that weights are calibrated to.

That a value is missing is known for everyone, so it serves as well as any value does.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ...core.cohort import CohortTable
from ...core.types import Bools, Floats, Ints
from ...core.variables import holds_categories
from ...errors import InputError, listing, rows_in
from ...sampling.sample import Sample

_GAP = "(missing)"
_MOST_DEVIATIONS = 5


def without_gaps(labels: Any, name: str, sample: Sample, measured: Ints) -> tuple[Any, list[str]]:
    """The labels, with their gaps as one more level, and what the user must be told."""
    series = pd.Series(
        labels if isinstance(labels, list | tuple | pd.Series) else np.asarray(labels)
    )
    gaps = series.isna().to_numpy()
    if gaps.size != sample.pi.size or not gaps.any():
        return labels, []
    _require_phase_one(gaps, name, sample)
    levels = pd.Categorical(series)
    if np.count_nonzero(gaps[measured]) > 1:
        levels = levels if _GAP in levels.categories else levels.add_categories(_GAP)
        return pd.Series(levels.fillna(_GAP)), []
    commonest = series.value_counts().index[0]
    return pd.Series(levels.fillna(commonest)), [
        f"{name} is missing for {gaps.sum():,} of the units, too few of them measured to form a "
        f"group. For calibration they joined its commonest level, {listing([commonest])}. The "
        "estimate stays valid."
    ]


def numbers_without_gaps(
    values: Floats, name: str, sample: Sample, measured: Ints
) -> tuple[Floats, Floats | None]:
    """The values with their median in the gaps, and a flag for those if enough are measured."""
    if not (gaps := np.isnan(values)).any():
        return values, None
    _require_phase_one(gaps, name, sample)
    enough = 1 < np.count_nonzero(gaps[measured]) < measured.size
    return np.where(gaps, np.nanmedian(values), values), 1.0 * gaps if enough else None


def _require_phase_one(gaps: Bools, name: str, sample: Sample) -> None:
    pi, drawn = sample.pi[gaps], sample.selected[gaps]
    weights, possible = 1 / pi[drawn], pi[pi > 0]
    variance = max(np.sum(1 / possible - 1), np.sum(weights * (weights - 1)))
    # Without the probabilities of those not drawn, the sample's fraction stands in for them.
    variance += (pi.size - possible.size) * (gaps.size / sample.n - 1)
    unknown = gaps[~sample.selected].all() and sample.n < gaps.size
    if gaps.all() or unknown or pi.size - weights.sum() > _MOST_DEVIATIONS * variance**0.5 + 1e-6:
        raise InputError(
            f"{name} is missing in "
            + rows_in(None, np.argmax(gaps))
            + f" and for {pi.size:,} units in all, of which {drawn.sum():,} were drawn, so it "
            "seems to have been filled in at phase 2. An auxiliary variable must be known for "
            "every unit: use its values from before the draw, or leave it out."
        )


def table_without_gaps(
    formula: str, table: CohortTable, sample: Sample, measured: Ints
) -> tuple[CohortTable, dict[str, Floats], list[str]]:
    """`table` with no gaps in what the formula reads, the indicators of gaps, and any warnings."""
    from ...formulas.terms import parse

    uses: dict[str, list[Any]] = {}
    for code in parse(formula, with_outcome=False).factors.values():
        for name in code.variables(table.names).values():
            uses.setdefault(name, []).append(code)
    filled, notes = {}, []
    flags: dict[str, Floats] = {}
    for name, codes in uses.items():
        if name not in table or not table.missing(name).any():
            continue
        column = table.column(name)
        flag = infer_dtype(column) == "boolean"
        as_levels = all(code.function == "C" or (flag and code.column) for code in codes)
        described = f"Column {name!r} of `{table.role}`"
        if column.ndim == 1 and (as_levels or holds_categories(column)):
            filled[name], told = without_gaps(column, described, sample, measured)
            notes += told
        elif column.ndim == 1 and column.dtype.kind in "biuf":
            values, gaps = numbers_without_gaps(table.numeric(name), described, sample, measured)
            filled[name] = pd.Series(values)
            flags |= {} if gaps is None else {f"the gaps in {name!r}": gaps}
    return table.replacing(filled), flags, notes

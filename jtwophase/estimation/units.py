"""The drawn units of a sample: checked, padded, and sorted into measured and not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..core.checks import as_groups
from ..core.devices import capacity
from ..core.tables import Table
from ..core.types import Bools, Floats, Ints
from ..core.variables import Columns, take_rows
from ..errors import InputError, listing
from ..sampling.sample import Sample
from .measurements import Measurements
from .variance import Drawn

_Bound = TypeVar("_Bound")
_LEAST_PI = 1e-100
_NO_SAMPLE = "If only some units were measured, give their `sample`."
_NOT_MEASURED = (
    "If that unit was drawn but could not be measured, reweight the others with `nonresponse=`: "
    "group labels such as `sample.strata`, or a formula for the chance of response."
)


@dataclass(frozen=True)
class Units:
    """The drawn units of a sample, padded by repeating one that was measured."""

    sample: Sample
    index: Ints
    """The cohort's row for each padded row."""
    measured: Bools
    """For each padded row; false in padding."""

    @property
    def design_weights(self) -> Floats:
        """1/π, and 0 in padding."""
        return self.pad(1 / self.sample.pi[self.sample.selected])

    def place(self, columns: Columns) -> dict[str, Floats]:
        """Lay out columns that have a row per measured unit; the first stands in for the rest."""
        return take_rows(columns, np.where(self.measured, np.cumsum(self.measured) - 1, 0))

    def pad(self, values: Any, fill: float = 0) -> Any:
        """Extend an array with a row per drawn unit to the padded size."""
        padding = [(0, self.index.size - len(values))] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, padding, constant_values=fill)

    def spread(self, weights: Any) -> Floats:
        """Padded weights as one for each unit of the cohort."""
        everyone, n = np.zeros(self.sample.selected.size), self.sample.n
        everyone[self.index[:n]] = weights[:n]
        return everyone


def as_sample(sample: Any, size: int | None = None) -> Sample:
    """A `Sample` of a cohort of `size` units; `None` stands for all of them."""
    if sample is None and size is not None:
        return Sample(np.ones(size, dtype=bool))
    if not isinstance(sample, Sample):
        raise InputError(
            f"`sample` must be a Sample, not {type(sample).__name__}. "
            "Use design.draw(seed), or jt.Sample(selected, pi) for one drawn elsewhere."
        )
    if size not in (None, sample.selected.size):
        raise InputError(
            f"`data` has {size:,} rows, but `sample` was drawn from {sample.selected.size:,}. "
            "Give the whole cohort, with missing values where nothing was measured."
        )
    if sample.n == 0:
        raise InputError("`sample` has no selected units.")
    return sample


def units_of(sample: Sample, missing: Bools | None = None, rows: int | None = None) -> Units:
    """The drawn units, of which those `missing` (a flag per unit of the cohort) went unmeasured."""
    index = sample.index
    measured = np.ones(index.size, dtype=bool) if missing is None else ~missing[index]
    if not measured.any():
        raise InputError("No selected unit has a value in every column that the estimate needs.")
    extra = (rows or capacity(index.size)) - index.size
    padded = np.pad(index, (0, extra), constant_values=index[np.argmax(measured)])
    return Units(sample, padded, np.pad(measured, (0, extra)))


def bind_measured(
    bind: Callable[[Table, Ints], _Bound], table: Measurements, sample: Any, nonresponse: bool
) -> tuple[_Bound, Units]:
    """Call `bind` on the drawn rows or, with `nonresponse`, on those that have all it reads."""
    table = table.offering(_NO_SAMPLE if sample is None else _NOT_MEASURED)
    sample = as_sample(sample, table.n_rows)
    while True:
        # What a model reads shows only as it is bound, one incomplete column at a time.
        units, known = units_of(sample, table.gaps), np.count_nonzero(table.gaps)
        try:
            return bind(table, units.index[units.measured]), units
        except InputError:
            if not nonresponse or np.count_nonzero(table.gaps) == known:
                raise


def drawn_of(units: Units) -> Drawn:
    """The design weights, and the groups within which the number of units was fixed."""
    sample = units.sample
    index = sample.index
    groups = np.full(index.size, -1 if sample.method == "poisson" else 0)
    if sample.strata is not None and sample.method != "poisson":
        labels, codes = as_groups(sample.strata, "strata")
        taken = np.bincount(codes[index], minlength=labels.size)
        if sample.method == "stratified":
            _require_two_per_stratum(labels, taken, np.bincount(codes))
            groups = codes[index]
        elif np.allclose(taken, np.bincount(codes, sample.pi), rtol=0, atol=1e-3):
            groups = np.unique(codes[index], return_inverse=True)[1]
    return Drawn(units.design_weights, units.pad(groups, -1))


def _require_two_per_stratum(labels: Any, taken: Ints, sizes: Ints) -> None:
    if (taken == 0).any():
        raise InputError(
            f"Stratum {listing(labels[taken == 0])} has units in the cohort and none in the "
            "sample, so nothing stands for them. Merge it with a similar stratum, or draw from it."
        )
    if (lonely := (taken == 1) & (sizes > 1)).any():
        raise InputError(
            f"Stratum {listing(labels[lonely])} has one sampled unit of several, so its variance "
            "cannot be estimated. Merge it with a similar stratum, draw a second unit, or use "
            'jt.Sample(sample.selected, sample.pi, method="poisson") for a cautious variance.'
        )


def doubts_about(sample: Sample) -> list[str]:
    """A warning if the sample, with its probabilities, does not seem to stand for the cohort."""
    size, pi = sample.pi.size, sample.pi[sample.pi > 0]
    weights = 1 / np.maximum(sample.pi[sample.selected], _LEAST_PI)
    # Either estimate of the variance can be far too small where a few probabilities are tiny.
    variance = max(np.sum(1 / np.maximum(pi, _LEAST_PI) - 1), np.sum(weights * (weights - 1)))
    if abs(weights.sum() - size) > max(0.1 * size, 5 * np.sqrt(variance)):
        return [
            f"The weights 1/pi sum to {weights.sum():,.7g}, but the cohort has {size:,} units. "
            "These are probably not this sample's probabilities, or the rows are in another order."
        ]
    # Zero for all who were not drawn only means that their probabilities were not kept.
    if sample.n < pi.size < size:
        return [
            f"`pi` is 0 for {size - pi.size:,} units (the first in row {np.argmin(sample.pi)}), "
            "so nothing in the sample stands for them. Leave them out of the cohort."
        ]
    return []

"""The drawn units of a sample: checked, padded, and sorted into measured and not."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.checks import as_groups
from ..core.cohort import CohortTable
from ..core.padding import pad
from ..core.survey import Survey
from ..core.types import Bools, Floats, Ints
from ..errors import InputError, coded, listing, rows_in
from ..models.bound import BaseModel, BoundModel
from ..sampling.sample import Sample
from .variance.balance import balanced_variables

PerRow: TypeAlias = Float[Any, " rows"]
"""A number for each padded row of a sample. Records such as `Drawn` hold NumPy or JAX arrays."""
_LEAST_PI = 1e-100
ON_ALL_ROWS = " What is measured once per unit must stand on each of its rows."


class Drawn(NamedTuple):
    """The drawn units, padded to a fixed number of rows."""

    rows: Int[Any, " rows"]
    """Each one's position among the cohort's units."""
    measured: Bool[Any, " rows"]
    weights: PerRow
    """1/π, and 0 in padding."""
    groups: Int[Any, " rows"]
    """From 0 to rows − 1, shared by units whose number was fixed; −1 if drawn independently."""
    survey_weights: PerRow | None = None
    balance: Float[Any, "rows waves"] | None = None
    """What each wave of a balanced sample held fixed."""

    def with_phase_one(self, weights: PerRow) -> PerRow:
        """Weights of phase 2, times those of a survey."""
        return weights if self.survey_weights is None else weights * self.survey_weights


def as_sample(sample: Sample | None, table: CohortTable | None = None) -> Sample:
    """A `Sample` of this cohort; `None` stands for all of it."""
    size = table.n_units if table else None
    if sample is None and size is not None:
        return Sample(np.ones(size, dtype=bool))
    if not isinstance(sample, Sample):
        raise InputError(
            f"`sample` must be a Sample, not {type(sample).__name__}. "
            "Use design.draw(seed), or jt.Sample(selected, pi) for one drawn elsewhere."
        )
    if table and table.units.repeated and size != sample.selected.size:
        raise InputError(
            f"`data` has {size:,} units in {table.n_rows:,} rows, but `sample` was drawn from "
            f"{sample.selected.size:,}. It needs an entry for each of `data.units`."
        )
    if size not in (None, sample.selected.size):
        raise InputError(
            f"`data` has {size:,} rows, but `sample` was drawn from {sample.selected.size:,}. "
            "Give the whole cohort, with missing values where nothing was measured. If its units "
            "have several rows, give jt.Cohort(data, unit=...)."
        )
    if sample.n == 0:
        raise InputError("`sample` has no selected units.")
    return sample


def bind_measured(
    model: BaseModel, table: CohortTable, sample: Sample, nonresponse: bool
) -> tuple[BoundModel, Ints]:
    """Join `model` to the measured units, and list them.

    They are those drawn or, with `nonresponse`, those of them whose rows have all that it reads.
    """
    units, measured = table.units, sample.selected
    is_share = jax.process_count() > 1 and sample.distributed is not False
    table.note_sample(sample.selected, sample.pi, is_share=is_share)
    if nonresponse:
        complete = units.of(model.complete(table, units.rows_where(measured)))
        if not (measured := np.bincount(complete, minlength=units.count) == units.sizes).any():
            raise InputError(
                "No selected unit has a value in every column that the estimate needs."
                + ON_ALL_ROWS * units.repeated
            )
    return model.bind(table, units.rows_where(measured)), np.flatnonzero(measured)


def observed_units(
    model: BaseModel, table: CohortTable, bound: BoundModel, measured: Ints
) -> Bools:
    """Flags for `measured`, less the units that count as such only for being outside a subgroup."""
    units, observed = table.units, np.zeros(table.n_units, bool)
    observed[measured] = True
    if (inside := model.involved(table, observed)) is not None:
        rows = units.rows_where(inside)
        # What is known for the whole subgroup is of phase 1, and need not apply to the others.
        gaps = [
            gap for gap in map(table.missing, model.reads(table, bound.rows)) if gap[rows].any()
        ]
        if gaps:
            observed &= inside | (units.sums(1.0 * np.any(gaps, axis=0)) == 0)
    return observed


def warnings_about_waves(sample: Sample, measured: Ints, observed: Bools) -> list[str]:
    """A warning if a whole wave is reweighted away, since its results were probably left out."""
    if measured.size == sample.n:
        return []
    lost = np.setdiff1d(sample.index, measured)
    if not (empty := np.setdiff1d(sample.wave[lost], sample.wave[observed])).size:
        return []
    return [
        f"None of the {np.isin(sample.wave, empty).sum():,} units of wave{'s' * (empty.size > 1)} "
        f"{listing(empty)} is measured, so `nonresponse` takes them all for lost. If their results "
        "exist, add them."
    ]


def drawn_of(
    sample: Sample, groups: Ints, measured: Ints, size: int, survey: Survey | None
) -> tuple[Drawn, Ints]:
    """The drawn units, and their places among the sorted `measured` units of the cohort.

    A unit that is not among them borrows a place, and gets no weight in the end.
    """
    index, weights = design_weights(sample, size)
    places = np.minimum(np.searchsorted(measured, index), measured.size - 1)
    found = (measured[places] == index) & (weights > 0)
    earlier = survey.weights[index] if survey else None
    balance = balanced_variables(sample, groups, size)
    return Drawn(index, found, weights, pad(groups, size, -1), earlier, balance), places


def design_weights(sample: Sample, size: int) -> tuple[Ints, Floats]:
    """The drawn rows and their weights 1/π, padded to `size`."""
    index = sample.index
    return pad(index, size), pad(1 / sample.pi[index], size, 0)


def scatter(weights: PerRow, sample: Sample) -> Floats:
    """Padded weights as one for each unit of the cohort."""
    everyone = np.zeros(sample.selected.size)
    everyone[sample.selected] = weights[: sample.n]
    return everyone


def fixed_groups(sample: Sample) -> Ints:
    """For each drawn unit, the group within which the number of units was fixed."""
    index = sample.index
    groups = np.full(index.size, -1 if sample.method in ("poisson", "balanced") else 0)
    if sample.strata is not None and sample.method != "poisson":
        labels, codes = as_groups(sample.strata, "strata")
        taken = np.bincount(codes[index], minlength=labels.size)
        if sample.method == "stratified":
            _require_two_per_stratum(labels, taken, np.bincount(codes))
            groups = codes[index]
        elif np.allclose(taken, np.bincount(codes, sample.pi), rtol=0, atol=1e-3):
            groups = np.unique(codes[index], return_inverse=True)[1]
    return groups


def everyones_groups(sample: Sample, drawn: Drawn) -> Ints:
    """The `fixed_groups` of all the cohort's units."""
    own = drawn.groups[: sample.n]
    if sample.strata is None or not np.ptp(own):
        return np.full(sample.selected.size, own[0])
    codes = as_groups(sample.strata, "strata")[1]
    groups = np.zeros(codes.max() + 1, int)
    groups[codes[sample.index]] = own
    return groups[codes]


def _require_two_per_stratum(labels: np.ndarray, taken: Ints, sizes: Ints) -> None:
    if (taken == 0).any():
        raise InputError(
            f"Stratum {listing(labels[taken == 0])} has units in the cohort and none in the "
            "sample, so nothing stands for them. Merge it with a similar stratum, or draw from it."
        )
    if (lonely := (taken == 1) & (sizes > 1)).any():
        raise InputError(
            f"Stratum {listing(labels[lonely])} has one sampled unit of several, so its variance "
            "cannot be estimated. "
            + coded(
                "lonely_unit",
                "Merge it with a similar stratum, draw a second unit, or use "
                'jt.Sample(sample.selected, sample.pi, method="poisson") for a cautious '
                "variance.",
            )
        )


def warnings_about(sample: Sample, total: Callable[[Any], Any] = np.asarray) -> list[str]:
    """A warning if the sample, with its probabilities, does not seem to stand for the cohort.

    `total` sums over the processes that share it.
    """
    pi = sample.pi[sample.pi > 0]
    weights = 1 / np.maximum(sample.pi[sample.selected], _LEAST_PI)
    # Either estimate of the variance can be far too small where a few probabilities are tiny.
    variances = np.sum(1 / np.maximum(pi, _LEAST_PI) - 1), np.sum(weights * (weights - 1))
    size, stood_for = int(total(sample.pi.size)), float(total(weights.sum()))
    if abs(stood_for - size) > max(0.1 * size, 5 * np.sqrt(total(variances).max())):
        return [
            f"The weights 1/pi sum to {stood_for:,.7g}, but the cohort has {size:,} units. "
            "These are probably not this sample's probabilities, or the rows are in another order."
        ]
    # Zero for all who were not drawn only means that their probabilities were not kept.
    if sample.n < pi.size < (size := sample.pi.size):
        return [
            f"`pi` is 0 for {size - pi.size:,} units (the first in "
            + rows_in(None, np.argmin(sample.pi))
            + "), so nothing in the sample stands for them. Leave them out of the cohort."
        ]
    return []


def warnings_about_plan(sample: Sample, model: BaseModel, table: CohortTable) -> list[str]:
    """Warnings if a fit forgets the survey or the subgroup for which its sample was designed."""
    warnings, roles = [], sample._planned.get("cohort", {})
    if lacking := [role for role in roles if role not in table.roles]:
        given = ", ".join(f"{role}={name!r}" for role, name in roles.items())
        warnings.append(
            f"`data` does not name the {' or '.join(lacking)} with which the sample was designed. "
            f"Fit to jt.Cohort(table, {given})."
        )
    planned = sample._planned.get("model")  # only a phrase, for influence functions as given
    subset = planned.get("subset") if isinstance(planned, dict) else None
    if subset and subset != model.describe().get("subset") and sample.pi.size == table.n_units:
        inside = model.involved(table, np.ones(table.n_units, bool))
        pi = sample.pi if inside is None else sample.pi[inside]
        scarce = pi[pi < sample.pi.mean() / 20]
        if scarce.size > pi.size / 10:
            warnings.append(
                f"The sample was designed for a subgroup ({subset}). This estimate also covers "
                f"{scarce.size:,} units of which only {scarce.sum():.2g} were expected in it, so "
                "it and its standard error can be far off. Give the same `subset`."
            )
    return warnings

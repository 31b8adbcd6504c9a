"""Who was drawn, and with what probabilities."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.checks import (
    as_choice,
    as_floats,
    as_groups,
    as_probabilities,
    as_seed,
    as_vector,
    freeze_arrays,
    require_each,
    require_same_order,
)
from ..core.types import Bools, Floats, Ints
from ..errors import InputError, listing, warn

METHODS = ("poisson", "conditional_poisson", "stratified")
# Sampling fractions that come from a file have often been rounded.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Sample:
    """A phase-2 sample. `draw` returns one; build it yourself for a sample drawn elsewhere.

    Args:
        selected: For each unit of the cohort, whether it is in the sample.
        pi: Each unit's inclusion probability, over all waves. Without it the sample is a simple
            random one, within `strata` if there are any. Outside the sample it may be missing,
            and is then kept as 0, which serves a fit but not a further wave.
        strata: A label per unit.
        method: How it was drawn, which decides the variance formula: "poisson" (independently,
            the default given `pi` alone), "conditional_poisson" (a fixed size), or "stratified"
            (simple random within strata, the default given `strata`).
        wave: The wave in which each unit was drawn, from 1; 0 for the others.
        estimator: The analysis that the sample was designed for, "ipw" or "raking".
        seeds: The seed of each wave.
    """

    selected: Bools
    pi: Floats
    strata: NDArray[Any] | None
    method: str
    wave: Ints
    estimator: str | None
    seeds: tuple[int, ...]

    def __init__(
        self,
        selected: Any,
        pi: Any = None,
        strata: Any = None,
        method: str | None = None,
        *,
        wave: Any = None,
        estimator: str | None = None,
        seeds: Iterable[int] = (),
    ) -> None:
        require_same_order(selected=selected, pi=pi, strata=strata, wave=wave)
        selected = _as_selection(selected)
        if method is not None:
            as_choice(method, "method", METHODS)
        if estimator is not None:
            as_choice(estimator, "estimator", ("ipw", "raking"))
        if pi is not None:
            pi = as_probabilities(_zero_outside(pi, "pi", selected), "pi", selected.size)
            require_each((pi > 0) | ~selected, pi, "pi", "be positive for a selected unit")
        if strata is None:
            pi, method = _without_strata(selected, pi, method)
        else:
            labels, codes = as_groups(strata, "strata", selected.size)
            strata, method = labels[codes], method or "stratified"
            if pi is None or method == "stratified":
                pi = _sampling_fractions(selected, pi, labels, codes)
        fields = {
            "selected": selected,
            "pi": np.array(pi),
            "strata": strata,
            "method": method,
            "wave": _as_waves(wave, selected),
            "estimator": estimator,
            "seeds": tuple(as_seed(seed) for seed in seeds),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        freeze_arrays(self)

    @property
    def index(self) -> Ints:
        """The positions of the selected rows, counted from 0, over all waves."""
        return np.flatnonzero(self.selected)

    @property
    def n(self) -> int:
        """The number of selected units, over all waves."""
        return int(np.count_nonzero(self.selected))

    def save(self, path: str | PathLike[str], **options: Any) -> None:
        """Write the sample to a file that `jt.load` reads."""
        from ..io.record import save

        save(self, path, **options)

    def __repr__(self) -> str:
        parts = [f"{self.n:,} of {self.selected.size:,} units", self.method]
        if self.wave.max() > 1:
            parts.append(f"{self.wave.max()} waves")
        if self.estimator is not None:
            parts.append(f"for {self.estimator}")
        return f"Sample({', '.join(parts)})"


def _as_selection(selected: Any) -> Bools:
    is_plain = type(selected) is np.ndarray and selected.dtype == np.bool_
    if is_plain and selected.ndim == 1 and selected.size:
        return np.array(selected)
    flags = as_vector(selected, "selected")
    requirement = "be True or False for each unit of the cohort (not row numbers)"
    require_each((flags == 0) | (flags == 1), flags, "selected", requirement)
    return flags == 1


def _zero_outside(values: Any, name: str, selected: Bools) -> Any:
    """A file often gives probabilities and waves for the sampled rows alone."""
    array = as_floats(values, name)
    if array.shape != selected.shape or not (gaps := np.isnan(array)).any():
        return array
    return np.where(gaps & ~selected, 0.0, array)


def _as_waves(wave: Any, selected: Bools) -> Ints:
    if wave is None:
        return selected.astype(np.int64)
    numbers = as_vector(_zero_outside(wave, "wave", selected), "wave", selected.size)
    valid = np.where(selected, (numbers >= 1) & (numbers == np.floor(numbers)), numbers == 0)
    require_each(valid, numbers, "wave", "be 1, 2, ... for selected units and 0 for the others")
    return numbers.astype(np.int64)


def _without_strata(selected: Bools, pi: Floats | None, method: str | None) -> tuple[Floats, str]:
    if method == "stratified":
        raise InputError('`method="stratified"` needs `strata`, a label per unit.')
    if pi is not None:
        return pi, method or "poisson"
    if method is None and not selected.all():
        warn(
            "With neither `pi` nor `strata`, the sample is taken as a simple random one. "
            'If it is, say so with `method="conditional_poisson"`.'
        )
    # Simple random sampling is conditional Poisson sampling with equal probabilities.
    return np.full(selected.size, selected.mean()), method or "conditional_poisson"


def _sampling_fractions(
    selected: Bools, pi: Floats | None, labels: NDArray[Any], codes: Ints
) -> Floats:
    taken, sizes = np.bincount(codes, selected), np.bincount(codes)
    fractions = (taken / sizes)[codes]
    if pi is not None and (differs := (pi > 0) & (np.abs(pi - fractions) > _ROUNDING)).any():
        row = int(np.argmax(differs))
        stratum = codes[row]
        raise InputError(
            f"Stratum {listing([labels[stratum]])} has {taken[stratum]:,.0f} of its "
            f"{sizes[stratum]:,} units selected, but `pi` is {pi[row]:.4g} in row {row}. Leave out "
            '`pi` for a simple random sample within strata, or give `method="poisson"`.'
        )
    return fractions

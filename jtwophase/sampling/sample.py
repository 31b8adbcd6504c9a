"""Who was drawn, and with what probabilities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias, get_args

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
from ..core.types import ArrayLike, Bools, Estimator, Floats, Ints
from ..errors import InputError, listing, rows_in, warn

Method: TypeAlias = Literal["poisson", "conditional_poisson", "stratified", "balanced"]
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
            the default given `pi` alone), "conditional_poisson" (a fixed size), "stratified"
            (simple random within strata, the default given `strata`), or "balanced".
        wave: The wave in which each unit was drawn, from 1; 0 for the others.
        estimator: The analysis that the sample was designed for, "ipw" or "raking".
        seeds: The seed of each wave.
        balance: For "balanced", the variable whose total over the drawn units was held fixed in
            each wave. That is the cost; in a wave of fixed size it is 1, and in a Poisson wave 0.
        distributed: Under `jax.distributed`, whether these are this process's units of a larger
            cohort. All processes then fit together. A design over several processes sets it.

    Attributes:
        selected: A boolean per unit.
        pi: Each unit's inclusion probability, over all waves.
        wave: The wave that drew each unit, or 0. The other arguments are attributes too.

    Example:
        >>> import jtwophase as jt
        >>> jt.Sample([True, True, False, False, True, True], strata=list("aaaabb")).pi
        array([0.5, 0.5, 0.5, 0.5, 1. , 1. ])
    """

    selected: Bools
    pi: Floats
    strata: NDArray[Any] | None
    method: Method
    wave: Ints
    estimator: Estimator | None
    seeds: tuple[int, ...]
    balance: Floats | None
    distributed: bool | None = None
    _planned: ClassVar[Mapping[str, Any]] = {}
    """The settings of the design that has just drawn it, by which a fit notices a slip."""

    def __init__(
        self,
        selected: ArrayLike,
        pi: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        method: Method | None = None,
        *,
        wave: ArrayLike | None = None,
        estimator: Estimator | None = None,
        seeds: Iterable[int] = (),
        balance: ArrayLike | None = None,
        distributed: bool | None = None,
    ) -> None:
        require_same_order(selected=selected, pi=pi, strata=strata, wave=wave, balance=balance)
        selected = _as_selection(selected)
        if (method == "balanced") != (balance is not None):
            raise InputError('`method="balanced"` and `balance`, each unit\'s cost, go together.')
        if balance is not None:
            balance = _zero_outside(balance, "balance", selected)
            balance = selected * as_vector(balance, "balance", selected.size)
        if pi is None and strata is None and method is None and not selected.all():
            warn(
                "With neither `pi` nor `strata`, the sample is taken as a simple random one. "
                'If it is, say so with `method="conditional_poisson"`.'
            )
        # Simple random sampling is conditional Poisson sampling with equal probabilities.
        method = as_method(method, strata, "conditional_poisson" if pi is None else "poisson")
        if estimator is not None:
            as_choice(estimator, "estimator", get_args(Estimator))
        if pi is not None:
            pi = as_probabilities(_zero_outside(pi, "pi", selected), "pi", selected.size)
            require_each((pi > 0) | ~selected, pi, "pi", "be positive for a selected unit")
        if strata is not None:
            labels, codes = as_groups(strata, "strata", selected.size)
            strata = labels[codes]
            if pi is None or method == "stratified":
                pi = _sampling_fractions(selected, pi, labels, codes)
        vars(self).update(
            selected=selected,
            pi=np.full(selected.size, selected.mean()) if pi is None else np.array(pi),
            strata=strata,
            method=method,
            wave=_as_waves(wave, selected),
            estimator=estimator,
            seeds=tuple(map(as_seed, seeds)),
            balance=balance,
            distributed=distributed,
        )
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

    def report(self, path: str | PathLike[str], *, title: str | None = None) -> Path:
        """Write one self-contained HTML page about a first wave, for a study protocol."""
        from ..report.first_wave import write_first_wave

        return write_first_wave(self.pi, self.strata, self, path, title)

    def __repr__(self) -> str:
        parts = [f"{self.n:,} of {self.selected.size:,} units", self.method]
        if self.wave.max() > 1:
            parts.append(f"{self.wave.max()} waves")
        if self.estimator is not None:
            parts.append(f"for {self.estimator}")
        return f"Sample({', '.join(parts)})"


def as_method(method: str | None, strata: object, without_strata: Method) -> Method:
    """The way of drawing, which by default is stratified if there are strata."""
    if method is None:
        return without_strata if strata is None else "stratified"
    chosen: Method = as_choice(method, "method", get_args(Method))
    if chosen == "stratified" and strata is None:
        raise InputError('`method="stratified"` needs `strata`, a label per unit.')
    return chosen


def _as_selection(selected: ArrayLike) -> Bools:
    is_plain = type(selected) is np.ndarray and selected.dtype == np.bool_
    if is_plain and np.ndim(selected) == 1 and np.size(selected):
        return np.array(selected)
    flags = as_vector(selected, "selected")
    requirement = "be True or False for each unit of the cohort (not row numbers)"
    require_each((flags == 0) | (flags == 1), flags, "selected", requirement)
    return flags == 1


def _zero_outside(values: ArrayLike, name: str, selected: Bools) -> Floats:
    """A file often gives probabilities and waves for the sampled rows alone."""
    array = as_floats(values, name)
    if array.shape != selected.shape or not (gaps := np.isnan(array)).any():
        return array
    return np.where(gaps & ~selected, 0.0, array)


def _as_waves(wave: ArrayLike | None, selected: Bools) -> Ints:
    if wave is None:
        return selected.astype(np.int64)
    numbers = as_vector(_zero_outside(wave, "wave", selected), "wave", selected.size)
    valid = np.where(selected, (numbers >= 1) & (numbers == np.floor(numbers)), numbers == 0)
    require_each(valid, numbers, "wave", "be 1, 2, ... for selected units and 0 for the others")
    return numbers.astype(np.int64)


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
            f"{sizes[stratum]:,} units selected, but `pi` is {pi[row]:.4g} in "
            + rows_in(None, row)
            + ". Leave out `pi` for a simple random sample within strata, or give "
            '`method="poisson"`.'
        )
    return fractions

"""Intake of arguments: each function returns a clean value or names what is wrong."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, coded, listing, rows_in, suggestion, term, warn
from .text import limit_advice
from .types import Bools, Floats, Ints

_Word = TypeVar("_Word", bound=str)
_NUMBER = re.compile(r"\s*[-+]?\d*[.,]?\d+(e[-+]\d+)?\s*", re.IGNORECASE)
_NO_READING = re.compile(r"\s*([<>≤≥].*|n[./]?[ad]\.?|nan|null|bl[dq]|lo[dq]|[-.?]?)\s*", re.I)
_FEW_DECIMALS = 5
_FEW_WHOLE_NUMBERS = 12


def as_choice(value: object, name: str, choices: Collection[_Word]) -> _Word:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{name}` cannot be {value!r}. {suggestion(value, choices)}")
    return cast(_Word, value)


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite scalar."""
    array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if array.ndim or array.dtype.kind not in "iuf" or not math.isfinite(array):
        raise InputError(f"`{name}` must be one finite number, not {value!r}.")
    if positive and array <= 0:
        raise InputError(f"`{name}` must be positive, not {value}.")
    return float(array)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if as_number(value, name) % 1 or value < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value}.")
    return int(value)


def as_level(value: Any) -> float:
    """The level of a confidence interval or region."""
    if not 0 < as_number(value, "level") < 1:
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, not {value}.")
    return float(value)


def as_seed(value: object) -> int:
    """A seed that both NumPy and JAX accept."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 0 <= value < 2**63:
        raise InputError(f"`seed` must be a whole number from 0 to 2**63 - 1, not {value!r}.")
    return int(value)


def as_floats(values: Any, name: str) -> Floats:
    """A float64 array of any shape, which may share memory with `values` and hold NaN."""
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must hold real numbers only: {error}.") from None


def as_vector(values: object, name: str, size: int | None = None) -> Floats:
    """Finite numbers in one dimension. With `size`, a scalar stands for that many."""
    array = as_floats(values, name)
    if array.ndim == 0 and size is not None:
        return np.broadcast_to(as_number(array[()], name), size)
    if array.ndim != 1 or array.size == 0 or size not in (None, array.size):
        wanted = "a list of numbers" if size is None else f"one number or a list of {size:,}"
        raise InputError(f"`{name}` must be {wanted}, but has shape {array.shape}.")
    require_each(np.isfinite(array), array, name, "be finite")
    return array


def as_probabilities(values: object, name: str, size: int | None = None) -> Floats:
    """Like `as_vector`, for numbers from 0 to 1."""
    array = as_vector(values, name, size)
    distinct = compact(array)
    require_each((distinct >= 0) & (distinct <= 1), distinct, name, "lie between 0 and 1")
    return array


def compact(values: Floats) -> Floats:
    """One element, if `as_vector` broadcast a scalar: enough to compute with, and far quicker."""
    return values[:1] if values.strides == (0,) else values


def as_groups(labels: Any, name: str, size: int | None = None) -> tuple[NDArray[Any], Ints]:
    """The distinct labels in sorted order, and each unit's position among them."""
    if not isinstance(labels, list | tuple) and np.ndim(labels) != 1:
        raise InputError(
            f"`{name}` must hold one label per unit, such as a column of the cohort. "
            "jt.stratify makes labels from one or more columns."
        )
    labels = labels.tolist() if np.ma.isMaskedArray(labels) and labels.mask.any() else labels
    series = pd.Series(labels if isinstance(labels, list | tuple) else np.asarray(labels))
    if size not in (None, len(series)):
        raise InputError(f"`{name}` has {len(series):,} labels, but there are {size:,} units.")
    codes, distinct = pd.factorize(series, sort=True)
    if (codes < 0).any():
        raise InputError(f"`{name}` has no label in " + rows_in(None, np.argmax(codes < 0)) + ".")
    return np.asarray(distinct), codes.astype(np.int64)


def require_each(holds: Bools, values: NDArray[Any], name: str, requirement: str) -> None:
    """Name the first row in which `holds` is false."""
    if not holds.all():
        row = int(np.argmin(holds))
        raise InputError(
            coded("bad_value", f"`{name}` must {requirement}, but ", name)
            + rows_in(None, row)
            + f" is {values[row]}."
        )


def require_same_order(**arguments: object) -> None:
    """Refuse pandas objects that have the same index labels in different orders.

    Rows are paired by position, which such an index contradicts. If a Series has the default
    index 0, 1, 2, ... it is a warning, since `pd.Series(array)` may be meant by position. A dict
    of Series counts as its first one, and anything else passes.
    """
    indexes = {name: index for name, v in arguments.items() if (index := index_of(v)) is not None}
    pairs = itertools.combinations(indexes, 2)
    clashes = [(a, b) for a, b in pairs if is_reordering(indexes[a], indexes[b])]
    unlabelled = {name for name, index in indexes.items() if _is_default(index)}
    # A table's own index is no accident, even if it is the default one.
    unlabelled -= {name for name in [*arguments][:1] if hasattr(arguments[name], "columns")}
    if not clashes:
        return
    first, second = pair = min(clashes, key=lambda pair: not unlabelled.isdisjoint(pair))
    reindex = f"Call `.reindex` on `{second}` with the index of `{first}`"
    mend = reindex if indexes[first].is_unique else "Take both from one frame"
    message = (
        f"`{first}` and `{second}` have the same index labels in different orders, but their rows "
        f"are paired by position. {mend}. If the rows match as they stand, call "
        "`.reset_index(drop=True)` on both."
    )
    if unlabelled.isdisjoint(pair):
        raise InputError(message)
    warn(message)


def is_reordering(first: pd.Index, second: pd.Index) -> bool:
    """Whether two indexes have the same labels, each as often, in different orders."""
    if len(first) != len(second) or first.equals(second):
        return False
    both = first.to_flat_index().append(second.to_flat_index())
    ours, theirs = np.split(pd.factorize(both, use_na_sentinel=False)[0], 2)
    return bool((ours != theirs).any()) and np.array_equal(np.bincount(ours), np.bincount(theirs))


def index_of(value: object) -> pd.Index | None:
    """The row labels of a pandas object, or of the first one in a dict."""
    if isinstance(value, pd.Index):
        return value
    candidates = value.values() if isinstance(value, Mapping) else [value]
    return next((v.index for v in candidates if isinstance(v, pd.Series | pd.DataFrame)), None)


def _is_default(index: pd.Index) -> bool:
    is_range = isinstance(index, pd.RangeIndex) and index.name is None
    return is_range and index.equals(pd.RangeIndex(len(index)))


def warn_of_numbers_as_text(levels: Iterable[object], name: str, otherwise: str) -> None:
    """Warn if the distinct values of a category look like measurements, as with "<2.5" among them.

    `otherwise` is a sentence that says how to ask for categories on purpose.
    """
    levels = list(levels)
    if not any(isinstance(level, str) for level in levels):
        return
    numbers = [text for text in map(str, levels) if _NUMBER.fullmatch(text)]
    words = [text for text in map(str, levels) if not _NUMBER.fullmatch(text)]
    decimals = sum("." in text or "," in text for text in numbers)
    # Whole numbers as text are usually codes, unless a detection limit or the like is among them.
    readings = len(numbers) if any(map(_NO_READING.fullmatch, words)) else 0
    if decimals > max(_FEW_DECIMALS, len(words)) or readings > max(_FEW_WHOLE_NUMBERS, len(words)):
        cause = f", perhaps because of {listing(words, most=3)}" if words else ""
        warn(
            term(name)
            + f" holds numbers as text{cause}, so it counts as a category with {len(levels):,} "
            "levels. Convert it to numbers." + limit_advice(words) + f" {otherwise}"
        )


def freeze_arrays(result: object) -> None:
    """Make the arrays that a result holds read-only."""
    for value in vars(result).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False

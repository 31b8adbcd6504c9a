"""Inclusion probabilities proportional to size."""

import numpy as np

from ..core.checks import as_number, as_vector, require_each
from ..core.types import ArrayLike, Floats
from ..errors import InputError


def inclusion_probabilities(size: ArrayLike, n: float) -> Floats:
    """Probabilities proportional to `size` that sum to `n`, with none above 1.

    What the cap takes from the largest units is handed on to the rest. A size of 0 gives 0.

    Example:
        >>> import jtwophase as jt
        >>> jt.inclusion_probabilities([1, 1, 2, 40], n=2)
        array([0.25, 0.25, 0.5 , 1.  ])
    """
    size = as_vector(size, "size")
    require_each(size >= 0, size, "size", "be zero or more")
    n = as_number(n, "n", positive=True)
    if not size.any():
        raise InputError("`size` is 0 for every unit, so it says nothing about whom to draw.")
    size = size / size.max()
    ascending = np.sort(size[size > 0])
    if n > ascending.size:
        which = "units" if ascending.size == size.size else "units of positive `size`"
        raise InputError(f"`n` is {n:,.10g}, but there are only {ascending.size:,} {which}.")
    if n == ascending.size:
        return (size > 0).astype(np.float64)
    # Were the units after position i capped, `left[i]` would remain to share among the others.
    left = n - np.arange(ascending.size)[::-1]
    totals = np.cumsum(ascending)
    last = np.flatnonzero(left * ascending <= totals)[-1]
    shares = np.minimum(size, ascending[last]) / ascending[: last + 1].sum()
    return np.where(size > ascending[last], 1.0, np.minimum(left[last] * shares, 1.0))

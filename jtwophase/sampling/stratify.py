"""Stratum labels from columns, cut points and quantiles."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..core.checks import as_count, as_groups, as_vector, require_each
from ..core.cohort import CohortTable
from ..core.types import ArrayLike, Floats, Ints, Names, TableLike
from ..errors import InputError, warn


def stratify(
    cohort: TableLike,
    by: Names = (),
    *,
    cuts: Mapping[str, ArrayLike] | None = None,
    quantiles: Mapping[str, ArrayLike] | None = None,
) -> NDArray[np.object_]:
    """A label per unit, such as `"relapse=1, age#2 (1, 5]"`, for each combination that occurs.

    Args:
        cohort: A table, or a `jt.Cohort`. Where units have several rows, their means are cut.
        by: Columns, each of whose values is a level.
        cuts: For each numeric column, its cut points. A value on a cut goes below it.
        quantiles: For each numeric column, a number of equally large bins, or the shares of the
            cohort at which to cut, such as `[0.2, 0.8]`. Equal values always stay together.

    Example:
        >>> import jtwophase as jt
        >>> jt.stratify({"sex": ["F", "M"], "age": [30, 70]}, "sex", cuts={"age": [65]}).tolist()
        ['sex=F, age#1 <=65', 'sex=M, age#2 >65']
    """
    table = CohortTable(cohort)
    cuts, quantiles = _by_column(cuts, "cuts"), _by_column(quantiles, "quantiles")
    names = list(dict.fromkeys([*([by] if isinstance(by, str) else by), *cuts, *quantiles]))
    if not names:
        raise InputError("Name at least one column in `by`, `cuts` or `quantiles`.")
    if both := cuts.keys() & quantiles.keys():
        raise InputError(f"Column {both.pop()!r} is in both `cuts` and `quantiles`. Choose one.")
    table.require_complete(names, None, "Strata need a value for every unit.")
    labels, codes = [""], np.zeros(table.n_units, np.int64)
    for name in names:
        if name in cuts:
            edges = np.unique(as_vector(np.atleast_1d(cuts[name]), f"cuts[{name!r}]"))
            levels, level_codes = _bins(
                as_vector(table.units.means(table.numeric(name)), name), name, edges, 12
            )
        elif name in quantiles:
            numbers = as_vector(table.units.means(table.numeric(name)), name)
            edges = _quantile_edges(numbers, name, quantiles[name])
            levels, level_codes = _bins(numbers, name, edges, 4)
        else:
            values, level_codes = as_groups(table.per_unit(name), name)
            levels = [f"{name}={value}" for value in values]
        present, codes = np.unique(codes * len(levels) + level_codes, return_inverse=True)
        pairs = zip(*np.divmod(present, len(levels)), strict=True)
        labels = [f"{labels[old]}, {levels[new]}".removeprefix(", ") for old, new in pairs]
    return np.array(labels, dtype=object)[codes]


def _by_column(given: object, name: str) -> Mapping[str, ArrayLike]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'`{name}` must be a dict by column, such as {{"age": {given!r}}}.')
    return given or {}


def _bins(values: Floats, name: str, edges: Floats, digits: int) -> tuple[list[str], Ints]:
    if edges.size == 0:
        return [f"{name}#1"], np.zeros(values.size, np.int64)
    while len(set(shown := [f"{edge:.{digits}g}" for edge in edges])) < edges.size:
        digits += 1
    inner = [f"({shown[i]}, {shown[i + 1]}]" for i in range(edges.size - 1)]
    ranges = [f"<={shown[0]}", *inner, f">{shown[-1]}"]
    # Numbering makes the labels sort in the order of the values.
    width = len(str(len(ranges)))
    levels = [f"{name}#{number:0{width}} {text}" for number, text in enumerate(ranges, 1)]
    return levels, np.searchsorted(edges, values)


def _quantile_edges(values: Floats, name: str, quantiles: ArrayLike) -> Floats:
    """The gaps between distinct values that come nearest to the asked shares."""
    argument = f"quantiles[{name!r}]"
    if np.ndim(quantiles) == 0:
        count = as_count(quantiles, argument)
        shares = np.arange(1, count) / count
    else:
        shares = np.unique(as_vector(quantiles, argument))
        require_each((shares >= 0) & (shares <= 1), shares, argument, "lie between 0 and 1")
        shares = shares[(shares > 0) & (shares < 1)]
    distinct, counts = np.unique(values, return_counts=True)
    below = np.cumsum(counts)[:-1] / values.size
    nearest = np.unique(np.searchsorted((below[:-1] + below[1:]) / 2, shares))
    edges = distinct[nearest] if below.size else distinct[:0]
    if edges.size < shares.size:
        warn(
            f"Column {name!r} has so many ties that it gives {edges.size + 1} bins, "
            f"not {shares.size + 1}. Ask for fewer, or give `cuts`."
        )
    return edges

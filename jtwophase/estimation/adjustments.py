"""What the weights are adjusted for: auxiliary variables, groups, and predictors of response."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import as_choice, as_floats, as_groups
from ..core.devices import require_memory
from ..core.tables import Table
from ..core.types import Floats, Ints
from ..errors import ConvergenceError, InputError, listing
from .categories import doubt_categories, holds_categories, table_without_gaps, without_gaps
from .measurements import Measurements
from .units import Units
from .variance import Response
from .weighting import ACCEPTED, Calibrated, Margins

DISTANCES = ("raking", "linear", "logit")
_KNOWN_FOR_ALL = "An auxiliary variable must be known for every unit: fill it in or leave it out."
_MOST_LEVELS = 20


@dataclass(frozen=True)
class Variables:
    """Variables to adjust for, at the padded rows of a sample."""

    values: Floats
    means: Floats
    """Over all the rows that they were read from."""
    names: Sequence[str]
    empty_group: Callable[[], str | None] = lambda: None
    """Looks for a category behind them with no measured unit, should an adjustment fail."""
    doubts: tuple[str, ...] = ()
    everyone: Floats | None = None
    """The values of the whole cohort, unless they are a group's indicators."""


def as_distance(method: Any, bounds: Any, name: str) -> tuple[str, Floats]:
    """A calibration distance, and the bounds that go with it."""
    as_choice(method, name, DISTANCES)
    if method == "logit" and bounds is None:
        raise InputError(
            f'`{name}="logit"` needs `bounds`, such as (0.5, 2): the least and the most that a '
            "weight may be multiplied by."
        )
    if method == "linear" and bounds is not None:
        raise InputError(f'`{name}="linear"` takes no `bounds`. Use `{name}="logit"`.')
    if bounds is None:
        return method, np.zeros(2)
    limits = as_floats(bounds, "bounds")
    if limits.shape != (2,) or not 0 <= limits[0] < 1 < limits[1] < np.inf:
        raise InputError(
            f"`bounds` must be two finite numbers with 0 ≤ lower < 1 < upper, not {bounds!r}. "
            "They limit the calibrated weight over the design weight."
        )
    return "logit", limits


def auxiliaries(
    auxiliary: Any, estimator: str, units: Units, table: Measurements
) -> Variables | None:
    """The `auxiliary` argument of an analysis, as its estimator reads it."""
    if auxiliary is None:
        return None
    if estimator != "poststratified":
        return auxiliary_variables(auxiliary, units, table)
    labels = table.column(auxiliary) if isinstance(auxiliary, str) else auxiliary
    return _auxiliary_groups(labels, units)


def auxiliary_variables(auxiliary: Any, units: Units, table: Measurements | None) -> Variables:
    """Auxiliary variables from an array, a table of numbers, or names or a formula for `table`."""
    size = units.sample.selected.size
    notes: list[str] = []
    if table and isinstance(auxiliary, list | tuple) and 0 < len(auxiliary) < size:
        named = all(isinstance(name, str) for name in auxiliary)
        auxiliary = " + ".join(f"`{name}`" for name in auxiliary) if named else auxiliary
    if isinstance(auxiliary, str):
        if table is None:
            raise InputError("A formula as `auxiliary` needs `data`, the cohort.")
        table, notes = table_without_gaps(auxiliary, table, units)
        matrix, names, empty = _formula_variables(auxiliary, table, units, None, _KNOWN_FOR_ALL)
    elif _is_column(auxiliary) and holds_categories(auxiliary):
        doubt_categories(auxiliary, "auxiliary")
        return _auxiliary_groups(auxiliary, units)
    else:
        (matrix, names), empty = _numbers(auxiliary), lambda: None
    if len(matrix) != size:
        raise InputError(
            f"`auxiliary` must have a row for each of the cohort's {size:,} units, "
            f"but has {len(matrix):,}."
        )
    with np.errstate(invalid="ignore"):
        means = np.einsum("ij->j", matrix) / size
    if not np.isfinite(means).all():
        row, column = np.argwhere(~(np.abs(matrix) < np.finfo(float).max / size))[0]
        raise InputError(
            f"Column {names[column]} of `auxiliary` is {matrix[row, column]} in row {row}. "
            + _KNOWN_FOR_ALL
        )
    return Variables(matrix[units.index], means, names, empty, tuple(notes), matrix)


def _is_column(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return not any(isinstance(value, Sized) and not isinstance(value, str) for value in values)
    return np.ndim(values) == 1


def _auxiliary_groups(labels: Any, units: Units) -> Variables:
    labels, notes = (
        without_gaps(labels, "`auxiliary`", units) if _is_column(labels) else (labels, [])
    )
    groups = group_variables(labels, "auxiliary", units)
    return replace(groups, doubts=(*notes, *groups.doubts))


def _numbers(auxiliary: Any) -> tuple[Floats, list[str]]:
    if isinstance(auxiliary, dict) or hasattr(auxiliary, "columns"):
        table = Table(auxiliary, "auxiliary")
        blocks = {name: table.numeric(name).reshape(table.n_rows, -1) for name in table.names}
        names = [repr(name) for name, block in blocks.items() for _ in block.T]
        return np.hstack([np.empty((table.n_rows, 0)), *blocks.values()]), names
    matrix = np.atleast_1d(as_floats(auxiliary, "auxiliary"))
    if matrix.ndim > 2:
        raise InputError(f"`auxiliary` must have a row per unit, but has shape {matrix.shape}.")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    return matrix, [str(column) for column in range(matrix.shape[1])]


def group_variables(labels: Any, name: str, units: Units, among: Ints | None = None) -> Variables:
    """An indicator per group. Each group that occurs `among` these rows needs a measured unit."""
    size = units.sample.selected.size
    if among is not None and _is_column(labels) and len(labels) == size:
        # Labels are needed for these rows only, so the others borrow one.
        rows = np.full(size, among[0])
        rows[among] = among
        labels = np.asarray(labels, dtype=object)[rows]
    distinct, codes = as_groups(labels, name, size)
    sizes = np.bincount(codes if among is None else codes[among], minlength=distinct.size)
    measured = np.bincount(codes[units.index[units.measured]], minlength=distinct.size)
    if (empty := (sizes > 0) & (measured == 0)).any():
        raise InputError(
            f"Group {listing(distinct[empty])} of `{name}` has {sizes[empty].sum():,} units, but "
            "none of them was sampled and measured. Merge it with a similar group."
        )
    work = f"Adjusting for {distinct.size:,} groups"
    require_memory(48.0 * units.index.size * distinct.size, work, "Use fewer groups.")
    indicators = (codes[units.index, None] == np.arange(distinct.size)).astype(np.float64)
    names, doubts = [listing([label]) for label in distinct], []
    if (lonely := (sizes > 1) & (measured == 1)).any():
        doubts.append(
            f"Group {listing(distinct[lonely])} of `{name}` has one measured unit of several. Its "
            "variance cannot be seen, so the standard errors are too small. Merge it with another."
        )
    return Variables(indicators, sizes / sizes.sum(), names, doubts=tuple(doubts))


def response_variables(nonresponse: Any, units: Units, table: Table) -> Variables | None:
    """What explains non-response, or `None` if there is none."""
    if nonresponse is None:
        return None
    drawn = units.sample.index
    if isinstance(nonresponse, str):
        remedy = "`nonresponse` can use only what is known for every drawn unit."
        matrix, names, empty = _formula_variables(nonresponse, table, units, drawn, remedy)
        variables = Variables(units.pad(matrix), matrix.mean(axis=0), names, empty)
    else:
        variables = group_variables(nonresponse, "nonresponse", units, drawn)
    return None if units.measured.sum() == drawn.size else variables


def margins_for(variables: Variables | None, units: Units) -> Margins | None:
    """The margins that calibration on `variables` must reach."""
    if variables is None:
        return None
    return Margins(variables.values, variables.means, np.float64(units.sample.selected.size))


def response_for(variables: Variables | None, units: Units) -> Response | None:
    """The input to the adjustment for non-response."""
    return None if variables is None else Response(units.measured, variables.values)


def doubts_about_margins(result: Calibrated) -> list[str]:
    """A warning if so many margins are fitted that residuals understate the variance."""
    margins, units = np.count_nonzero(result.basis.any(axis=0)), np.count_nonzero(result.measured)
    if margins <= max(4, units / 5):
        return []
    return [
        f"The weights of {units:,} units are calibrated to {margins:,} totals, so the standard "
        'errors are too small. Use fewer auxiliary variables, or `variance="jackknife"`.'
    ]


def doubts_about_weights(weights: Any) -> list[str]:
    """A warning if linear calibration has made weights negative."""
    if not (negative := np.count_nonzero(weights < 0)):
        return []
    return [
        f"Linear calibration made {negative:,} weights negative. The estimate is valid, but can "
        'be unstable. `calibration="raking"` keeps them positive.'
    ]


def require_met(
    result: Calibrated, variables: Variables, name: str, bounds: Floats | None = None
) -> None:
    """Explain why the adjustment for the argument `name` missed its margins, if it did."""
    misses = np.nan_to_num(result.misses, nan=np.inf)
    if (misses < ACCEPTED).all():
        return
    if group := variables.empty_group():
        raise InputError(
            f"Group {group} in `{name}` has units, but none of them was sampled and measured. "
            "Merge it with a similar group."
        )
    seen = variables.values[np.asarray(result.measured)]
    unseen = (np.ptp(seen, axis=0) == 0) & ~np.isclose(seen[0], variables.means, 1e-9, 0)
    if unseen.any():
        j = int(np.argmax(unseen))
        raise InputError(
            f"Column {variables.names[j]} of `{name}` is {seen[0, j]:g} for every measured unit "
            "but not for all others, as when a group has no unit in the sample. Merge that group "
            "with a similar one, or leave the column out."
        )
    worst = [j for j in np.argsort(-misses[1:]) if misses[1 + j] >= 0.3 * misses[1:].max()]
    totals = f" the totals of {', '.join(variables.names[j] for j in worst[:6])}" if worst else ""
    within, remedy = "", "Use fewer or coarser variables"
    if bounds is not None and bounds.any():
        within = f" within `bounds` of {bounds[0]:g} to {bounds[1]:g} times the design weights"
        remedy = "Widen the bounds, or use fewer variables"
    raise ConvergenceError(
        f"No weights{within} reproduce{totals or ' the number of units'} in `{name}`: the "
        f"measured units differ too much from those that they stand for. {remedy}."
    )


def _formula_variables(
    formula: str, table: Table, units: Units, rows: Ints | None, remedy: str
) -> tuple[Floats, list[str], Callable[[], str | None]]:
    """The model matrix for `rows` (all, if `None`), its names, and the search for empty groups."""
    from ..formulas.matrix import adjustment_matrix
    from ..formulas.source import Source

    matrix, coding = adjustment_matrix(formula, Source(table, rows, remedy=remedy))
    # The constant is implied, so a formula shares its compiled code with the same array.
    first = int(coding.names[0] == "Intercept")
    names = [repr(name) for name in coding.names[first:]]
    return matrix[:, first:], names, partial(_empty_group, table, coding.reads, rows, units)


def _empty_group(table: Table, names: Sequence[str], rows: Ints | None, units: Units) -> str | None:
    for name in names:
        if isinstance(values := table.column(name), pd.Series):
            present = set(values if rows is None else values.iloc[rows])
            absent = present - set(values.iloc[units.index[units.measured]])
            if absent and (values.dtype.kind not in "iuf" or len(present) <= _MOST_LEVELS):
                return f"{listing(sorted(absent, key=str))} of {name!r}"
    return None

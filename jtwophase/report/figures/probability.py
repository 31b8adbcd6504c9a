"""Who is likely to be sampled: the probabilities alone, or against a column."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter

from ...core.checks import as_floats
from ...core.types import Bools, Floats, TableLike
from ...design.result import Design
from ...errors import InputError
from . import canvas
from .canvas import Key
from .columns import PerUnit, PlottedColumn, as_column, level_name

_PROBABILITY = "Inclusion probability"
Groups = list[tuple[str, Bools]]


def probability(
    ax: Axes,
    design: Design,
    *,
    against: PerUnit | None = None,
    by: PerUnit | None = None,
    cohort: TableLike | None = None,
) -> None:
    """Draw the inclusion probabilities, in a colour for each level of `by`."""
    pi = design.pi
    groups = _groups(by, cohort, pi.size)
    column = None if against is None else as_column(against, "against", cohort, pi.size)
    in_rows = column is not None and not column.is_continuous()
    if canvas.is_skewed(pi):
        canvas.log_scale(ax.xaxis if in_rows else ax.yaxis, pi)
    else:
        (ax.set_xlim if in_rows else ax.set_ylim)(0, 1.04 * pi.max())
    if column is None:
        key = _ranked(ax, pi, groups)
    else:
        key = (_by_level if in_rows else _along)(ax, pi, groups, column)
    equal = (ax.axvline if in_rows else ax.axhline)(pi.mean(), **canvas.REFERENCE)
    colours = zip(groups, canvas.COLOURS, strict=False)
    named = [(canvas.swatch(colour), name) for (name, _), colour in colours if name]
    canvas.legend(ax, [*named, *key, (equal, "Equal probability")])


def _groups(by: PerUnit | None, cohort: TableLike | None, size: int) -> Groups:
    if by is None:
        return [("", np.ones(size, dtype=bool))]
    column = as_column(by, "by", cohort, size)
    distinct, codes = column.levels()
    if len(distinct) > len(canvas.COLOURS):
        raise InputError(
            f"`by` has {len(distinct):,} levels, but only {len(canvas.COLOURS)} colours can be "
            "told apart. Merge some, or give it as `against`."
        )
    return [(f"{column.name}: {level_name(v)}", codes == i) for i, v in enumerate(distinct)]


def _ranked(ax: Axes, pi: Floats, groups: Groups) -> Key:
    shares = np.linspace(0, 1, 2001)
    for (_, members), colour in zip(groups, canvas.COLOURS, strict=False):
        ax.plot(shares, np.quantile(pi[members], shares, method="lower"), color=colour, linewidth=2)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    canvas.finish(ax, "Inclusion probabilities", "Units, from least to most likely", _PROBABILITY)
    return []


def _along(ax: Axes, pi: Floats, groups: Groups, column: PlottedColumn) -> Key:
    if column.values.dtype.kind == "M":
        x = dates.date2num(column.values.dt.tz_localize(None).to_numpy())
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        x = as_floats(column.values, column.name)
    known = np.isfinite(x)
    if column.values.dtype.kind != "M" and canvas.is_skewed(x[known]):
        canvas.log_scale(ax.xaxis, x[known])
    # The largest group goes underneath, where it cannot hide the others.
    shown = zip((members & known for _, members in groups), canvas.COLOURS, strict=False)
    layers = [(x[members], pi[members], colour) for members, colour in shown if members.any()]
    key: Key = []
    if canvas.cloud(ax, *sorted(layers, key=lambda layer: -layer[0].size)):
        key = [(Line2D([], [], color=canvas.GREY, linewidth=2), "Median")]
        for layer in layers:
            _running_median(ax, *layer)
    absent = "" if known.all() else f" (not shown: {np.sum(~known):,} with no finite value)"
    canvas.finish(ax, f"Probability against {column.name}", column.name + absent, _PROBABILITY)
    return key


def _running_median(ax: Axes, x: Floats, y: Floats, colour: str) -> None:
    """The trend, which a crowd of points hides."""
    slices = np.array_split(np.argsort(x), min(x.size // 40 + 1, 25))
    medians = np.array([(np.median(x[rows]), np.median(y[rows])) for rows in slices])
    outline = withStroke(linewidth=4.5, foreground="white")
    ax.plot(*medians.T, color=colour, linewidth=2, path_effects=[outline])


def _by_level(ax: Axes, pi: Floats, groups: Groups, column: PlottedColumn) -> Key:
    distinct, codes = column.levels()
    shown = np.sort(np.argsort(-np.bincount(codes, pi), kind="stable")[: canvas.MOST_ROWS])
    row = pd.Index(shown).get_indexer(codes)
    for place, (_, members) in enumerate(groups):
        members = members & (row >= 0)
        grouped = pd.Series(pi[members]).groupby(row[members])
        means, colour = grouped.mean(), canvas.COLOURS[place]
        y = means.index + 0.7 * ((place + 0.5) / len(groups) - 0.5)
        ax.hlines(y, grouped.min(), grouped.max(), color=colour, linewidth=1)
        ax.hlines(y, grouped.quantile(0.25), grouped.quantile(0.75), color=colour, linewidth=4)
        ax.plot(means, y, "o", color=colour, markerfacecolor="white", markersize=5, zorder=3)
    canvas.name_rows(ax, map(level_name, distinct[shown]))
    cut = f"\n{shown.size} most sampled of {len(distinct):,} levels" * (shown.size < len(distinct))
    canvas.finish(ax, f"Probability by {column.name}{cut}", _PROBABILITY)
    grey: dict[str, Any] = {"color": canvas.GREY}
    return [
        (Line2D([], [], marker="o", linestyle="none", markerfacecolor="white", **grey), "Mean"),
        (Line2D([], [], linewidth=4, **grey), "Middle half"),
        (Line2D([], [], linewidth=1, **grey), "Range"),
    ]

"""What the plots share: colours, literal text, labelled rows and clouds of many points."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from ...core.types import Floats, Ints, Names
from ...errors import InputError
from ...models.parameters import all_positions

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREEN = COLOURS[:3]
GREY = "#6B7280"
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1.2}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a `$` in a user's label is only a dollar sign."""
SIZE = (7.0, 4.4)
NORMAL_95 = 1.959963984540054
MOST_ROWS = 30
Key = list[tuple[Artist, str]]
"""The entries of a legend."""
_CELLS = (240, 160)
_LINE = 85  # characters of a legend that fit across a figure


def number(value: float, digits: int = 3) -> str:
    """`digits` significant figures, or the whole part if that is longer."""
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def count(value: float) -> str:
    """A number of units, to the nearest whole one."""
    return f"{value:,.0f}"


def in_series(items: Iterable[object]) -> str:
    """Such as "a, b and c"."""
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def readable(name: str) -> str:
    """A parameter's name for a sentence: `stage (II)` for `C(stage)[T.II]`."""
    return re.sub(r"\[T\.(.*?)\](?=:|$)", r" (\1)", re.sub(r"\bC\((\w+)\)(?=\[T\.)", r"\1", name))


def label(value: object, longest: int = 36) -> str:
    """One printable line, cut in the middle since names often differ only at the end."""
    text = "".join(char if char.isprintable() else " " for char in str(value))
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def finish(ax: Axes, title: str, xlabel: str, ylabel: str = "") -> None:
    """Set the titles and the house style."""
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **LITERAL)
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x" if ax.yaxis_inverted() else "both", color=GREY, alpha=0.15)
    ax.set_axisbelow(True)


def legend(ax: Axes, entries: Key) -> None:
    """A key below the axes, where it hides no data."""
    handles, names = zip(*entries, strict=True)
    widths = [len(name) + 8 for name in names]
    below_title = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    box = ax.legend(
        handles,
        [" "] * len(names),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below_title,
        ncols=len(names) if sum(widths) <= _LINE else max(_LINE // max(widths), 1),
        frameon=False,
        fontsize="small",
    )
    # Set afterwards, because some versions drop an entry whose name starts with an underscore.
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)


def swatch(colour: str) -> Line2D:
    """A dot that stands for a colour in a legend."""
    return Line2D([], [], color=colour, marker="o", linestyle="none")


def name_rows(ax: Axes, names: Iterable[object]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    labels = [label(name, 52) for name in names]
    ax.set_yticks(range(len(labels)), labels, fontsize="small", **LITERAL)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def fit_height(ax: Axes) -> None:
    """Give a figure of our own the height that its named rows need."""
    if ax.yaxis_inverted():
        rows = len(ax.get_yticks())
        ax.figure.set_figheight(max(1.7 + 0.22 * rows, 3.0))  # type: ignore[union-attr]


def make_narrow(ax: Axes) -> None:
    """Lay a finished figure of our own out again, for a phone."""
    figure: Any = ax.figure
    rows = ax.yaxis_inverted()
    height = figure.get_figheight() + 0.14 * len(ax.get_yticks()) if rows else 3.9
    if rows:
        names = [textwrap.fill(label(name.get_text(), 34), 18) for name in ax.get_yticklabels()]
        ax.set_yticks(ax.get_yticks(), names, fontsize="x-small", **LITERAL)
    figure.suptitle(
        textwrap.fill(ax.get_title(loc="left"), 42), fontsize="medium", fontweight="bold", **LITERAL
    )
    ax.set_title("", loc="left")
    ax.xaxis.label.set_text(textwrap.fill(ax.get_xlabel(), 26 if rows else 40))
    ax.tick_params(axis="x", labelsize="small")
    if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
        locator.set_params(nbins=3 if rows else 5)
    if (key := ax.get_legend()) is not None:
        names = [text.get_text() for text in key.get_texts()]
        key.remove()
        key = figure.legend(
            key.legend_handles, [" "] * len(names), loc="outside lower center", frameon=False
        )
        for text, name in zip(key.get_texts(), names, strict=True):
            text.set(text=textwrap.fill(name, 44), fontsize="small", **LITERAL)
        height += 0.2 * (len(names) - 1)
    figure.set_size_inches(4.0, height)


def is_skewed(values: Floats) -> bool:
    """Whether a linear axis would squeeze most of these against zero."""
    return bool(values.min() > 0 and values.max() > 30 * np.median(values))


def log_scale(axis: Axis, values: Floats) -> None:
    """Make an axis logarithmic, with ticks written as plain numbers."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    decades = math.log10(values.max() / values.min())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def cloud(ax: Axes, *layers: tuple[Floats, Floats, str]) -> bool:
    """Scatter layers of (x, y, colour), once the scales are set. Say whether they crowd the axes.

    Points that would overlap are drawn once, darker, so that every outlier still shows.
    """
    merged = [_merge_overlaps(ax, x, y) for x, y, _ in layers]
    dots = sum(shown.size for shown, _ in merged)
    crowded = dots > 1500
    area, faintest = np.interp(dots, [500, 10_000], [16, 4]), 0.35 if crowded else 0.55
    for (x, y, colour), (shown, counts) in zip(layers, merged, strict=True):
        colours = np.tile(to_rgba_array(colour), (shown.size, 1))
        colours[:, 3] = np.interp(np.log(counts), [0, np.log(max(counts.max(), 20))], [faintest, 1])
        ax.scatter(x[shown], y[shown], s=area, c=colours, linewidths=0, rasterized=crowded)
    return crowded


def _merge_overlaps(ax: Axes, x: Floats, y: Floats) -> tuple[Ints, Ints]:
    """One point from each occupied cell of a fine grid, and how many it stands for."""
    cell = np.zeros(x.size, dtype=np.int64)
    for values, axis, cells in zip((x, y), (ax.xaxis, ax.yaxis), _CELLS, strict=True):
        position = np.log(values) if axis.get_scale() == "log" else values
        position = (position - position.min()) / (np.ptp(position) or 1.0)
        cell = cell * cells + np.rint(position * (cells - 1)).astype(np.int64)
    counts = np.bincount(cell)
    member = np.zeros_like(counts)
    member[cell] = np.arange(x.size)
    return member[counts > 0], counts[counts > 0]


def parameters(of: Names, names: Sequence[str], most: int = len(COLOURS)) -> list[str]:
    """The parameters that `of` asks for, by their own names or those of their terms."""
    wanted = list(of) if np.iterable(of) and not isinstance(of, str) else [of]
    if not all(isinstance(name, str) for name in wanted):
        raise InputError("For a plot, `of` must be a parameter's name or a list of names.")
    found = [names[i] for i in all_positions(names, wanted)]
    if not 0 < len(found) <= most:
        raise InputError(f"`of` must name from 1 to {most} parameters, not {len(found)}.")
    return found

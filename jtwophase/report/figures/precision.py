"""How precise the estimates will be: ellipses, curves against n, and designs side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...core.checks import as_level
from ...core.cohort import CohortTable
from ...core.types import Floats, Names
from ...design.result import Design
from ...errors import InputError
from ...estimation.delta_method import transformed
from ...estimation.intervals import joint
from ...estimation.result import Fit
from . import canvas

_EVERYONE = {"color": canvas.GREEN, "linestyle": ":", "linewidth": 1.6}
_SIMPLE = {"color": canvas.RED, "linestyle": "-.", "linewidth": 1.2}
_OURS = {"color": canvas.BLUE, "linewidth": 2}


def design_ellipse(
    ax: Axes, design: Design, *, of: Names | None = None, level: float = 0.95
) -> None:
    """Draw the region that will hold the errors of two estimates, and its rivals."""
    pair = _pair(of, design.names, design._aims())
    rival = "Equal probability" if design.previous is None else "Equal probability in this wave"
    whole = design._whole
    regions = [
        ("This design", design.covariance, _OURS),
        (rival, design.equal_covariance, canvas.REFERENCE),
        *([("Simple random sample", whole.equal_covariance, _SIMPLE)] if whole else []),
        ("Everyone measured", design.phase1, _EVERYONE),
    ]
    _ellipses(ax, np.zeros(2), pair, regions, level)
    x, y = (f"Error in {canvas.label(design.names[i])}" for i in pair)
    canvas.finish(ax, f"Anticipated {100 * level:g}% confidence regions", x, y)


def fit_ellipse(ax: Axes, fit: Fit, *, of: Names | None = None, level: float = 0.95) -> None:
    """Draw the joint confidence region of two estimates, and the part due to phase 1."""
    pair = _pair(of, fit.names, [])
    radius = joint.radius(transformed(fit, np.eye(fit.coef.size)[pair]), level)
    wider = radius**2 / (-2 * math.log1p(-level))  # 1, unless the variance is corrected
    regions = [
        ("Both phases", wider * fit.covariance, _OURS),
        ("Phase 1 alone", fit.phase1, _EVERYONE),
    ]
    _ellipses(ax, fit.coef[pair], pair, regions, level)
    x, y = (canvas.label(fit.names[i]) for i in pair)
    canvas.finish(ax, f"{100 * level:g}% confidence region", x, y)


def _pair(of: Names | None, names: Sequence[str], preferred: list[str]) -> list[int]:
    if len(names) < 2:
        raise InputError("An ellipse needs two parameters, but there is only one.")
    if of is None:
        slopes_first = sorted(names, key=lambda name: name.casefold() == "intercept")
        of = [name for name in dict.fromkeys([*preferred, *slopes_first]) if name in names][:2]
    pair = [names.index(name) for name in canvas.parameters(of, names, most=len(names))]
    if len(pair) != 2:
        raise InputError(f"For an ellipse, `of` must name two different parameters, not {of!r}.")
    return pair


def _ellipses(
    ax: Axes,
    centre: Floats,
    pair: list[int],
    regions: list[tuple[str, Floats, dict[str, Any]]],
    level: float,
) -> None:
    level = as_level(level)
    radius, angle = math.sqrt(-2 * math.log1p(-level)), np.linspace(0, 2 * np.pi, 241)
    key: canvas.Key = []
    for name, covariance, style in regions:
        # Two cosines, out of phase by the correlation: exact for singular and ill-scaled pairs.
        sd = np.sqrt(np.diag(covariance)[pair])
        lag = np.arccos(np.clip(covariance[pair[0], pair[1]] / (sd.prod() or 1.0), -1, 1))
        outline = centre + radius * sd * np.cos(angle[:, None] + [0, lag])
        key.append((ax.plot(*outline.T, **style)[0], name))
    ax.plot(*centre, "+", color=canvas.GREY)
    ax.locator_params(nbins=6)
    canvas.legend(ax, key)


def is_curve(frame: object) -> bool:
    """Whether this has the columns that only `precision_curve` gives."""
    return isinstance(frame, pd.DataFrame) and any(str(c).startswith("equal se ") for c in frame)


def is_priced(frame: pd.DataFrame) -> bool:
    """Whether a curve's units cost anything but 1 each."""
    return {"n", "cost"} <= set(frame) and not np.allclose(frame["cost"], frame["n"], rtol=1e-4)


def curve(ax: Axes, frame: pd.DataFrame, *, of: Names | None = None) -> None:
    """Draw standard errors against the size or the budget, from the result of `precision_curve`."""
    table = CohortTable(frame.reset_index(allow_duplicates=True), "curve")
    priced = is_priced(frame)
    n = table.numeric("cost" if priced else "n")
    if of is None:
        value = table.numeric("value")
        lines = {"Optimal design": np.sqrt([value, value * table.numeric("efficiency")])}
    else:
        lines = {
            canvas.label(name): np.array([table.numeric(f"{s} {name}") for s in ("se", "equal se")])
            for name in canvas.parameters(of, _parameter_names(frame))
        }
    order = np.argsort(n)
    key: canvas.Key = []
    for (name, (optimal, equal)), colour in zip(lines.items(), canvas.COLOURS, strict=False):
        key.append((ax.plot(n[order], optimal[order], "o-", color=colour, markersize=4)[0], name))
        tint: dict[str, Any] = {"color": colour} if len(lines) > 1 else {}
        ax.plot(n[order], equal[order], marker=".", **canvas.REFERENCE | tint)
    if n.max() > 50 * n.min() > 0:
        canvas.log_scale(ax.xaxis, n)
    heights = np.array(list(lines.values()))
    if heights.max() > 20 * heights.min() > 0:
        canvas.log_scale(ax.yaxis, heights)
    else:
        ax.set_ylim(0, 1.05 * heights.max())
    canvas.legend(ax, [*key, (Line2D([], [], **canvas.REFERENCE), "Equal probability")])
    measure = "Standard error" + (" (root of the criterion)" if of is None else "")
    what, axis = ("budget", "Budget") if priced else ("sample size", "Units to sample")
    canvas.finish(ax, f"Precision against {what}", axis, measure)


def comparison(ax: Axes, frame: pd.DataFrame, *, of: Names | None = None) -> None:
    """Draw the designs' efficiency or standard errors, from the result of `compare`."""
    table = CohortTable(frame, "comparison")
    efficiency = table.numeric("efficiency")
    shown = np.sort(np.argsort(-efficiency, kind="stable")[: canvas.MOST_ROWS])
    names = [] if of is None else canvas.parameters(of, _parameter_names(frame))
    errors = [table.numeric(f"se {name}")[shown] for name in names]
    if len(names) > 1:
        for row, (se, colour) in enumerate(zip(errors, canvas.COLOURS, strict=False)):
            y = np.arange(shown.size) + 0.5 * ((row + 0.5) / len(names) - 0.5)
            ax.plot(se / (np.nanmin(se) or 1.0), y, "o", color=colour)
        colours = zip(canvas.COLOURS, names, strict=False)
        canvas.legend(ax, [(canvas.swatch(colour), canvas.label(n)) for colour, n in colours])
        measure = "Standard error, relative to the smallest"
    else:
        lengths = errors[0] if names else efficiency[shown]
        bars = ax.barh(np.arange(shown.size), lengths, height=0.65, color=canvas.BLUE)
        ax.bar_label(bars, [canvas.number(v) for v in lengths], padding=3, fontsize="small")
        ax.margins(x=0.12)
        if names:
            measure = f"Standard error of {canvas.label(names[0])}"
        else:
            measure = "Efficiency (1 = equal probability at the same cost)"
            ax.axvline(1, zorder=0.8, **canvas.REFERENCE)
    sizes = table.numeric("n")[shown]
    labels = [canvas.label(name) for name in frame.index[shown]]
    if np.ptp(np.rint(sizes)) > 0:
        labels = [f"{name}, n = {n:,.0f}" for name, n in zip(labels, sizes, strict=True)]
    canvas.name_rows(ax, labels)
    cut = f": the {shown.size} most efficient of {len(frame):,}" * (shown.size < len(frame))
    canvas.finish(ax, f"Designs compared{cut}", measure)


def common_ground(designs: Sequence[Design]) -> list[str] | None:
    """Parameters by which to compare designs whose efficiencies measure different things."""
    if len({(design.criterion, design.estimator, *design._aims()) for design in designs}) == 1:
        return None
    wanted = [name for design in designs for name in design._aims()] or designs[0].names
    return list(dict.fromkeys(wanted))[: len(canvas.COLOURS)]


def _parameter_names(frame: pd.DataFrame) -> list[str]:
    return [name.removeprefix("se ") for name in map(str, frame) if name.startswith("se ")]

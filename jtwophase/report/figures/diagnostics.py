"""How a design or a fit came out: the allocation, the weights and the solver's progress."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...core.types import Floats
from ...design.result import Design
from ...errors import InputError
from ...estimation.result import Fit
from . import canvas
from .columns import level_name

ALLOCATION = "A proportional allocation would sample the same fraction of every stratum."
_ROUNDING = 1e-16


def stratum_counts(design: Design) -> pd.DataFrame:
    """Each stratum's size, and its units from earlier waves and from this one."""
    strata = design.by_stratum()
    earlier = (strata["pi"] * strata["size"]).round().astype(int) - strata["n"]
    return pd.DataFrame({"size": strata["size"], "earlier": earlier, "new": strata["n"]})


def allocation(ax: Axes, design: Design) -> None:
    """Draw the units per stratum, against an allocation in proportion to size."""
    by_stratum(ax, stratum_counts(design))


def by_stratum(ax: Axes, counts: pd.DataFrame) -> None:
    """Likewise, from the result of `stratum_counts`."""
    (_stratum_bars if len(counts) <= canvas.MOST_ROWS else _stratum_dots)(ax, counts)


def _stratum_dots(ax: Axes, counts: pd.DataFrame) -> None:
    size, earlier, new = counts.to_numpy().T
    fraction = (earlier + new) / size
    if size.max() > 10 * size.min():
        canvas.log_scale(ax.xaxis, size)
    if canvas.is_skewed(fraction):
        canvas.log_scale(ax.yaxis, fraction)
    else:
        ax.set_ylim(0, 1.05 * fraction.max())
    canvas.cloud(ax, (size, fraction, canvas.BLUE))
    line = ax.axhline(np.average(fraction, weights=size), **canvas.REFERENCE)
    canvas.legend(ax, [(canvas.swatch(canvas.BLUE), "A stratum"), (line, "Proportional")])
    title = f"Allocation to {len(counts):,} strata"
    canvas.finish(ax, title, "Units in the stratum", "Fraction sampled")


def _stratum_bars(ax: Axes, counts: pd.DataFrame) -> None:
    size, earlier, new = counts.to_numpy().T
    taken = earlier + new
    overall = taken.sum() / size.sum()
    rows = np.arange(len(counts))
    bars = ax.barh(rows, new, left=earlier, height=0.65, color=canvas.BLUE)
    key: canvas.Key = [(bars[0], "To sample")]
    if earlier.any():
        key.append((ax.barh(rows, earlier, height=0.65, color="#B8C0CC")[0], "Earlier waves"))
    marks = ax.plot(overall * size, rows, "D", color=canvas.RED, markersize=5, mec="white")
    notes = ax.secondary_yaxis("right")
    counted = [f"{part:,} of {whole:,}" for part, whole in zip(taken, size, strict=True)]
    notes.set_yticks(rows, counted, fontsize="small")
    notes.tick_params(length=0)
    notes.spines["right"].set_visible(False)
    ax.set_xlim(0, 1.04 * max(taken.max(), overall * size.max()))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    canvas.name_rows(ax, map(level_name, counts.index))
    canvas.legend(ax, [*key, (marks[0], "Proportional")])
    canvas.finish(ax, "Allocation by stratum", "Units in the sample")


def weights(ax: Axes, fit: Fit) -> None:
    """Draw each measured unit's final weight against its design weight."""
    measured = (fit.weights != 0) & (fit.design_weights != 0)
    before, after = fit.design_weights[measured], fit.weights[measured]
    both = np.concatenate([before, after])
    if both.max() > 30 * both.min() > 0:
        canvas.log_scale(ax.xaxis, both)
        canvas.log_scale(ax.yaxis, both)
    canvas.cloud(ax, (before, after, canvas.BLUE))
    ends = [max(both.min(), 0), both.max()]
    (line,) = ax.plot(ends, ends, **canvas.REFERENCE)
    low, high = (canvas.number(extreme(after / before)) for extreme in (np.min, np.max))
    dots = f"{before.size:,} units, weights multiplied by {low}" + f" to {high}" * (low != high)
    canvas.legend(ax, [(canvas.swatch(canvas.BLUE), dots), (line, "Unchanged")])
    canvas.finish(ax, "Weights before and after calibration", "Design weight", "Final weight")


def ranked_weights(ax: Axes, fit: Fit) -> None:
    """Draw the measured units' weights, from the least to the greatest."""
    ranked = np.sort(fit.weights[fit.weights != 0])
    shares = np.linspace(0, 1, 2001)
    ax.plot(shares, np.quantile(ranked, shares, method="lower"), color=canvas.BLUE, linewidth=2)
    if canvas.is_skewed(ranked):
        canvas.log_scale(ax.yaxis, ranked)
    else:
        ax.set_ylim(0, 1.05 * ranked[-1])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    canvas.finish(ax, "Weights", "Measured units, from lightest to heaviest", "Weight")


def recorded_gaps(design: Design) -> Floats:
    """Rows of (passes, gap), wherever the solver had a bound."""
    history = np.reshape(design.history, (-1, 2))
    return history[np.isfinite(history[:, 1])]


def gap(ax: Axes, design: Design) -> None:
    """Draw the proven distance from the optimum as the solver went on."""
    passes, gaps = recorded_gaps(design).T
    if not passes.size:
        raise InputError(f"There is no gap to plot: solver {design.solver!r} recorded none.")
    gaps = np.maximum(gaps, _ROUNDING)
    marker = "o" if passes.size <= 60 else ""
    (line,) = ax.plot(passes, gaps, color=canvas.BLUE, marker=marker, markersize=4)
    key: canvas.Key = [(line, "Gap")]
    if tolerance := design.settings.get("tol"):
        key.append((ax.axhline(tolerance, **canvas.REFERENCE), "Tolerance"))
    ax.set_yscale("log")
    ax.set_ylim(min(gaps.min(), tolerance or 1) / 5, max(2 * gaps.max(), 1))
    ax.set_xlim(0, 1.05 * passes.max() + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.legend(ax, key)
    title = f"Progress of the solver ({canvas.label(design.solver)})"
    meaning = "Gap (proves no bound here)" if design.gap is None else "Gap to the optimum, at most"
    canvas.finish(ax, title, "Passes over the cohort", meaning)

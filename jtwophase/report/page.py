"""One self-contained HTML page that describes a design, for a study protocol."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from ..core.types import Names, TableLike
from ..design.power import Effect
from ..design.result import Design
from ..design.risk.sentences import cost_in_words, if_wrong
from ..errors import InputError
from ..io.paths import PathLike
from . import assumptions, tables, wording
from .figures import canvas, diagnostics, precision
from .figures.columns import as_cohort, most_telling
from .figures.probability import probability
from .rendering import Picture, Table, page_path, picture, write_page
from .risk import carriers

_AUTOMATIC_COLUMNS = 3


def write_report(
    design: Design,
    path: PathLike,
    *,
    cohort: TableLike | None = None,
    columns: Names | None = None,
    curve: pd.DataFrame | None = None,
    title: str | None = None,
    effect: Effect | None = None,
    alpha: float = 0.05,
) -> Path:
    """Write the page, which needs no other file, script or network, and return its path.

    Args:
        design: Fresh from `optimize`, or loaded from a record.
        path: A name that ends in ".html". An existing file is replaced.
        cohort: The table that the design was made for, to plot the probabilities against.
        columns: Which of its columns; by default up to three that best explain the probabilities.
        curve: The result of `precision_curve`, to show what other sample sizes would give.
        title: The page's heading.
        effect: Adds the power to detect it, as in `Design.power`.
        alpha: The level of that test.
    """
    if not isinstance(design, Design):
        raise InputError(f"A report describes a Design, not a {type(design).__name__}.")
    target = page_path(path)
    if curve is not None and not precision.is_curve(curve):
        raise InputError("`curve` must be the frame that jt.precision_curve returns.")
    against = _columns(design, cohort, columns)
    power = None if effect is None else design.power(effect, alpha)
    effects = {} if power is None else power["effect"].to_dict()
    names = [] if curve is None else tables.names_on_curve(design, curve, list(effects))
    whole, parameters = tables.precision(design)
    places, riskiest = carriers(design, cohort, against)
    stratified = design.allocation is not None
    return write_page(
        "design.html",
        target,
        title="Two-phase sampling design" if title is None else title,
        figures=wording.headline_figures(design),
        precision_in_words=wording.precision(design),
        gain=wording.gain(design),
        later=design.previous is not None,
        gain_of_wave=wording.gain_of_wave(design),
        warnings=wording.warnings(design),
        whole=whole,
        parameters=parameters,
        aims=list(map(canvas.readable, design._aims())),
        detectable=wording.detectable(design, alpha),
        power=None if power is None else tables.power(design, power),
        curve=None if curve is None else tables.curve(design, curve, names, effects, alpha),
        facts=wording.facts(design),
        spending=cost_in_words(design),
        strata=tables.strata(diagnostics.stratum_counts(design)) if stratified else None,
        assumed=assumptions.paragraphs(design),
        if_wrong=if_wrong(design),
        places=places,
        riskiest=Table(riskiest[0], riskiest[1:]) if riskiest else None,
        settings=assumptions.outline(design),
        design_pictures=list(_design_pictures(design, cohort, against)),
        precision_pictures=list(_precision_pictures(design)),
        curve_pictures=[] if curve is None else [_curve_picture(design, curve, names)],
        solver_pictures=list(_solver_pictures(design)),
    )


def _columns(design: Design, cohort: TableLike | None, columns: Names | None) -> list[str]:
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
        if names and cohort is None:
            raise InputError("`columns` names columns of the cohort, so give `cohort` too.")
        return names
    if cohort is None:
        return []
    return most_telling(as_cohort(cohort, design.pi.size), design.pi, _AUTOMATIC_COLUMNS)


def _design_pictures(
    design: Design, cohort: TableLike | None, columns: list[str]
) -> Iterator[Picture]:
    if design.allocation is None:
        yield picture(
            lambda ax: probability(ax, design),
            "Units above the dashed line are favoured over a simple random sample of this size.",
        )
    else:
        yield picture(lambda ax: diagnostics.allocation(ax, design), diagnostics.ALLOCATION)
    for name in columns:
        yield picture(
            partial(probability, design=design, against=name, cohort=cohort),
            f"How the chance of being measured varies with {name}.",
        )


def _precision_pictures(design: Design) -> Iterator[Picture]:
    if len(design.names) > 1:
        yield picture(
            lambda ax: precision.design_ellipse(ax, design),
            "The two estimates' errors should fall inside the ellipse in 95 studies of 100. "
            "The innermost one is the limit that the size of the cohort sets.",
        )


def _curve_picture(design: Design, curve: pd.DataFrame, names: list[str]) -> Picture:
    priced = wording.has_costs(design)

    def draw(ax: Axes) -> None:
        precision.curve(ax, curve, of=names or None)
        own = design.cost if precision.is_priced(curve) else design.n
        ax.axvline(own, color=canvas.GREY, linewidth=1)

    caption = (
        f"What other {'budgets' if priced else 'sample sizes'} would give, each with a design of "
        "its own. The upright line is this design."
    )
    later = " The dashed line is a random wave on top of the earlier ones."
    return picture(draw, caption + later * (design.previous is not None))


def _solver_pictures(design: Design) -> Iterator[Picture]:
    if design.gap is not None and len(diagnostics.recorded_gaps(design)) > 1:
        yield picture(
            lambda ax: diagnostics.gap(ax, design),
            "The gap is a proven bound on the fraction by which the criterion could still fall.",
        )

"""One self-contained HTML page that describes a design, for a study protocol."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import jinja2
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.types import Names, TableLike
from ..design.result import Design
from ..design.sentences import if_wrong, in_words
from ..errors import InputError
from ..io.paths import PathLike, as_path
from ..io.writing import atomic, real_path
from ..version import __version__
from . import canvas, diagnostics, precision, wording
from .columns import as_cohort, level_name, most_telling
from .probability import probability
from .risk import carriers

_MOST_TABLE_ROWS = 500
_AUTOMATIC_COLUMNS = 3
# Text stays text, so that the browser finds a font for any script. The salt makes ids repeatable.
_STYLE = ["default", {"svg.fonttype": "none", "svg.hashsalt": "jtwophase"}]


class _Picture(NamedTuple):
    source: str
    title: str
    caption: str


def write_report(
    design: Design,
    path: PathLike,
    *,
    cohort: TableLike | None = None,
    columns: Names | None = None,
    curve: pd.DataFrame | None = None,
    title: str | None = None,
) -> Path:
    """Write the page, which needs no other file, script or network, and return its path.

    Args:
        design: Fresh from `optimize`, or loaded from a record.
        path: A name that ends in ".html". An existing file is replaced.
        cohort: The table that the design was made for, to plot the probabilities against.
        columns: Which of its columns; by default up to three that best explain the probabilities.
        curve: The result of `precision_curve`, to show what other sample sizes would give.
        title: The page's heading.
    """
    if not isinstance(design, Design):
        raise InputError(f"A report describes a Design, not a {type(design).__name__}.")
    target = as_path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of a report must end in '.html', unlike {str(path)!r}.")
    if target.exists() and real_path(target).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"{target} is a link to {real_path(target)}, which is no web page. Choose another name."
        )
    if curve is not None and not precision.is_curve(curve):
        raise InputError("`curve` must be the frame that jt.precision_curve returns.")
    against = _columns(design, cohort, columns)
    page = _template().render(
        title="Two-phase sampling design" if title is None else title,
        version=__version__,
        figures=wording.headline_figures(design),
        gain=wording.gain(design),
        doubts=wording.doubts(design),
        facts=wording.facts(design),
        assumptions=wording.assumptions(design),
        learned=in_words(design),
        if_wrong=if_wrong(design),
        carriers=carriers(design, cohort, against),
        parameters=design.summary(),
        quantile=NormalDist().inv_cdf(0.975),
        aims=precision.aims(design),
        strata=None if design.allocation is None else diagnostics.stratum_counts(design),
        most_rows=_MOST_TABLE_ROWS,
        design_pictures=list(_design_pictures(design, cohort, against)),
        precision_pictures=list(_precision_pictures(design, curve)),
        solver_pictures=list(_solver_pictures(design)),
    )
    with atomic(target) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return target


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=canvas.number, count=wording.count, level=partial(level_name, longest=200)
    )
    return environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))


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
) -> Iterator[_Picture]:
    if design.allocation is None:
        yield _picture(
            lambda ax: probability(ax, design),
            "Units above the dashed line are favoured over a simple random sample of this size.",
        )
    else:
        yield _picture(
            lambda ax: diagnostics.allocation(ax, design),
            "A proportional allocation would sample the same fraction of every stratum.",
        )
    for name in columns:
        yield _picture(
            partial(probability, design=design, against=name, cohort=cohort),
            f"How the chance of being measured varies with {name}.",
        )


def _precision_pictures(design: Design, curve: pd.DataFrame | None) -> Iterator[_Picture]:
    if len(design.names) > 1:
        yield _picture(
            lambda ax: precision.design_ellipse(ax, design),
            "The two estimates' errors should fall inside the ellipse in 95 studies of 100. "
            "The innermost one is the limit that the size of the cohort sets.",
        )
    if curve is not None:

        def draw(ax: Axes) -> None:
            precision.curve(ax, curve)
            ax.axvline(design.n, color=canvas.RED, linewidth=1)

        yield _picture(draw, "What other sample sizes would give. The upright line is this design.")


def _solver_pictures(design: Design) -> Iterator[_Picture]:
    if design.gap is not None and len(diagnostics.recorded_gaps(design)) > 1:
        yield _picture(
            lambda ax: diagnostics.gap(ax, design),
            "The gap is a proven bound on the fraction by which the criterion could still fall.",
        )


def _picture(draw: Callable[[Axes], None], caption: str) -> _Picture:
    with style.context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=canvas.SIZE, layout="constrained")
        ax = figure.subplots()
        draw(ax)
        canvas.fit_height(ax)
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return _Picture(source, ax.get_title(loc="left"), caption)

"""What the pages share: templates that escape all text, tables, and embedded pictures."""

import base64
import io
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.paths import PathLike, as_path
from ..io.writing import atomic, require_ending
from ..version import __version__
from .figures import canvas

MOST_ROWS = 500
# Text stays text, so that the browser finds a font for any script. The salt makes ids repeatable.
_STYLE = ["default", {"svg.fonttype": "none", "svg.hashsalt": "jtwophase"}]


class Table(NamedTuple):
    """Cells of text. The first of each row names it."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    noun: str = "rows"
    bold: Collection[int] = ()

    @property
    def is_wide(self) -> bool:
        """Whether it has more letters across than a phone can show."""
        columns = zip(self.headings, *self.rows[:MOST_ROWS], strict=True)
        # Only headings and the first column wrap.
        unbroken = (
            [*heading.split(), *(cells if k else " ".join(cells).split())]
            for k, (heading, *cells) in enumerate(columns)
        )
        return sum(1 + max(map(len, each), default=0) for each in unbroken) > 40


class Picture(NamedTuple):
    source: str
    narrow: str
    """For a phone, on which the text of the other would shrink to half its size."""
    title: str
    caption: str


def page_path(path: PathLike) -> Path:
    require_ending(target := as_path(path), (".html", ".htm"), "a report")
    return target


def write_page(template: str, target: Path, **content: Any) -> Path:
    """Write a page that needs no other file, script or network."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["count"] = canvas.count
    environment.globals.update(version=__version__, most_rows=MOST_ROWS)
    page = environment.get_template(template).render(**content)
    with atomic(target) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return target


def picture(draw: Callable[[Axes], None], caption: str) -> Picture:
    with style.context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=canvas.SIZE, layout="constrained")
        ax = figure.subplots()
        draw(ax)
        canvas.fit_height(ax)
        title, wide = ax.get_title(loc="left"), _as_source(figure)
        canvas.make_narrow(ax)
        return Picture(wide, _as_source(figure), title, caption)


def _as_source(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()

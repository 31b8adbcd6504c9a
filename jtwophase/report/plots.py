"""`plot`: the choice of a picture for a result."""

import inspect
from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias

import pandas as pd
from matplotlib.axes import Axes

from ..core.checks import as_choice
from ..core.types import Names, TableLike
from ..design.result import Design, compare
from ..errors import InputError
from ..estimation.result import Fit
from .figures import canvas, diagnostics, precision
from .figures.columns import PerUnit
from .figures.probability import probability

Kind: TypeAlias = Literal[
    "probability", "ellipse", "allocation", "gap", "weights", "precision", "comparison"
]
_Drawing = Callable[..., None]


def plot(
    thing: Design | Fit | pd.DataFrame | Mapping[str, Design],
    kind: Kind | None = None,
    *,
    ax: Axes | None = None,
    against: PerUnit | None = None,
    by: PerUnit | None = None,
    cohort: TableLike | None = None,
    of: Names | None = None,
    level: float | None = None,
) -> Axes:
    """Draw a result and return the Matplotlib axes. Save it with `ax.figure.savefig(path)`.

    Args:
        thing: What to draw. The first of its kinds is the default.
            A `Design`: "probability", "ellipse", "allocation" or "gap".
            A `Fit`: "weights" or "ellipse".
            The frame from `precision_curve`: "precision".
            A dict of designs, or the frame from `compare`: "comparison".
        kind: Which picture.
        ax: The axes to draw on; by default those of a new pyplot figure.
        against: For "probability": a value per unit, or the name of a column of `cohort`.
        by: Likewise, for groups to tell apart by colour.
        cohort: The table that the design was made for.
        of: For "ellipse", two parameters' names. For "precision" and "comparison", the names
            whose standard errors to show in place of the criterion.
        level: The confidence level of an ellipse, 0.95 by default.

    Notes:
        `by` and `of` take up to 6 groups or names. Points that would overlap are drawn once,
        darker, so an outlier among a million still shows. A very skewed axis turns logarithmic.
        Beyond 30 strata, levels or designs, the picture is condensed. No display is needed, and no
        setting of Matplotlib is left changed.

    Example:
        >>> import jtwophase as jt
        >>> known = jt.Anticipation.from_influence([[1.0], [-1.0], [2.0], [-4.0]], ["x"])
        >>> jt.plot(jt.optimize(known, n=1), "probability").figure.savefig("design.png")
    """
    if isinstance(thing, Mapping):
        designs, thing = list(thing.values()), compare(thing)
        of = precision.common_ground(designs) if of is None else of
    kinds = _kinds(thing)
    kind = as_choice(next(iter(kinds)) if kind is None else kind, "kind", kinds)
    given = {"against": against, "by": by, "cohort": cohort, "of": of, "level": level}
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() - inspect.signature(kinds[kind]).parameters:
        raise InputError(f"`{name}` has no meaning for the {kind!r} plot. Leave it out.")
    if ax is None:
        return _on_new_figure(kinds[kind], thing, options)
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}.")
    kinds[kind](ax, thing, **options)
    return ax


def _kinds(thing: object) -> dict[Kind, _Drawing]:
    if isinstance(thing, Design):
        return {
            "probability": probability,
            "ellipse": precision.design_ellipse,
            "allocation": diagnostics.allocation,
            "gap": diagnostics.gap,
        }
    if isinstance(thing, Fit):
        return {"weights": diagnostics.weights, "ellipse": precision.fit_ellipse}
    if precision.is_curve(thing):
        return {"precision": precision.curve}
    if isinstance(thing, pd.DataFrame) and "efficiency" in thing:
        return {"comparison": precision.comparison}
    raise InputError(
        "jt.plot draws a Design, a Fit, a dict of designs, or the frame from jt.compare or "
        f"jt.precision_curve, but not this {type(thing).__name__}."
    )


def _on_new_figure(draw: _Drawing, thing: object, options: Mapping[str, object]) -> Axes:
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=canvas.SIZE, layout="constrained")
    try:
        draw(ax, thing, **options)
    except BaseException:
        pyplot.close(figure)  # or a notebook would show it, empty, under the error
        raise
    canvas.fit_height(ax)
    return ax

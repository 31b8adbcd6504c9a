"""Writing the latest design as a page."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import jtwophase as jt

from ...core.types import TableLike
from ...errors import ConvergenceError, InputError, handling_warnings, message_of
from ...report.first_wave import write_first_wave
from ...sampling.sample import Sample
from ..modelling.arguments import NeededColumns
from ..modelling.models import ModelUsed, describe_model
from ..request import Request, action
from ..saved import SavedStudy, require_writable
from ..tables import StudyTables
from .curve import Alternatives, effect_of


@action
def write_page(
    call: Request,
    path: Path,
    out: Path | None = None,
    title: str | None = None,
    overwrite: bool = False,
    curve: bool | None = None,
    amounts: tuple[str | None, str | None] = (None, None),
    effects: list[str] | None = None,
    alpha: float = 0.05,
) -> tuple[Path, ModelUsed | None]:
    """Write the report, with the probabilities plotted against the cohort's columns if known."""
    study, model = SavedStudy.read(path), None
    out, asked = out or study.sibling(".html"), curve or any(amounts)
    require_writable(call, study, out, overwrite)
    if curve is False and asked:
        raise InputError("`curve=False` leaves no use for -n or --budget.")
    if study.record.design is None and not (asked or effects):
        _first_wave(study, out, title)
    else:
        design, table = study.design, None
        test: dict[str, Any] = {"effect": effect_of(effects), "alpha": alpha}
        if test["effect"] is not None:
            design.power(**test)  # A faulty effect is refused before the curve is computed.
        if "cohort" in call.options or study.file("cohort"):
            cohort = StudyTables.of(study, call).read_cohort(NeededColumns())
            table = cohort.frame.dropna(axis="columns")
        warnings = study.warnings() or [
            call.remarks.reworded(warning) for warning in design.warnings
        ]
        design = replace(design, warnings=tuple(dict.fromkeys([*warnings, *call.remarks.warnings])))
        points, model = (None, None) if curve is False else _curve(call, study, amounts, asked)
        design.report(out, cohort=_to_plot(study, table), title=title, curve=points, **test)
    return out, model


def _to_plot(study: SavedStudy, table: pd.DataFrame | None) -> TableLike | None:
    if table is None or table.shape[1] == 1:
        return None
    return jt.Cohort(table, unit=study.id) if study.settings.unit else table.set_index(study.id)


def _first_wave(study: SavedStudy, out: Path, title: str | None) -> None:
    step, settings = study.record.steps[-1], study.settings
    planned = [("Model", describe_model(settings))] if settings.has_model else []
    planned += [("Measured in phase 2, and its predictors", t) for t in settings.fitted_formulas]
    planned += [("To be precise", ", ".join(settings.of))] if settings.of else []
    drawn = step if isinstance(step, Sample) else None
    write_first_wave(
        step.pi, step.strata, drawn, out, title, planned, study.warnings(), settings.roles
    )


def _curve(
    call: Request, study: SavedStudy, amounts: tuple[str | None, str | None], asked: bool
) -> tuple[pd.DataFrame | None, ModelUsed | None]:
    """Unless it was asked for, the page does without a curve that cannot be had."""
    model = None
    try:
        # The design's own warnings are on the page already, and the others are about other designs.
        with handling_warnings(lambda _: None):
            alternatives = Alternatives.of(call, study)
            model = alternatives.model
            if not alternatives.are_as_designed():
                raise InputError("The models or the data are no longer those of the design.")
            return alternatives.curve(*amounts), model
    except (InputError, ConvergenceError) as error:
        if asked:
            raise
        call.remarks.assume("The page has no curve of precision against size. " + message_of(error))
        return None, model

"""The `report` command."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import jtwophase as jt

from ...core.types import TableLike
from ...errors import ConvergenceError, DesignWarning, InputError
from ...report.first_wave import write_first_wave
from ...sampling.sample import Sample
from ..modelling.arguments import NeededColumns
from ..modelling.models import describe_model
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables
from .curve import Alternatives, effect_of


def write_page(
    call: Invocation,
    path: Path,
    out: Path | None,
    title: str | None,
    overwrite: bool,
    curve: bool | None,
    amounts: tuple[str | None, str | None],
    effects: list[str] | None,
    alpha: float,
) -> None:
    """Write the report, with the probabilities plotted against the cohort's columns if known."""
    study = SavedStudy.read(path)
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
            call.output.reworded(warning) for warning in design.warnings
        ]
        design = replace(design, warnings=tuple(dict.fromkeys([*warnings, *call.output.warnings])))
        points = None if curve is False else _curve(call, study, amounts, asked)
        design.report(out, cohort=_to_plot(study, table), title=title, curve=points, **test)
    call.output.say(f"Saved {out}.", file=str(out))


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
    call: Invocation, study: SavedStudy, amounts: tuple[str | None, str | None], asked: bool
) -> pd.DataFrame | None:
    """Unless it was asked for, the page does without a curve that cannot be had."""
    try:
        with warnings.catch_warnings():
            # The design's own are on the page already, and the others are about other designs.
            warnings.simplefilter("ignore", DesignWarning)
            alternatives = Alternatives.of(call, study)
            if not alternatives.are_as_designed():
                raise InputError("The models or the data are no longer those of the design.")
            return alternatives.curve(*amounts)
    except (InputError, ConvergenceError) as error:
        if asked:
            raise
        call.output.assume(f"The page has no curve of precision against size. {error}")
        return None

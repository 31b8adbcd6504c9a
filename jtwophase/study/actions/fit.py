"""Fitting the model to what has been measured."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import jtwophase as jt

from ...errors import InputError, message_of
from ...io.results import FORMATS, write_table
from ...io.tables.reader import DataFile
from ...io.writing import real_path, require_ending
from ...sampling.sample import Sample
from ..inputs import about_files
from ..modelling.arguments import declared, model_needs, needs_of
from ..modelling.models import design_models, model_of
from ..modelling.quantities import named_by, quantities
from ..modelling.settings import DESIGN_MODELS, FORMULA, QUANTITIES, Settings
from ..request import Request, action
from ..saved import SavedStudy, require_writable
from ..tables import StudyTables
from .predictions import as_results, predictions, read_new_rows

_PAGES = (".html", ".htm")


class Wanted(NamedTuple):
    """What to make of the estimates."""

    level: float = 0.95
    for_cohort: bool = False
    exponentiate: bool | None = None
    out: Sequence[Path] = ()
    overwrite: bool = False
    title: str | None = None
    predict: Path | None = None
    at: str | None = None
    start: str | None = None
    predict_out: Path | None = None

    @property
    def risk(self) -> str | None:
        """What is predicted, if it is a risk."""
        since = "" if self.start is None else f", among those free of it at {self.start}"
        return None if self.at is None else f"The risk of the event by {self.at}{since}"


class Fitted(NamedTuple):
    """The fits and their tables, under "parameters" and, for arithmetic in `of`, "quantities"."""

    results: dict[str, jt.Fit]
    tables: dict[str, pd.DataFrame]
    settings: Settings
    sample: Sample
    predicted: pd.DataFrame | None
    files: list[Path]


@action
def fit_study(
    call: Request, path: Path, labs: Sequence[Path], wanted: Wanted, **options: Any
) -> Fitted:
    """Estimate from everything that has been measured, and write the files that are wanted."""
    tables = StudyTables.of(study := SavedStudy.read(path), call)
    sample, level = study.sample, wanted.level
    _require_possible(call, study, wanted)
    settings = analysis_of(study, given := Settings.given(call.options))
    model_of(settings)  # A faulty model is reported before the files are read.
    needs = needs_of(settings)
    data = tables.with_measurements(tables.read_cohort(needs), labs, needs)
    if settings.nonresponse is None and (gaps := tables.unmeasured(data, settings)):
        raise InputError(
            f"{gaps} Give the laboratory's files of every wave. If these units cannot be measured, "
            "`nonresponse` reweights the others: give it the terms that explain who was lost, or 1."
        )
    result = fit_of(study, settings, data, **options)
    result = result.for_cohort() if wanted.for_cohort else result
    results = {"parameters": result}
    # The aim of the design is worth a table of its own only if it is more than parameters.
    if given.of or not all(named_by(text, result.names) for text in settings.of):
        try:
            of, flat = quantities(settings.of, result.names), replace(result, _unflatten=None)
            results["quantities"] = flat.transform(
                of, proportions=bool(settings.proportions), log_scale=True
            )
        except InputError as error:
            if given.of:
                raise
            call.remarks.warn(
                "The record's `of` cannot be estimated, so it is left out. " + message_of(error)
            )
    elif given.proportions:
        raise InputError("`proportions` is for the arithmetic of `of`, and there is none.")
    ratios = {"parameters": bool(wanted.exponentiate), "quantities": False}
    summaries = {key: _summary(each, level, ratios[key]) for key, each in results.items()}
    predicted, shown = None, None
    if wanted.predict is not None:
        reads = model_needs(replace(settings, subset=None))
        columns, times = [*reads.columns, *(reads.possible or ())], (wanted.at, wanted.start)
        rows, key = read_new_rows(tables.inputs, wanted.predict, data, study.id, columns, *times)
        predicted = predictions(result, rows, key, *times, level)
        shown = as_results(predicted, level, [*columns, *filter(None, times)])
    files = _write(call, study, results, predicted, shown, wanted)
    return Fitted(results, summaries, settings, sample, predicted, files)


def _require_possible(call: Request, study: SavedStudy, wanted: Wanted) -> None:
    """Refuse the options for output before the fit, which takes a while."""
    if wanted.predict is None and (wanted.at or wanted.start or wanted.predict_out):
        raise InputError("`at`, `start` and `predict_out` go with `predict`, a file of new rows.")
    if wanted.title is not None and not any(out.suffix.lower() in _PAGES for out in wanted.out):
        raise InputError("`title` is for a page of results, as with `out=results.html`.")
    files = [(out, (*FORMATS, *_PAGES)) for out in wanted.out]
    files += [(wanted.predict_out, (".csv", ".xlsx"))] if wanted.predict_out else []
    if len({real_path(out) for out, _ in files}) < len(files):
        raise InputError("Two outputs have the same name. Give each its own.")
    for out, endings in files:
        require_writable(call, study, out, wanted.overwrite)
        require_ending(out, endings, "this output")


def _write(
    call: Request,
    study: SavedStudy,
    results: dict[str, jt.Fit],
    predicted: pd.DataFrame | None,
    for_page: pd.DataFrame | None,
    wanted: Wanted,
) -> list[Path]:
    result, *derived = results.values()
    table = result.table(wanted.level, wanted.exponentiate)
    others = [each.table(wanted.level) for each in derived]
    more = {"Further quantities": others[0]} if others else {}
    if for_page is not None:
        more[wanted.risk or "Predictions"] = for_page
    for out in wanted.out:
        if out.suffix.lower() not in _PAGES:
            write_table(pd.concat([table, *others], ignore_index=True), out)
            continue
        designed = (f"When the latest wave was designed: {text}" for text in study.warnings())
        shown: dict[str, Any] = {"level": wanted.level, "exponentiate": wanted.exponentiate}
        worded = replace(result, warnings=(*call.remarks.warnings, *designed))
        from ...report.results import write_results

        write_results(worded, out, title=wanted.title, more=more, **shown)
    if predicted is None or wanted.predict_out is None:
        return [*wanted.out]
    return [*wanted.out, write_table(predicted.reset_index(), wanted.predict_out)]


def _summary(result: jt.Fit, level: float, ratios: bool) -> pd.DataFrame:
    if ratios:
        return result.summary(level, exponentiate=True)
    table = result.summary(level)
    # Raking reproduces a phase-1 column's own mean, but for rounding.
    return table.assign(se=table["se"].mask(table["se"] < 1e-14 * table["coef"].abs(), 0.0))


def analysis_of(study: SavedStudy, given: Settings) -> Settings:
    """The given settings, and the record's where there are none."""
    asked = (
        "raking" if given.chosen(*DESIGN_MODELS, "impute_family", "ridge", "auxiliary") else None
    )
    estimator = given.estimator or asked or study.sample.estimator or "ipw"
    imputes = estimator == "raking" and given.auxiliary is None
    aims = () if given.chosen(*FORMULA, "mean") else QUANTITIES
    return replace(given.completed(study.settings, aims, impute=imputes), estimator=estimator)


def fit_of(study: SavedStudy, settings: Settings, data: DataFile, **options: Any) -> jt.Fit:
    """The library's fit, with messages that name the rows of the files."""
    options |= settings.chosen("estimator", "auxiliary", "nonresponse", "seed")
    with about_files({"data": data, "cohort": data}, study.id):
        table = declared(settings, data.frame)
        impute = design_models(settings, table, study.sample)
        return jt.fit(model_of(settings), table, study.sample, impute=impute, **options)

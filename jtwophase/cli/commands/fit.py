"""The `fit` and `export` commands."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import jtwophase as jt

from ...errors import InputError, listing
from ...io.export import for_survey, r_lines, well_posed
from ...io.tables.reader import DataFile
from ...io.writing import atomic, csv_bytes
from ..inputs import naming_rows
from ..modelling.arguments import needs_of
from ..modelling.models import design_models, model_of, show_model, show_target
from ..modelling.quantities import named_by, quantities
from ..modelling.settings import DESIGN_MODELS, FORMULA, QUANTITIES, Settings
from ..output import Output
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables


def fit_study(
    call: Invocation, path: Path, labs: list[Path], level: float, for_cohort: bool, **options: Any
) -> None:
    """Show the estimates from everything that has been measured."""
    tables = StudyTables.of(study := SavedStudy.read(path), call)
    output, sample = call.output, study.sample
    settings = _analysis(study, given := Settings.given(call.options))
    model_of(settings)  # A faulty model is reported before the files are read.
    needs = needs_of(settings)
    data = tables.with_measurements(tables.read_cohort(needs), labs, needs)
    if settings.nonresponse is None and (gaps := tables.unmeasured(data, settings)):
        raise InputError(
            f"{gaps} Give the laboratory's files of every wave. If these units cannot be measured, "
            "`nonresponse` reweights the others: give it the terms that explain who was lost, or 1."
        )
    result = _fit(study, settings, data, **options)
    result = result.for_cohort() if for_cohort else result
    measured, waves = int(np.count_nonzero(result.weights)), int(sample.wave.max())
    show_model(output, settings, result.modelled)
    output.say(
        f"{measured:,} of {sample.pi.size:,} units measured, in {waves} wave{'s' * (waves > 1)}. "
        f"Estimator {result.estimator}, {result.variance} variance, {100 * level:g}% intervals.",
        units=sample.pi.size,
        measured=measured,
        waves=waves,
        level=level,
        **{name: getattr(result, name) for name in ("estimator", "variance", "covariance")},
    )
    results = {"parameters": result}
    # The aim of the design is worth a table of its own only if it is more than parameters.
    if given.of or not all(named_by(text, result.names) for text in settings.of):
        try:
            of, flat = quantities(settings.of, result.names), replace(result, _unflatten=None)
            results["quantities"] = flat.transform(of, proportions=bool(settings.proportions))
        except InputError as error:
            if given.of:
                raise
            output.warn(f"The record's `of` cannot be estimated, so it is left out. {error}")
    elif given.proportions:
        raise InputError("`proportions` is for the arithmetic of `of`, and there is none.")
    _show_estimates(output, results, level)
    show_target(output, result.target, "Standard errors and intervals", sample.pi.size)


def _show_estimates(output: Output, results: dict[str, jt.Fit], level: float) -> None:
    wilson: list[str] = []
    for key, result in results.items():
        table = result.summary(level)
        # Raking reproduces a phase-1 column's own mean, but for rounding.
        table["se"] = table["se"].mask(table["se"] < 1e-14 * table["coef"].abs(), 0.0)
        output.table(key, table)
        shift = (table["lower"] + table["upper"]) / 2 - table["coef"]
        wilson += list(table.index[shift.abs() > 1e-9 * (table["coef"].abs() + table["se"])])
    sentence = f"Wilson's interval is shown for {listing(wilson)}: positives or negatives are few."
    output.say(sentence if wilson else None, wilson=wilson)


def export_study(
    call: Invocation, path: Path, labs: list[Path], out: Path | None, overwrite: bool
) -> None:
    """Write the file for R, and show the lines that read it."""
    tables = StudyTables.of(study := SavedStudy.read(path), call)
    output, sample, given = call.output, study.sample, Settings.given(call.options)
    try:
        settings = _analysis(study, given)
    except InputError:
        # The model only helps to spell the columns, unless there are auxiliaries to compute.
        if (given.estimator or sample.estimator) == "raking" or given.chosen(*DESIGN_MODELS):
            raise
        settings = given
    out = out or study.sibling("-for-r.csv")
    require_writable(call, study, out, overwrite)
    needs = needs_of(settings)
    needs = replace(needs, possible=needs.possible or ())
    data = tables.with_measurements(tables.read_cohort(needs), labs, needs)
    auxiliaries = None
    if gaps := tables.unmeasured(data, settings):
        if settings.estimator == "raking":
            raise InputError(
                f"{gaps} Give the files of every wave, or export with `estimator=ipw`."
            )
        output.warn(f"{gaps} R will leave them out, with no reweighting.")
    if settings.estimator == "raking":
        auxiliaries = well_posed(np.asarray(_fit(study, settings, data)._auxiliaries), sample)
    frame = for_survey(data.frame, sample, auxiliaries)
    with atomic(out) as scratch:
        scratch.write_bytes(csv_bytes(frame))
    lines = r_lines(out, study.id, sample, 0 if auxiliaries is None else auxiliaries.shape[1])
    output.say(f"Saved {out}. In R:\n", file=str(out), columns=list(frame))
    output.say(lines, r=lines)


def _analysis(study: SavedStudy, given: Settings) -> Settings:
    """The given settings, and the record's where there are none."""
    asked = (
        "raking" if given.chosen(*DESIGN_MODELS, "impute_family", "ridge", "auxiliary") else None
    )
    estimator = given.estimator or asked or study.sample.estimator or "ipw"
    imputes = estimator == "raking" and given.auxiliary is None
    aims = () if given.chosen(*FORMULA, "mean") else QUANTITIES
    return replace(given.completed(study.settings, aims, impute=imputes), estimator=estimator)


def _fit(study: SavedStudy, settings: Settings, data: DataFile, **options: Any) -> jt.Fit:
    options |= settings.chosen("estimator", "auxiliary", "nonresponse", "seed")
    with naming_rows({"data": data, "cohort": data}, study.id):
        impute = design_models(settings, data.frame, study.sample)
        return jt.fit(model_of(settings), data.frame, study.sample, impute=impute, **options)

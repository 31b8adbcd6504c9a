"""The `fit` command."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

import jtwophase as jt

from ...errors import InputError, listing
from ...estimation.account import Account
from ...estimation.table import ratio_of
from ...io.results import FORMATS, write_table
from ...io.tables.reader import DataFile
from ...io.writing import real_path, require_ending
from ..inputs import naming_rows
from ..modelling.arguments import declared, model_needs, needs_of
from ..modelling.models import design_models, model_of, show_model, show_target
from ..modelling.quantities import named_by, quantities
from ..modelling.settings import DESIGN_MODELS, FORMULA, QUANTITIES, Settings
from ..output import Output
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables
from .predictions import FIGURES, as_results, predictions, read_new_rows

_PAGES = (".html", ".htm")
_MOST_SHOWN = 50


class Wanted(NamedTuple):
    """What to make of the estimates."""

    level: float
    for_cohort: bool
    exponentiate: bool | None
    out: list[Path]
    overwrite: bool
    title: str | None
    predict: Path | None
    at: str | None
    start: str | None
    predict_out: Path | None


def fit_study(
    call: Invocation, path: Path, labs: list[Path], wanted: Wanted, **options: Any
) -> None:
    """Show the estimates from everything that has been measured."""
    tables = StudyTables.of(study := SavedStudy.read(path), call)
    output, sample, level = call.output, study.sample, wanted.level
    output.wraps = True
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
    account, waves = cast(Account, result._account), int(sample.wave.max())
    measured, analysed = int(account.measured.sum()), account.counts.analysed_units
    within = f", {analysed:,} of them in the subgroup" * (settings.subset is not None)
    show_model(output, settings, result.modelled)
    output.say(
        f"{measured:,} of {sample.pi.size:,} units measured, in {waves} wave{'s' * (waves > 1)}"
        f"{within}. Estimator {result.estimator}, {result.variance} variance, "
        f"{100 * level:g}% intervals.",
        units=sample.pi.size,
        measured=measured,
        analysed=analysed,
        waves=waves,
        level=level,
        **{name: getattr(result, name) for name in ("estimator", "variance", "covariance")},
    )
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
            output.warn(f"The record's `of` cannot be estimated, so it is left out. {error}")
    elif given.proportions:
        raise InputError("`proportions` is for the arithmetic of `of`, and there is none.")
    _show_estimates(output, results, level, bool(wanted.exponentiate))
    predicted, shown = None, None
    if wanted.predict is not None:
        reads = model_needs(replace(settings, subset=None))
        columns, times = [*reads.columns, *(reads.possible or ())], (wanted.at, wanted.start)
        rows, key = read_new_rows(tables.inputs, wanted.predict, data, study.id, columns, *times)
        predicted = predictions(result, rows, key, *times, level)
        shown = as_results(predicted, level, [*columns, *filter(None, times)])
        _show_predictions(output, predicted, wanted, model_of(settings).wording().predicted)
    show_target(output, result.target, "Standard errors and intervals", sample.pi.size)
    _write(output, study, results, predicted, shown, wanted)


def _require_possible(call: Invocation, study: SavedStudy, wanted: Wanted) -> None:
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
    output: Output,
    study: SavedStudy,
    results: dict[str, jt.Fit],
    predicted: pd.DataFrame | None,
    for_page: pd.DataFrame | None,
    wanted: Wanted,
) -> None:
    result, *derived = results.values()
    table = result.table(wanted.level, wanted.exponentiate)
    others = [each.table(wanted.level) for each in derived]
    more = {"Further quantities": others[0]} if others else {}
    if for_page is not None:
        more["Predictions" if wanted.at is None else _risk(wanted)] = for_page
    for out in wanted.out:
        if out.suffix.lower() not in _PAGES:
            write_table(pd.concat([table, *others], ignore_index=True), out)
            continue
        designed = (f"When the latest wave was designed: {text}" for text in study.warnings())
        shown: dict[str, Any] = {"level": wanted.level, "exponentiate": wanted.exponentiate}
        worded = replace(result, warnings=(*output.warnings, *designed))
        from ...report.results import write_results

        write_results(worded, out, title=wanted.title, more=more, **shown)
    files = [str(out) for out in wanted.out]
    if predicted is not None and wanted.predict_out is not None:
        files.append(str(write_table(predicted.reset_index(), wanted.predict_out)))
    if files:
        output.say(f"Saved {', '.join(files)}.", files=files)


def _risk(wanted: Wanted) -> str:
    since = "" if wanted.start is None else f", among those free of it at {wanted.start}"
    return f"The risk of the event by {wanted.at}{since}"


def _show_predictions(output: Output, predicted: pd.DataFrame, wanted: Wanted, fitted: str) -> None:
    what = "Each level's probability" if "of" in predicted else f"The fitted {fitted}"
    what = what if wanted.at is None else _risk(wanted)
    output.say(f"{what}, for each row of {wanted.predict}:")
    shown = predicted[:_MOST_SHOWN] if wanted.predict_out else predicted
    output.table("predictions", shown[shown.columns.intersection(FIGURES, sort=False)])
    output.say(
        f"These are the first {len(shown)} of {len(predicted):,}." * (len(shown) < len(predicted)),
        predictions=predicted.reset_index().to_dict("records"),
    )


def _show_estimates(output: Output, results: dict[str, jt.Fit], level: float, ratios: bool) -> None:
    wilson: list[str] = []
    for key, result in results.items():
        table = result.summary(level)
        # Raking reproduces a phase-1 column's own mean, but for rounding.
        table["se"] = table["se"].mask(table["se"] < 1e-14 * table["coef"].abs(), 0.0)
        if ratios and key == "parameters":
            ratio = ratio_of(result) or "ratio"
            output.table(key, result.summary(level, exponentiate=True))
            output.say(
                f"coef, lower and upper are exponentiated: each effect is the {ratio}, and its se "
                "is that of the logarithm.",
                ratio=ratio,
            )
        else:
            output.table(key, table)
        wilson += list(table.index[result._wilson(level)[1]])
        if result._logged is not None:
            logged = list(table.index[result._logged])
            output.say(
                f"The interval of {listing(logged)} is made on the log scale.", logged=logged
            )
    sentence = f"Wilson's interval is shown for {listing(wilson)}: positives or negatives are few."
    output.say(sentence if wilson else None, wilson=wilson)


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
    with naming_rows({"data": data, "cohort": data}, study.id):
        table = declared(settings, data.frame)
        impute = design_models(settings, table, study.sample)
        return jt.fit(model_of(settings), table, study.sample, impute=impute, **options)

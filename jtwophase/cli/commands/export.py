"""The `export` command."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.export import for_survey, r_lines, well_posed
from ...io.writing import atomic, csv_bytes
from ..modelling.arguments import needs_of
from ..modelling.settings import DESIGN_MODELS, Settings
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables
from .fit import analysis_of, fit_of


def export_study(
    call: Invocation, path: Path, labs: list[Path], out: Path | None, overwrite: bool
) -> None:
    """Write the file for R, and show the lines that read it."""
    tables = StudyTables.of(study := SavedStudy.read(path), call)
    output, sample, given = call.output, study.sample, Settings.given(call.options)
    try:
        settings = analysis_of(study, given)
    except InputError:
        # The model only helps to spell the columns, unless there are weights to compute.
        raked = (given.estimator or sample.estimator) == "raking"
        if raked or given.chosen(*DESIGN_MODELS, "nonresponse"):
            raise
        settings = given
    out = out or study.sibling("-for-r.csv")
    require_writable(call, study, out, overwrite)
    needs = needs_of(settings)
    needs = replace(needs, possible=needs.possible or ())
    cohort = tables.read_cohort(needs)
    data = tables.with_measurements(cohort, labs, needs)
    gaps = tables.unmeasured(data, settings)
    added = [name for name in data.frame if name not in cohort.frame]
    lacking = data.frame.loc[sample.selected, added].isna().all(axis=1).sum() if added else 0
    if gaps and settings.nonresponse is None:
        settings = replace(settings, nonresponse="1")
        output.warn(
            f"{gaps} R will leave them out, and the others are reweighted alike, as if they were "
            "lost at random. Give `nonresponse` the terms that explain who was lost, or the "
            "laboratory's files of every wave."
        )
    elif lacking and settings.nonresponse is None:
        output.warn(
            f"{lacking:,} drawn units have no values from the laboratory, and R cannot fit a "
            "model to them. Give `model` and `nonresponse`, so that the others are reweighted."
        )
    responding = auxiliaries = None
    if settings.nonresponse is not None:
        plain = replace(settings, estimator="ipw", predicted=(), sd=(), learn=(), impute=())
        responding = fit_of(study, replace(plain, impute_family=(), ridge=None), data).weights
        responding = responding if np.count_nonzero(responding) < sample.n else None
    measured = sample.selected if responding is None else responding > 0
    if settings.estimator == "raking":
        auxiliaries = well_posed(np.asarray(fit_of(study, settings, data)._auxiliaries), measured)
    frame = for_survey(data.frame, sample, responding, auxiliaries)
    with atomic(out) as scratch:
        scratch.write_bytes(csv_bytes(frame))
    count = 0 if auxiliaries is None else auxiliaries.shape[1]
    lines = r_lines(out, study.id, sample, responding is not None, count)
    output.say(f"Saved {out}. In R:\n", file=str(out), columns=list(frame))
    output.say(lines, r=lines)

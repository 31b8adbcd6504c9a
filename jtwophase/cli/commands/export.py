"""The `export` command."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

import jtwophase as jt

from ...core.cohort import CohortTable
from ...core.types import Bools, Floats
from ...errors import InputError
from ...estimation.result import Replicates
from ...io.export import (
    for_survey,
    r_reading,
    r_replicates,
    r_twophase,
    replicate_weights,
    well_posed,
)
from ...io.tables.reader import DataFile
from ...io.writing import atomic, csv_bytes
from ...sampling.sample import Sample
from ..inputs import naming_rows
from ..modelling.arguments import declared, needs_of
from ..modelling.settings import DESIGN_MODELS, Settings
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables
from .fit import analysis_of, fit_of

_STAND_IN = "phase2_stand_in"
_MOST_REPLICATES = 2000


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
        settings = given.with_roles(study.record.roles | given.roles)
    out = out or study.sibling("-for-r.csv")
    # R's svycoxph can fail on a subset of a `twophase` design.
    cox_subgroup = settings.subset is not None and settings.time is not None
    by_replicates = bool(settings.roles) or sample.method == "balanced" or cox_subgroup
    second = out.with_name(f"{out.stem}-weights{out.suffix}")
    for file in [out, second][: 1 + by_replicates]:
        require_writable(call, study, file, overwrite)
    needs = needs_of(settings)
    needs = replace(needs, possible=needs.possible or ())
    cohort = tables.read_cohort(needs)
    data = tables.with_measurements(cohort, labs, needs)
    gaps = tables.unmeasured(data, settings)
    added = [name for name in data.frame if name not in cohort.frame]
    owners = tables.owners(data)
    known = np.bincount(owners, data.frame[added].notna().any(axis=1)) > 0
    lacking = np.sum(sample.selected & ~known) if added else 0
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
        with warnings.catch_warnings():
            if settings.estimator == "raking":  # Then the warnings that count are the raked fit's.
                warnings.simplefilter("ignore", jt.DesignWarning)
            responding = fit_of(study, replace(plain, impute_family=(), ridge=None), data).weights
        responding = responding if np.count_nonzero(responding) < sample.n else None
    measured = sample.selected if responding is None else responding > 0
    if settings.estimator == "raking":
        auxiliaries = well_posed(np.asarray(fit_of(study, settings, data)._auxiliaries), measured)
    if by_replicates:
        fit = _replicated(settings, data, sample, measured[owners], auxiliaries)
        frame = for_survey(data.frame, sample, None, None, owners)
        files = {out: frame.iloc[np.argsort(owners, kind="stable")]}
        files[second], scale = replicate_weights(fit, cast(Replicates, fit.replicates))
        lines = r_replicates(second, scale, float(np.min(fit.df)))
        output.say(f"The weights have {fit.variance} replicates.", variance=fit.variance)
    else:
        files = {out: for_survey(data.frame, sample, responding, auxiliaries)}
        count = 0 if auxiliaries is None else auxiliaries.shape[1]
        lines = r_twophase(sample, responding is not None, count)
    lines = f"{r_reading(out, files[out], study.id)}\n{lines}"
    with ExitStack() as together:
        for file, frame in files.items():
            together.enter_context(atomic(file)).write_bytes(csv_bytes(frame))
    names = [*map(str, files)]
    output.say(f"Saved {' and '.join(names)}. In R:\n", file=str(out), columns=list(files[out]))
    output.say(lines, r=lines, files=names)


def _replicated(
    settings: Settings, data: DataFile, sample: Sample, measured: Bools, auxiliaries: Floats | None
) -> jt.Fit:
    """The weights are those of any model, so the replicates are made for a mere mean."""
    values = np.where(measured, np.cos(np.arange(measured.size)), np.nan)
    table = declared(settings, data.frame.assign(**{_STAND_IN: values}))
    survey = CohortTable(table).survey
    few = len(survey.strata) if survey else 2 * sample.n
    options = settings.chosen("nonresponse", "seed")
    options["variance"] = "jackknife" if few <= _MOST_REPLICATES else "bootstrap"
    if auxiliaries is not None and auxiliaries.size:
        options |= {"estimator": "raking", "auxiliary": auxiliaries}
    with naming_rows({"data": data, "cohort": data}), warnings.catch_warnings():
        # Other warnings are about the stand-in.
        warnings.filterwarnings("ignore", r"(?!.*replicates could not)", jt.DesignWarning)
        return jt.fit(_STAND_IN, table, sample, subset=settings.subset, **options)

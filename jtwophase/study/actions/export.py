"""Exporting a study for R's survey package."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

import jtwophase as jt

from ...core.cohort import CohortTable
from ...core.types import Bools, Floats
from ...errors import InputError, handling_warnings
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
from ..inputs import about_files
from ..modelling.arguments import declared, needs_of
from ..modelling.settings import DESIGN_MODELS, Settings
from ..request import Request, action
from ..saved import SavedStudy, require_writable
from ..tables import StudyTables
from .fit import analysis_of, fit_of

_STAND_IN = "phase2_stand_in"
_MOST_REPLICATES = 2000


class Exported(NamedTuple):
    """The files, the columns of the first, and the lines of R that read them."""

    files: list[Path]
    columns: list[str]
    lines: str
    variance: str | None
    """The kind of the replicate weights, if there are any."""


@action
def export_study(
    call: Request, path: Path, labs: list[Path], out: Path | None, overwrite: bool
) -> Exported:
    """Write the cohort, the measurements and the design."""
    tables = StudyTables.of(study := SavedStudy.read(path), call)
    sample, given = study.sample, Settings.given(call.options)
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
        call.remarks.warn(
            f"{gaps} R will leave them out, and the others are reweighted alike, as if they were "
            "lost at random. Give `nonresponse` the terms that explain who was lost, or the "
            "laboratory's files of every wave."
        )
    elif lacking and settings.nonresponse is None:
        call.remarks.warn(
            f"{lacking:,} drawn units have no values from the laboratory, and R cannot fit a "
            "model to them. Give `model` and `nonresponse`, so that the others are reweighted."
        )
    responding = auxiliaries = variance = None
    if settings.nonresponse is not None:
        plain = replace(settings, estimator="ipw", predicted=(), sd=(), learn=(), impute=())
        # With raking, the warnings that count are the raked fit's.
        with handling_warnings(lambda said: None if settings.estimator == "raking" else said):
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
        variance = fit.variance
    else:
        files = {out: for_survey(data.frame, sample, responding, auxiliaries)}
        count = 0 if auxiliaries is None else auxiliaries.shape[1]
        lines = r_twophase(sample, responding is not None, count)
    lines = f"{r_reading(out, files[out], study.id)}\n{lines}"
    with ExitStack() as together:
        for file, frame in files.items():
            together.enter_context(atomic(file)).write_bytes(csv_bytes(frame))
    return Exported(list(files), list(files[out]), lines, variance)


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
    # Other warnings are about the stand-in.
    of_replicates = handling_warnings(lambda said: said if said.part("replicates_failed") else None)
    with about_files({"data": data, "cohort": data}), of_replicates:
        return jt.fit(_STAND_IN, table, sample, subset=settings.subset, **options)

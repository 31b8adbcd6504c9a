"""Setting a design beside others."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jtwophase as jt

from ...core.types import TableLike
from ...design.result import Design
from ...errors import InputError
from ..inputs import about_files
from ..modelling.arguments import (
    cases_and_strata,
    declared,
    goal_of,
    group_columns,
    needs_of,
    strata_of,
)
from ..modelling.models import ModelUsed
from ..modelling.settings import GOAL, GROUPS, Settings
from ..request import Request, action
from ..saved import SavedStudy
from ..tables import StudyTables
from .design import anticipation_of, require_phase_one

OWN = "this design"


class Compared(NamedTuple):
    """Designs by name. With one record, its own is `OWN`, and all are judged under `model`."""

    designs: dict[str, Design]
    model: ModelUsed | None = None


@action
def compare_designs(call: Request, paths: list[Path], pilot: Path | None = None) -> Compared:
    """Set the latest designs of several records side by side, or one beside the usual ones."""
    if call.options.get("case_cohort") and ("cases" not in call.options or len(paths) > 1):
        raise InputError("`case_cohort` needs one record, and `cases`: the column that marks them.")
    if len(paths) > 1:
        return Compared({str(path): SavedStudy.read(path).design for path in paths})
    return _with_standard(call, SavedStudy.read(paths[0]), pilot)


def _with_standard(call: Request, study: SavedStudy, pilot: Path | None) -> Compared:
    """The record's design and the usual ones of its size, under the same assumptions."""
    tables, design, given = StudyTables.of(study, call), study.design, Settings.given(call.options)
    if design.previous is not None:
        raise InputError(
            "The standard designs cannot follow earlier waves. To weigh alternatives for this "
            "wave, design each with its own --out, and compare those records."
        )
    groups = () if group_columns(given) else GROUPS
    settings = given.completed(study.settings, (*GOAL, *groups, "seed"))
    needs, goal = needs_of(settings), goal_of(settings)
    cohort = tables.read_cohort(needs)
    require_phase_one(cohort, needs)
    pilot = pilot or study.file("pilot")
    anticipated, model = anticipation_of(tables.inputs, settings, cohort, pilot, tables.keys)
    with about_files({"cohort": cohort}, study.id):
        anew = jt.standard_design(anticipated, "given", pi=design.pi, strata=design.strata, **goal)
        subcohort = bool(call.options.get("case_cohort"))
        table = declared(settings, cohort.frame)
        others = _standard_designs(anticipated, round(design.n), settings, table, subcohort)
    if (costs := design._costs) is not None:
        others = {name: replace(each, cost=float(costs @ each.pi)) for name, each in others.items()}
        anew = replace(anew, cost=design.cost)
    if anew.names != design.names or not np.allclose(anew.se, design.se, rtol=1e-3):
        call.remarks.warn(
            "The models or the pilot differ from the design's, which is judged anew here."
        )
        design = anew
    return Compared({OWN: design, **others}, model)


def _standard_designs(
    anticipated: jt.Anticipation, n: int, settings: Settings, cohort: TableLike, subcohort: bool
) -> dict[str, Design]:
    standard = partial(jt.standard_design, anticipated, n=n, **goal_of(settings))
    designs, strata = {"simple": standard(kind="simple")}, strata_of(settings, cohort)
    if strata is not None:
        designs |= {
            kind: standard(kind=kind, strata=strata) for kind in ("proportional", "balanced")
        }
    if settings.cases is not None:
        with_cases = partial(standard, **cases_and_strata(settings.cases, settings, cohort))
        designs["case-control"] = with_cases(kind="case_control")
        if subcohort:
            designs["case-cohort"] = with_cases(kind="case_cohort")
    return designs

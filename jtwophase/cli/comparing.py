"""The `compare` and `report` commands."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jtwophase as jt

from ..design.result import Design
from ..errors import InputError
from ..io.archive import Record, read_record
from .designing import anticipation_of, require_phase_one
from .files import require_new, require_no_input, stored_path
from .inputs import naming_rows
from .modelling import Needs, goal_of, group_columns, needs_of, strata_of
from .output import Output
from .running import Reading
from .settings import GOAL, GROUPS, Settings
from .study import Study

_NOTE = "Efficiency is against equal probabilities of the same cost; se is anticipated."


def compare_records(output: Output, paths: list[Path]) -> None:
    """Set the latest designs of several records side by side."""
    designs = {str(path): _design_in(read_record(path), path) for path in paths}
    output.table("designs", jt.compare(designs))
    output.say(_NOTE)


def compare_with_standard(study: Study, given: Settings, pilot: Path | None) -> None:
    """Set a record's design beside the usual ones of its size, under the same assumptions."""
    design, stored = _design_in(study.record, study.path), study.stored
    if design.previous is not None:
        raise InputError(
            "The standard designs cannot follow earlier waves. To weigh alternatives for this "
            "wave, design each with its own --out, and compare those records."
        )
    groups = () if group_columns(given) else GROUPS
    settings = given.completed(stored, (*GOAL, *groups, "seed"))
    needs = needs_of(settings)
    cohort = study.read_cohort(needs)
    require_phase_one(cohort, needs)
    pilot = pilot or stored_path(study.record, study.path, "pilot")
    anticipated = anticipation_of(study.inputs, settings, cohort, pilot, study.id)
    output, goal = study.inputs.output, goal_of(settings)
    with naming_rows({"cohort": cohort}, study.id):
        anew = jt.standard_design(anticipated, "given", pi=design.pi, strata=design.strata, **goal)
        others = _standard_designs(anticipated, round(design.n), settings, cohort.frame)
    if anew.names != design.names or not np.allclose(anew.se, design.se, rtol=1e-3):
        output.warn("The models or the pilot differ from the design's, which is judged anew here.")
        design = anew
    output.table("designs", jt.compare({"this design": design, **others}))
    output.say(_NOTE)
    best = min(others, key=lambda name: others[name].value)
    if design.strata is None and others[best].value < design.value:
        output.say(
            f"The {best} design does better, since a fixed number from each stratum removes the "
            "variance between strata. To gain that too, design with --strata or --estimator raking."
        )


def _standard_designs(
    anticipated: Any, n: int, settings: Settings, cohort: pd.DataFrame
) -> dict[str, Design]:
    standard = partial(jt.standard_design, anticipated, n=n, **goal_of(settings))
    designs, strata = {"simple": standard(kind="simple")}, strata_of(settings, cohort)
    if strata is not None:
        designs |= {
            kind: standard(kind=kind, strata=strata) for kind in ("proportional", "balanced")
        }
    if settings.cases is not None:
        # Controls are matched within strata, so the outcome cannot be one of their columns.
        others = tuple(name for name in settings.strata if name != settings.cases)
        strata = strata_of(replace(settings, strata=others), cohort)
        designs["case-control"] = standard(
            kind="case_control", cases=cohort[settings.cases], strata=strata
        )
    return designs


def write_page(
    output: Output,
    reading: Reading,
    path: Path,
    cohort: Path | None,
    accept_changes: bool,
    out: Path | None,
    title: str | None,
    overwrite: bool,
) -> None:
    """Write the report, with the probabilities plotted against the cohort's columns if known."""
    record, out, table = read_record(path), out or path.with_suffix(".html"), None
    design = _design_in(record, path)
    require_no_input(out, [path, cohort], record, path)
    require_new(out, overwrite)
    if cohort or stored_path(record, path, "cohort"):
        study = Study.open(output, reading, path, cohort, accept_changes)
        table = study.read_cohort(Needs()).frame.drop(columns=study.id).dropna(axis="columns")
    design.report(out, cohort=None if table is None or table.empty else table, title=title)
    output.say(f"Saved {out}.", file=str(out))


def _design_in(record: Record, path: Path) -> Design:
    if record.design is None:
        raise InputError(
            f"{path} holds no optimized design: a first wave with no pilot has no anticipated "
            "precision. Measure it, and design the next wave with: jtwophase design --previous"
        )
    return record.design

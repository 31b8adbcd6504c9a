"""The `compare` and `report` commands."""

from pathlib import Path

import numpy as np

import jtwophase as jt

from ..design.result import Design
from ..errors import InputError
from ..io.archive import Record, read_record
from .designing import anticipation_of, require_phase_one
from .inputs import naming_rows
from .modelling import Needs, goal_of, group_columns, needs_of, strata_of
from .output import Output
from .running import Reading
from .settings import GOAL, GROUPS, Settings
from .study import Study, require_free, stored_path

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
    with naming_rows({"cohort": cohort}, study.id):
        strata, goal = strata_of(settings, cohort.frame), goal_of(settings)
        n = round(design.n)
        designs = {
            "this design": design,
            "simple": jt.standard_design(anticipated, "simple", n, **goal),
        }
        for kind in ("proportional", "balanced") if strata is not None else ():
            designs[kind] = jt.standard_design(anticipated, kind, n, strata=strata, **goal)
        if settings.cases is not None:
            cases = cohort.frame[settings.cases]
            designs["case-control"] = jt.standard_design(
                anticipated, "case_control", n, cases=cases, strata=strata, **goal
            )
        check = jt.standard_design(anticipated, "given", pi=design.pi, strata=design.strata, **goal)
    if not np.allclose(check.se, design.se, rtol=1e-3):
        study.inputs.output.warn(
            "The models or the pilot differ from those of the design, which is judged anew here."
        )
        designs["this design"] = check
    study.inputs.output.table("designs", jt.compare(designs))
    study.inputs.output.say(_NOTE)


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
    require_free(out, overwrite, [path])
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

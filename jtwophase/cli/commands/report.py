"""The `report` command."""

from pathlib import Path

from ..modelling.arguments import NeededColumns
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables


def write_page(
    call: Invocation, path: Path, out: Path | None, title: str | None, overwrite: bool
) -> None:
    """Write the report, with the probabilities plotted against the cohort's columns if known."""
    study = SavedStudy.read(path)
    design, out, table = study.design, out or study.sibling(".html"), None
    require_writable(call, study, out, overwrite)
    if "cohort" in call.options or study.file("cohort"):
        cohort = StudyTables.of(study, call).read_cohort(NeededColumns())
        table = cohort.frame.set_index(study.id).dropna(axis="columns")
    design.report(out, cohort=None if table is None or table.empty else table, title=title)
    call.output.say(f"Saved {out}.", file=str(out))

"""Try learned designs on real cohorts, each with a variable hidden. The parts are:

  score        the first-order score of jt.learn and of a simple recipe, from random pilots
  conditional  the same for jt.conditional, with a pilot of 150 and no theta
  waves        two waves, drawn and analysed, against random and case-control samples
  intervals    the coverage of corrected intervals after one learned wave, with many replications

Studies of files in the folder JTWOPHASE_DATA are skipped where it lacks them.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import jtwophase as jt

from ..checks import Checks, exit_status
from . import end_to_end, first_order
from .studies import DEVELOPMENT, GROUPS, Study
from .truth import Cohort

PARTS = ("score", "conditional", "waves", "intervals")


def results(
    studies: Iterable[Study], run: Callable[[Cohort], pd.DataFrame], folder: Path | None
) -> pd.DataFrame:
    """Every study's rows. Those already in `folder` are read, so that a long run can resume."""
    frames = []
    for study in studies:
        path = folder and folder / f"{study.name}.csv"
        if path and path.exists():
            frames.append(pd.read_csv(path))
        elif not study.available:
            print(f"Skipped {study.name}: JTWOPHASE_DATA names no folder with {study.source}.")
        else:
            frames.append(run(Cohort(study, study.load())).assign(study=study.name))
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                frames[-1].to_csv(path, index=False)
    return pd.concat(frames, ignore_index=True)


def show(title: str, frame: pd.DataFrame) -> None:
    print(f"\n{title}\n{frame.to_string(float_format='{:.3f}'.format)}", flush=True)


def quick() -> Checks:
    """One study in which a plain regression as design model is far worse than random."""
    study = next(study for study in DEVELOPMENT if study.name == "visits")
    cohort = Cohort(study, study.load())
    rows = first_order.run(cohort, pilots=3, sizes=[150]).assign(study=study.name)
    show(study.name, first_order.summary(rows))
    learned = rows[rows["method"] == "learn"]
    yield "no pilot ends in an error", rows["error"].isna().all()
    yield "every learned design gains a fifth", (learned["score"] < 0.8).all()
    ratio = (learned["score"] / learned["claimed"]).median()
    yield "the median claim is right within 1.5 times", 1 / 1.5 < ratio < 1.5
    fit = jt.fit(study.model, cohort.table)
    sandwich = np.linalg.norm(cohort.influence, axis=0)
    yield "the truth in NumPy is the library's fit", np.allclose(fit.se, sandwich, rtol=1e-3)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    usual = ["development", "held-out", "fresh"]
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=usual)
    parser.add_argument("--pilots", type=int, help="by default 10 for 'score', and else 3")
    parser.add_argument(
        "--reps", type=int, help="by default 32 for 'waves', and 320 for each pilot of 'intervals'"
    )
    parser.add_argument("--out", type=Path, help="a folder that keeps each study's results")
    parser.add_argument("--quick", action="store_true", help="check a few pilots of one study")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jt.DesignWarning)  # the parts count what they need of them
    if arguments.quick:
        return exit_status(quick())
    pilots, reps = arguments.pilots, arguments.reps
    runs = {
        "score": lambda cohort: first_order.run(cohort, pilots or 10),
        "conditional": lambda cohort: first_order.run(cohort, pilots or 3, ["conditional"], [150]),
        "waves": lambda cohort: end_to_end.waves(cohort, reps or 32),
        "intervals": lambda cohort: end_to_end.intervals(cohort, reps or 320, pilots or 3),
    }
    for part in arguments.only:
        tables = end_to_end if part in ("waves", "intervals") else first_order
        for group in arguments.groups:
            rows = results(GROUPS[group], runs[part], arguments.out and arguments.out / part)
            show(f"{part}, {group}: by study", tables.by_study(rows))
            show(f"{part}, {group}", tables.summary(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())

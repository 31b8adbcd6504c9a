"""A study needs no command line."""

import subprocess
import sys

from ..cli.conftest import COHORT, TRUTH

STUDY = """
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jtwophase as jt
from jtwophase.study.actions.design import design_study
from jtwophase.study.actions.draw import draw_sample
from jtwophase.study.actions.fit import Wanted, fit_study
from jtwophase.study.actions.report import write_page
from jtwophase.study.request import Request

cohort, record, labs = Path("cohort.csv"), Path("study.jtp"), []
truth = pd.read_csv("truth.csv", dtype={"id": str})


def measure(seed):
    drawn = draw_sample(Request(), record, seed)
    labs.append(Path(f"lab{drawn.wave}.csv"))
    truth.loc[truth["id"].isin(drawn.ids), ["id", "histology"]].to_csv(labs[-1], index=False)
    return drawn


model = {"model": "relapse ~ histology + age", "family": "binomial"}
first = {"impute": ["histology ~ local + relapse"], "strata": ["relapse", "local"], "n": 120}
assert round(design_study(Request(model | first), cohort).step.pi.sum()) == 120
measure(1)
later = design_study(Request({"n": 40}), cohort, previous=record, labs=labs)
assert later.step.previous.n == 120
sample = measure(2).sample
assert sample.n == 160

found = fit_study(Request(), record, labs, Wanted()).results["parameters"]
right = jt.fit(jt.glm(model["model"], "binomial"), truth, sample)
np.testing.assert_allclose([found.coef, found.se], [right.coef, right.se])
page, _ = write_page(Request(), record, curve=False)
assert "histology" in page.read_text(encoding="utf-8")

other = Request({"n": 40, "family": "gaussian"})
design_study(other, cohort, previous=record, labs=labs)
assert other.remarks.warnings[0].part("model_changed").details["family"] == "binomial"
assert not {"jtwophase.cli", "typer", "click"} & sys.modules.keys()
"""


def test_a_whole_study_runs_in_silence_without_the_command_line(tmp_path):
    COHORT.to_csv(tmp_path / "cohort.csv", index=False)
    TRUTH.to_csv(tmp_path / "truth.csv", index=False)
    line = [sys.executable, "-c", STUDY]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")

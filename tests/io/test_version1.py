"""Records written in format 1, which every release must open. Never write them again."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import jtwophase as jt
from jtwophase.cli.main import app

FOLDER = Path(__file__).with_name("version1")
COHORT = jt.read_table(FOLDER / "cohort.csv", id="id")
SECOND_WAVE = "003 005 018 024 030 044 045 053 061 069 073 077 081 093 103 107 110 111 112 115"


def test_the_sample():
    sample = jt.load(FOLDER / "study.jtp", COHORT)
    assert (sample.n, sample.seeds, sample.method) == (60, (1, 2), "stratified")
    assert " ".join(COHORT["id"][sample.wave == 2]) == SECOND_WAVE
    assert set(sample.pi[sample.strata == "site=Malmö, local=0"]) == {16 / 29}


def test_the_design_still_draws_that_sample():
    design = jt.load(FOLDER / "design.jtp", COHORT.fillna({"weight": 20}))
    assert (design.gap, design.previous.n, list(design.allocation)) == (0, 40, [9, 2, 6, 3])
    assert design.summary()["se"]["x"] == pytest.approx(0.20119535306191497, rel=1e-12)
    assert design.risk is None and "worst_efficiency" not in design.summary()
    assert " ".join(COHORT["id"][design.draw(2).wave == 2]) == SECOND_WAVE


@pytest.mark.parametrize("name", ["age", "site", "weight"])
def test_the_fingerprint(name):
    with pytest.raises(jt.InputError, match=name):
        jt.load(FOLDER / "design.jtp", COHORT.assign(**{name: COHORT[name].array[::-1]}))


def test_the_command_line_finds_its_cohort_and_model():
    files = [str(FOLDER / name) for name in ("study.jtp", "lab.csv")]
    result = CliRunner().invoke(app, ["fit", *files, "--estimator", "ipw", "--json"])
    sample = jt.load(FOLDER / "study.jtp")
    data = COHORT.merge(jt.read_table(FOLDER / "lab.csv", id="id"))
    root = sample.pi[sample.selected] ** -0.5
    matrix = np.column_stack([np.ones(60), data["x"], data["age"]])
    right = np.linalg.lstsq(matrix * root[:, None], data["y"] * root)[0]
    np.testing.assert_allclose(
        [row["coef"] for row in json.loads(result.stdout)["parameters"]], right
    )

"""Studies that release 0.1.0 began on cohorts which are now read differently.

That release wrote each record in version1/read_otherwise from `write(case)`, with the commands
`design COHORT --model 'y ~ x + v' --impute 'x ~ y' -n 20 FLAGS` and `draw --seed 5`.
Never write them again.
"""

import shutil
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jtwophase as jt
from tests.cli.conftest import column, refusal, run

FOLDER = Path(__file__).with_name("version1") / "read_otherwise"
Y, X = np.sin(np.arange(48.0) ** 2).round(2), np.cos(np.arange(48.0) ** 3).round(2)
TEXT = {"text": ["v"]}


@dataclass
class Case:
    values: list
    """What column `v` repeats."""
    options: dict = field(default_factory=dict)
    """What `read_table` needs now."""
    flags: str = ""
    file: str = "cohort.csv"
    last: str = ""
    warned: bool = True


CASES = {
    "letters": Case(["Y", "N", "F"]),
    "codes": Case(["250.1", "038.9", "38.9", "250.10"], warned=False),
    "limits": Case(["<0.1", "0.5", "<0.1", "0.7", "<0.1", "<0.1"], TEXT, warned=False),
    "haplotypes": Case(["DCe", "dce", "DCe", "rare"], TEXT),
    "lists": Case(["1", "1,2", "3"], TEXT),
    "grades": Case(["1-", "2", "3"], TEXT),
    "turkish": Case(["Muğla", "Van"], {"encoding": "cp1254"}),
    "namibia": Case(["ZA", "BW", "NA"], TEXT, "--text v", warned=False),
    "category": Case(["a", "b", "lost"], {"missing": ["lost"]}, "--missing lost", "cohort.parquet"),
    "labels": Case([1, 2, 9], {"missing": ["Unknown"]}, "--missing Unknown", "cohort.sav"),
    "single": Case([1, 2], file="cohort.dta", warned=False),
    "footer": Case([1, 2], {"keep_rows": [50]}, last="Exported on Monday\n", warned=False),
    "total": Case(["a", "b", "c"], last="Total,99,7\n"),
}


def write(name, edited=False):
    case = CASES[name]
    values = np.resize(case.values, 48)
    if name == "total":
        values = np.array([f"{word}{'x' * k}" for k, word in enumerate(values)])
    if edited:
        values[0] = values[-1 if name == "haplotypes" else 1]
    frame = pd.DataFrame({"v": values, "id": np.arange(48) + 101, "y": Y})
    if name == "category":
        frame.astype({"v": "category"}).to_parquet(case.file)
    elif name == "labels":
        labels = {"v": {1: "Yes", 2: "No", 9: "Unknown"}}
        pyreadstat.write_sav(frame, case.file, variable_value_labels=labels)
    elif name == "single":
        frame["id"] = (frame["id"] * 1000 + 123456000).astype("float32")
        frame.to_stata(case.file, write_index=False)
    else:
        frame = frame[["id", "y", "v"]] if name == "footer" else frame
        Path(case.file).write_bytes((frame.to_csv(index=False) + case.last).encode("cp1254"))


@pytest.fixture
def case(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FOLDER / f"{name}.jtp", "study.jtp")
    write(name)
    drawn = np.flatnonzero(jt.load("study.jtp").selected)
    lab = pd.DataFrame({"id": run("draw study.jtp")["ids"], "x": X[drawn]})
    lab.to_csv("lab.csv", index=False)
    return CASES[name]


@pytest.mark.parametrize("name", CASES)
def test_the_commands_go_on_and_still_notice_a_change(name, case):
    drawn, fit = jt.load("study.jtp").selected[:48], "fit study.jtp lab.csv --model 'y ~ x'"
    result = run(f"{fit} --estimator ipw")
    np.testing.assert_allclose(column(result, "coef"), np.polyfit(X[drawn], Y[drawn], 1)[::-1])
    write(name, edited=True)
    assert "has changed since the record was saved, in the values of 'v'" in refusal(fit)


@pytest.mark.parametrize("name", ["lists"])
def test_a_second_wave(name, case):
    run(f"design {case.file} --previous study.jtp --lab lab.csv -n 10 --draws 4")
    assert run("draw study.jtp --seed 2")["total"] == 30


@pytest.mark.parametrize("name", [name for name in CASES if name != "total"])
def test_load_goes_on_and_still_notices_a_change(name, case):
    def load(cohort):
        if not case.warned:
            return jt.load("study.jtp", cohort)
        with pytest.warns(jt.DesignWarning, match="read differently .* in 'v'"):
            return jt.load("study.jtp", cohort)

    cohort = jt.read_table(case.file, id="id", **case.options)
    assert list(load(cohort[::-1]).selected[::-1]) == list(jt.load("study.jtp").selected)
    cohort.loc[0, "v"] = cohort["v"][1]
    with pytest.raises(jt.InputError, match="has changed"):
        jt.load("study.jtp", cohort)
    write(name, edited=True)
    with pytest.raises(jt.InputError, match="has changed"):
        jt.load("study.jtp", jt.read_table(case.file, id="id", **case.options))


@pytest.mark.parametrize(
    ("name", "advice"), [("footer", "Row 50 .*`keep_rows`"), ("total", "Row 50 .*delete it")]
)
def test_load_names_a_row_that_is_now_judged_otherwise(name, case, advice):
    with pytest.raises(jt.InputError, match=advice):
        jt.load("study.jtp", jt.read_table(case.file, id="id"))

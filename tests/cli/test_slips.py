"""A new user's slips are caught, and what is said of the results is true."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from ..report.test_page import Page
from .conftest import COHORT, MODELS, TRUTH, column, measure, refusal, run, shown

FIT = "fit study.jtp lab.csv"
COX = "--model 'histology + age' --event relapse"
LEARN = "--learn 'histology ~ local' -n 120"


def test_a_ratio_from_of_agrees_with_its_coefficient(drawn):
    found = run(f"{FIT} --of 'ten = exp(10 * age)' --out a.csv --out a.md")
    row = pd.read_csv("a.csv").iloc[-1]
    limits = [np.exp(10 * column(found, side)[2]) for side in ("lower", "upper")]
    assert [row.lower, row.upper] == approx(limits) and row.measure == "odds ratio"
    assert row.p_value == approx(column(found, "p_value")[2])
    assert "| ten |" in Path("a.md").read_text(encoding="utf-8")
    assert (found["logged"], found["wilson"]) == (["ten"], [])


def test_losses_outside_a_subgroup_are_counted(drawn):
    old = TRUTH.set_index("id").age[drawn.id].to_numpy() > 3
    drawn.drop([*np.flatnonzero(old)[:2], *np.flatnonzero(~old)[:3]]).to_csv("lab.csv", index=False)
    text = " ".join(shown(f"{FIT} --nonresponse 1 --subset 'age > 3' --out a.html").split())
    assert f"115 of 600 units measured, in 1 wave, {old.sum() - 2} of them in the subgroup" in text
    page = Page(Path("a.html")).text
    assert "120 | drawn | 115 | measured | 5 lost" in page
    assert "For 5 of the drawn units a variable was missing. The subgroup held 2 of these" in page


def test_a_raked_export_does_not_advise_raking():
    run(f"design cohort.csv {MODELS} --pilot pilot.csv -n 150 --estimator raking")
    measure(run("draw study.jtp --seed 1")["ids"])[3:].to_csv("lab.csv", index=False)
    line = "export study.jtp lab.csv --nonresponse 1 --overwrite --estimator"
    assert "Plain IPW" not in str(run(f"{line} raking")["warnings"])
    assert "Plain IPW" in str(run(f"{line} ipw")["warnings"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (f"{COX} --time age --entry days", "Follow-up must end after it starts"),
        (f"{COX} --time age --entry days --subset 'age > 3'", "Follow-up must end after"),
        ("--model histology --time days --event price", "be 1 for an event"),
        ("--model 'days ~ histology' --family binomial", "in a binomial model"),
        ("--model 'days ~ histology + log(local)'", "log(local)"),
        ("--model 'site ~ histology' --q 0.5", "The outcome"),
        ("--model 'days ~ histology' --subset 'age > 99'", "No row is in --subset"),
    ],
)
def test_a_first_wave_refuses_what_phase_one_shows_to_be_wrong(model, message):
    assert message in refusal(f"design cohort.csv {model} {LEARN}")
    assert not Path("study.jtp").exists()


def test_a_first_wave_allows_gaps_and_faults_outside_its_subgroup():
    COHORT.assign(days=COHORT.days.mask(COHORT.index < 5)).to_csv("cohort.csv", index=False)
    run(f"design cohort.csv {COX} --time days --entry age --subset 'days > 10' {LEARN}")


def test_risks_before_anyone_entered_name_their_rows_and_the_remedy(drawn):
    new = pd.DataFrame({"histology": [0, 1], "age": 2, "kg": [3, 4], "who": ["low", "high"]})
    new.to_csv("new.csv", index=False)
    model = f"{COX} --time 'age + days + 20' --entry 'age + 20'"
    found = run(f"{FIT} {model} --predict new.csv --at 5,10 --predict-out r.csv --out a.html")
    (doubt,) = (text for text in found["warnings"] if "degenerate" in text)
    assert "rows 2, 3 (ID 'low', 'high') of new.csv" in doubt and "--start 60 and --at 65" in doubt
    assert list(pd.read_csv("r.csv")["who"]) == ["low", "low", "high", "high"]
    assert "who high" in Page(Path("a.html")).text


def test_an_effect_that_the_earlier_waves_detect(drawn):
    run("design cohort.csv --previous study.jtp --lab lab.csv -n 100")
    text = " ".join(shown("curve study.jtp -n 100 --effect age=1.15").split())
    assert "(odds ratio 3.16) in age, the earlier waves are enough" in text
    assert "target-se" not in text

"""Repeated rows, surveys and subgroups on the command line, against R and the library."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jtwophase as jt

from ..cohorts import studies
from ..report.test_page import Page
from .conftest import TRUTH, column, refusal, run

COX = "--model 'treat + age + strata(region)' --time tstop --event status --entry tstart"
ODD = "<b>=ever</b>"


def answer(truth, unit, ids, columns, file="lab.csv"):
    rows = truth.loc[truth[unit].astype(str).isin(ids), columns]
    rows.drop_duplicates()[::-1].to_csv(file, index=False)


def assert_r_agrees(arguments, call, rel=0.02):
    if shutil.which("Rscript") is None:
        pytest.skip("Rscript is not on PATH")
    ours, lines = run(f"fit {arguments}"), run(f"export {arguments}")["r"]
    script = f"{lines}\nf <- {call}\ncat(sprintf('%.12g', c(coef(f), SE(f))))"
    done = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
    )
    coef, se = np.array(done.stdout.split(), float).reshape(2, -1)
    assert coef == approx(column(ours, "coef"), rel=1e-6)
    assert se == approx(column(ours, "se"), rel=rel)


@pytest.fixture
def visits():
    """A first wave of children. `smoke` is measured once for each, and `resp` at every visit."""
    truth = studies.wheeze().drop(columns=["pi", "drawn"]).rename(columns={"ever": ODD})
    truth = truth.assign(tube=[f"T{row}" for row in truth.index])
    truth.drop(columns=["smoke", "resp"]).to_csv("cohort.csv", index=False)
    plan = run(f"design cohort.csv --unit id -n 120 --strata '{ODD}'")
    ids = run("draw study.jtp --seed 1")["ids"]
    assert plan["units"] == truth["id"].nunique() and len(set(ids)) == 120
    answer(truth, "id", ids, ["id", "smoke"])
    answer(truth, "id", ids, ["id", "age", "resp"], "rows.csv")
    answer(truth, "id", ids, ["tube", "resp"], "tubes.csv")
    return truth


def test_measurements_by_unit_and_by_row_in_a_cohort_that_was_sorted_anew(visits):
    cohort = jt.Cohort(visits, unit="id")
    right = jt.fit(jt.glm("resp ~ smoke + age", "binomial"), cohort, jt.load("study.jtp", cohort))
    pd.read_csv("cohort.csv").sort_values("age").to_csv("cohort.csv", index=False)
    fit = "fit study.jtp lab.csv --model 'resp ~ smoke + age' --family binomial"
    for rows in ("rows.csv --id age", "tubes.csv --id tube --out page.html"):
        found = run(f"{fit} {rows}")
        assert column(found, "coef") == approx(right.coef)
        assert column(found, "se") == approx(right.se)
    assert found["assumed"] == ["lab.csv: Each unit's values hold for all its rows."]
    assert f"{len(visits):,} rows were grouped into units by id" in Page(Path("page.html")).text


def test_what_cannot_be_matched_is_refused(visits):
    fit, rows = "fit study.jtp bad.csv --mean resp", pd.read_csv("rows.csv")
    for lab, options, message in [
        (rows, "", "several values of 'resp' for ID"),
        (rows.drop(columns="age"), "--id age", "add the column 'age'"),
        (
            pd.concat([rows, rows[:1].assign(resp=2)]),
            "--id age",
            f"in row 2 and again in row {len(rows) + 2}",
        ),
        (rows.assign(age=rows["age"] + 9), "--id age", "has no row with age"),
        (rows[1:], "--id age", f"1 of the 120 drawn units (wave 1; ID '{rows['id'][0]}')"),
        (rows, "--id age --by age --weights age", "`age` must be positive"),
    ]:
        lab.to_csv("bad.csv", index=False)
        assert message in refusal(f"{fit} {options}")
    for line, message in [
        ("design cohort.csv -n 9 --out b.jtp", "give --unit id"),
        ("design cohort.csv -n 9 --out b.jtp --unit id --strata age", "--cuts age=0"),
        (f"design cohort.csv -n 9 --out b.jtp --unit id --id '{ODD}'", "tells a unit's rows apart"),
        ("design cohort.csv -n 9 --previous study.jtp --unit age", "cannot change"),
        ("fit study.jtp lab.csv --model 'smoke ~ 1' --by age", "--by goes with --mean"),
    ]:
        assert message in refusal(line)
    pd.read_csv("cohort.csv")[1:].to_csv("cohort.csv", index=False)
    assert f"ID '{visits['id'][0]}' has" in refusal("fit study.jtp lab.csv --mean smoke")


def test_a_subgroup_with_lost_units_goes_to_r(visits):
    pd.read_csv("lab.csv")[6:].to_csv("lab.csv", index=False)
    arguments = "study.jtp lab.csv --mean smoke --subset 'age >= 0' --nonresponse 1"
    assert_r_agrees(arguments, "svymean(~smoke, subset(design, age >= 0))")


def test_a_cox_study_of_intervals_with_a_budget_that_holds():
    truth = studies.infections().assign(price=lambda table: 1 + table["id"] % 3)
    truth.drop(columns=["age", "pi", "drawn"]).to_csv("cohort.csv", index=False)
    run(f"design cohort.csv --unit id {COX} --learn 'age ~ w' -n 50 --cuts status=0")
    answer(truth, "id", run("draw study.jtp --seed 1")["ids"], ["id", "age"])
    run("design cohort.csv --previous study.jtp --lab lab.csv --of age --budget 60 --cost price")
    second = run("draw study.jtp --seed 2 --method balanced")
    assert second["cost"] == sum(1 + int(id) % 3 for id in second["ids"]) == approx(60, abs=3)
    answer(truth, "id", second["ids"], ["id", "age"], "second.csv")
    assert not run("curve study.jtp --budget 60")["warnings"]
    run("report study.jtp --no-curve")
    assert "the same on all the rows of a unit" in Page(Path("study.html")).text
    formula = "Surv(tstart, tstop, status) ~ treat + age + strata(region)"
    assert_r_agrees("study.jtp lab.csv second.csv", f"svycoxph({formula}, design)")


def test_a_case_cohort_study_with_no_pilot():
    model = "--model 'histology + strata(site)' --time days --event relapse --entry age"
    truth = TRUTH.assign(days=TRUTH["days"] + 10)
    truth.drop(columns="histology").to_csv("cohort.csv", index=False)
    design = "design cohort.csv -n 300 --case-cohort"
    assert "needs --cases" in refusal(design)
    assert "by a rule" in refusal(f"{design} --cases relapse --pilot pilot.csv")
    assert "true or false" in refusal(f"{design} --cases age")
    run(f"{design} --cases relapse")
    answer(truth, "id", run("draw study.jtp --seed 1")["ids"], ["id", "histology"])
    cases = truth["relapse"].sum()
    pi = np.where(truth["relapse"], 1, (300 - cases) / (len(truth) - cases))
    assert jt.load("study.jtp").pi == approx(pi)
    call = "svycoxph(Surv(age, days, relapse) ~ histology + strata(site), subset(design, age < 8))"
    assert_r_agrees(f"study.jtp lab.csv {model} --subset 'age < 8'", call)


def test_a_survey_designed_for_a_mean_in_every_group():
    truth = studies.nhanes()
    truth.drop(columns="bmi").to_csv("cohort.csv", index=False)
    truth[["SEQN", "bmi"]][::20].to_csv("pilot.csv", index=False)
    design = run(
        "design cohort.csv --id SEQN --weights mec_weight --survey-strata stratum --cluster psu "
        "--mean bmi --by old --subset 'female == 1' --impute 'bmi ~ bmi_self' --pilot pilot.csv "
        "--estimator raking -n 400"
    )
    survey, groups = studies.survey(truth), {"by": "old", "subset": "female == 1"}
    guess = jt.conditional("bmi ~ bmi_self", truth[::20])
    right = jt.optimize(jt.anticipate("bmi", survey, guess, **groups), 400, estimator="raking")
    assert column(design, "se") == approx(right.se)
    answer(truth, "SEQN", run("draw study.jtp --seed 1")["ids"], ["SEQN", "bmi"])
    found = run("fit study.jtp lab.csv --out page.html")
    right = jt.mean("bmi", survey, jt.load("study.jtp", survey), impute="bmi ~ bmi_self", **groups)
    assert column(found, "se") == approx(right.se)
    assert column(found, "df") == approx(right.df) and 30 < right.df.min() <= right.df.max() <= 45
    page = Page(Path("page.html")).text
    assert "45 strata (stratum)" in page and "in the subgroup where female == 1" in page
    assert len(run("fit study.jtp lab.csv --whole-cohort")["parameters"]) == 1
    assert_r_agrees("study.jtp lab.csv", "svyby(~bmi, ~old, subset(design, female == 1), svymean)")

"""What a study hands in: tables, predictions and pages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import jtwophase as jt

from .conftest import COHORT, MODELS, column, refusal, revealed, run, shown

FIT = "fit study.jtp lab.csv"


def test_ratios_on_the_screen_and_in_files(drawn):
    plain = run(f"{FIT} --out a.csv --out a.xlsx --out a.md --of 'twice = 2 * age'")
    ratios = run(f"{FIT} --exponentiate")
    assert ratios["ratio"] == "odds ratio" and plain["files"] == ["a.csv", "a.xlsx", "a.md"]
    for table in (pd.read_csv("a.csv"), pd.read_excel("a.xlsx")):
        assert list(table["measure"]) == ["baseline", "odds ratio", "odds ratio", "estimate"]
        for ours, theirs in [("estimate", "coef"), ("lower", "lower"), ("upper", "upper")]:
            assert list(table[ours][:3]) == approx(np.exp(column(plain, theirs)))
            assert list(table[ours][:3]) == approx(column(ratios, theirs))
        assert table["estimate"][3] == approx(2 * column(plain, "coef")[2])
    assert "| twice (not a ratio) |" in Path("a.md").read_text(encoding="utf-8")
    text = shown(f"{FIT} --out a.csv --overwrite --no-exponentiate --variance corrected")
    assert list(pd.read_csv("a.csv")["estimate"]) == approx(column(plain, "coef"))
    assert max(map(len, text.splitlines())) <= 80 and "p_value" in text and " df" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out lab.csv --overwrite", "an input"),
        ("--out cohort.csv --overwrite", "an input"),
        ("--out study-wave1.csv --overwrite", "the list of wave 1"),
        ("--out pilot.csv", "--overwrite"),
        ("--out a.docx", "must end in"),
        ("--out a.csv --predict pilot.csv --predict-out ./a.csv", "same name"),
        ("--predict pilot.csv --predict-out pilot.csv --overwrite", "an input"),
        ("--at 5", "go with --predict"),
        ("--predict pilot.csv --at 5", "--at and --start are for Cox"),
        ("--predict cohort.csv", "histology"),
    ],
)
def test_refused_outputs_change_no_file(drawn, folder, options, message):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert message in refusal(f"{FIT} {options}")
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_fitted_means_for_more_rows_than_one_batch(drawn):
    new = pd.DataFrame({"ID": [f"={k}" for k in range(1001)], "Histology": 1})
    new.assign(age=np.linspace(0, 9, 1001)).to_csv("new.csv", index=False)
    found = run(f"{FIT} --predict new.csv --predict-out means.csv")
    means = pd.read_csv("means.csv")
    assert list(means["id"]) == list("'" + new["ID"])
    right = expit(np.column_stack([[1] * 1001] * 2 + [means["age"]]) @ column(found, "coef"))
    assert (
        list(means["estimate"]) == approx(right) == list(column(found, "estimate", "predictions"))
    )
    new.assign(age=[1] * 1000 + [None]).to_csv("new.csv", index=False)
    assert "row 1002" in refusal(f"{FIT} --predict new.csv")


def test_risks_by_several_times_and_by_a_column(drawn):
    new = pd.DataFrame({"histology": [0, 1], "age": [2, 5], "until": [100, 300]})
    new.to_csv("new.csv", index=False)
    line = f"{FIT} --model 'histology + age' --time days --event relapse --predict new.csv"
    sample = jt.load("study.jtp")
    fit = jt.fit(jt.cox("histology + age", "days", "relapse"), revealed(sample), sample)
    right = fit.predict(new.iloc[[0, 0, 1, 1]], time=[100, 300] * 2, start=20)
    found = run(f"{line} --at 100,300 --start 20")
    assert list(column(found, "row", "predictions")) == [2, 2, 3, 3]
    assert column(found, "upper", "predictions") == approx(right.confint()[:, 1])
    own = run(f"{line} --at until --start 20")
    assert column(own, "estimate", "predictions") == approx(right.coef[[0, 3]])
    assert "by some --at" in refusal(line)


def test_a_case_cohort_design_to_compare_with():
    run(f"design cohort.csv {MODELS} --pilot pilot.csv -n 300")
    found = run("compare study.jtp --cases relapse --case-cohort")["designs"][-1]
    guess = jt.conditional("histology ~ local + relapse", pd.read_csv("pilot.csv"))
    anticipated = jt.anticipate(jt.glm("relapse ~ histology + age", "binomial"), COHORT, guess)
    right = jt.standard_design(anticipated, "case_cohort", 300, cases=COHORT["relapse"])
    assert (found["design"], found["value"]) == ("case-cohort", approx(right.value))
    assert "--cases" in refusal("compare study.jtp --case-cohort")

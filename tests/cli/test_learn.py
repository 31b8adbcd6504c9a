"""--learn through a whole study, against the same calls in Python."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt
from jtwophase.io.archive import read_record, write_record

from .conftest import COHORT, MODEL, PILOT, TRUTH, column, measure, refusal, revealed, run, shown

LEARN = "histology ~ local"
START = f"design cohort.csv --model '{MODEL}' --family binomial"
LOGISTIC = jt.glm(MODEL, "binomial")


def test_two_waves_and_a_corrected_fit():
    assert not run(f"{START} --learn '{LEARN}' --of histology -n 120")["optimized"]
    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab1.csv", index=False)
    first, guess = jt.load("study.jtp"), jt.learn(LEARN)
    found = run("design cohort.csv --previous study.jtp --lab lab1.csv -n 80")
    design = jt.next_wave(LOGISTIC, revealed(first), first, guess, n=80, of="histology")
    assert found["estimator"] == design.estimator == "raking"
    assert_allclose(column(found, "se"), design.se, rtol=1e-9)

    measure(run("draw study.jtp --seed 2")["ids"]).to_csv("lab2.csv", index=False)
    sample, files = design.draw(2), "study.jtp lab1.csv lab2.csv"
    right = jt.fit(
        LOGISTIC, revealed(sample), sample, estimator="raking", impute=guess, variance="corrected"
    )
    found = run(f"fit {files} --variance corrected")
    for name in ("coef", "lower", "df"):
        assert_allclose(column(found, name), right.summary()[name], rtol=1e-7)
    assert run(f"fit {files} --estimator ipw")["estimator"] == "ipw"

    run(f"export {files}")
    auxiliaries = pd.read_csv("study-for-r.csv").filter(like="phase2_aux")
    again = jt.fit(LOGISTIC, revealed(sample), sample, estimator="raking", auxiliary=auxiliaries)
    assert_allclose(again.coef, right.coef, rtol=1e-6)
    shown("report study.jtp")
    assert LEARN in Path("study.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "columns", [list(PILOT), ["id", "histology"], ["id", "histology", "local"]]
)
def test_a_pilot_brings_the_models_variables_or_borrows_them(columns):
    PILOT[columns].to_csv("pilot.csv", index=False)
    found = run(f"{START} --learn '{LEARN}' --pilot pilot.csv --seed 3 -n 100")
    anticipated = jt.anticipate(LOGISTIC, COHORT, jt.learn(LEARN, PILOT, seed=3), seed=3)
    right = jt.optimize(anticipated, 100, estimator="raking")
    assert_allclose(column(found, "se"), right.se, rtol=1e-9)
    assert jt.load("study.jtp").settings["design_model"][0]["seed"] == 3
    assert not run("compare study.jtp")["warnings"]


def test_an_outside_pilot_with_the_cohorts_ids_borrows_nothing():
    outside = PILOT[["histology", "local"]].assign(id=TRUTH["id"][: len(PILOT)])
    outside.to_csv("pilot.csv", index=False)
    found = run(f"{START} --learn '{LEARN}' --pilot pilot.csv -n 100")
    assert "by ID" not in " ".join(found["assumed"])
    assert jt.load("study.jtp").settings["design_model"][0]["predictors"] == ["local"]


@pytest.mark.parametrize(
    ("flags", "order"),
    [
        ("--learn 'local + histology ~ age'", ["local", "histology"]),
        ("--learn 'histology ~ local' --impute 'local ~ age'", ["local", "histology"]),
        ("--impute 'local ~ histology' --learn 'histology ~ age'", ["histology", "local"]),
    ],
)
def test_the_order_of_design_models(flags, order):
    COHORT.drop(columns="local").to_csv("cohort.csv", index=False)
    run(f"{START} {flags} --pilot pilot.csv -n 100")
    steps = jt.load("study.jtp").settings["design_model"]
    assert [step["formula"].split()[0] for step in steps] == order


def test_learn_replaces_the_records_design_models(drawn):
    sample = jt.load("study.jtp")
    right = jt.fit(LOGISTIC, revealed(sample), sample, estimator="raking", impute=jt.learn(LEARN))
    assert_allclose(column(run(f"fit study.jtp lab.csv --learn '{LEARN}'"), "coef"), right.coef)


@pytest.mark.parametrize("formula", ["histology ~ {}", "histology + {} ~ local", "{}"])
def test_a_stored_formula_is_not_run(formula, drawn):
    record = read_record(Path("study.jtp"))
    stored = {"model": MODEL, "learn": [formula.format("I(open('ran', 'w'))")]}
    write_record(replace(record, command=record.command | {"settings": stored}), Path("study.jtp"))
    assert "pass --learn yourself" in refusal("fit study.jtp lab.csv --estimator raking")
    assert not Path("ran").exists()


def test_refusals_speak_of_flags():
    PILOT[:4].to_csv("pilot.csv", index=False)
    message = refusal(f"{START} --learn '{LEARN}' --pilot pilot.csv -n 100")
    assert "--learn needs at least 5" in message and "pilot.csv has 4" in message
    assert "jt." not in message and "With no --pilot" in message
    assert "two design models" in refusal(f"{START} --learn '{LEARN}' --impute '{LEARN}' -n 9")
    assert "Did you mean 'local'" in refusal(f"{START} --learn 'histology ~ locl' -n 9")
    assert "left side" in refusal(f"{START} --learn 'np.sqrt(histology) ~ local' -n 9")
    assert run(f"{START} --learn '{LEARN}' -n 100")["n"] == 100

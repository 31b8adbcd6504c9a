"""What a study hands in: tables, predictions and pages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit
from scipy.stats import norm

import jtwophase as jt

from ..report.test_page import Page
from .conftest import COHORT, IMPUTE, MODEL, MODELS, column, measure, refusal, revealed, run, shown

FIT = "fit study.jtp lab.csv"


def test_ratios_on_the_screen_and_in_files(drawn):
    plain = run(f"{FIT} --out a.csv --out a.xlsx --out a.md --of 'twice = 2 * age'")
    ratios = run(f"{FIT} --exponentiate")
    assert ratios["ratio"] == "odds ratio" and plain["files"] == ["a.csv", "a.xlsx", "a.md"]
    for table in (pd.read_csv("a.csv"), pd.read_excel("a.xlsx", engine="calamine")):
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
    run(f"{line} --at until --out risks.html")
    assert "histology 1, age 5, until 300" in Page(Path("risks.html")).text


def test_a_case_cohort_design_to_compare_with():
    run(f"design cohort.csv {MODELS} --pilot pilot.csv -n 300")
    found = run("compare study.jtp --cases relapse --case-cohort")["designs"][-1]
    guess = jt.conditional("histology ~ local + relapse", pd.read_csv("pilot.csv"))
    anticipated = jt.anticipate(jt.glm("relapse ~ histology + age", "binomial"), COHORT, guess)
    right = jt.standard_design(anticipated, "case_cohort", 300, cases=COHORT["relapse"])
    assert (found["design"], found["value"]) == ("case-cohort", approx(right.value))
    assert "--cases" in refusal("compare study.jtp --case-cohort")


def test_standard_designs_are_priced_like_the_one_they_are_compared_with():
    n = round(run(f"design cohort.csv {MODELS} --pilot pilot.csv --budget 300 --cost price")["n"])
    costs = column(run("compare study.jtp"), "cost", "designs")
    assert costs == approx([300, n * COHORT["price"].mean()])


def test_a_page_names_a_learned_imputation_model_by_its_formula(drawn):
    run(f"{FIT} --learn 'histology ~ local' --estimator raking --out a.html")
    assert "Imputation model | learn('histology ~ local')" in Page(Path("a.html")).text


def test_a_first_wave_has_a_page_before_and_after_its_draw():
    run(f"design cohort.csv {MODELS} -n 120 --strata site")
    run("report study.jtp")
    text = Page(Path("study.html")).text
    sizes = COHORT["site"].value_counts()
    margin = 196 * 0.5 * np.sqrt(np.sum((sizes / 600) ** 2 / 60))
    assert f"site=Malmö | {sizes['Malmö']} | 60 |" in text and f"± {margin:.1f} percentage" in text
    assert f"{MODEL} (binomial)" in text and "Seed" not in text
    run("draw study.jtp --seed 77")
    run("report study.jtp --overwrite")
    assert "Seed of the draw | 77" in Page(Path("study.html")).text
    assert "no optimized design" in refusal("report study.jtp --overwrite --effect 1")


def test_a_later_waves_curve_power_and_pages(drawn):
    drawn[2:].to_csv("lab.csv", index=False)
    design = run("design cohort.csv --previous study.jtp --lab lab.csv -n 100 --of histology")
    found = run("curve study.jtp -n 50,100 --effect 'log(2.5)' --out curve.csv")
    se, shift = column(found, "se histology", "curve"), np.log(2.5)
    assert se[1] == approx(column(design, "se")[1]) and se[0] > se[1]
    power = norm.cdf(shift / se - norm.ppf(0.975)) + norm.cdf(-shift / se - norm.ppf(0.975))
    assert list(pd.read_csv("curve.csv")["power histology"]) == approx(power)
    n = found["needed"][0]["n"]
    less, enough = run(f"curve study.jtp -n {n - 1},{n} --effect histology={shift}")["curve"]
    assert less["power histology"] < 0.8 < enough["power histology"]
    text = shown("curve study.jtp -n 50 --effect 0.01")
    assert "the cohort is too small" in " ".join(text.split())
    assert "no costs, so give -n" in refusal("curve study.jtp --budget 100")
    assert "Error: -n is 900" in refusal("curve study.jtp -n 900")
    assert "age=log(1.5)" in refusal("curve study.jtp --effect 'log(-1)'")
    run("report study.jtp --effect 'log(2.5)'")
    text = Page(Path("study.html")).text
    assert design["warnings"][0] in text and "--nonresponse 1" in text and "`" not in text
    assert f"| 100 | {se[1]:.3f} | {power[1]:.0%} |" in text and "(odds ratio 2.50)" in text
    result = run(f"{FIT} --nonresponse 1 --impute '{IMPUTE}' --out a.html --title '<b>'")
    page = Page(Path("a.html"))
    assert page.words[0] == "<b>" and "120 | drawn | 118 | measured | 2 lost" in page.text
    assert f"histology | {np.exp(column(result, 'coef')[1]):.2f} |" in page.text
    assert all(warning in page.text for warning in result["warnings"] + design["warnings"])
    Path("lab.csv").unlink()
    assert "no curve" in run("report study.jtp --overwrite")["assumed"][0]
    assert "no file lab.csv" in refusal("report study.jtp --overwrite --curve")


def test_a_budget_that_holds():
    design = run(f"design cohort.csv {MODELS} --pilot pilot.csv --budget 200 --cost price")
    found = run("draw study.jtp --seed 1 --method balanced")
    spent = COHORT.set_index("id")["price"][found["ids"]].sum()
    assert found["cost"] == spent == approx(200, abs=2.5) and design["cost_sd"] > 5
    measure(found["ids"]).to_csv("lab.csv", index=False)
    sample = jt.load("study.jtp")
    right = jt.fit(jt.glm(MODEL, "binomial"), revealed(sample), sample)
    assert sample.method == "balanced" and column(run(FIT), "se") == approx(right.se)
    run("report study.jtp --no-curve")
    assert f"standard deviation of {design['cost_sd']:.4g}" in Page(Path("study.html")).text

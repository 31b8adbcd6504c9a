import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

from .conftest import COHORT, IMPUTE, MODEL, MODELS, TRUTH, column, refusal, revealed, run, shown


def library_fit(**options):
    sample = jt.load("study.jtp")
    return jt.fit(jt.glm(MODEL, "binomial"), revealed(sample), sample, **options)


def test_laboratory_files_in_any_order_and_overlapping(drawn):
    drawn[:70].to_csv("a.csv", index=False)
    drawn[60:].assign(Comment="ok").to_parquet("b.parquet")
    right = library_fit()
    for files in ("a.csv b.parquet", "b.parquet a.csv"):
        np.testing.assert_allclose(run(f"fit study.jtp {files}")["covariance"], right.covariance)
    assert f"{right.coef[1]:#.4g}" in shown("fit study.jtp lab.csv")


def test_a_warning_names_the_unit_and_the_flag_for_corrected_intervals(drawn):
    result, right = (
        run("fit study.jtp lab.csv --variance corrected"),
        library_fit(variance="corrected"),
    )
    np.testing.assert_allclose(column(result, "df"), right.df)
    np.testing.assert_allclose(column(result, "upper"), right.confint()[:, 1])
    key, measured = drawn.columns[0], drawn.columns[-1]
    drawn.assign(**{measured: drawn[measured].mask(drawn.index == drawn.index[5], 1e4)}).to_csv(
        "odd.csv", index=False
    )
    (warning,) = run(f"fit study.jtp odd.csv --model '{measured} ~ 1' --family gaussian")[
        "warnings"
    ]
    assert "--variance corrected" in warning and str(drawn[key].iloc[5]) in warning


def test_a_cohort_that_was_filled_in_sorted_converted_and_moved(drawn, folder, monkeypatch):
    right = library_fit()
    filled = revealed(jt.load("study.jtp")).rename(columns=str.upper)
    filled.sort_values("AGE").to_stata("final.dta", version=118)
    np.testing.assert_allclose(column(run("fit study.jtp --cohort final.dta"), "coef"), right.coef)
    Path("moved").mkdir()
    for name in ("study.jtp", "cohort.csv"):
        Path(name).rename(Path("moved", name))
    np.testing.assert_allclose(column(run("fit moved/study.jtp lab.csv"), "coef"), right.coef)
    Path("moved/cohort.csv").unlink()
    assert "--cohort" in refusal("fit moved/study.jtp lab.csv")


def test_the_number_of_imputations_reaches_the_fit(drawn):
    assert "--imputations has no effect" in refusal("fit study.jtp lab.csv --imputations 20")


def test_a_dotted_name_inside_a_function_is_sent_to_backticks(drawn):
    COHORT.rename(columns={"age": "age.yr"}).to_csv("dots.csv", index=False)
    assert "backticks" in refusal(
        "design dots.csv --model 'relapse ~ log(age.yr)' -n 9 --out d.jtp"
    )


def test_a_changed_cohort(drawn):
    COHORT.assign(age=COHORT["age"].mask(COHORT.index == 5, 3)).to_csv("cohort.csv", index=False)
    assert "in the values of 'age'" in refusal("fit study.jtp lab.csv")
    assert "'age'" in run("fit study.jtp lab.csv --accept-changes")["warnings"][0]
    COHORT[1:].to_csv("cohort.csv", index=False)
    assert "IDs are gone" in refusal("fit study.jtp lab.csv --accept-changes")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda lab: lab.replace({"id": {lab["id"][3]: "X9"}}),
            "bad.csv, row 5: ID 'X9' is not in",
        ),
        (lambda lab: lab.assign(id=lab["id"].str.lstrip("0")), "drops leading zeros"),
        (
            lambda lab: pd.concat([lab, lab[:1].assign(histology=2)]),
            "in row 2 and again in row 122",
        ),
        (
            lambda lab: lab.assign(histology=["lost", *lab["histology"][1:]]),
            "row 2: column 'histology' holds 'lost'",
        ),
        (lambda lab: lab.rename(columns={"histology": "histolgy"}), "Did you mean 'histolgy'"),
        (lambda lab: lab[2:], "no value for 2 of the 120 drawn units"),
        (lambda lab: lab.assign(age=99), "has 99 in column 'age', but"),
    ],
)
def test_faults_in_a_laboratory_file(drawn, spoil, message):
    spoil(drawn).to_csv("bad.csv", index=False)
    assert message in refusal("fit study.jtp bad.csv")


def test_files_that_disagree(drawn):
    drawn.assign(histology=1 - drawn["histology"]).to_csv("other.csv", index=False)
    assert "other.csv, row 2" in refusal("fit study.jtp lab.csv other.csv")
    drawn.assign(histology="poor").to_csv("other.csv", index=False)
    assert "Write the values alike" in refusal("fit study.jtp lab.csv other.csv")


def test_categories_are_spelt_alike_across_files(drawn):
    words = drawn.replace({"histology": {0: "favourable", 1: "unfavourable"}})
    words[:60].to_csv("a.csv", index=False)
    words[60:].assign(histology=words["histology"].str.upper()).to_csv("b.csv", index=False)
    np.testing.assert_allclose(column(run("fit study.jtp a.csv b.csv"), "coef"), library_fit().coef)


def test_units_that_were_not_drawn_are_not_used(drawn):
    TRUTH.to_csv("all.csv", index=False)
    found = run("fit study.jtp all.csv")
    assert "480 units that were not drawn" in found["warnings"][0]
    np.testing.assert_allclose(column(found, "coef"), library_fit().coef)


def test_lost_specimens_and_options_for_one_file(drawn):
    drawn.assign(histology=[-99, *drawn["histology"][1:]]).to_csv("lab.csv", index=False, sep=":")
    line = "fit study.jtp lab.csv --separator lab.csv=: --missing -99"
    assert "--nonresponse" in refusal(line)
    assert run(f"{line} --nonresponse 1")["measured"] == 119


def test_the_record_remembers_how_its_cohort_is_read():
    COHORT.to_csv("cohort.csv", index=False, sep=":")
    run(f"design cohort.csv {MODELS} -n 120 --separator :")
    TRUTH[TRUTH["id"].isin(run("draw study.jtp --seed 1")["ids"])].to_csv("lab.csv", index=False)
    assert run("fit study.jtp lab.csv")["measured"] == 120


def test_a_cox_model(drawn):
    found = run("fit study.jtp lab.csv --model 'histology + age' --time days --event 'relapse==1'")
    sample = jt.load("study.jtp")
    right = jt.fit(jt.cox("histology + age", "days", "relapse"), revealed(sample), sample)
    np.testing.assert_allclose(column(found, "se"), right.se)


def test_a_cox_model_with_entry_and_strata(drawn):
    model = "--model 'histology + strata(age > 3)' --time days --event relapse"
    found, sample = run(f"fit study.jtp lab.csv {model} --entry 'days / 3'"), jt.load("study.jtp")
    right = jt.cox("histology + strata(age > 3)", "days", "relapse", entry="days / 3")
    np.testing.assert_allclose(column(found, "se"), jt.fit(right, revealed(sample), sample).se)


def test_an_estimate_that_does_not_exist_has_its_own_status(drawn):
    drawn.assign(histology=TRUTH.set_index("id")["relapse"][drawn["id"]].array).to_csv("lab.csv")
    assert "histology" in refusal("fit study.jtp lab.csv", status=3)


R_FIT = f"""
found <- svyglm({MODEL}, design, family = quasibinomial, control = list(epsilon = 1e-12))
cat(format(c(coef(found), SE(found)), digits = 15), d$id[1:3], sep = "\\n")
"""


@pytest.mark.parametrize(
    ("stratified", "estimator", "nonresponse"),
    [
        (True, "ipw", None),
        (False, "ipw", None),
        (False, "raking", None),
        (True, "ipw", "1"),
        (False, "raking", "age + relapse"),
    ],
)
def test_r_gets_the_same_estimate_from_the_export(drawn, stratified, estimator, nonresponse):
    if not stratified:
        sample = jt.draw(
            jt.inclusion_probabilities(1 + 2 * TRUTH["relapse"] + TRUTH["local"], 200), 1
        )
        sample.save("study.jtp", cohort=COHORT, id="id", overwrite=True)
        revealed(sample)[["id", "histology"]].to_csv("lab.csv", index=False)
    models = MODELS if estimator == "raking" else ""
    sample, lost, flag = jt.load("study.jtp"), [], ""
    if nonresponse:
        lost = sample.index[3::9]
        TRUTH.loc[np.setdiff1d(sample.index, lost), ["id", "histology"]].to_csv("lab.csv")
        flag = f"--nonresponse '{nonresponse}'" * (nonresponse != "1")
    lines = run(f"export study.jtp lab.csv --cohort cohort.csv {models} {flag}")["r"]
    exported = jt.read_table("study-for-r.csv", id="id", text="notes")
    assert list(exported["id"]) == list(COHORT["id"])
    np.testing.assert_array_equal(exported["phase2_pi"], jt.load("study.jtp").pi)
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    Path("fit.R").write_text(lines + R_FIT, encoding="utf-8")
    done = subprocess.run(["Rscript", "fit.R"], capture_output=True, text=True, check=False)
    if "no package called" in done.stderr:
        pytest.skip("R's survey package is not installed")
    assert done.returncode == 0, done.stderr
    printed = done.stdout.split()
    data = revealed(sample)
    data.loc[lost, "histology"] = np.nan
    options = {"estimator": estimator, "impute": IMPUTE if models else None}
    right = jt.fit(jt.glm(MODEL, "binomial"), data, sample, nonresponse=nonresponse, **options)
    np.testing.assert_allclose(np.array(printed[:3], float), right.coef, rtol=1e-6)
    np.testing.assert_allclose(np.array(printed[3:6], float), right.se, rtol=0.02)
    assert printed[6:] == list(COHORT["id"][:3])


def test_a_later_wave_after_a_lost_specimen(drawn):
    drawn[1:].to_csv("lab.csv", index=False)
    line = (
        "design cohort.csv --previous study.jtp --lab lab.csv -n 40 --strata relapse --strata local"
    )
    assert f"(ID '{drawn['id'][0]}')" in run(line)["warnings"][0]
    assert column(run(line), "n", "strata").sum() == 40
    second = run("draw study.jtp --seed 2")
    assert (second["wave"], second["total"]) == (2, 160)
    assert not set(second["ids"]) & set(drawn["id"])
    assert "R will leave them out" in run("export study.jtp lab.csv")["warnings"][0]
    assert "No unit of wave 2" in refusal(line)

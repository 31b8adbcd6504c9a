"""However the measurements are split into files and formats, the answer is the same."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pytest import approx

import jtwophase as jt

from .conftest import COHORT, PILOT, TRUTH, column, refusal, run
from .test_cohorts import assert_r_agrees

NOISE = np.random.default_rng(4).normal(size=len(TRUTH))
FULL = TRUTH.assign(
    grade=np.digitize(0.3 * TRUTH["age"] + NOISE, [1, 2]), x=np.exp(NOISE).round(2) + 0.01
)
ORDINAL = "--model 'grade ~ age' --family ordinal"


@pytest.fixture
def lab(drawn):
    return FULL[FULL["id"].isin(drawn["id"])].reset_index(drop=True)


def fitted(formula, family="gaussian", data=FULL):
    return jt.fit(jt.glm(formula, family), data, jt.load("study.jtp")).coef


def write(name, part, labels):
    part = part[["id", "grade"]]
    if name.endswith((".sav", ".dta")):
        writer = getattr(pyreadstat, f"write_{name[-3:]}")
        writer(part, name, variable_value_labels={"grade": dict(enumerate(labels))})
        return
    words = part.assign(grade=pd.Categorical.from_codes(part["grade"], labels, ordered=True))
    words.to_csv(name, index=False) if name.endswith(".csv") else words.to_parquet(name)


@pytest.mark.parametrize(
    ("labels", "first", "held", "second"),
    [
        (["none", "mild", "severe"], "a.sav", [0, 2], "b.sav"),
        (["none", "mild", "severe"], "a.dta", [0, 1], "b.parquet"),
        (["none", "mild", "severe"], "a.csv", [0], "b.dta"),
        (["absent", "mild", "severe"], "a.csv", [1, 2], "b.dta"),
        (["no", "maybe", "yes"], "a.parquet", [0, 2], "b.sav"),
    ],
)
def test_an_ordinal_outcome_in_files_that_lack_some_levels(lab, labels, first, held, second):
    some = lab[lab["grade"].isin(held)][:12]
    write(first, some, labels)
    write(second, lab.drop(some.index), labels)
    for files in permutations([first, second]):
        found = run(f"fit study.jtp {' '.join(files)} {ORDINAL}")
        assert column(found, "coef") == approx(fitted("grade ~ age", "ordinal"))


def test_an_order_that_the_files_do_not_settle_is_not_guessed(lab):
    write("a.parquet", lab[lab["grade"] != 1].replace({"grade": {2: 1}}), ["none", "severe"])
    write("b.csv", lab[lab["grade"] == 1], ["none", "mild", "severe"])
    line = "fit study.jtp a.parquet b.csv --family ordinal --model "
    assert "do not settle the order" in refusal(line + "'grade ~ age'")
    found = run(line + "\"C(grade, levels=['none', 'mild', 'severe']) ~ age\"")
    assert column(found, "coef") == approx(fitted("grade ~ age", "ordinal"))


def test_the_spelling_of_a_level_does_not_follow_the_first_file(lab):
    write("a.csv", lab[:20], ["low", "middle", "Top"])
    write("b.csv", lab[20:], ["low", "middle", "top"])
    for files in ("a.csv b.csv", "b.csv a.csv"):
        found = run(f"fit study.jtp {files} --family gaussian --model 'age ~ grade'")
        assert column(found, "coef") == approx(fitted("age ~ C(grade)"))


def test_r_gets_the_same_columns_and_levels(lab):
    write("a.sav", lab, ["zero", "één", 'b "2"'])
    words = {
        "centre": np.resize(["01", "02", "10"], len(lab)),
        "sign": np.where(lab["histology"], "+", "-"),
        "+code": np.resize(["a", "a", "B", "NA", "B"], len(lab)),
    }
    lab[["id"]].assign(**words).to_csv("b.csv", index=False)
    terms = "grade + centre + sign + `+code`"
    call = f"svyglm(age ~ {terms}, design); stopifnot(any(d$sign == '+', na.rm = TRUE))"
    assert_r_agrees(
        f"study.jtp a.sav b.csv --not-missing NA --family gaussian --model 'age ~ {terms}'",
        call,
        0.05,
    )


def test_the_advice_on_a_limit_can_be_followed(lab):
    low = lab["x"] < 0.5
    detected = lab[~low][:20]
    detected[["id", "x"]].to_csv("a.csv", index=False)
    rest = lab.assign(x=lab["x"].astype(str).mask(low, "<0.5")).drop(detected.index)
    rest[["id", "x"]].to_csv("b.csv", index=False)
    line = "fit study.jtp a.csv b.csv --family gaussian --model 'age ~ x + x_below_limit'"
    message = refusal(line)
    assert not re.search("missing|nonresponse", message)
    flags = FULL.assign(low=1 * (FULL["x"] < 0.5), x=FULL["x"].mask(FULL["x"] < 0.5, 0.25))
    right = fitted("age ~ x + low", data=flags)
    for option in (re.search(r"--below-limit \w+=\w+", message)[0], "--below-limit b.csv=x=0.25"):
        assert column(run(f"{line} {option}"), "coef") == approx(right)
    assert column(run(f"{line} --below-limit x=0"), "coef")[1] == approx(right[1])
    assert "as in x=limit" in refusal(f"{line} --below-limit half")
    assert "no column 'q'" in refusal(f"{line} --below-limit x=0 --above-limit q=1")


def test_the_record_remembers_the_substitute_of_a_cohorts_column():
    young = COHORT["age"] < 1
    COHORT.assign(**{"age.y": COHORT["age"].astype(str).mask(young, "<1")}).to_csv("cohort.csv")
    run("design cohort.csv -n 100 --strata age.y_below_limit --below-limit age.y=half")
    run("draw study.jtp --seed 1")
    found = run("fit study.jtp --mean age.y_below_limit")
    assert column(found, "coef") == approx([young.mean()])


@pytest.mark.parametrize("command", ["fit", "export"])
def test_two_wells_for_each_id(lab, command):
    wells = [lab[["id"]].assign(well=k, x=lab["x"] + 0.002 * k) for k in (-1, 1)]
    pd.concat(wells).to_csv("wells.csv", index=False)
    line = f"{command} study.jtp wells.csv --family gaussian --model 'age ~ x'"
    assert "--average x takes the mean" in refusal(line)
    found = run(f"{line} --average x")
    if command == "fit":
        assert column(found, "coef") == approx(fitted("age ~ x"))
    else:
        assert list(pd.read_csv(found["file"])["x"].dropna()) == approx(list(lab["x"]))


def test_wells_of_units_with_several_rows():
    pd.concat([COHORT, COHORT]).to_csv("cohort.csv", index=False)
    run("design cohort.csv --unit id -n 100")
    lab = FULL.set_index("id").loc[run("draw study.jtp --seed 1")["ids"], "x"]
    pd.concat([lab - 1, lab + 1]).to_csv("wells.csv")
    line = "fit study.jtp wells.csv --mean x"
    assert "--average x" in refusal(line)
    assert column(run(f"{line} --average x"), "coef") == approx([lab.mean()])


def test_a_pilot_with_several_annotators():
    line = "design cohort.csv --model 'relapse ~ histology' --family binomial -n 99 --overwrite "
    line += "--impute 'histology ~ local' --pilot pilot.csv"
    right = column(run(line), "se")
    pd.concat([PILOT, PILOT, PILOT.assign(histology=0)]).to_csv("pilot.csv", index=False)
    assert column(run(f"{line} --majority histology"), "se") == approx(right)


def test_a_cohort_from_redcap_has_one_unit_for_each_id():
    repeats = COHORT[["id"]][:50].assign(redcap_repeat_instance=1)
    pd.concat([COHORT, repeats]).to_csv("cohort.csv", index=False)
    assert run("design cohort.csv -n 50 --strata relapse")["units"] == len(COHORT)


@pytest.mark.parametrize("unit", [None, "id"])
def test_a_record_that_holds_checkboxes_as_text_still_opens(unit):
    boxes = COHORT.assign(local=COHORT["local"].map({0: "Unchecked", 1: "Checked"}))
    boxes = pd.concat([boxes, boxes]) if unit else boxes
    sample = jt.draw(np.full(len(COHORT), 0.2), 1)
    sample.save("study.jtp", cohort=jt.Cohort(boxes, unit=unit) if unit else boxes, id="id")
    boxes.to_csv("cohort.csv", index=False)
    line = "fit study.jtp --cohort cohort.csv --mean local"
    assert column(run(line), "coef") == approx([COHORT["local"][sample.selected].mean()])
    Path("cohort.csv").write_text(boxes.to_csv(index=False).replace("Unc", "C", 1), "utf-8")
    assert "has changed" in refusal(line)

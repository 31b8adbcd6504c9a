"""--mean, --predicted and arithmetic in --of, against the same calls in Python."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt
from jtwophase.io.archive import read_record, write_record
from jtwophase.study.modelling.quantities import quantities

from .conftest import COHORT, TRUTH, column, measure, refusal, revealed, run, shown

CHANCE = "0.1 + 0.6 * local"
SCORED = f"--predicted 'histology={CHANCE}'"
COUNTS = ["histology * local", "local", "histology"]
PRECISION = "precision = mean(histology * local) / mean(local)"
RECALL = "recall = mean(histology*local) / mean(histology)"


def metrics(m):
    return {"precision": m[0] / m[1], "recall": m[0] / m[2]}


def test_from_scores_without_ids_to_a_classifiers_metrics():
    items = COHORT.drop(columns="id").assign(meta=[{"a": 1}] * len(COHORT))
    items.to_json("items.jsonl", orient="records", lines=True)
    line = f"design items.jsonl {SCORED} --of '{PRECISION}' --of '{RECALL}' --proportions"
    assert "--number-rows" in refusal(f"{line} -n 100")
    found = run(f"{line} --number-rows --target-se 0.06")
    scored = jt.predicted("histology", "chance")
    anticipated = jt.anticipate(COUNTS, COHORT.assign(chance=0.1 + 0.6 * COHORT.local), scored)
    design = jt.optimize(anticipated, of=metrics, target_se=0.06, estimator="raking")
    assert (found["n"], found["target"]) == (pytest.approx(design.n), "population")

    def label():
        run("draw study.jtp --seed 1")
        sample = jt.load("study.jtp")
        labels = pd.DataFrame({"id": TRUTH.index + 1, "histology": TRUTH["histology"] == 1})
        labels[sample.selected].to_json("labels.jsonl", orient="records", lines=True)
        return sample, revealed(sample).assign(chance=0.1 + 0.6 * COHORT.local)

    sample, data = label()
    right = jt.mean(COUNTS, data, sample, impute=scored)
    for flag, fit in {"": right, "--for-cohort": right.for_cohort()}.items():
        found = run(f"fit study.jtp labels.jsonl {flag}")
        limits = [column(found, side, "quantities") for side in ("lower", "upper")]
        assert_allclose(limits, fit.transform(metrics, proportions=True).confint().T, rtol=1e-7)
        assert found["target"] == fit.target
        assert ("population" in found["target_meaning"]) == (not flag)
    assert "these 600 units themselves" in shown("fit study.jtp labels.jsonl --for-cohort")

    learned = jt.learn("histology ~ local + age")
    later = "design items.jsonl --previous study.jtp --lab labels.jsonl -n 50"
    found = run(f"{later} --learn '{learned.formula}'")
    design = jt.next_wave(COUNTS, data, sample, learned, n=50, of=metrics)
    assert_allclose(column(found, "se"), design.summary()["se"], rtol=1e-7)
    sample, data = label()
    right = jt.mean(COUNTS, data, sample, impute=learned)
    assert_allclose(column(run("fit study.jtp labels.jsonl"), "coef"), right.coef)


@pytest.mark.parametrize(("flag", "sd"), [("2", 2), ("size=price", "price")])
def test_a_predicted_number(flag, sd):
    found = run(f"design cohort.csv --mean size --predicted size=age --sd {flag} -n 100")
    anticipated = jt.anticipate("size", COHORT, jt.predicted("size", "age", sd=sd))
    assert_allclose(column(found, "se"), jt.optimize(anticipated, 100, estimator="raking").se)
    assert not run("compare study.jtp")["warnings"]


def test_means_of_a_study_that_has_a_model(drawn):
    sample, line = jt.load("study.jtp"), "fit study.jtp lab.csv"
    rare = "histology * (age > 9)"
    found = run(f"{line} --mean '{rare}' --mean '`site`'")
    right = jt.mean([rare, "site"], revealed(sample), sample)
    assert_allclose(column(found, "lower"), right.confint()[:, 0])
    assert found["wilson"] == [rare] and "quantities" not in found
    found = run(f"{line} --of 'exp(histology)'")
    odds = np.exp(column(found, "coef")[1])
    assert column(found, "se", "quantities") == pytest.approx(odds * column(found, "se")[1])


def test_a_faulty_aim_in_the_record_does_not_stop_the_fit():
    run("design cohort.csv --mean histology --learn 'histology ~ age' --of histolgy -n 120")
    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab.csv", index=False)
    warnings = run("fit study.jtp lab.csv --estimator ipw")["warnings"]
    assert "Did you mean 'histology'" in " ".join(warnings)


NAMES = ["a", "b", "a * b", "a:b", "topic[fine art]", "topic[a]", "C(s)[T.2]", "x == 'p q'"]


@pytest.mark.parametrize(
    ("text", "label", "value"),
    [
        ("topic[fine art] - topic[a]", None, -2),
        ("r = mean(a*b) / a", "r", 2.5),
        ("`a * b` - mean(a) * mean(b)", None, -1),
        ("my sum=a:b + C(s)[T.2] - -b**2", "my sum", 33),
        ("sqrt(mean(x=='p q') - b)", None, 4),
    ],
)
def test_arithmetic_on_names(text, label, value):
    found = quantities([text], NAMES)(np.array([2.0, 3, 5, 7, 11, 13, 17, 19]))
    assert found == {label or text: pytest.approx(value)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a*b / b", r"write mean\(a \* b\)"),
        ("topic[b] - a", r"no parameter 'topic\[b\]'"),
        ("topic / a", "several parameters"),
        ("a = b / 2", "two things"),
        *((text, "arithmetic") for text in ("open('f')", "exp(a).real", "a +", "-" * 999 + "a")),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(jt.InputError, match=message):
        quantities([text], NAMES)


CODE = "age + len(open('ran', 'w').name)"


@pytest.mark.parametrize(
    "stored",
    [
        {"mean": [CODE]},
        {"of": [f"mean({CODE})"]},
        {"predicted": [f"histology={CODE}"]},
        {"predicted": ["histology=age"], "sd": [CODE]},
    ],
)
def test_a_stored_expression_is_not_run(stored, drawn):
    record = read_record(Path("study.jtp"))
    command = record.command | {"settings": {"mean": ["histology"]} | stored}
    write_record(replace(record, command=command), Path("study.jtp"))
    assert "would run code" in refusal("fit study.jtp lab.csv --estimator raking")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--predicted age", "VARIABLE=COLUMN"),
        ("--predicted histology=age", "give --sd"),
        ("--predicted histology=age --sd other=1", "for a variable of --predicted"),
        (f"{SCORED} --model 'age ~ local'", "does not go with --model"),
        (f"{SCORED} --learn 'histology ~ age'", "two design models"),
    ],
)
def test_refusals(flags, message):
    assert message in refusal(f"design cohort.csv --mean histology {flags} -n 100")


def test_labels_in_words_are_pointed_to_learn():
    line = "design cohort.csv --mean site --predicted site=local -n 100"
    assert "Give --learn in place of --predicted, or code site as 0 and 1" in refusal(line)


def test_a_target_for_the_cohorts_own_value():
    line = f"design cohort.csv --mean histology {SCORED}"
    found = run(f"{line} --target-se 0.02 --for-cohort")
    own = np.sqrt(column(found, "se") ** 2 - column(found, "full_cohort_se") ** 2)
    assert_allclose(own, 0.02, rtol=1e-4)
    assert "goes with --target-se" in refusal(f"{line} -n 50 --for-cohort --out other.jtp")

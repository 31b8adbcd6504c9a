"""Doing what a message says mends the fault."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtwophase as jt
from jtwophase.cli import advice, running
from jtwophase.errors import coded, term
from jtwophase.io.archive import read_record, write_record
from jtwophase.study.modelling import formulas

from ..design.test_second_opinion import FULL
from .conftest import (
    COHORT,
    IMPUTE,
    MODEL,
    MODELS,
    PILOT,
    TRUTH,
    column,
    measure,
    refusal,
    run,
    shown,
)

NEXT = "design cohort.csv --previous study.jtp --lab lab.csv -n 40"
PILOTED = f"design cohort.csv {MODELS} --pilot pilot.csv -n 100"


def advised(message, flag):
    """The first use of `flag` in a message, with its value."""
    return re.search(rf"""{flag} ("[^"]+"|\S*[^\s.,])""", message)[0]


@pytest.fixture
def counts():
    """A logistic study whose phase-2 variable is a count with far more spread than Poisson's."""
    random = np.random.default_rng(0)
    x = random.negative_binomial(0.5, 0.15, 600)
    z, y = np.where(random.random(600) < 0.3, 0, x), 1 * (random.logistic(size=600) < 0.2 * x - 1)
    data = pd.DataFrame({"id": np.arange(600).astype(str), "z": z, "y": y, "x": x})
    data.drop(columns="x").to_csv("cohort.csv", index=False)
    data[:200].to_csv("pilot.csv", index=False)
    return data


COUNTS = "design cohort.csv --model 'y ~ x' --family binomial --impute 'x ~ z' -n 120"


def test_the_family_of_an_imputation_from_a_pilot(counts):
    (warning,) = run(f"{COUNTS} --pilot pilot.csv")["warnings"]
    assert "--family" not in warning
    found = run(f"{COUNTS} --pilot pilot.csv {advised(warning, '--impute-family')}")
    guess = jt.conditional("x ~ z", counts[:200], "gaussian")
    right = jt.optimize(jt.anticipate(jt.glm("y ~ x", "binomial"), counts[["z", "y"]], guess), 120)
    assert not found["warnings"] and not run("compare study.jtp")["warnings"]
    np.testing.assert_allclose(column(found, "se"), right.se, rtol=1e-9)


def test_the_family_of_an_imputation_in_a_later_wave_leaves_the_study_logistic(counts):
    def draw_and_measure(seed):
        run(f"draw study.jtp --seed {seed}")
        sample = jt.load("study.jtp")
        counts[["id", "x"]][sample.selected].to_csv("lab.csv", index=False)
        return sample

    run(COUNTS)
    draw_and_measure(1)
    (warning,) = run(NEXT)["warnings"]
    assert not run(f"{NEXT} {advised(warning, '--impute-family')}")["warnings"]
    assert not run(f"{NEXT} --impute 'x ~ z + y'")["warnings"]
    sample = draw_and_measure(2)
    assert "y ~ x (binomial)" in shown("fit study.jtp lab.csv")
    # A variable that is not whole is Gaussian by default, and a shift moves only the intercept.
    shifted, model = counts.assign(x=counts["x"] + 0.5), jt.glm("y ~ x", "binomial")
    right = jt.fit(model, shifted, sample, estimator="raking", impute="x ~ z + y")
    found = run("fit study.jtp lab.csv --estimator raking")
    assert column(found, "coef")[1] == pytest.approx(right.coef[1], rel=1e-6)
    assert column(found, "se")[1] == pytest.approx(right.se[1], rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--impute-family gaussian", "as in --impute-family x=gaussian"),
        ("--impute-family z=gaussian", "predicts 'z'"),
        ("--impute-family x=gausian", "Did you mean 'gaussian'"),
        ("--impute-family x=binomial --pilot pilot.csv", "as in --impute-family x=gaussian"),
    ],
)
def test_a_wrong_family_is_named(counts, flags, message):
    assert message in refusal(f"{COUNTS} {flags}")


def test_a_penalty_can_be_chosen():
    PILOT.assign(histology=PILOT["histology"] | PILOT["local"]).to_csv("pilot.csv", index=False)
    assert "Give --ridge" in run(PILOTED)["warnings"][0]
    assert not run(f"{PILOTED} --ridge 0.5")["warnings"]
    refusal(f"{PILOTED} --ridge 0", status=3)


def test_a_flag_that_a_later_wave_inherits_can_be_taken_back():
    run(f"{PILOTED} --theta -1.5,1.5,0.1 --condition-on-outcome")
    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab.csv", index=False)
    (warning,) = run(NEXT)["warnings"]
    assert not run(f"{NEXT} {re.search('Give (--[a-z-]+)', warning)[1]}")["warnings"]


@pytest.mark.parametrize(
    "change", ["--family gaussian", "--model 'histology + age' --time days --event relapse"]
)
def test_a_later_wave_says_that_it_changes_the_model_and_how_to_go_back(drawn, change):
    first = run(NEXT)
    assert not first["warnings"] and not run(f"{NEXT} --model 'relapse~histology+age'")["warnings"]
    warning = run(f"{NEXT} {change}")["warnings"][0]
    assert "changes the study's model" in warning
    run(f"{NEXT} {warning.rpartition('again with: ')[2]}")
    assert run(NEXT)["parameters"] == first["parameters"]


def test_a_wave_that_is_refused_is_not_said_to_change_the_model(drawn):
    assert "changes" not in refusal(f"{NEXT} --family categorical")


def test_advice_on_one_file_leaves_the_others_alone(drawn):
    Path("lab.csv").write_bytes(drawn.assign(note="已完成").to_csv(index=False).encode("gbk"))
    flag = advised(refusal("fit study.jtp lab.csv").partition("alone")[2], "--encoding")
    assert run(f"fit study.jtp lab.csv {flag.replace('VALUE', 'gbk')}")["measured"] == 120


def test_a_first_wave_is_not_sent_to_options_that_it_refuses():
    line = "design cohort.csv --strata relapse --strata local --out new.jtp"
    assert "make 8. Raise -n, or" in refusal(f"{line} -n 7")
    assert run(f"{line} -n 8")["n"] == 8
    run(f"design cohort.csv --model '{MODEL}' --impute '{IMPUTE}' -n 9 --out new.jtp")
    assert "--strata (of jtwophase design)" in refusal("draw new.jtp --method stratified")


def test_a_message_about_the_users_code_stays_in_python(counts):
    code = "import pandas as pd, jtwophase as jt\nx = jt.conditional('x ~ z', {})\n"
    line = "design cohort.csv --model 'y ~ x' --family binomial --impute {}.py:x -n 120"
    Path("guess.py").write_text(code.format("coef=[0, 1]"))
    Path("fitted.py").write_text(code.format("pd.read_csv('pilot.csv')"))
    assert "give the `family`" in refusal(line.format("guess"))
    assert re.match(r".*fitted\.py: .*Give `family`", run(line.format("fitted"))["warnings"][0])


def test_a_column_is_not_taken_for_a_flag():
    TRUTH.assign(cost=TRUTH["price"]).to_csv("cohort.csv", index=False)
    assert "`cost` must" in refusal("design cohort.csv --model 'cost ~ age' --family binomial -n 9")


@pytest.mark.parametrize(
    ("command", "message", "worded"),
    [
        ("design", "Set `condition_on_outcome=False`.", "Set --no-condition-on-outcome."),
        ("design", "Try `draws=64`.", "Try --draws 64."),
        ("design", 'as in event="status == 2"', 'as in --event "status == 2"'),
        (
            "design",
            "`day_first=True`, `text=['a b', 'c']`",
            '--day-first yes, --text "a b" --text c',
        ),
        ("design", "The formula 'y ~ `cost`' is odd.", "The formula 'y ~ `cost`' is odd."),
        ("design", "In stratum cost=1, `n` is 3.", "In stratum cost=1, -n is 3."),
        ("export", "`imputations=20` may do.", "--imputations 20 (of jtwophase fit) may do."),
        ("design", term("cost") + " must exceed `cost`.", "`cost` must exceed --cost."),
        (
            "predict",
            coded("smaller_k", "Use k=2, or sample", k=2) + " more.",
            "Use -k 2, or sample more.",
        ),
    ],
)
def test_arguments_are_spelt_as_they_are_typed(command, message, worded):
    assert advice.Rewording(command, running._OPTIONS, [])(message) == worded


def test_every_remedy_has_a_code_in_the_library_with_the_details_that_it_needs():
    """A code that the library has drifted from would let Python's advice through."""
    used = set()
    for file in Path(jt.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            match node:
                case ast.Call(ast.Name("coded"), [ast.Constant(code), *_], keywords):
                    used.add(code)
                    needed = re.findall(r"{(\w+)}", advice._REMEDIES.get(code, ""))
                    assert set(needed) <= {keyword.arg for keyword in keywords}, file
    assert advice._REMEDIES.keys() <= used


def test_a_drawn_record_is_offered_a_wave_before_its_end(drawn):
    assert "Add a wave with --previous" in refusal("design cohort.csv -n 40")


def test_every_command_names_the_level_that_is_modelled():
    words = COHORT["relapse"].map({0: "remission", 1: "back"})
    COHORT.assign(relapse=words).to_csv("cohort.csv", index=False)
    level = "relapse = 'remission'"
    assert run(f"design cohort.csv {MODELS} -n 120")["modelled"] == level
    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab.csv", index=False)
    for line in (NEXT, "fit study.jtp lab.csv"):
        assert run(line)["modelled"] == level and level in shown(line)
    assert run("fit study.jtp lab.csv --model 'local ~ histology'")["modelled"] is None


def test_a_reversed_outcome_is_named_before_any_draw_and_can_be_turned():
    words = COHORT["relapse"].map({0: "control", 1: "case"})
    COHORT.assign(relapse=words).to_csv("cohort.csv", index=False)
    (warning,) = run(f"design cohort.csv {MODELS} -n 120")["warnings"]
    model = MODEL.replace("relapse", re.search(r"I\(.*?\)", warning)[0])
    assert not run(f'design cohort.csv {MODELS} --model "{model}" -n 120')["warnings"]
    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab.csv", index=False)
    right = jt.fit(jt.glm(MODEL, "binomial"), TRUTH, jt.load("study.jtp"))
    np.testing.assert_allclose(column(run("fit study.jtp lab.csv"), "coef"), right.coef)


HUGE = [
    "y ~ " + " * ".join(f"(a{k} + b{k})" for k in range(24)),
    "y ~ " + ":".join(f"(a{k} + b{k})" for k in range(24)),
    "y ~ " + " * ".join(f"a{k}" for k in range(24)),
    "y ~ (((a + b + c)**4)**4)**4",
    "y ~ (a + b + c)**99",
    "y ~ a**9999999999",
]


def test_a_formula_that_would_multiply_out_for_ever_is_refused(drawn):
    record = read_record(Path("study.jtp"))
    for formula in HUGE:
        assert "fewer interactions" in refusal(
            f"design cohort.csv --model '{formula}' -n 9 --out a"
        )
        for stored in ({"model": formula}, {"model": "relapse ~ age", "impute": [formula]}):
            command = record.command | {"settings": stored}
            write_record(replace(record, command=command, read_from=None), Path("study.jtp"))
            assert "fewer interactions" in refusal("fit study.jtp lab.csv --estimator raking")
    assert formulas.is_plain("y ~ " + " + ".join(f"x{k}" for k in range(1100)))


def joined(parts):
    operator = st.sampled_from(["+", "-", "*", ":", "/", "%in%"])
    return st.builds("({} {} {})".format, parts, operator, parts) | parts.map("({})**2".format)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.recursive(st.sampled_from("abcdefgh"), joined, max_leaves=6))
def test_the_count_of_terms_is_never_too_low(terms):
    try:
        true_count = len(formulaic.Formula(terms))
    except (formulaic.errors.FormulaicError, TypeError):
        return
    with pytest.MonkeyPatch.context() as patch, pytest.raises(jt.InputError, match="multiplies"):
        patch.setattr("jtwophase.formulas.syntax._MOST_PRODUCTS", true_count - 1)
        formulas.columns_of(terms)


def test_a_design_that_looks_worse_than_random():
    FULL.drop(columns="x").to_csv("counts.csv", index_label="id")
    FULL[:200].to_csv("pilot.csv", index_label="id")
    line = "design counts.csv --model 'visits ~ x' --family poisson --pilot pilot.csv -n 300"
    line += " --of x --estimator raking --impute 'x ~ z'"
    (warning,) = run(line)["warnings"]
    assert "Use --learn in place of --impute, or give --lower" in warning
    assert not run(f"{line} {advised(warning, '--lower')}")["warnings"]

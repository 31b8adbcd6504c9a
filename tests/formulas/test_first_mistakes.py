"""What someone who comes from R writes first, and whether the message leads on."""

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.models.combinations import linearize

from .test_formula import model_matrix


@pytest.mark.parametrize(
    ("habit", "advice", "mended"),
    [
        ("factor(stage)", r"C\(x\)", "C(stage)"),
        ("as.factor(stage)", r"C\(x\)", "C(stage)"),
        ("relevel(site, 'west')", "contr.treatment", "C(site, contr.treatment('west'))"),
        ("ns(x, 3)", r"cr\(x", "cr(x, df=4, constraints='center')"),
        ("I(x^2)", r"x\*\*2", "I(x**2)"),
        ("ifelse(x > 0, 1, 0)", "np.where", "np.where(x > 0, 1, 0)"),
        ("sqrt(dose)", "np.sqrt", "np.sqrt(dose)"),
        ("pmin(x, 1)", "np.minimum", "np.minimum(x, 1)"),
        ("I(site == 'west' & x > 0)", "brackets", "I((site == 'west') & (x > 0))"),
        ("log(dose.mg)", "write `dose.mg`", "log(`dose.mg`) + dose.mg"),
        ("log(lambda)", "backticks", "log(`lambda`)"),
        ("x + strata(site)", "Only a Cox model has strata", "x + site"),
        ("x + (1 | site)", "random effects", "x + site"),
        (".", "List the columns", "x + z"),
    ],
)
def test_an_r_habit_is_answered_with_what_works(habit, advice, mended, data):
    data = data.rename(columns={"dose": "dose.mg"}) if "dose.mg" in habit else data
    table = CohortTable(data.assign(**{"lambda": data.cost}))
    with pytest.raises(jt.InputError, match=advice):
        jt.glm(f"y ~ {habit}").bind(table)
    assert len(jt.glm(f"y ~ {mended}").bind(table).names) > 1


def test_a_name_that_python_reserves_works_in_backticks(data):
    table = CohortTable({"lambda": data.dose, "in": data.x})
    matrix, names = model_matrix("0 + `in` + log(`lambda`):`in`", table)
    assert names == ("in", "log(`lambda`):in")
    np.testing.assert_allclose(matrix, np.column_stack([data.x, np.log(data.dose) * data.x]))


def test_surv_leads_to_the_arguments_of_cox():
    with pytest.raises(jt.InputError, match="`time` and `event` given apart"):
        jt.cox("Surv(time, event) ~ x", "time", "event")


def test_a_missing_design_model_is_asked_for(data):
    model, cohort = jt.glm("y ~ x", "binomial"), data.drop(columns="x")
    with pytest.raises(jt.InputError, match=r"no column 'x'.*give a design model"):
        jt.anticipate(model, cohort)
    with pytest.raises(jt.InputError, match=r"jt.learn\('x ~ z', pilot\)"):
        jt.anticipate(model, cohort, "x ~ z")


def test_the_logarithm_of_a_normal_draw_is_traced_to_the_design_model(data):
    model = jt.cox("log(dose)", "time", "event", theta=[0.5])
    guess = jt.conditional("dose ~ z", coef=[1.0, 0.3], sd=0.5)
    with pytest.raises(jt.InputError, match=r"'dose' as low as -.*log\(dose\) ~"):
        jt.anticipate(model, data, guess)


def test_numpy_in_a_function_of_theta_leads_to_jax_numpy():
    with pytest.raises(jt.InputError, match=r"jnp.exp for np.exp"):
        linearize(np.exp, ["a"], np.zeros(1), None)


@pytest.mark.parametrize("filler", ["", "NA", "nan"])
def test_text_that_stands_for_unmeasured_is_no_category(filler, data):
    rows, model = np.arange(0, 400, 2), jt.glm("y ~ grade")
    filled = data.assign(grade=data.grade.where(data.index % 2 == 0, filler))
    with pytest.raises(jt.InputError, match=f"'grade'.*text '{filler}'.*missing value"):
        model.bind(CohortTable(filled), rows)
    # As one level among others, such as North America, it is taken at its word.
    assert len(model.bind(CohortTable(data.replace("lo", filler)), rows).names) == 3


@pytest.mark.parametrize(
    ("values", "doubt"),
    [
        (["poor", "good", "Poor "], "'Poor ' and 'poor'"),
        (["<0.1", *(f"{k}.5" for k in range(9))], "as text, perhaps because of '<0.1'"),
    ],
)
def test_levels_that_look_like_slips_warn_unless_declared(values, doubt):
    with pytest.warns(jt.DesignWarning, match=doubt):
        names = model_matrix("x", CohortTable({"x": values}))[1]
    assert len(model_matrix("C(x)", CohortTable({"x": values}))[1]) == len(names) == len(values)


@pytest.mark.parametrize("values", [["AA", "Aa", "aa"], [f"{k:03}" for k in range(20)]])
def test_genotypes_and_codes_are_plain_categories(values):
    assert len(model_matrix("x", CohortTable({"x": values}))[1]) == len(values)


@pytest.mark.parametrize("family", ["poisson", "cox"])
def test_an_effect_that_phase_one_cannot_see_is_not_estimated_as_zero(family, data):
    # Outcomes less variable than the model expects make zero a maximum, and a sharp one.
    cohort = data.assign(visits=3 + data.flag, event=1 * (data.time > data.time.median()))
    model = (
        jt.cox("x + z", "time", "event") if family == "cox" else jt.glm("visits ~ x + z", family)
    )
    guess = jt.conditional("x ~ z", coef=[0.5, 0.7], sd=1.0)
    with pytest.raises(jt.InputError, match=r"cannot identify .*'x'"):
        jt.anticipate(model, cohort.drop(columns="x"), guess)


def test_an_unknown_reference_level_is_answered_with_the_levels():
    table = pd.DataFrame({"y": np.arange(8.0), "diet": ["fish", "meat"] * 4})
    with pytest.raises(jt.InputError, match="Its levels are 'fish', 'meat'"):
        jt.fit(jt.glm("y ~ C(diet, contr.treatment('Fish'))"), table)


@pytest.mark.parametrize(("kind", "shown"), [(bool, "True"), (int, "1")])
def test_an_empty_cell_of_a_flag_is_named(kind, shown):
    table = pd.DataFrame({"y": np.arange(12.0) ** 2, "diet": ["fish", "fish", "meat"] * 4})
    table["smokes"] = np.array([0, 1, 0] * 4, kind)
    with pytest.raises(jt.InputError, match=f"no unit has diet = 'meat' and smokes = {shown}"):
        jt.fit(jt.glm("y ~ diet * smokes"), table)

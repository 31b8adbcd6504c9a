"""Model matrices against formulaic itself on data in which nothing is missing."""

import formulaic
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.core.variables import Variable, discrete_variable, levels_of
from jtwophase.formulas.frame import ModelFrame
from jtwophase.formulas.matrix import Coding, adjustment_matrix
from jtwophase.formulas.nodes import OnHost
from jtwophase.formulas.summaries import weighted
from jtwophase.formulas.terms import parse
from jtwophase.models.parameters import positions

KNOTS = [-0.5, 0.5]
UNMEASURED = ["x", "dose", "kind", "grade", "stage", "flag", "odd name"]


def model_matrix(formula, table, rows=None):
    # Formulas find KNOTS and the like in the module that makes this call.
    matrix, coding = adjustment_matrix(formula, ModelFrame(table, rows))
    return matrix, coding.names


def softened(values):
    return np.tanh(np.asarray(values))


IN_JAX = [
    "x * z + kind * site + flag",
    "0 + grade + grade:x + site:kind",
    "grade:site:x + 2.5:dose",
    "C(stage) + C(grade, contr.sum):z + C(kind, contr.treatment('good')) + C(stage, contr.poly):x",
    "I(x**2) + np.log(dose) + np.maximum(x, z):site + I(x * (site == 'west')) + I(stage > 2)",
    "np.where((x > 0) & ~(kind == 'bad'), x, -z) + C(x > 0.3) + np.clip(x, -1, 1) + abs(x)",
    "center(x) + scale(log(dose)):z + poly(x, 3) + standardize(x + z) + poly(stage, 2)",
    "bs(x, df=5) * kind + bs(dose, df=4, degree=1, include_intercept=True)",
    "cr(x, df=4) + cc(dose, df=3) + cr(log(dose), df=3, constraints='center')",
    "bs(x, knots=KNOTS, degree=2) + I(x - x.mean()) + I(stage / np.std(stage))",
    "`odd name` + np.exp(`odd name`) + Q('odd name'):z",
]
ON_HOST = ["softened(x):site + x.clip(lower=0) + C(pd.cut(x, [-9, 0, 1, 9], labels=False))"]


def expected(formula, data):
    context = {"KNOTS": KNOTS, "softened": softened, "pd": pd}
    return formulaic.model_matrix(formula, data, context=context)


def supplied_by(pilot):
    def variable(values):
        if values.dtype.kind == "f":
            return weighted(Variable(lambda: values), np.ones(len(values)), CohortTable(pilot))
        return discrete_variable(levels_of(values), values)

    return {name: variable(pilot[name]) for name in UNMEASURED}


def drawn_rows(formula, pilot, values, cohort=None):
    """The matrix with knots and levels from `pilot`, for `values` substituted in compiled code."""
    supplied = supplied_by(pilot)
    frame = ModelFrame(
        CohortTable(pilot.drop(columns=UNMEASURED) if cohort is None else cohort), None, supplied
    )
    coding = Coding(parse(formula, with_outcome=False), frame)
    row, columns = coding.apply(frame, "m")
    columns |= {name: v.encode(CohortTable(values), name) for name, v in supplied.items()}
    theta = np.linspace(-1, 1, len(coding.names))
    both = jax.jit(jax.vmap(lambda r, u: (r(u), r.linear_predictor(theta, u)), (None, 0)))
    matrix, eta = map(np.asarray, both(row, columns))
    np.testing.assert_allclose(eta, matrix @ theta, atol=1e-9)
    return matrix, list(coding.names), row


@pytest.mark.parametrize("formula", IN_JAX + ON_HOST)
def test_observed_and_drawn_rows_are_formulaics(formula, data):
    wanted = expected(formula, data)
    matrix, names = model_matrix(formula, CohortTable(data))
    assert list(names) == list(wanted.columns)
    np.testing.assert_allclose(matrix, wanted.to_numpy(float), atol=1e-12)
    matrix, names, row = drawn_rows(formula, data, data)
    assert names == list(wanted.columns)
    np.testing.assert_allclose(matrix, wanted.to_numpy(float), atol=1e-10)
    assert any(isinstance(node, OnHost) for node in row.nodes) == (formula in ON_HOST)


def test_values_beyond_the_pilot_keep_its_state(data):
    formula = (
        "bs(x, df=5{}) + bs(x, df=4, extrapolation='clip') + cr(x, df=4) + cc(x, df=3) + scale(x)"
    )
    wider = data.assign(x=3 * data.x + 1)
    wanted = expected(formula.format(", extrapolation='extend'"), data).model_spec
    matrix, _, _ = drawn_rows(formula.format("") + " + I(x - x.mean())", data, wider)
    np.testing.assert_allclose(matrix[:, :-1], wanted.get_model_matrix(wider), atol=1e-8)
    np.testing.assert_allclose(matrix[:, -1], wider.x - data.x.mean())


def test_a_column_of_nothing_but_gaps_takes_its_levels_from_the_pilot(data):
    cohort = data.assign(kind=np.nan, grade=None, x=np.nan)
    matrix, _, _ = drawn_rows("kind + grade + bs(x, df=4)", data, data, cohort)
    np.testing.assert_allclose(matrix, expected("kind + grade + bs(x, df=4)", data), atol=1e-10)


def test_an_imputed_mean_gives_the_expected_row(data):
    bound = jt.glm("y ~ kind + grade").bind(CohortTable(data), supplied=supplied_by(data))
    unit = {name: column[0] for name, column in bound.columns.items()}
    row = bound.estimating_function.row({**unit, "kind": 0.3, "grade": np.array([0.5, 0.2, 0.3])})
    np.testing.assert_allclose(row, [1, 0.3, 0.2, 0.3])
    assert np.isnan(bound.estimating_function.row({**unit, "kind": 2.0, "grade": 0.0})[1])


@pytest.mark.parametrize("convert", [pl.from_pandas, pd.DataFrame.convert_dtypes, dict])
def test_every_kind_of_table_gives_the_same_matrix(convert, data):
    formula = "site * x + C(stage) + I(stage**-1)"
    matrix, names = model_matrix(formula, CohortTable(convert(data)))
    assert names == model_matrix(formula, CohortTable(data))[1]
    np.testing.assert_array_equal(matrix, model_matrix(formula, CohortTable(data))[0])


def test_gaps_outside_the_sample_change_no_name_and_no_knot_of_phase_one(data):
    rows = np.arange(399, 0, -3)
    model = jt.glm("y ~ C(stage) + bs(z, df=4) + kind")
    hidden = data.assign(stage=data.stage.iloc[rows], kind=data.kind.iloc[rows])
    part, whole = model.bind(CohortTable(hidden), rows), model.bind(CohortTable(data))
    assert part.names == whole.names
    np.testing.assert_array_equal(part.columns["(matrix)"], whole.columns["(matrix)"][rows])


def test_a_long_table_is_filled_to_its_last_row():
    x = np.arange(10_001.0)
    matrix, _ = model_matrix("x + I(x + 1):x", CohortTable({"x": x}))
    np.testing.assert_array_equal(matrix, np.column_stack([x**0, x, x * (x + 1)]))


def test_matrix_columns_and_ordered_categories(data):
    grade = pd.Categorical(data.grade, ["unused", "lo", "mid", "hi"])
    matrix, names = model_matrix(
        "Z + grade", CohortTable({"Z": data[["x", "z"]].to_numpy(), "grade": grade})
    )
    assert names == ("Intercept", "Z[0]", "Z[1]", "grade[T.mid]", "grade[T.hi]")
    np.testing.assert_array_equal(matrix[:, 2], data.z)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ bs(gappy, df=4)", "'gappy'.*missing in row 5"),
        ("y ~ stag", "no column 'stag'.*Did you mean 'stage'"),
        ("y ~ log(KNOTS)", "no column 'KNOTS'"),
        ("y ~ log(stage - 1)", r"`log\(stage - 1\)` is -inf in row \d"),
        ("y ~ nonesuch(x)", "nonesuch"),
        ("y ~ C(stage, levels=[1, 2, 3])", r"is 4 in row \d"),
        ("y ~ only", "only the level 'a'"),
        ("y ~ when", "must hold numbers"),
        ("y ~ x +", "cannot be read"),
        ("y ~ x | z", "several parts"),
        ("x + z", "needs an outcome"),
        ("y + x ~ z", "exactly one outcome"),
        ("y ~ 0", "no coefficient"),
        ("y ~ x:offset(z)", "offset cannot"),
        ("y ~ offset(site)", "offset `site` must be one column"),
        ("site ~ x", "outcome `site`.*levels"),
    ],
)
def test_faults_are_named(formula, message, data):
    data = data.assign(
        gappy=data.x.mask(data.index == 5), only="a", when=pd.Timestamp("2020-01-01")
    )
    with pytest.raises(jt.InputError, match=message):
        jt.glm(formula).bind(CohortTable(data))


def test_a_rank_of_an_unmeasured_variable_is_refused(data):
    with pytest.raises(jt.InputError, match="depends on other rows"):
        drawn_rows("x.rank()", data, data)


def test_terms_and_variables_find_their_columns(data):
    names = model_matrix("kind * z + C(stage) + bs(x, df=3) + I(z**2)", CohortTable(data))[1]

    def found(wanted):
        return [names[j] for j in positions(names, wanted)]

    assert found("kind") == ["kind[T.good]"]
    assert found("z") == ["z"]
    assert found("z:kind") == ["kind[T.good]:z"]
    assert found("stage") == found("C(stage)") == [f"C(stage)[T.{k}]" for k in (2, 3, 4)]
    assert len(found("x")) == 3
    for unknown in ("df", "kind[T.bad]", "bs", ""):
        with pytest.raises(jt.InputError, match="no parameter"):
            found(unknown)

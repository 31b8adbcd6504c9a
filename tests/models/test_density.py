import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.design_models.binding import bind_design
from jtwophase.design_models.distribution import draw_in_turn


def logistic(theta, unit):
    eta = theta["slope"] * unit["x"] + theta["by_stage"][unit["stage"] - 1]
    return unit["y"] * eta - jnp.logaddexp(0.0, eta)


MODEL = jt.Model(logistic, {"slope": 0.0, "by_stage": np.zeros(4)})


def test_a_dict_keeps_the_order_written():
    model = jt.Model(logistic, {"z": 1.0, "a": [[2, 3]], "m": [4]})
    assert model.names == ["z", "a[0,0]", "a[0,1]", "m[0]"]
    assert model.theta["a"].tolist() == [[2, 3]]
    assert "logistic" in repr(model)
    assert jt.Model(logistic, 0.5).theta.shape == ()


def test_an_index_with_gaps_outside_the_sample_fits_as_statsmodels_does(data):
    rows = np.arange(0, 400, 2)
    cohort = {**data.assign(stage=data.stage.iloc[rows]), "anything": object()}
    bound = MODEL.bind(CohortTable(cohort), rows)
    assert bound.reads == ("x", "stage", "y")
    wanted = smf.logit("y ~ 0 + C(stage) + x", data.iloc[rows]).fit(disp=False)
    solution = bound.fit()
    np.testing.assert_allclose(np.roll(solution.theta, -1), wanted.params, rtol=1e-8)
    variances = np.diag(np.linalg.inv(solution.information))
    np.testing.assert_allclose(np.roll(variances, -1), wanted.bse**2, rtol=1e-6)


def test_an_index_beyond_the_end_is_not_clamped_in_silence(data):
    with pytest.warns(jt.DesignWarning, match=r"index.*row 3 \(stage = 5\)"):
        MODEL.bind(CohortTable(data.assign(stage=data.stage.mask(data.index == 3, 5))))


def test_influence_is_the_derivative_in_the_weight(data):
    bound, weights = MODEL.bind(CohortTable(data)), data.w.to_numpy()
    solution = bound.fit(weights)
    scores = jax.jit(bound.estimating_function.scores)(solution.theta, bound.columns, weights)
    influence = scores @ np.linalg.inv(solution.information)
    step = 1e-4 * (np.arange(400) == 11)
    slope = (bound.fit(weights + step).theta - bound.fit(weights - step).theta) / 2e-4
    np.testing.assert_allclose(influence[11], slope, rtol=1e-5)


def test_replications_are_vmapped_and_unweighted_rows_may_hold_nan(data):
    bound = MODEL.bind(CohortTable(data))
    weights = np.random.default_rng(1).poisson(1.0, (2, 400)) * (data.index != 0) * 1.0
    columns = bound.columns | {"x": data.x.mask(data.index == 0).to_numpy()}
    fits = jax.jit(jax.vmap(lambda w: bound.estimating_function.fit(bound.start, columns, w)))(
        weights
    )
    np.testing.assert_allclose(fits.theta, [bound.fit(w).theta for w in weights], rtol=1e-8)


def test_another_theta_or_size_compiles_nothing(data, compilations):
    MODEL.bind(CohortTable(data)).fit()
    compilations.clear()
    jt.Model(logistic, {"slope": 1.0, "by_stage": np.ones(4)}).bind(CohortTable(data[:300])).fit()
    assert not compilations


def test_a_function_is_known_by_what_it_computes(data):
    def likelihood(shift, first):
        inner = jax.jit(lambda value: value + shift)

        def log_density(theta, unit):
            pair = unit["x"], unit["z"]
            return -jnp.sum((inner(pair[first]) - theta[0]) ** 2)

        return jt.Model(log_density, [0.0]).bind(CohortTable(data)).estimating_function.function

    assert likelihood(np.ones(2), 0) == likelihood(np.ones(2), 0)
    assert likelihood(np.ones(2), 0) != likelihood(np.ones(2) + 1e-12, 0)
    assert likelihood(1.0, 0) != likelihood(1.0 + 1e-12, 0)
    assert likelihood(1.0, 0) != likelihood(1.0, 1)


def test_matrix_flag_and_optional_columns(data):
    def log_density(theta, unit):
        weight = jnp.where(~unit["skip"], unit.get("weight", 1.0), 0.0)
        return -weight * (unit["level"] - unit["X"] @ theta) ** 2

    matrix, skip = data[["x", "z"]].to_numpy(), data.flag == 1
    table = CohortTable({"X": matrix, "level": data.level, "skip": skip})
    wanted = np.linalg.lstsq(matrix[~skip], data.level[~skip])[0]
    np.testing.assert_allclose(jt.Model(log_density, [0, 0]).bind(table).fit().theta, wanted)


def branching(first, unit):
    return 1.0 if unit["x"] > 0 else 0.0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda _, unit: unit["dos"], "no column 'dos'.*Did you mean 'dose'"),
        (lambda _, unit: unit["site"], "'site'.*must hold numbers"),
        (lambda _, unit: unit["gappy"], "'gappy'.*missing in row 5"),
        (lambda _, unit: np.exp(unit["x"]), "NumPy.*np.exp"),
        (lambda _, unit: math.log(unit["x"]), "math"),
        (branching, r"branches.*return 1.0 if.*jnp.where"),
        (lambda _, unit: [1, 2][unit["flag"]], "Python index"),
        (lambda _, unit: None, "returns nothing"),
        (lambda unit: 0.0, "two arguments"),
    ],
)
def test_faults_of_both_kinds_of_function_are_in_the_users_terms(function, message, data):
    table = CohortTable(data.assign(gappy=data.x.mask(data.index == 5)))
    with pytest.raises(jt.InputError, match=f"The log-density.*{message}"):
        jt.Model(function, [0.0]).bind(table)
    with pytest.raises(jt.InputError, match=f"The design model.*{message}"):
        bind_design(function, table)


def test_results_of_the_wrong_kind(data):
    with pytest.raises(jt.InputError, match=r"scalar.*shape \(2,\)"):
        jt.Model(lambda theta, unit: theta * unit["x"], [0, 0]).bind(CohortTable(data))
    with pytest.raises(jt.InputError, match="must return a dict"):
        bind_design(lambda key, unit: unit["x"], CohortTable(data))
    with pytest.raises(jt.InputError, match="`design_model` must be"):
        bind_design(data, CohortTable(data))


def test_nan_is_traced_to_its_row_in_the_table(data):
    model = jt.Model(lambda theta, unit: -((jnp.log(unit["dose"]) - theta[0]) ** 2), [0.0])
    table = CohortTable(data.assign(dose=data.dose.mask(data.index == 30, -1.0)))
    with pytest.raises(jt.InputError, match=r"NaN in row 30 \(dose = -1\)"):
        model.bind(table, np.arange(20, 400)).fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("y ~ x", [0]), "must be a function"),
        ((logistic, []), "guess at each"),
        ((logistic, {}), "guess at each"),
        ((logistic, [0, np.nan]), r"theta\[1\]. is nan"),
        ((logistic, ["a"]), "real numbers"),
        ((logistic, [0, 0], ["a"]), "2 strings"),
        ((logistic, [0, 0], ["a", "a"]), "'a' is repeated"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Model(*arguments)


def test_functions_in_a_list_see_earlier_values(data):
    design = bind_design(
        [
            lambda key, unit: {"group": jax.random.randint(key, (), 0, 3)},
            lambda key, unit: {"x": jnp.array([10.0, 20.0, 30.0])[unit["group"]] + unit["z"]},
        ],
        CohortTable(data),
    )
    assert list(design.columns) == ["z"]
    drawn = jax.jit(draw_in_turn)(design.steps, jax.random.key(3), {"z": 0.5})
    assert drawn["x"] == 10 * (drawn["group"] + 1) + 0.5

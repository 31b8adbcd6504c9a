from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.core.variables import take_rows

REFERENCE = pd.read_csv(Path(__file__).with_name("cox_reference.csv"))
MODEL = jt.cox("x + z", "time", "event")


def test_weighted_ties_agree_with_r_in_any_order_and_with_padding():
    bound = jt.cox("x + group + offset(shift)", "time", "status == 2").bind(CohortTable(REFERENCE))
    assert bound.names == ("x", "group[T.b]", "group[T.c]")
    assert bound.outcomes == ("time", "status")
    solution = bound.fit(REFERENCE.w.to_numpy())
    np.testing.assert_allclose(solution.theta, REFERENCE.coef[:3], rtol=1e-8)
    rows = np.concatenate([np.arange(20), np.random.default_rng(0).permutation(60)])
    weights = REFERENCE.w.to_numpy()[rows] * (np.arange(80) >= 20)
    columns = take_rows(bound.columns, rows)
    columns["(matrix)"][:5] = np.nan
    scores = jax.jit(bound.estimating_function.scores)(solution.theta, columns, weights)
    influence = scores @ np.linalg.inv(solution.information)
    wanted = REFERENCE.filter(like="h.").to_numpy()[rows] * (weights > 0)[:, None]
    np.testing.assert_allclose(influence, wanted, atol=1e-9)


@pytest.mark.parametrize("times", ["time", "dose", "one"])
def test_fits_agree_with_statsmodels_far_from_the_origin(times, data):
    data = data.assign(one=1.0)
    wanted = PHReg(data[times], data[["x", "z"]], data.event, ties="efron").fit()
    solution = jt.cox("x + z", times, "event").bind(CohortTable(data.assign(z=data.z + 1e6))).fit()
    np.testing.assert_allclose(solution.theta, wanted.params, atol=1e-7)
    np.testing.assert_allclose(np.linalg.inv(solution.information), wanted.cov_params(), rtol=1e-6)


def test_a_group_without_events_and_a_constant_are_named(data):
    with pytest.raises(jt.ConvergenceError, match="estimate of 'z':"):
        MODEL.bind(CohortTable(data.assign(z=data.flag * (1 - data.event)))).fit()
    with pytest.raises(jt.InputError, match="identify 'z':"):
        MODEL.bind(CohortTable(data.assign(z=0.3))).fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("time ~ x", "time", "event"), "right-hand side"),
        (("x", "time", "stage"), r"1 for an event.*row \d"),
        (("x", "time", "stage > 9"), "no event"),
        (("x", "tim", "event"), "Did you mean 'time'"),
        (("x", "site", "event"), "one column of numbers"),
        (("x", [1.0], "event"), "name of a column"),
        (("x + cluster(site)", "time", "event"), "clusters"),
    ],
)
def test_bad_input(arguments, message, data):
    with pytest.raises(jt.InputError, match=message):
        jt.cox(*arguments).bind(CohortTable(data))


def test_entries_and_exits_that_differ_by_rounding_are_tied():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 8, 200)
    time = entry + rng.integers(1, 8, 200)
    table = {"x": rng.normal(size=200), "event": rng.random(200) < 0.6}
    model, year = jt.cox("x", "time", "event", entry="entry"), rng.uniform(1950, 2050, 200)
    exact = jt.fit(model, table | {"time": time, "entry": entry})
    rounded = {"time": (year + time / 10) - year, "entry": (year + entry / 10) - year}
    assert len(set(rounded["time"])) > len(set(time))
    np.testing.assert_allclose(jt.fit(model, table | rounded).coef, exact.coef, rtol=1e-10)

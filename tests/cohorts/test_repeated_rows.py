"""Units of several rows, against R's survey, collapsed tables and brute force."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import jtwophase as jt
from jtwophase.core.units import Units

from .studies import agrees, infections, sample_of, wheeze

WHEEZE = jt.glm("resp ~ age + smoke", "binomial")
RECURRENT = jt.cox("treat + age + enum", "tstop", "status", entry="tstart")


def hidden(cohort, name):
    table = cohort.table.assign(**{name: cohort.table[name].where(cohort.table["drawn"])})
    return jt.Cohort(table, **cohort.roles)


def visits(units=300, seed=0, longest=6):
    rng = np.random.default_rng(seed)
    sizes = np.append(rng.integers(1, 5, units - 1), longest)
    codes = rng.permutation(np.repeat(np.arange(units), sizes))
    z = rng.normal(size=units)
    x, effect = 1.0 * (rng.random(units) < 1 / (1 + np.exp(-2 * z))), rng.normal(size=units)
    t = rng.normal(size=len(codes))
    y = (x + effect)[codes] + t / 2 + rng.normal(size=len(codes))
    return pd.DataFrame({"id": codes * 7, "z": z[codes], "x": x[codes], "t": t, "y": y})


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(-3, 3)), min_size=1, max_size=20))
def test_units_agree_with_groupby(pairs):
    labels, values = np.array(pairs).T
    codes, values = pd.factorize(labels)[0], 1.0 * values
    units, grouped = Units(codes.max() + 1, codes), pd.Series(values).groupby(codes)
    np.testing.assert_allclose(units.sums(values), grouped.sum())
    np.testing.assert_allclose(units.means(values), grouped.mean(), atol=1e-12)
    assert units.vary(values).tolist() == (grouped.nunique() > 1).tolist()
    backwards = np.arange(units.count)[::-1]
    assert units.rows_of(backwards).tolist() == [r for u in backwards for r in grouped.indices[u]]


def test_gee_agrees_with_r_in_any_row_order():
    cohort = jt.Cohort(wheeze(), unit="id")
    assert cohort.units.tolist() == wheeze()["id"].unique().tolist()
    assert cohort.rows(sample_of(cohort)).tolist() == wheeze()["drawn"].tolist()
    found = jt.fit(WHEEZE, hidden(cohort, "smoke"), sample_of(cohort))
    agrees(found, "gee")
    assert found.weights.shape == cohort.units.shape
    ordered = jt.Cohort(wheeze().sort_values("id"), unit="id")
    np.testing.assert_allclose(jt.fit(WHEEZE, ordered, sample_of(ordered)).se, found.se)


def test_subgroups_of_rows_agree_with_r():
    cohort = jt.Cohort(wheeze(), unit="id")
    agrees(jt.mean("resp", cohort, sample_of(cohort), by="age"), "visits by age")
    late = jt.fit(jt.glm("resp ~ smoke", "binomial"), cohort, sample_of(cohort), subset="age >= 0")
    agrees(late, "late visits")


@pytest.mark.parametrize("variance", ["sandwich", "jackknife"])
def test_a_total_is_that_of_the_collapsed_table(variance):
    cohort = jt.Cohort(wheeze(), unit="id")
    sums = wheeze().assign(rows=1).groupby("id", sort=False)[["resp", "age", "rows"]].sum()
    options = {"estimator": "raking", "variance": variance}
    ours = jt.total("resp", cohort, sample_of(cohort), auxiliary="age", **options)
    theirs = jt.total("resp", sums, sample_of(cohort), auxiliary="age + rows", **options)
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.coef, theirs.se], rtol=1e-8)


def test_a_unit_that_lacks_a_row_has_not_responded():
    table = wheeze().assign(resp=lambda t: t["resp"].mask((t["id"] % 5 == 0) & (t["age"] == 0)))
    cohort = jt.Cohort(table, unit="id")
    with pytest.raises(jt.InputError, match="stand on each of its rows"):
        jt.total("resp", cohort, sample_of(cohort))
    sums = table.groupby("id", sort=False).agg({"resp": lambda v: v.sum(skipna=False)})
    sums["smoke"] = cohort.per_unit("smoke")
    ours = jt.total("resp", cohort, sample_of(cohort), nonresponse="smoke")
    theirs = jt.total("resp", sums, sample_of(cohort), nonresponse="smoke")
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.coef, theirs.se], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*of the variance of")
def test_time_varying_covariates_agree_with_r():
    cohort = jt.Cohort(infections(), unit="id")
    found = jt.fit(RECURRENT, cohort, sample_of(cohort))
    agrees(found, "recurrent")
    child = {"treat": ["placebo"], "age": [10], "enum": [1]}
    agrees(found.predict(child, time=[100, 250]), "recurrent risk", rtol=None)


def test_anticipated_cox_variance_is_the_robust_one():
    cohort = jt.Cohort(infections(), unit="id", weights="w")
    found, anticipated = jt.fit(RECURRENT, cohort), jt.anticipate(RECURRENT, cohort)
    np.testing.assert_allclose(anticipated.theta, found.coef, rtol=1e-4)
    np.testing.assert_allclose(anticipated.covariance(1), found.covariance, rtol=1e-3)


@pytest.mark.parametrize("conditioned", [False, True])
def test_a_variable_of_the_unit_is_drawn_once(conditioned):
    table, theta = visits(longest=40), np.array([0.0, 1.0, 0.5])
    model = jt.glm("y ~ x + t", theta=theta, dispersion=50)
    guess = jt.conditional("x ~ z", family="binomial", coef=[0, 2])
    cohort = jt.Cohort(table.drop(columns="x"), unit="id")
    found = jt.anticipate(model, cohort, guess, condition_on_outcome=conditioned)
    meat, bread = np.zeros((2, 3, 3))
    for _, unit in table.groupby("id"):
        chances = 1 / (1 + np.exp(np.array([2, -2]) * unit["z"].iloc[0]))
        rows = [np.column_stack([np.ones(len(unit)), [x] * len(unit), unit["t"]]) for x in (0, 1)]
        errors = [unit["y"].to_numpy() - each @ theta for each in rows]
        chances *= [np.exp(-e @ e / 100) if conditioned else 1 for e in errors]
        for chance, matrix, error in zip(chances / chances.sum(), rows, errors, strict=True):
            meat += chance * np.outer(error @ matrix, error @ matrix)
            bread += chance * matrix.T @ matrix
    inverse = np.linalg.inv(bread)
    np.testing.assert_allclose(found.covariance(1), inverse @ meat @ inverse, rtol=1e-8)


def test_a_variable_of_the_row_keeps_the_pilots_correlation():
    table = visits(1500)
    cohort = jt.Cohort(table.drop(columns="y"), unit="id")
    found = jt.anticipate("y", cohort, jt.conditional("y ~ z + t", table))
    truth = jt.mean("y", jt.Cohort(table, unit="id")).se[0]
    assert found.covariance(1)[0, 0] ** 0.5 == pytest.approx(truth, rel=0.04)
    assert truth > 1.3 * jt.mean("y", table).se[0]


def test_conditioning_on_correlated_rows_is_doubted():
    table = visits()
    with pytest.warns(jt.DesignWarning, match="more alike"):
        guess = jt.conditional("x ~ z", family="binomial", coef=[0, 2])
        model = jt.glm("y ~ x + t", theta=[0, 1, 0.5], dispersion=1)
        jt.anticipate(model, jt.Cohort(table.drop(columns="x"), unit="id"), guess)


def test_learned_waves_and_raking():
    table, model = visits(1200), jt.glm("y ~ x + t")
    first = jt.draw(np.full(1200, 0.125), 1)
    cohort = jt.Cohort(table, unit="id")
    known = jt.Cohort(table.assign(x=table["x"].where(cohort.rows(first))), unit="id")
    design = jt.next_wave(model, known, first, jt.learn("x ~ z"), n=200, of="x", estimator="raking")
    assert design.settings["design_model"][0]["correlation_within_units"] == 1
    sample = design.draw(2)
    known = jt.Cohort(table.assign(x=table["x"].where(cohort.rows(sample))), unit="id")
    found = jt.fit(model, known, sample, estimator="raking", impute=jt.learn("x ~ z"))
    assert design.efficiency > 1.1
    assert found.se[1] == pytest.approx(design.se[1], rel=0.2)
    assert abs(found.coef[1] - jt.fit(model, cohort).coef[1]) < 3 * found.for_cohort().se[1]


def random_intercept(theta, unit, mask):
    residuals = (unit["y"] - theta[0] - theta[1] * unit["x"] - theta[2] * unit["t"]) * mask
    (between, within), size = jnp.exp(theta[3:]), mask.sum()
    whole = within + size * between
    squares = (residuals @ residuals - between / whole * residuals.sum() ** 2) / within
    return -0.5 * (squares + (size - 1) * jnp.log(within) + jnp.log(whole))


def test_a_density_of_whole_units_is_the_mixed_model():
    table = visits(longest=30)
    cohort = jt.Cohort(table, unit="id")
    model = jt.Model(random_intercept, np.zeros(5), whole_unit=True)
    found, peer = (
        jt.fit(model, cohort),
        smf.mixedlm("y ~ x + t", table, groups="id").fit(reml=False),
    )
    expected = [*peer.fe_params, np.log(peer.cov_re.iloc[0, 0]), np.log(peer.scale)]
    np.testing.assert_allclose(found.coef, expected, atol=2e-4)
    anticipated = jt.anticipate(model, cohort, theta=found.coef)
    np.testing.assert_allclose(anticipated.covariance(1), found.covariance, rtol=1e-6, atol=1e-12)
    with pytest.raises(jt.InputError, match="unit="):
        jt.fit(model, table)


def test_what_cannot_work_is_refused():
    table = visits()
    cohort = jt.Cohort(table, unit="id")
    for call, message in [
        (lambda: jt.Cohort(table, unit="ID"), "no column 'ID'"),
        (lambda: jt.Cohort(table, unit=table["id"]), "name of a column"),
        (
            lambda: jt.Cohort(table.assign(id=table["id"].mask(table["t"] > 1)), unit="id"),
            "missing",
        ),
        (lambda: jt.Cohort(table.assign(w=np.exp(table["t"])), unit="id", weights="w"), "all rows"),
        (lambda: cohort.per_unit("t"), "same on all rows of a unit"),
        (lambda: jt.mean("y", cohort, jt.draw(np.full(len(table), 0.5), 0)), "300 units in"),
        (lambda: jt.mean("y", table, jt.draw(np.full(300, 0.5), 0)), r"jt.Cohort\(data, unit"),
        (lambda: jt.influence("y", cohort, theta=[0]), "jt.anticipate"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            call()


def test_strata_have_a_label_per_unit():
    cohort = jt.Cohort(wheeze(), unit="id")
    means = wheeze().groupby("id", sort=False).agg({"smoke": "first", "resp": "mean"})
    ours, theirs = (jt.stratify(each, "smoke", cuts={"resp": 0}) for each in (cohort, means))
    assert ours.tolist() == theirs.tolist()

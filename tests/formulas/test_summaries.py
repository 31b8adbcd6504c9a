"""A summary inside a formula or an expression is the cohort's, however the sample was drawn."""

import jax
import numpy as np
import pandas as pd
import pytest

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.estimation.drawn import bind_measured
from jtwophase.models.means import as_model

# The marker is skewed, which the fits rightly warn of.
pytestmark = pytest.mark.filterwarnings("ignore:.*of the variance of")

random = np.random.default_rng(11)
SIZE = 1200
AGE = random.normal(size=SIZE)
FULL = pd.DataFrame({"age": AGE, "crp": np.exp(0.8 * AGE + 0.3 * random.normal(size=SIZE))})
FULL["y"] = np.sqrt(FULL.crp) + random.normal(size=SIZE)
FULL["visit"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((100 * AGE).round(), "D")
PI = np.where(AGE > 0.7, 1, 1 / 6)
SAMPLE = jt.draw(PI, seed=4)
TABLE = FULL.assign(crp=FULL.crp.where(SAMPLE.selected))
# With whole weights, the weighted sample is an ordinary table.
REPEATED = FULL.loc[SAMPLE.index.repeat(np.rint(1 / PI[SAMPLE.index]).astype(int))]
REPEATED = REPEATED.reset_index(drop=True)
NEW = pd.DataFrame({"crp": [0.5, 1.0, 3.0]})


def robust_score(values):
    return (values - values.median()) / (values.quantile(0.75) - values.quantile(0.25))


@pytest.mark.parametrize(
    "term",
    [
        "scale(crp)",
        "center(log(crp))",
        "poly(crp, 2)",
        "bs(crp, df=5)",
        "cr(crp, df=3, constraints='center')",
        "I(crp / crp.std())",
        "I(crp / crp.sum())",
        "I(crp > np.median(crp))",
        "pd.cut(crp, [0, crp.quantile(0.3), np.inf])",
        "pd.qcut(crp, 4)",
        "I(crp.rank(pct=True))",
        "robust_score(crp)",
        "scale(crp - age)",
    ],
)
def test_a_summary_of_phase_two_is_weighted(term):
    model = jt.glm(f"y ~ {term}")
    found, wanted = jt.fit(model, TABLE, SAMPLE), jt.fit(model, REPEATED)
    assert found.names == wanted.names
    np.testing.assert_allclose(found.coef, wanted.coef, rtol=1e-7)


def test_weights_need_not_be_whole_and_the_order_of_rows_is_immaterial():
    sample = jt.draw(np.clip(0.3 + 0.25 * AGE, 0.07, 0.9), seed=1)
    table, weights = FULL.assign(crp=FULL.crp.where(sample.selected)), 1 / sample.pi[sample.index]
    logs = np.log(FULL.crp[sample.selected])
    sd = np.sqrt(np.cov(logs, aweights=weights, ddof=0))
    slope = np.polyfit(logs, FULL.y[sample.selected], 1, w=np.sqrt(weights))[0]
    model = jt.glm("y ~ scale(log(crp))")
    found = jt.fit(model, table, sample).coef
    assert found[1] == pytest.approx(slope * sd, rel=2 / SIZE)
    backward = jt.Sample(sample.selected[::-1], sample.pi[::-1])
    np.testing.assert_allclose(jt.fit(model, table[::-1], backward).coef, found, rtol=1e-9)


def test_equal_weights_give_the_samples_own_mean_and_the_cohorts_total():
    sample = jt.draw(np.full(SIZE, 0.3), seed=1)
    table = FULL.assign(crp=FULL.crp.where(sample.selected))
    assert jt.mean("center(crp)", table, sample).coef == pytest.approx(0, abs=1e-12)
    assert jt.total("crp / crp.sum()", table, sample).coef == pytest.approx(1, rel=0.005)


@pytest.mark.parametrize(
    ("code", "column"),
    [
        ("(age > np.median(age))", np.median(AGE) < AGE),
        ("scale(age)", (AGE - AGE.mean()) / AGE.std(ddof=1)),
        ("age.rank()", AGE.argsort().argsort() + 1),
        ("pd.qcut(age, 4, labels=False)", AGE.argsort().argsort() // 300),
        ("(visit > visit.median())", FULL.visit > FULL.visit.median()),
    ],
)
def test_a_summary_of_phase_one_comes_from_every_row(code, column):
    found = jt.mean([f"crp * {code}", "crp * ready"], TABLE.assign(ready=column), SAMPLE).coef
    assert found[0] == pytest.approx(found[1], rel=1e-10)


@pytest.mark.parametrize("others", [slice(0, 300), slice(900, None)])
def test_processes_agree_though_each_has_its_own_rows(others, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    own = np.union1d(SAMPLE.index, np.arange(SIZE)[others])
    sample = jt.Sample(SAMPLE.selected[own], PI[own])
    bound, _ = bind_measured(as_model("center(age)"), CohortTable(TABLE.iloc[own]), sample, False)
    (centred,) = bound.columns.values()
    np.testing.assert_allclose(centred, AGE[SAMPLE.index] - REPEATED.age.mean(), atol=1e-12)


def test_a_few_gaps_leave_a_variable_in_phase_one():
    age = FULL.age.mask(~SAMPLE.selected & (FULL.index % 10 == 0))
    codes = ["crp * (age - age.mean())", f"crp * (age - {age.mean()})"]
    found = jt.mean(codes, TABLE.assign(age=age), SAMPLE).coef
    assert found[0] == pytest.approx(found[1], rel=1e-10)


@pytest.mark.parametrize("subset", ["crp > np.median(crp)", "age < 1"])
def test_subsets(subset):
    model = jt.glm("y ~ scale(crp)")
    found = jt.fit(model, TABLE, SAMPLE, subset=subset)
    np.testing.assert_allclose(found.coef, jt.fit(model, REPEATED, subset=subset).coef, rtol=1e-7)


@pytest.mark.parametrize("impute", ["log(crp) ~ age", jt.learn("log(crp) ~ age")])
def test_imputation_and_prediction_use_the_same_summary(impute):
    def raked(term):
        return jt.fit(jt.glm(f"y ~ {term}"), TABLE, SAMPLE, estimator="raking", impute=impute)

    found, wanted = raked("I(crp > np.median(crp))"), raked(f"I(crp > {REPEATED.crp.median()})")
    np.testing.assert_allclose(found.coef, wanted.coef, rtol=1e-7)
    np.testing.assert_allclose(found.predict(NEW).coef, wanted.predict(NEW).coef, rtol=1e-7)


@pytest.mark.parametrize("cohort", [TABLE, TABLE.drop(columns="crp")], ids=["gaps", "absent"])
@pytest.mark.parametrize(
    "guess",
    [
        lambda: jt.learn("log(crp) ~ age", TABLE, sample=SAMPLE),
        lambda: jt.conditional("log(crp) ~ age", TABLE, sample=SAMPLE),
        lambda: jt.multivariate_normal("crp", TABLE, given="age", sample=SAMPLE),
    ],
    ids=["learn", "conditional", "normal"],
)
def test_a_design_weights_its_pilot(guess, cohort):
    def pi(centre, spread):
        model = jt.glm(f"y ~ I((crp - {centre}) * (age - {spread}))", theta=[1, 0.3], dispersion=1)
        return jt.optimize(jt.anticipate(model, cohort, guess()), n=200).pi

    wanted = pi(REPEATED.crp.median(), np.median(AGE))
    np.testing.assert_allclose(pi("crp.median()", "age.median()"), wanted, rtol=0.02)


def test_a_design_takes_a_mixed_summary_from_its_pilot():
    guess, code = jt.conditional("log(crp) ~ age", TABLE, sample=SAMPLE), "(crp * age).mean()"
    found = jt.anticipate([f"crp + {code}", "crp"], FULL.drop(columns="crp"), guess).theta
    assert found[0] - found[1] == pytest.approx((REPEATED.crp * REPEATED.age).mean(), rel=0.01)


def test_a_design_takes_a_flags_mean_from_its_predictions():
    table = pd.DataFrame({"chance": np.linspace(0.05, 0.15, 1000)})
    found = jt.anticipate("center(flag)", table, jt.predicted("flag", "chance"))
    assert found.theta == pytest.approx(0, abs=1e-3)


def test_what_cannot_be_known_of_the_cohort_is_refused():
    with pytest.raises(jt.InputError, match="cannot be told from the sample"):
        jt.mean("crp.cumsum()", TABLE, SAMPLE)
    with pytest.raises(jt.InputError, match="depends on other rows"):
        jt.fit(jt.glm("y ~ pd.qcut(crp, 2)"), TABLE, SAMPLE).predict(NEW)
    guess = jt.conditional("crp ~ age", coef=[1, 1], sd=1)
    with pytest.raises(jt.InputError, match="before 'crp' is measured"):
        jt.anticipate(jt.glm("y ~ scale(crp - age)"), FULL.drop(columns="crp"), guess)

"""Phase 1 as a survey, against R's survey package and brute force."""

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

from .studies import agrees, infections, nhanes, sample_of, survey

MODEL = jt.glm("hba1c ~ bmi + age + female")
pytestmark = pytest.mark.filterwarnings("ignore:.*of the variance of")


def test_a_survey_alone_agrees_with_r():
    cohort = survey(nhanes())
    agrees(found := jt.fit(MODEL, cohort), "survey", 1e-6)
    assert set(found.df) == {45} and set(found.for_cohort().df) == {np.inf}
    agrees(jt.total("obese", cohort), "survey total", 1e-6)
    agrees(jt.mean("obese", cohort, by="ethnicity"), "survey by", 1e-6)
    agrees(jt.fit(MODEL, cohort, variance="jackknife"), "survey jackknife", 1e-6)


def test_cox_in_a_survey_agrees_with_r():
    model = jt.cox("treat + age + enum", "tstop", "status", entry="tstart")
    cohort = jt.Cohort(infections(), unit="id", weights="w", cluster="center")
    agrees(found := jt.fit(model, cohort), "recurrent survey", 1e-5)
    child = {"treat": ["placebo"], "age": [10], "enum": [1]}
    replicated = jt.fit(model, cohort, variance="jackknife").predict(child, time=200)
    assert found.predict(child, time=200).se == pytest.approx(replicated.se, rel=0.25)


def test_two_phases_agree_with_r():
    table = nhanes()
    cohort = survey(table.assign(bmi=table["bmi"].where(table["drawn"])))
    agrees(found := jt.fit(MODEL, cohort, sample_of(cohort)), "poisson", 1e-6)
    np.testing.assert_allclose(found.transform(np.eye(4)).se, found.se)
    agrees(jt.fit(MODEL, cohort, sample_of(cohort), subset="ethnicity == 4"), "poisson subset")
    stratified = jt.Sample(table["drawn"], strata=table["old"])
    agrees(jt.fit(MODEL, cohort, stratified), "stratified", None)


def test_raking_reproduces_the_weighted_totals():
    table = nhanes()
    cohort, known = survey(table), table[["bmi_self", "age"]].assign(one=1)
    options = {"estimator": "raking", "auxiliary": "bmi_self + age"}
    agrees(found := jt.fit(MODEL, cohort, sample_of(cohort), **options), "raked", None)
    np.testing.assert_allclose(found.weights @ known, table["mec_weight"] @ known)
    weights = jt.calibrate(sample_of(cohort), "bmi_self + age", data=cohort)
    np.testing.assert_allclose(weights, found.weights)
    # What is known for everyone is estimated as well as the survey itself does it.
    for variance, rtol in (("sandwich", 1e-6), ("jackknife", 0.01)):
        raked = jt.mean("bmi_self", cohort, sample_of(cohort), variance=variance, **options)
        np.testing.assert_allclose(raked.se, jt.mean("bmi_self", cohort).se, rtol=rtol)


def test_phase_one_is_the_double_sum_over_joint_probabilities():
    rng, psu = np.random.default_rng(0), np.arange(120) // 10
    y = rng.normal(size=120) + rng.normal(size=12)[psu] / 2
    table = pd.DataFrame({"y": y, "psu": psu, "stratum": psu // 4, "w": rng.uniform(1, 3, 120)})
    cohort = jt.Cohort(table, weights="w", strata="stratum", cluster="psu")
    strata = np.arange(120) // 30
    sample = jt.draw(np.full(120, 0.5), 0, strata=strata)
    form = np.equal.outer(psu, psu) * 4 / 3 - np.equal.outer(psu // 4, psu // 4) / 3
    joint = np.where(np.equal.outer(strata, strata), 15 * 14 / (30 * 29), 0.25)
    np.fill_diagonal(joint, 0.5)
    values = table["w"].to_numpy() * y * sample.selected
    assert jt.total("y", cohort, sample).phase1[0, 0] == pytest.approx(
        values @ (form / joint) @ values
    )


def test_a_design_allows_for_weights_and_clusters():
    cohort = survey(table := nhanes())
    anticipated, whole = jt.anticipate(MODEL, cohort), jt.fit(MODEL, cohort)
    np.testing.assert_allclose(anticipated.theta, whole.coef, rtol=1e-6)
    np.testing.assert_allclose(anticipated.covariance(1), whole.covariance, rtol=1e-5)
    means = jt.anticipate("bmi", cohort)
    design = jt.optimize(means, n=300, lower=1e-9)
    ideal = jt.inclusion_probabilities(table["mec_weight"] * abs(table["bmi"] - means.theta), 300)
    np.testing.assert_allclose(design.pi, ideal, atol=1e-6)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"weights": "zero"}, "positive and finite"),
        ({"weights": "text"}, "must hold numbers"),
        ({"strata": "text", "cluster": "one"}, "Stratum 'a', 'b' has a single cluster"),
        ({"cluster": "one"}, "The cohort has a single cluster"),
    ],
)
def test_a_survey_that_cannot_be_one_is_refused(roles, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Cohort({"zero": [0, 1, 1, 1], "text": [*"aabb"], "one": [1] * 4}, **roles)

"""Fitted means against statsmodels, and risks against R's weighted `survfit` and the jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jtwophase as jt

from ..models.test_cox_entry import DATA, MODELS

SAMPLE = jt.Sample(DATA.drawn == 1, strata=DATA.event)
PERSON = pd.DataFrame({"x": [1], "z": [-0.5], "site": ["b"], "sex": [1]})


def test_fitted_means_and_their_intervals_are_those_of_statsmodels():
    found = jt.fit(jt.glm("event ~ x + site + offset(np.log(time))", "poisson"), DATA)
    peer = smf.glm("event ~ x + site", DATA, family=sm.families.Poisson(), exposure=DATA.time)
    expected = peer.fit(cov_type="HC0").get_prediction(DATA[:5], exposure=DATA.time[:5])
    means = found.predict(DATA[:5])
    columns = np.column_stack([means.coef, means.se, means.confint()])
    assert_allclose(columns, expected.summary_frame(), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(found)).se, found.se)


@pytest.mark.parametrize("name", MODELS)
def test_risks_agree_with_a_weighted_survfit(name):
    found, survival = jt.fit(MODELS[name], DATA, SAMPLE), DATA[f"survival.{name}"].to_numpy()[:3]
    assert_allclose(1 - found.predict(PERSON, time=[3, 6.5, 12]).coef, survival, rtol=1e-7)
    later = found.predict(PERSON, time=[6.5, 12, 12], start=3)
    assert_allclose(1 - later.coef[:2], survival[1:] / survival[0], rtol=1e-7)


def test_the_variance_of_a_risk_counts_both_phases_and_the_baseline():
    data = pd.concat([DATA] * 4, ignore_index=True)  # in small samples the jackknife is larger
    sample = jt.Sample(data.drawn == 1, strata=data.event)
    sandwich, jackknife = (
        jt.fit(MODELS["entry"], data, sample, variance=variance).predict(PERSON, time=[3, 6.5, 12])
        for variance in ("sandwich", "jackknife")
    )
    for phase in ("phase1", "phase2"):
        assert_allclose(np.diag(getattr(sandwich, phase)), np.diag(getattr(jackknife, phase)), 0.1)
    assert ((sandwich.confint() > 0) & (sandwich.confint() < 1)).all()


@pytest.mark.parametrize(
    ("person", "times", "message"),
    [
        (PERSON, {}, "Give it"),
        (PERSON, {"time": 500}, "of that stratum was followed beyond"),
        (PERSON, {"time": 2, "start": 3}, "before `start`"),
        (PERSON.assign(site="q"), {"time": 2}, "stratum with no measured unit: 'q'"),
        (PERSON.drop(columns="z"), {"time": 2}, "no column 'z'"),
        (DATA[:3], {"time": [1, 2]}, "one for each of the 3 rows"),
    ],
)
def test_refusals(person, times, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(MODELS["strata"], DATA, SAMPLE).predict(person, **times)

"""Delayed entry and strata, against R's survey and survival packages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

DATA = pd.read_csv(Path(__file__).with_name("cox_entry_reference.csv"))
MODELS = {
    "entry": jt.cox("x + z", "time", "event", entry="entry"),
    "strata": jt.cox("x + z + strata(site)", "time", "event"),
    "both": jt.cox("x + z + strata(site, sex == 1)", "time", "event", entry="entry"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_case_cohort_fit_agrees_with_svycoxph(name):
    sample = jt.Sample(DATA.drawn == 1, strata=DATA.event)
    found = jt.fit(MODELS[name], DATA.assign(x=DATA.x.where(sample.selected)), sample)
    assert_allclose(found.coef, DATA[f"fit.{name}"][:2], rtol=1e-7)
    assert_allclose(found.se, DATA[f"fit.{name}"][2:4], rtol=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_the_anticipated_influence_is_the_dfbeta(name):
    found = jt.anticipate(MODELS[name], DATA)
    assert_allclose(found.mean[:, 0], DATA[f"h.{name}"], atol=1e-6)
    if name == "both":
        assert_allclose(jt.influence(MODELS[name], DATA, theta=found.theta), found.mean, atol=1e-10)


def test_the_age_at_entry_is_no_outcome():
    data = DATA.assign(years=DATA.time - DATA.entry)
    model = jt.cox("x + z", "entry + years", "event", [0.5, 0], entry="entry")
    guess = jt.conditional("x ~ entry", coef=[0, 0], levels=[-1, 1])
    found = jt.anticipate(model, data, guess)
    expected = jt.anticipate(
        MODELS["entry"], data, guess, theta=[0.5, 0], condition_on_outcome=True
    )
    assert_allclose(found.mean, expected.mean)
    design = jt.standard_design(found, "case_cohort", 100, cases=DATA.event)
    cases = DATA.event.sum()
    assert_allclose(design.pi, np.where(DATA.event, 1, (100 - cases) / (150 - cases)))


@pytest.mark.parametrize(
    ("formula", "entry", "supplied", "message"),
    [
        ("x", "time", None, "must end after it starts, but in row 0 and 149 more"),
        ("x:strata(site)", None, None, r"x:C\(site\)"),
        ("x + strata(sex)", None, "sex", "'sex' cannot be drawn or imputed"),
        ("x + site + strata(site)", None, None, "cannot identify"),
    ],
)
def test_refusals(formula, entry, supplied, message):
    guess = supplied and jt.conditional(f"{supplied} ~ 1", coef=[0], family="binomial")
    with pytest.raises(jt.InputError, match=message):
        jt.anticipate(jt.cox(formula, "time", "event", entry=entry), DATA, guess)


def test_a_covariate_that_is_constant_within_strata_is_refused_in_a_fit():
    with pytest.raises(jt.InputError, match="cannot identify 'sex'"):
        jt.fit(jt.cox("x + sex + strata(sex)", "time", "event"), DATA)


def test_a_unit_that_is_at_risk_twice_is_named():
    halfway = (DATA.entry + DATA.time) / 2
    early, late = DATA.assign(time=halfway, event=0, part=0), DATA.assign(entry=halfway, part=1)
    rows = pd.concat([early, late]).rename_axis("person").reset_index()
    found = jt.fit(MODELS["entry"], jt.Cohort(rows, unit="person"))
    assert_allclose(found.coef, jt.fit(MODELS["entry"], DATA).coef)
    rows.loc[[7, 9], "time"] = DATA.time[[7, 9]]
    for entry_point in (jt.fit, jt.anticipate):
        with pytest.warns(jt.DesignWarning, match="overlap in rows 7 and 157.*2 in all"):
            entry_point(MODELS["entry"], jt.Cohort(rows, unit="person"))
    apart = jt.cox("x + strata(kind)", "time", "event", entry="entry")
    twice = pd.concat([DATA.assign(kind=0), DATA.assign(kind=1)]).rename_axis("person")
    assert not jt.fit(apart, jt.Cohort(twice.reset_index(), unit="person")).warnings


@pytest.mark.parametrize(
    ("start", "time", "unseen"),
    [(30, 45, "30 to 40"), (None, 45, "0 to 40"), (45, 65, "50 to 60"), (40, 50, ""), (60, 66, "")],
)
def test_a_risk_over_ages_that_nobody_was_followed_at(start, time, unseen):
    rng = np.random.default_rng(0)
    entry, wait = np.repeat([40, 60], 300), rng.exponential(20, 600)
    table = {"x": rng.normal(size=600), "entry": entry, "time": entry + np.minimum(wait, 10)}
    fit = jt.fit(jt.cox("x", "time", "event", entry="entry"), table | {"event": wait < 10})
    if unseen:
        with pytest.warns(jt.DesignWarning, match=f"no measured unit was at risk from {unseen},"):
            fit.predict({"x": [0]}, start=start, time=time)
    else:
        risk = fit.predict({"x": [0]}, start=start, time=time)
        assert_allclose(risk.coef, np.mean(wait[entry == start] < time - start), atol=0.005)

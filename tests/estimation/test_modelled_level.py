"""An outcome given as text or categories: which level is the event."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import LOGISTIC


def logistic(outcome):
    return jt.glm(f"{outcome} ~ x + group", family="binomial")


@pytest.mark.parametrize(
    ("outcome", "event", "other"),
    [
        ("status", "case", "control"),
        ("C(status)", "Event", "No event"),
        ("`vital status`", "Dead", "Living"),
        ("status", "cancer", "non-cancer"),
        ("status", "Crohn's", "healthy"),
        ("status", 1, 0),
    ],
)
def test_a_modelled_non_event_is_named_and_the_advice_mends_it(
    outcome, event, other, cohort, sample
):
    name = "vital status" if " " in outcome else "status"
    cohort[name] = pd.Categorical(np.where(cohort.case, event, other), [event, other])
    with pytest.warns(jt.DesignWarning, match="non-event") as caught:
        fit = jt.fit(logistic(outcome), cohort, sample)
    assert fit.modelled == f"{name} = {other!r}"
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    for shown in (fit, fit.summary(), fit.transform("x")):
        assert fit.modelled in repr(shown)
    swapped, kept = re.findall(r"I\(.*?\)", fit.warnings[0])
    right = jt.fit(LOGISTIC, cohort, sample).coef
    assert_allclose(jt.fit(logistic(swapped), cohort, sample).coef, right)
    assert_allclose(jt.fit(logistic(kept), cohort, sample).coef, -right)
    assert_allclose(fit.coef, -right)


@pytest.mark.parametrize(
    ("outcome", "event", "other"),
    [
        ("status", "yes", "no"),
        ("status", "dead", "alive"),
        ("status", "male", "female"),
        ("status", "north", "east"),
        ("C(status, contr.treatment('control'))", "case", "control"),
        ("C(status, levels=['case', 'control'])", "control", "case"),
    ],
)
def test_any_other_level_is_named_without_a_warning(outcome, event, other, cohort, sample):
    cohort["status"] = np.where(cohort.case, event, other)
    fit, plain = (jt.fit(model, cohort, sample) for model in (logistic(outcome), LOGISTIC))
    assert fit.modelled.endswith(f" = {event!r}") and plain.modelled is None
    assert_allclose(fit.coef, plain.coef)


def test_anticipate_warns_of_a_modelled_non_event(full):
    full["status"] = np.where(full.case, "case", "control")
    with pytest.warns(jt.DesignWarning, match=r"write the outcome as I\(status == 'case'\)"):
        jt.anticipate(logistic("status"), full)

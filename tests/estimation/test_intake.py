"""Columns that an analysis must take as they are meant, or refuse by their true cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import LOGISTIC

CALLS = {
    "fit": lambda d, s, v: jt.fit(LOGISTIC, d, s, estimator="raking", auxiliary=v).coef,
    "table": lambda d, s, v: jt.total("x", d, s, estimator="raking", auxiliary=v.to_frame()).coef,
    "groups": lambda d, s, v: jt.mean("x", d, s, estimator="poststratified", auxiliary=v).coef,
    "nonresponse": lambda d, s, v: jt.fit(LOGISTIC, d, s, nonresponse=v).coef,
    "calibrate": lambda d, s, v: jt.calibrate(s, v, data=d),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("first_label", [0, 1000])
def test_a_series_in_another_order_is_not_paired_by_position(first_label, call, cohort, sample):
    cohort.index += first_label
    moved = cohort.case.sort_values()
    with pytest.raises(jt.InputError, match="different orders"):
        call(cohort, sample, moved)
    mended = call(cohort, sample, moved.reindex(cohort.index))
    assert_allclose(mended, call(cohort, sample, cohort.case))


def test_nor_is_it_in_a_simulation(full):
    full.index += 1000
    pi, moved = np.full(len(full), 0.3), (0.2 + 0.3 * full.case).sort_values()
    raking = {"raking": {"estimator": "raking", "auxiliary": moved}}
    for design, estimators in ((moved, None), (lambda *_: moved, None), (pi, raking)):
        with pytest.raises(jt.InputError, match="different orders"):
            jt.simulate(LOGISTIC, full, design, estimators=estimators, reps=2, seed=0)


@pytest.mark.parametrize("estimate", [jt.mean, jt.total])
@pytest.mark.filterwarnings("ignore:.*of the variance of")
def test_a_detection_limit_does_not_pass_for_categories(estimate, cohort, sample):
    text = cohort.x.round(1).map(str, na_action="ignore").mask(cohort.x < -1, "<-1")
    with pytest.warns(jt.DesignWarning, match="numbers as text, perhaps because of '<-1'"):
        estimate("x", cohort.assign(x=text), sample)
    assert len(estimate("x", cohort.assign(x=text.astype("category")), sample).names) > 20


@pytest.mark.parametrize(
    ("recode", "auxiliary"),
    [
        (lambda g: g, "g"),
        (lambda g: g, ["g"]),
        (lambda g: g, None),
        (lambda g: g.astype("category"), "g"),
        (lambda g: g.map({"a": 1, "b": 2, "c": 3}), "C(g)"),
        (lambda g: (g == "a").astype("boolean").mask(g.isna()), "g"),
    ],
)
def test_gaps_in_a_categorical_auxiliary_are_a_group(recode, auxiliary, cohort, sample):
    cohort["g"] = recode(cohort.group.mask(cohort.z > 1))
    groups = pd.factorize(cohort.g)[0] + 1
    weights = sample.selected / sample.pi
    weights *= (np.bincount(groups) / np.bincount(groups, weights))[groups]
    for data in (cohort, pl.from_pandas(cohort)):
        given = auxiliary or data["g"]
        assert_allclose(jt.calibrate(sample, given, data=data), weights)
        fit = jt.fit(LOGISTIC, data, sample, estimator="raking", auxiliary=given)
        assert_allclose(fit.weights, weights)
    grouped = jt.mean("x", cohort, sample, estimator="poststratified", auxiliary="g")
    assert_allclose(grouped.weights, weights)


def test_a_lone_gap_joins_the_commonest_level(cohort, sample):
    lone = cohort.index == np.argmin(sample.selected)
    with pytest.warns(jt.DesignWarning, match="joined its commonest level"):
        weights = jt.calibrate(sample, cohort.group.mask(lone))
    assert_allclose(weights, jt.calibrate(sample, cohort.group.mask(lone, cohort.group.mode()[0])))


@pytest.mark.parametrize("known_before", [0, 100])
def test_a_category_filled_in_at_phase_2_is_no_auxiliary(known_before, cohort, sample):
    known = sample.selected | (cohort.index < known_before)
    known[sample.index[-3:]] = False
    with pytest.raises(jt.InputError, match="filled in at phase 2"):
        jt.calibrate(sample, "group", data=cohort.assign(group=cohort.group.where(known)))


def test_an_empty_level_or_cell_is_named(cohort, sample):
    rare = cohort.assign(group=cohort.group.mask(cohort.index == np.argmin(sample.selected), "A"))
    with pytest.raises(jt.InputError, match="no sampled and measured unit has group = 'A'"):
        jt.fit(LOGISTIC, rare, sample)
    cohort["sex"] = np.where((cohort.group == "b") | (cohort.z > 0), "f", "m")
    with pytest.raises(jt.InputError, match=r"`group:sex`.* has group = 'b' and sex = 'm'"):
        jt.fit(jt.glm("level ~ group * sex"), cohort, sample)


@pytest.mark.parametrize("analyse", [jt.fit, jt.anticipate])
def test_a_few_years_and_their_squares_get_advice_that_works(analyse, full):
    full["year"] = 2015 + full.index % 6
    with pytest.raises(jt.InputError, match="Centre it") as refusal:
        analyse(jt.glm("case ~ year + I(year**2)", "binomial"), full)
    terms = str(refusal.value).split("as in ")[1].split(". ")[0]
    year = full.year - full.year.mean()
    right = jt.fit(jt.glm("case ~ a + b", "binomial"), full.assign(a=year, b=year**2)).coef
    assert_allclose(analyse(jt.glm(f"case ~ {terms}", "binomial"), full).theta, right, atol=1e-6)

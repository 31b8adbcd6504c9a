"""Counts and outcomes with levels, against statsmodels and R's survey (families_reference.R)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.models.glm.families import FAMILIES, LINKS

from .conftest import clustered

HERE = Path(__file__).parent
SURVEY = pd.read_csv(HERE / "families_reference.csv", index_col="name")
GRADES = ["none", "mild", "bad", "worst"]
ORDINAL = jt.glm("grade ~ x + group", "ordinal")


@pytest.fixture
def full():
    table = pd.read_csv(HERE.parent / "estimation" / "survey" / "cohort.csv")
    return table.assign(
        grade=pd.cut(table.level, [-np.inf, 0, 1, 2.5, np.inf], labels=GRADES),
        tried=table["count"] + np.ceil(table.exposure),
        spread=np.floor(table["count"] * table.cost),
    )


@pytest.fixture
def matrix(full):
    return np.column_stack([np.ones(len(full)), full.x, full.group == "b", full.group == "c"])


@pytest.mark.parametrize(
    ("name", "model", "within"),
    [
        ("logit", ORDINAL, 1e-4),
        ("probit", jt.glm("grade ~ x + group", "ordinal", link="probit"), 1e-4),
        ("trials", jt.glm("count ~ x + group", "binomial", trials="tried"), 1e-6),
        # R takes the expected information, which for this link is not the observed one.
        ("fixed", jt.glm("count ~ x + group", "negative_binomial", dispersion=0.5), 0.03),
    ],
)
def test_weighted_fits_agree_with_survey(name, model, within, full):
    fit, n = jt.fit(model, full, jt.Sample(full.poisson, full.pi)), full.poisson.sum()
    assert_allclose(fit.coef, SURVEY.coef[name], atol=2e-6)
    assert_allclose(fit.se * np.sqrt(n / (n - 1)), SURVEY.se[name], rtol=within)


def test_an_ordinal_model_in_a_clustered_survey_agrees_with_svyolr(full):
    fit = jt.fit(ORDINAL, clustered(full))
    assert_allclose(fit.coef, SURVEY.coef["clustered"], atol=2e-6)
    assert_allclose(fit.se, SURVEY.se["clustered"], rtol=1e-4)


def test_negative_binomial_agrees_with_statsmodels(full, matrix):
    fit = jt.fit(jt.glm("spread ~ x + group + offset(log(exposure))", "negative_binomial"), full)
    peer = sm.NegativeBinomial(full.spread.to_numpy(), matrix, exposure=full.exposure.to_numpy())
    peer = peer.fit(method="newton", start_params=[0, 0.7, 0, 0, 0.3], cov_type="HC0", disp=0)
    alpha = np.exp(fit.coef[-1])
    assert fit.names[-1] == "log_dispersion"
    assert_allclose([*fit.coef[:-1], alpha], peer.params, atol=1e-7)
    assert_allclose(fit.se * [1, 1, 1, 1, alpha], peer.bse, rtol=1e-6)
    assert_allclose(fit.predict(full[:3]).coef, peer.predict()[:3], rtol=1e-6)


def test_multinomial_agrees_with_statsmodels(full, matrix):
    fit = jt.fit(jt.glm("grade ~ x + group", "multinomial"), full)
    peer = sm.MNLogit(full.grade.cat.codes.to_numpy(), matrix).fit(cov_type="HC0", disp=0)
    assert fit.modelled == "grade against 'none'"
    assert fit.transform("x").names == ("x[mild]", "x[bad]", "x[worst]")
    assert_allclose([fit.coef, fit.se], [peer.params.T.ravel(), peer.bse.T.ravel()], atol=1e-7)
    assert_allclose(fit.predict(full[:2]).coef, peer.predict()[:2].ravel(), rtol=1e-6)
    other = jt.fit(jt.glm("C(grade, contr.treatment('bad')) ~ x + group", "multinomial"), full)
    assert other.modelled == "grade against 'bad'"
    assert_allclose(other.transform("x[none]").coef, -fit.transform("x[bad]").coef)


def test_ordinal_agrees_with_statsmodels_and_predicts_each_level(full, matrix):
    fit = jt.fit(ORDINAL, full)
    model = OrderedModel(full.grade.cat.codes.to_numpy(), matrix[:, 1:], distr="logit")
    peer = model.fit(method="newton", disp=0)
    assert fit.names[3:] == ("none|mild", "mild|bad", "bad|worst")
    cuts = model.transform_threshold_params(peer.params)[1:-1]
    assert_allclose(fit.coef, [*peer.params[:3], *cuts], atol=1e-5)
    rows = fit.predict(full[:2])
    assert rows.names[3:5] == ("0[worst]", "1[none]")
    assert_allclose(rows.coef, peer.predict()[:2].ravel(), rtol=1e-4)
    contrast = np.r_[-matrix[0, 1:], 1, 0, 0]
    assert_allclose(rows.confint()[0], special.expit(fit.transform(contrast).confint()[0]))


@given(st.integers(0, 5000), st.floats(-3, 7), st.floats(-8, 4))
def test_the_negative_binomial_density_is_scipys(y, eta, log_dispersion):
    size = np.exp(-log_dispersion)
    found = FAMILIES["negative_binomial"].log_density(1.0 * y, eta, LINKS["log"], 1 / size)
    wanted = stats.nbinom.logpmf(y, size, size / (size + np.exp(eta))) + special.gammaln(y + 1)
    assert_allclose(found, wanted, rtol=1e-9, atol=1e-8)


@given(st.sampled_from(["logit", "probit", "cloglog"]), st.floats(-30, 30))
def test_ordinal_probabilities_keep_their_digits_in_both_tails(link, eta):
    logs = FAMILIES["ordinal"].log_probabilities(eta, LINKS[link], np.array([-1, 0, 0.1, 2]))
    assert np.isfinite(logs).all()
    assert special.logsumexp(logs) == pytest.approx(0, abs=1e-12)


def test_an_ordinal_outcome_that_phase_two_measures(full):
    coded = full.assign(grade=full.grade.cat.codes + 1.0)
    sample, model = jt.Sample(full.poisson, full.pi), jt.glm("grade ~ x", "ordinal")
    coded["grade"] = coded.grade.where(sample.selected)
    ipw = jt.fit(model, coded, sample)
    raked = jt.fit(model, coded, sample, estimator="raking", impute="grade ~ x + z")
    assert raked.names == ("x", "1|2", "2|3", "3|4")
    assert (np.diag(raked.phase2) < np.diag(ipw.phase2)).all()
    whole = jt.fit(model, full)
    pilot = full.assign(
        grade=pd.Categorical(full.grade.cat.codes.map("abcd".__getitem__), ordered=True)
    )
    expected = jt.anticipate(model, full[["x"]], jt.conditional("grade ~ x", pilot))
    assert_allclose(expected.theta, whole.coef, rtol=0.02)
    assert_allclose(np.sqrt(np.diag(expected.covariance(1.0))), whole.se, rtol=0.03)


def test_drawn_trials_are_weighed_by_the_binomial_probability(full):
    model = jt.glm("count ~ 1", "binomial", [0.3], trials="tried")
    guess = jt.conditional("tried ~ 1", family="poisson", coef=[np.log(6)])
    found = jt.anticipate(model, full[["count"]], guess)
    # Failures are then Poisson too, whatever the successes.
    p = special.expit(0.3)
    assert_allclose(found.information, p * (1 - p) * (full["count"] + 6 * (1 - p)).sum(), rtol=1e-5)


def test_counts_without_overdispersion_are_told_to_be_poisson(full):
    even = full.assign(spread=2 + full.case)
    with pytest.raises(jt.ConvergenceError, match="no more than Poisson"):
        jt.fit(
            jt.glm("spread ~ x + group + offset(log(exposure))", "negative_binomial"),
            even.assign(exposure=1.0),
        )


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("group ~ x", "ordinal", {}, "needs an order"),
        ("level ~ x", "ordinal", {}, "is a measurement"),
        ("C(group, levels=['a', 'b', 'c', 'd']) ~ x", "ordinal", {}, "No unit has group = 'd'"),
        ("grade ~ x", "ordinal", {"theta": [1, 0, 2, 1]}, "cut points in `theta` must increase"),
        ("grade ~ x", "ordinal", {"theta": [1]}, "4 parameters: 'x', 'none.mild'"),
        ("I(0 * case) ~ x", "multinomial", {}, "must have 2 to 50 levels"),
        ("grade ~ x + offset(z)", "multinomial", {}, "no offset"),
        ("level ~ x", "negative_binomial", {}, "must be 0 or more"),
        ("count ~ x", "poisson", {"trials": 5}, "has no `trials`"),
        ("count ~ x", "binomial", {"trials": 5}, "in row 1, which is more than its 5 `trials`"),
        ("pi ~ x", "binomial", {"trials": "tried"}, "must count successes"),
        ("count ~ x", "binomial", {"trials": "exposure"}, "whole number of trials"),
        ("count ~ x", "binomial", {"trials": [3, 4]}, "name of a column"),
    ],
)
def test_refusals(formula, family, options, message, full):
    with pytest.raises(jt.InputError, match=message):
        jt.glm(formula, family, **options).bind(CohortTable(full))

"""Against R's survey package (see survey/make.R) and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import LOGISTIC, MARGINS, SURVEY

ANSWERS = pd.read_csv(SURVEY / "answers.csv", index_col="name")
COX = jt.cox("x + group", time="time", event="event")
RAKING = {"estimator": "raking", "auxiliary": MARGINS}
FITS = {
    "binomial": (LOGISTIC, {}),
    "gaussian": (jt.glm("level ~ x + z"), {}),
    "poisson": (jt.glm("count ~ x + offset(log(exposure))", family="poisson"), {}),
    "gamma": (jt.glm("cost ~ x", family="gamma"), {}),
    "cox": (COX, {}),
    "linear": (LOGISTIC, RAKING | {"calibration": "linear"}),
    "raking": (LOGISTIC, RAKING),
    "logit": (LOGISTIC, RAKING | {"calibration": "logit", "bounds": (0.7, 1.4)}),
    "poststratified": (LOGISTIC, {"estimator": "poststratified", "auxiliary": "group"}),
    "cox raking": (COX, {"estimator": "raking", "auxiliary": "z * event + time"}),
    "imputed": (LOGISTIC, {"estimator": "raking", "impute": "x ~ z + case"}),
    "cox imputed": (COX, {"estimator": "raking", "impute": "x ~ z + event"}),
    "imputed binary": (
        jt.glm("case ~ marker", family="binomial"),
        {"estimator": "raking", "impute": "marker ~ z + case"},
    ),
    "imputed outcome": (
        jt.glm("marker ~ group", family="binomial"),
        {"estimator": "raking", "impute": "marker ~ z + case"},
    ),
}


def assert_agrees(name, coef, covariance, within=1e-5):
    expected = ANSWERS.loc[[name]]
    assert_allclose(coef, expected.coef, rtol=0, atol=1e-6)
    assert_allclose(np.sqrt(np.diag(covariance)), expected.se, rtol=within)


@pytest.mark.parametrize("name", FITS)
def test_fits_to_a_stratified_sample(name, cohort, sample):
    model, options = FITS[name]
    fit = jt.fit(model, cohort, sample, **options)
    # survey's sandwich has the expected information, which differs for a non-canonical link.
    assert_agrees(name, fit.coef, fit.covariance, 0.02 if name == "gamma" else 1e-5)


def test_poisson_sample(full):
    sample = jt.Sample(full.poisson, full.pi)
    fit, total = jt.fit(LOGISTIC, full, sample), jt.total("level", full, sample)
    # survey treats this phase 2 as drawn with replacement, with a factor n / (n - 1).
    assert_agrees("independent", fit.coef, fit.covariance, within=1e-3)
    assert_agrees("independent total", total.coef, total.covariance)


def test_totals_and_means(cohort, sample):
    total, mean = jt.total(["x", "level"], cohort, sample), jt.mean("group", cohort, sample)
    regression = jt.total(["x", "level"], cohort, sample, calibration="linear", **RAKING)
    assert_agrees("total", total.coef, total.covariance)
    assert_agrees("regression total", regression.coef, regression.covariance)
    assert_agrees("mean", mean.coef, mean.phase2)
    assert mean.names == ("group[a]", "group[b]", "group[c]")


def test_jackknife_with_calibration_redone(cohort, sample):
    fit = jt.fit(LOGISTIC, cohort, sample, variance="jackknife", **RAKING)
    assert_agrees("jackknife", fit.coef, fit.phase2)


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("binomial", "case ~ x + group", sm.families.Binomial()),
        ("gaussian", "level ~ x + z", sm.families.Gaussian()),
        ("poisson", "count ~ x", sm.families.Poisson()),
        ("gamma", "cost ~ x", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_full_data_regressions(name, formula, family, full):
    full = full.head(600)
    offset = np.log(full.exposure) if name == "poisson" else None
    expected = smf.glm(formula, full, family=family, offset=offset).fit(cov_type="HC0", tol=1e-13)
    fit = jt.fit(FITS[name][0], full)
    assert_allclose(fit.coef, expected.params[list(fit.names)], atol=1e-7)
    assert_allclose(fit.se, expected.bse[list(fit.names)], rtol=1e-6)
    assert not fit.phase2.any()


def test_full_data_cox(full):
    full = full.head(600)
    expected = smf.phreg("time ~ x + group", full, status=full.event, ties="efron").fit()
    coef = dict(zip(expected.model.exog_names, expected.params, strict=True))
    fit = jt.fit(COX, full)
    assert_allclose(fit.coef, [coef[name] for name in fit.names], atol=1e-7)

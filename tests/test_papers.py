"""The exact results of Imberg (2016) and of Chen and Lumley (2022)."""

import os

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt
from experiments.chen_lumley import published, studies
from experiments.imberg import logistic, normal


def test_imberg_table_4_1_and_what_is_said_of_its_ellipses():
    y = normal.typical_cohort()
    designs = normal.optimal_designs(y)
    for name, pi in normal.closed_forms(y).items():
        np.testing.assert_allclose(designs[name].pi, pi, atol=1e-10)
    statements = list(normal.statements(normal.summary(y, designs)))
    assert statements
    assert [text for text, _, agrees in statements if not agrees] == []


@pytest.mark.parametrize("rho", [0.1, 0.5, 0.9])
def test_imberg_formula_4_1_6(rho):
    z = normal.typical_cohort()
    expected = jt.inclusion_probabilities(np.sqrt(1 - rho**2 + (rho * z) ** 2), 50)
    np.testing.assert_allclose(normal.design_for_mean(z, rho).pi, expected, rtol=1e-8)


def test_imberg_formula_4_2_6():
    rho = 0.6
    cohort = logistic.make_cohort(rho, np.random.default_rng(0))
    z, y = cohort["z"].to_numpy(), cohort["y"].to_numpy()
    intercept, slope = jt.fit(logistic.MODEL, cohort.assign(x=z)).coef
    p = 1 / (1 + np.exp(-intercept - slope * z))
    moments = np.array([[np.ones_like(z), rho * z], [rho * z, 1 - rho**2 + (rho * z) ** 2]])
    row = np.linalg.inv(moments @ (p * (1 - p)))[1]
    sizes = np.abs(y - p) * np.sqrt(np.einsum("i,ijk,j->k", row, moments, row))
    design = logistic.for_slope(logistic.approximated(cohort, logistic.true_design_model(rho)))
    np.testing.assert_allclose(design.pi, jt.inclusion_probabilities(sizes, 50), rtol=1e-6)


def without_effect(sigma, prevalence):
    """Section 5.1: classical measurement error, β = 0, and strata of the outcome."""
    rng, size = np.random.default_rng(1), 5000
    y = 1.0 * (np.arange(size) < prevalence * size)
    # Standardizing within the strata removes the sampling error. The variance of x is 1.
    draws = pd.Series(rng.normal(size=size)).groupby(y)
    w = np.sqrt(1 + sigma**2) * draws.transform(
        lambda values: (values - values.mean()) / values.std()
    )
    cohort, share = pd.DataFrame({"y": y, "w": w}), 1 / (1 + sigma**2)
    given_w = jt.conditional("x ~ w", coef=[0, share], sd=np.sqrt(1 - share))
    theta = [np.log(prevalence / (1 - prevalence)), 0]
    return jt.anticipate(logistic.MODEL, cohort, given_w, theta=theta, draws=8), y


@pytest.mark.parametrize("sigma", [0.5, 1, 2])
@pytest.mark.parametrize("prevalence", [0.05, 0.3])
def test_chen_lumley_5_1(sigma, prevalence):
    anticipated, y = without_effect(sigma, prevalence)
    ipw, raking = (
        jt.optimize(anticipated, 300, of="x", strata=y, estimator=estimator)
        for estimator in ("ipw", "raking")
    )
    # Both estimators want the same design: as many cases as controls.
    assert list(ipw.allocation) == list(raking.allocation) == [150, 150]
    # Equation 7 prints var(U) / var(X). Its proof drops λ from the residual, which is the
    # error of regression calibration and has the variance var(U) var(X) / var(X + U).
    left = (raking.covariance - raking.phase1)[1, 1] / (ipw.covariance - ipw.phase1)[1, 1]
    assert left == pytest.approx(sigma**2 / (1 + sigma**2), rel=1e-3)


def test_chen_lumley_designs_differ_as_the_auxiliary_improves():
    def extra_from_the_middle(rho):
        designs = studies.designs(studies.given_auxiliary(rho, None, np.random.default_rng(0)))
        return designs["IF-GR"].allocation[0] - designs["IF-IPW"].allocation[0]

    assert 0 < extra_from_the_middle(0.5) < extra_from_the_middle(0.9) < extra_from_the_middle(0.99)


@pytest.mark.usefixtures("nwts")
def test_chen_lumley_table_6():
    study = studies.wilms_tumour(os.environ["JTWOPHASE_NWTS"])
    designs = studies.designs(study)
    # SRS and IF-GR are printed as means of random counts, and PSS is rounded to 1,337 in all.
    for name, slack in {"SRS": 1, "SCC": 0, "PSS": 1, "IF-IPW": 0, "IF-GR": 2}.items():
        counts = pd.Series(designs[name].pi).groupby(study.strata).sum()
        np.testing.assert_allclose(counts, published.TABLE_6[name], rtol=0, atol=slack + 1e-6)

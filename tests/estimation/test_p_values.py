"""Which tests are shown: none against an impossible value, and none on a degenerate error."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import expit
from numpy.testing import assert_allclose
from scipy import stats

import jtwophase as jt

from .conftest import LOGISTIC, MARGINS

ANALYSES = [
    {},
    {"estimator": "raking", "auxiliary": MARGINS},
    {"estimator": "poststratified", "auxiliary": "stratum"},
    {"variance": "jackknife"},
    {"variance": "bootstrap", "replicates": 20},
]


@pytest.fixture
def fit(cohort, sample):
    return jt.fit(LOGISTIC, cohort, sample)


def untested(fit):
    table = fit.summary()
    assert table.z.isna().equals(table.p_value.isna())
    assert ("no test" in str(table)) == table.p_value.isna().any()
    return list(table.index[table.p_value.isna()])


def degenerate():
    return pytest.warns(jt.DesignWarning, match="is degenerate")


def test_odds_ratios_agree_with_statsmodels(full):
    theirs = smf.logit(LOGISTIC.formula, full).fit(cov_type="HC0", disp=False)
    fit = jt.fit(LOGISTIC, full)
    ours, names = fit.summary(0.9, exponentiate=True), list(fit.names)
    assert list(ours) == list(fit.summary())
    assert_allclose(ours.coef, np.exp(theirs.params[names]), rtol=1e-6)
    assert_allclose(ours[["lower", "upper"]], np.exp(theirs.conf_int(0.1).loc[names]), rtol=1e-6)
    assert_allclose(ours.z, theirs.tvalues[names], rtol=1e-6)
    assert_allclose(ours.p_value, theirs.pvalues[names], rtol=1e-4)
    with pytest.raises(jt.InputError, match="True or False"):
        fit.summary(exponentiate="no")


def test_only_a_function_that_can_be_zero_is_tested_against_zero(fit):
    def never(b):
        risk = expit(b[0] + b[1])
        return {
            "odds ratio": jnp.exp(b[1]),
            "risk": risk,
            "risk ratio": risk / expit(b[0]),
            "square": b[1] ** 2,
            "length": jnp.linalg.norm(b),
            "log risk": jnp.log(risk),
            "reciprocal": 1 / b[1],
        }

    def possibly(b):
        return {
            "excess": jnp.exp(b[1]) - 1,
            "risk difference": expit(b[0] + b[1]) - expit(b[0]),
            "product": b[1] * b[2],
            "ratio": -b[0] / b[1],
            "far off": b[1] + 1e6,
            "tiny": 1e-200 * 1e190 * b[1],
            "logarithm": jnp.log(1e4 * b[1]),
        }

    both = fit.transform(lambda b: never(b) | possibly(b))
    assert untested(both) == list(never(fit.coef))
    shown = both.summary().dropna()
    assert_allclose(shown.p_value, 2 * stats.norm.sf(np.abs(shown.coef / shown.se)))
    assert untested(pickle.loads(pickle.dumps(both))) == untested(both)


def test_names_and_ranges_carry_through_transforms(fit):
    ratios = fit.transform(jnp.exp)
    assert ratios.names == fit.names
    assert fit.transform(lambda b: 2 * b[2:]).names == fit.names[2:]
    assert untested(ratios.transform("x")) == ["x"]
    assert untested(ratios.transform([[1, 1, 0, 0], [1, -1, 0, 0]])) == ["of[0]"]
    assert_allclose(ratios.transform(jnp.log).summary(), fit.summary())
    with pytest.warns(jt.DesignWarning, match="'x' cannot be 0"):
        assert np.isnan(ratios.wald("x").p_value)
    assert ratios.wald("x", 1).statistic == pytest.approx(((ratios.coef - 1) / ratios.se)[1] ** 2)


@pytest.mark.parametrize("estimate", [jt.mean, jt.total])
def test_a_proportion_or_count_is_not_tested_against_zero(estimate, cohort, sample):
    found = estimate(["group", "case", "x"], cohort, sample)
    assert untested(found) == ["group[a]", "group[b]", "group[c]", "case"]
    contrasts = found.transform(lambda p: {"ratio": p[0] / p[1], "difference": p[0] - p[1]})
    assert untested(contrasts) == ["ratio"]


@pytest.mark.parametrize("spread", [lambda sd: sd, jnp.sqrt])
def test_a_variance_parameter_is_not_tested_against_zero(spread, cohort, sample):
    def density(theta, unit):
        return jax.scipy.stats.norm.logpdf(unit["level"], theta[0], spread(theta[1]))

    assert untested(jt.fit(jt.Model(density, [1.0, 1.0]), cohort, sample)) == ["theta[1]"]


def test_a_variance_on_its_boundary_is_degenerate():
    noise = np.random.default_rng(0).normal(size=(300, 4))

    def density(theta, unit):
        errors, within = unit["y"] - theta["mean"], jnp.exp(2 * theta["log_sigma"])
        between = within + 4 * theta["sd"] ** 2
        squares = 4 * errors.var() / within + 4 * errors.mean() ** 2 / between
        return -(3 * jnp.log(within) + jnp.log(between) + squares) / 2

    model = jt.Model(density, {"mean": 0.0, "sd": 0.5, "log_sigma": 0.0})
    with degenerate():
        fit = jt.fit(model, {"y": noise - 0.3 * noise.mean(axis=1, keepdims=True)})
    assert untested(fit) == ["sd"]


@pytest.mark.parametrize("options", ANALYSES)
def test_a_subgroup_without_cases_is_degenerate(options, cohort, sample):
    cohort["y"] = cohort.case * (cohort.group != "b")
    for formula, name in (("y ~ 0 + group", "group[b]"), ("y ~ group", "group[T.b]")):
        with degenerate():
            fit = jt.fit(jt.glm(formula), cohort, sample, **options)
        assert untested(fit) == [name] and name in fit.warnings[0]
    with degenerate():
        assert untested(fit.transform([[1, 1, 0], [1, 0, 1]])) == ["of[0]"]
    with degenerate():
        assert np.isnan(fit.wald("group").p_value)


@pytest.mark.parametrize("options", ANALYSES)
@pytest.mark.parametrize("estimate", [jt.mean, jt.total])
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_column_that_never_varies_is_degenerate(value, estimate, options, cohort, sample):
    cohort["y"] = np.where(sample.selected, value, np.nan)
    with degenerate():
        assert untested(estimate(["y", "x"], cohort, sample, **options)) == ["y"]


def test_a_total_that_is_known_has_no_test_and_no_warning(full, sample):
    raked = jt.total(["z", "x"], full, sample, estimator="raking", auxiliary="z")
    assert untested(raked) == untested(jt.total("z", full).transform("z")) == ["z"]


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(-12, 12), st.integers(-8, 8), st.sampled_from([0, 1, 1e7]))
def test_degeneracy_is_told_on_any_scale(seed, power, x_power, shift):
    random, group = np.random.default_rng(seed), np.arange(60) % 3
    x, noise = random.normal(size=(2, 60))
    data = pd.DataFrame({"g": group, "x": x * 10.0**x_power, "y": (noise + shift) * 10.0**power})
    assert not untested(jt.fit(jt.glm("y ~ C(g) + x"), data))
    assert not untested(jt.mean(["x", "y"], data))
    with degenerate():
        flat = jt.fit(jt.glm("y ~ C(g)"), data.assign(y=data.y.mask(group == 0, data.y[0])))
    with degenerate():
        exact = jt.fit(jt.glm("y ~ x"), data.assign(y=(x + shift + 0.3) * 10.0**power))
    assert (untested(flat), untested(exact)) == (list(flat.names), list(exact.names))


def test_exponentials_get_their_intervals_on_the_log_scale(fit):
    def of(b):
        return {"ratio": jnp.exp(-3 * b[1]), "odds": jnp.exp(b[0]), "square": b[1] ** 2}

    plain = fit.transform(of)
    assert_allclose(plain.confint().mean(axis=1), plain.coef)
    found, limits = fit.transform(of, log_scale=True), fit.confint(0.9)
    square = found.coef[2] + stats.norm.ppf([0.05, 0.95]) * found.se[2]
    assert_allclose(found.confint(0.9), [np.exp(-3 * limits[1, ::-1]), np.exp(limits[0]), square])
    assert_allclose(found.transform("ratio").confint(), found.confint()[:1])
    assert list(found.table().measure) == ["odds ratio", "estimate", "estimate"]
    assert found.table().p_value[0] == pytest.approx(fit.summary().p_value.iloc[1])

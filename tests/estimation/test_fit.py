import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jtwophase as jt

from .conftest import LOGISTIC, MARGINS


def normal(theta, unit):
    mean = theta["slope"] * unit["x"] + theta["intercept"]
    return jax.scipy.stats.norm.logpdf(unit["level"], mean, jnp.exp(theta["log_sd"]))


NORMAL = jt.Model(normal, {"slope": 0.0, "intercept": 0.0, "log_sd": 0.0})


@pytest.fixture
def fit(cohort, sample):
    return jt.fit(LOGISTIC, cohort, sample)


def test_a_log_density_gives_weighted_least_squares(cohort, sample):
    fit, measured = jt.fit(NORMAL, cohort, sample), cohort.loc[sample.index]
    weights = 1 / sample.pi[sample.index]
    line = np.polyfit(measured.x, measured.level, 1, w=np.sqrt(weights))
    variance = np.average((measured.level - np.polyval(line, measured.x)) ** 2, weights=weights)
    assert_allclose(fit.coef, [*line, np.log(variance) / 2], rtol=1e-9)
    assert list(fit.theta) == ["slope", "intercept", "log_sd"]
    sd = fit.transform(lambda theta: {"sd": jnp.exp(theta["log_sd"])})
    assert sd.names == ("sd",)
    assert_allclose(sd.se, np.sqrt(variance) * fit.se[2], rtol=1e-9)


def test_any_table_and_any_values_outside_the_sample(fit, full, sample):
    full.loc[~sample.selected, "x"] = np.inf
    for table in (full, pl.from_pandas(full), full.to_dict("list"), full.set_index("z")):
        assert_allclose(jt.fit(LOGISTIC, table, sample).coef, fit.coef)


def test_results_are_immutable_float64_and_leave_jax_alone(fit):
    for array in (fit.coef, fit.phase1, fit.phase2, fit.weights, fit.design_weights):
        assert type(array) is np.ndarray and array.dtype == np.float64
        assert not array.flags.writeable
    assert not jax.config.jax_enable_x64
    assert repr(fit).startswith("Fit(ipw, 500 of 1,200 units: Intercept = -1.066 ± 0.13")


def test_intervals_and_summary(fit):
    expected = np.column_stack(stats.norm.interval(0.9, fit.coef, fit.se))
    summary = fit.summary(level=0.9)
    assert_allclose(fit.confint(0.9), expected)
    assert_allclose(summary[["lower", "upper"]], expected)
    assert_allclose(summary.p_value, 2 * stats.norm.sf(np.abs(fit.coef / fit.se)))
    with pytest.raises(jt.InputError, match="between 0 and 1"):
        fit.confint(95)


def test_wald_tests(fit):
    b, covariance = fit.coef[2:], fit.covariance[2:, 2:]
    statistic = b @ np.linalg.solve(covariance, b)
    expected = (statistic, 2, stats.chi2.sf(statistic, 2))
    redundant = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, -1]]
    for of in ("group", fit.names[2:], redundant, lambda theta: theta[2:]):
        assert_allclose(fit.wald(of), expected)
    assert fit.wald("x", value=fit.confint()[1, 0]).p_value == pytest.approx(0.05)
    with pytest.raises(jt.InputError, match="contradicts"):
        fit.wald(redundant, value=[0, 0, 1])
    with pytest.raises(jt.InputError, match="Did you mean 'Intercept'"):
        fit.wald("intercept")
    with pytest.raises(jt.InputError, match=r"jax\.numpy"):
        fit.transform(lambda theta: np.exp(theta[0]))


def test_the_ellipse_is_where_the_wald_test_turns(fit):
    points = fit.ellipse(["Intercept", "x"], level=0.8)
    assert_allclose([fit.wald(["Intercept", "x"], point).p_value for point in points[::20]], 0.2)
    assert_allclose(points[0], points[-1])
    with pytest.raises(jt.InputError, match="two `names`"):
        fit.ellipse("x")


def test_separation_names_the_coefficient(cohort, sample):
    cohort.loc[cohort.group == "c", "case"] = 0
    with pytest.raises(jt.ConvergenceError, match=r"no finite estimate of 'group\[T.c\]'"):
        jt.fit(LOGISTIC, cohort, sample)


def test_a_parameter_that_the_sample_cannot_identify_is_named(cohort, sample):
    cohort["x"] = np.where(sample.selected, cohort.group == "b", 0.5)
    with pytest.raises(jt.InputError, match=r"cannot identify 'x', 'group\[T.b\]'"):
        jt.fit(LOGISTIC, cohort, sample)


def test_plain_ipw_warns_on_a_sample_designed_for_raking(cohort, sample):
    designed = jt.Sample(sample.selected, strata=sample.strata, estimator="raking")
    with pytest.warns(jt.DesignWarning, match="designed for raking"):
        jt.fit(LOGISTIC, cohort, designed)
    assert not jt.fit(LOGISTIC, cohort, designed, estimator="raking", auxiliary=MARGINS).warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "rake"}, "Did you mean 'raking'"),
        ({"estimator": "raking"}, "needs `auxiliary` or `impute`"),
        ({"estimator": "poststratified"}, "needs `auxiliary`"),
        ({"impute": "x ~ z"}, "`impute` has no effect"),
        ({"auxiliary": "z"}, "`auxiliary` has no effect"),
        ({"bounds": (0.5, 2)}, "`bounds` has no effect"),
        ({"estimator": "raking", "auxiliary": "z", "imputations": 5}, "without `impute`"),
        ({"variance": "robust"}, "`variance` cannot be 'robust'"),
        ({"replicates": 100}, "bootstrap"),
        ({"sample": jt.Sample([True, True])}, "1,200 rows, but `sample` was drawn from 2"),
        ({"sample": jt.Sample(np.zeros(1200), pi=0.001)}, "no selected units"),
        ({"model": "case ~ x"}, "jt.glm"),
    ],
)
def test_bad_arguments(options, message, cohort, sample):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(**{"model": LOGISTIC, "data": cohort, "sample": sample} | options)

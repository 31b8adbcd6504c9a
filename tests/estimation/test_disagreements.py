"""A proxy so good that the sample shows few of its errors, or none."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jtwophase as jt

SIZE, Z = 4000, 1.959963984540054
SAMPLE = jt.Sample(np.arange(SIZE) % 40 == 0, pi=0.025, method="conditional_poisson")
SCORES = jt.predicted("y", "judge")


def items(wrong=0):
    """The judge errs on `wrong` of the 100 labelled items."""
    random = np.random.default_rng(0)
    judge, x = 1.0 * (random.random(SIZE) < 0.5), random.normal(size=SIZE)
    y, flipped = judge.copy(), SAMPLE.index[:wrong]
    y[flipped] = 1 - y[flipped]
    return pd.DataFrame({"judge": judge, "x": x, "y": np.where(SAMPLE.selected, y, np.nan)})


def reach(fit):
    return abs(fit.confint() - fit.coef[:, None])


@pytest.mark.parametrize("variance", ["sandwich", "corrected", "jackknife"])
@pytest.mark.parametrize("route", [{"impute": SCORES}, {"auxiliary": "judge"}])
def test_full_agreement_gives_bonett_and_prices_interval(variance, route):
    fit = jt.mean("y", items(), SAMPLE, estimator="raking", variance=variance, **route).for_cohort()
    # One disagreement each way among the 100, whose weights are those of the two groups.
    groups = [fit.weights[SAMPLE.selected & (items().judge == level)][0] for level in (1, 0)]
    assert_allclose(reach(fit)[0], Z * np.sqrt(2 * 0.975) * np.array(groups) / SIZE, rtol=1e-6)
    assert "few disagreements" in fit.summary().columns.name
    assert_allclose(pickle.loads(pickle.dumps(fit)).confint(), fit.confint())


def test_strata_that_give_the_label_away_are_a_proxy_too():
    table = items()
    table["y"] = table.judge
    table.loc[1, "y"] = 1 - table.y[1]  # outside the sample, in a table without gaps
    sample = jt.Sample(SAMPLE.selected, strata=table.judge)
    total = jt.total("y", table, sample)
    assert total.confint()[0, 0] < table.y.sum() < total.confint()[0, 1]
    assert reach(total).min() > 50


def test_a_column_known_for_everyone_stays_exact():
    options = {"estimator": "raking", "auxiliary": "judge"}
    assert reach(jt.total("judge", items(), SAMPLE, **options)).max() < 1e-6
    both = jt.mean(["judge", "y"], items(), SAMPLE, **options).for_cohort()
    assert reach(both)[0].max() < 1e-9 < 0.02 < reach(both)[1].min()


def test_many_disagreements_leave_walds_interval():
    fit = jt.mean("y", items(22), SAMPLE, impute=SCORES).for_cohort()
    assert_allclose(reach(fit), Z * fit.se[0])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 12), st.sampled_from(["sandwich", "corrected"]), st.floats(0.8, 0.99))
@pytest.mark.filterwarnings("ignore:.*of the variance of")
def test_tests_agree_with_the_widened_intervals(wrong, variance, level):
    fit = jt.mean("y", items(wrong), SAMPLE, impute=SCORES, variance=variance).for_cohort()
    for limit in fit.confint(level)[0]:
        assert fit.wald("y", limit).p_value == pytest.approx(1 - level)
    assert_allclose(fit.transform([[3.0]]).confint(level), 3 * fit.confint(level))


def test_coefficients_and_predictions_are_widened_whatever_the_coding():
    def predicted(shift):
        table, model = items().assign(x=lambda d: d.x + shift), jt.glm("y ~ x", "binomial")
        fit = jt.fit(model, table, SAMPLE, estimator="raking", impute=SCORES).for_cohort()
        assert (reach(fit) > 3 * fit.se[:, None]).all()
        assert fit.wald(["Intercept", "x"], fit.coef + 3 * fit.se).p_value > 0.2
        return fit.predict({"x": np.array([-1.0, 2.0]) + shift}).confint()

    assert_allclose(predicted(50), predicted(0), rtol=1e-5)


@pytest.mark.parametrize("kind", ["soft score", "rating", "record"])
@pytest.mark.parametrize("variance", ["sandwich", "corrected"])
def test_intervals_cover_when_errors_are_rare(kind, variance):
    random = np.random.default_rng(1)
    wrong, label = random.random(SIZE) < 0.015, 1.0 * (random.random(SIZE) < 0.6)
    rating, value = 1.0 + random.binomial(4, 0.5, SIZE), random.normal(size=SIZE)
    y, z = {
        "soft score": (label * ~wrong, abs(label - random.uniform(0, 0.05, SIZE))),
        "rating": (np.minimum(rating + wrong, 5), rating),
        "record": (value + wrong * random.uniform(0.5, 2, SIZE), value),
    }[kind]
    estimators = {"raking": {"estimator": "raking", "auxiliary": "z", "variance": variance}}
    found = jt.simulate(
        "y", {"y": y, "z": z}, np.full(SIZE, 0.025), reps=300, seed=0, estimators=estimators
    )
    assert found.coverage.item() > 0.92


def test_a_flag_that_no_measured_unit_has_leaves_the_plain_estimate():
    table = items().assign(judge=1.0 * (np.arange(SIZE) % 400 == 1))
    with pytest.warns(jt.DesignWarning, match="predicts the same of every measured unit"):
        fit = jt.mean("y", table, SAMPLE, impute=SCORES)
    assert_allclose(fit.confint(), jt.mean("y", table, SAMPLE).confint())


def test_a_sample_without_any_spread_gives_no_interval_of_zero_width():
    table = pd.DataFrame({"level": 7.0, "rare": 0.0}, index=range(SIZE)).where(
        pd.Series(SAMPLE.selected), axis=0
    )
    with pytest.warns(jt.DesignWarning, match="degenerate"):
        assert np.isnan(jt.mean("level", table, SAMPLE).confint()).all()
    with pytest.warns(jt.DesignWarning, match="degenerate"):
        lower, upper = jt.total("rare", table, SAMPLE).confint()[0]
    assert lower == 0 and 2.7 * 40 < upper < 4 * 40

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jtwophase as jt

from .conftest import LOGISTIC, MARGINS

METHODS = [("linear", None), ("raking", None), ("logit", (0.7, 1.4))]


def random_problem(seed, size=400):
    random = np.random.default_rng(seed)
    pi = random.uniform(0.1, 0.7, size)
    return jt.Sample(random.random(size) < pi, pi), random.standard_t(4, (size, 5))


@pytest.mark.parametrize(("method", "bounds"), METHODS)
def test_totals_are_reproduced(method, bounds, sample, margins):
    weights = jt.calibrate(sample, margins, method, bounds)
    assert_allclose(weights @ margins, margins.sum(axis=0), rtol=1e-9)
    assert weights.sum() == pytest.approx(1200)
    assert not weights[~sample.selected].any()


def test_linear_weights_have_the_closed_form(sample, margins):
    x = np.column_stack([np.ones(1200), margins])
    design = sample.selected / sample.pi
    multipliers = np.linalg.solve(x.T @ (design[:, None] * x), (1 - design) @ x)
    assert_allclose(jt.calibrate(sample, margins, "linear"), design * (1 + x @ multipliers))


def test_raking_is_iterative_proportional_fitting(full, sample):
    expected = pd.Series(sample.selected / sample.pi)
    for name in ["group", "marker"] * 60:
        cells = expected.groupby(full[name])
        expected = expected * cells.transform("size") / cells.transform("sum")
    assert_allclose(jt.calibrate(sample, "group + marker", data=full), expected)


def test_every_form_of_auxiliary(full, sample, margins):
    expected = jt.calibrate(sample, margins)
    for auxiliary in (pd.DataFrame(margins), {"m": margins}, margins.tolist(), MARGINS):
        assert_allclose(jt.calibrate(sample, auxiliary, data=full), expected)
    named = jt.calibrate(sample, ["z", "case"], data=full)
    assert_allclose(named, jt.calibrate(sample, margins[:, :2]))
    assert_allclose(jt.calibrate(sample, full.group), jt.calibrate(sample, "group", data=full))


@given(st.integers(0, 10**6), st.integers(-12, 12), st.sampled_from([0.0, 2000.0]))
def test_scale_shift_and_zero_totals_change_nothing(seed, power, shift):
    sample, x = random_problem(seed)
    changed = (x - x.mean(axis=0) + shift) * [10.0**power, 1e-8, 1, 1, 1]
    assert_allclose(jt.calibrate(sample, changed), jt.calibrate(sample, x), rtol=1e-7)


@pytest.mark.parametrize(("method", "bounds"), METHODS)
def test_redundant_columns_change_nothing(method, bounds, sample, margins):
    x = margins[:, :2]
    redundant = np.column_stack([x, 1e-8 * (x @ [3, -1] + 5), np.full(1200, 0.1), np.zeros(1200)])
    plain = np.column_stack([x, np.zeros((1200, 3))])
    weights = jt.calibrate(sample, redundant, method, bounds)
    assert_allclose(weights, jt.calibrate(sample, plain, method, bounds), rtol=1e-9)
    if method == "raking":
        assert_allclose(weights, jt.calibrate(sample, x), rtol=1e-9)


@given(st.integers(0, 10**6))
def test_bounds_are_met_exactly_when_they_can_be(seed):
    sample, x = random_problem(seed)
    design, n = 1 / sample.pi[sample.index], sample.n
    totals = np.column_stack([np.ones(400), x])
    # The least t for which ratios within 1 ± t exist, by linear programming.
    limits = np.block([[np.eye(n), -np.ones((n, 1))], [-np.eye(n), -np.ones((n, 1))]])
    equations = np.column_stack([(totals[sample.index] * design[:, None]).T, np.zeros(6)])
    cost, ones = np.arange(n + 1) == n, np.r_[np.ones(n), -np.ones(n)]
    least = linprog(cost, limits, ones, equations, totals.sum(axis=0)).fun

    wide, narrow = 1.02 * least, 0.98 * least
    ratios = jt.calibrate(sample, x, "logit", (1 - wide, 1 + wide))[sample.index] / design
    assert np.abs(ratios - 1).max() <= wide + 1e-12
    with pytest.raises(jt.ConvergenceError, match="Widen the bounds"):
        jt.calibrate(sample, x, "logit", (1 - narrow, 1 + narrow))


def test_a_total_out_of_reach_is_an_error(sample, margins):
    margins[~sample.selected, 0] += 50
    with pytest.raises(jt.ConvergenceError, match="No weights reproduce the totals of 0"):
        jt.calibrate(sample, margins)


@pytest.mark.parametrize("label", ["A", "north"])
def test_a_group_with_no_sampled_unit_is_named(label, cohort, sample):
    cohort["site"] = np.where(cohort.z > 0, "east", "west")
    cohort.loc[np.flatnonzero(~sample.selected)[:9], "site"] = label
    for estimator in ("poststratified", "raking"):
        with pytest.raises(jt.InputError, match=f"Group '{label}'"):
            jt.fit(LOGISTIC, cohort, sample, estimator=estimator, auxiliary="site")
    with pytest.raises(jt.InputError, match=f"Column '{label}'.*no unit in the sample"):
        jt.calibrate(sample, pd.get_dummies(cohort.site))


def test_a_group_of_one_measured_unit_warns(cohort, sample):
    labels = np.where(cohort.z > 0, "east", "west")
    labels[[sample.index[0], np.argmin(sample.selected)]] = "tiny"
    with pytest.warns(jt.DesignWarning, match="Group 'tiny'.*too small"):
        jt.fit(LOGISTIC, cohort, sample, estimator="poststratified", auxiliary=labels)


def test_too_many_margins_for_the_sandwich_warn():
    sample, labels = jt.Sample(np.arange(20) % 2, pi=0.5), np.arange(20) // 4
    with pytest.warns(jt.DesignWarning, match="10 units are calibrated to 5 totals"):
        jt.total("y", {"y": np.arange(20.0)}, sample, estimator="poststratified", auxiliary=labels)


def test_an_infinite_auxiliary_value_is_located(cohort, sample, margins):
    margins[17, 2] = cohort.loc[17, "z"] = np.inf
    with pytest.raises(jt.InputError, match=r"Column 2 .* row 17"):
        jt.calibrate(sample, margins)
    with pytest.raises(jt.InputError, match=r"Column 'z' .* row 17"):
        jt.calibrate(sample, cohort[["case", "z"]])


@pytest.mark.parametrize("given", ["formula", "table", "array"])
def test_gaps_in_numbers_are_a_group_of_their_own(given, cohort, sample):
    gaps = np.arange(len(cohort)) % 7 == 0
    cohort["z"] = cohort.z.mask(gaps)
    auxiliary = {"formula": "z", "table": cohort[["z"]], "array": cohort.z.to_numpy()}[given]
    by_hand = jt.calibrate(sample, np.column_stack([cohort.z.fillna(0), gaps]))
    assert_allclose(jt.calibrate(sample, auxiliary, data=cohort), by_hand)
    assert cohort.z.isna().sum() == gaps.sum()


def test_numbers_known_only_in_the_sample_are_no_auxiliary(cohort, sample):
    for auxiliary in "x", cohort[["x"]]:
        with pytest.raises(jt.InputError, match=r"'x'.*filled in at phase 2"):
            jt.calibrate(sample, auxiliary, data=cohort)


@pytest.mark.filterwarnings("ignore:The weighted sample differs")
def test_negative_weights_warn_and_leave_the_variance_positive(cohort, sample, margins):
    margins[~sample.selected, 0] += 1.5
    options = {"estimator": "raking", "auxiliary": margins, "calibration": "linear"}
    with pytest.warns(jt.DesignWarning, match="weights negative"):
        total = jt.mean(["x", "level"], cohort, sample, **options)
    assert min(np.linalg.eigvalsh(total.phase1)[0], np.linalg.eigvalsh(total.phase2)[0]) > 0


def test_a_calibrated_total_has_no_variance_left(cohort, sample):
    raked = jt.total("z", cohort, sample, estimator="raking", auxiliary=MARGINS)
    assert raked.coef == pytest.approx(cohort.z.sum())
    assert 0 <= raked.se[0] < 1e-10 * jt.total("z", cohort, sample).se[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "rake"}, "Did you mean 'raking'"),
        ({"method": "logit"}, "needs `bounds`"),
        ({"method": "linear", "bounds": (0.5, 2)}, "takes no `bounds`"),
        ({"bounds": (1.1, 2)}, "lower < 1 < upper"),
        ({"auxiliary": np.ones(7)}, "1,200 units, but has 7"),
        ({"auxiliary": [[1, 2], [3]]}, "real numbers only"),
        ({"auxiliary": "z"}, "needs `data`"),
        ({"sample": np.ones(1200, dtype=bool)}, "must be a Sample"),
    ],
)
def test_bad_arguments(arguments, message, sample, margins):
    with pytest.raises(jt.InputError, match=message):
        jt.calibrate(**{"sample": sample, "auxiliary": margins} | arguments)

import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import jtwophase as jt
from jtwophase.twostage.correlation import likeliest_odds

from .surveys import dense_fit, expected_quadratic, kriging, random_groups, tables

GROUPS = random_groups([3, 1, 5, 2, 4, 2, 6], spread=1.5)
ESTIMATES = ("total", "mu", "tau2", "rho", "beta", "sigma2")


def figures(prediction):
    return [getattr(prediction, name) for name in ESTIMATES] + [prediction.variance()]


def test_worked_example():
    path = Path(os.environ.get("JTWOPHASE_TWO_STAGE_EXAMPLE", ""))
    if not path.is_file():
        pytest.skip("set JTWOPHASE_TWO_STAGE_EXAMPLE to the path of two_stage_example.json")
    example = json.loads(path.read_text())
    expected = example["expected"]
    found = jt.predict_total(
        example["clusters"], example["sample"], variance_power=example["variance_power"]
    )
    for name in ESTIMATES:
        assert getattr(found, name) == approx(expected[name], abs=1e-6)
    for k in (2, 4, 5):
        assert found.variance(k) == approx(expected["variance"][str(k)], abs=1e-6)
        assert found.interval(k=k) == approx(expected["interval_95"][str(k)], abs=1e-6)


@pytest.mark.parametrize("rho", [None, 0.0, 0.8])
@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_predictor_and_variance_match_full_covariance_matrices(power, rho):
    clusters, sample = tables(GROUPS)
    found = jt.predict_total(clusters, sample, variance_power=power, rho=rho)
    assert rho is None or found.rho == rho
    assert (found.mu, found.tau2) == approx(dense_fit(GROUPS, found.rho)[1:], rel=1e-10)

    n0 = len(GROUPS)
    x, x_out = np.split(np.array(clusters["x"]), [n0])
    sizes, root = clusters["size"][:n0], x ** (power / 2)
    (beta,), (squares,), *_ = np.linalg.lstsq((x / root)[:, None], sizes / root)
    assert (found.beta, found.sigma2) == approx((beta, squares / n0), rel=1e-10)

    def given_sizes(unknown):
        return kriging(GROUPS, [*sizes, *unknown], found.rho, found.tau2)

    def squared_error(unknown):
        total, variance = given_sizes(unknown)
        return variance + (total - found.total) ** 2

    scale = np.diag(x_out**power) + np.outer(x_out, x_out) / np.sum((x / root) ** 2)
    total = expected_quadratic(lambda unknown: given_sizes(unknown)[0], beta * x_out, scale)
    assert found.total == approx(total, rel=1e-9)
    for k in (2, 4, 5):
        variance = expected_quadratic(squared_error, beta * x_out, squares / (n0 - k) * scale)
        assert found.variance(k) == approx(variance, rel=1e-8)


@pytest.mark.parametrize(("outlier", "rho"), [(4.0, 0.7033693505), (3.4, 0.0)])
def test_the_higher_of_two_peaks_wins(outlier, rho):
    centred = np.sqrt(0.9) * np.resize([1.0, -1.0], 10)
    assert jt.predict_total(*tables([centred, centred, [outlier]])).rho == approx(rho, abs=1e-10)


@given(
    st.lists(st.integers(1, 12), min_size=2, max_size=5).filter(lambda counts: max(counts) > 1),
    st.integers(0, 1000),
    st.sampled_from([0.0, 0.5, 2.0, 50.0]),
)
def test_no_correlation_is_likelier_than_the_estimate(counts, seed, spread):
    groups = random_groups(counts, seed, spread)
    rho = jt.predict_total(*tables(groups)).rho
    rivals = [*np.linspace(0, 0.99, 34), rho * 0.999, rho + (1 - rho) * 0.001]
    assert dense_fit(groups, rho)[0] >= max(dense_fit(groups, r)[0] for r in rivals) - 1e-9


def test_equal_counts_give_the_closed_form():
    y = np.array(random_groups([4] * 6))
    found = jt.predict_total(*tables(y))
    assert (found.mu, found.tau2) == approx((y.mean(), y.var()))
    assert found.rho == approx(1 - y.var(axis=1, ddof=1).mean() / y.var())


def test_data_sets_solved_together_get_the_answers_they_get_alone():
    counts = np.array([10, 10, 1])
    means = np.array([[0, 0, 4], [0, 0, 3.4], [1, 1, 1], [0, 1, 2], [0, 90, 7], [0, 0.1, 0.0]])
    within = np.array([18, 18, 5, 0, 1e-3, 40])
    alone = [likeliest_odds(counts, means[[row]], within[[row]])[0] for row in range(6)]
    assert likeliest_odds(counts, means, within) == approx(alone, rel=1e-10)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-100), (0, 1e100)])
def test_the_units_of_y_do_not_matter(shift, scale):
    plain = jt.predict_total(*tables(GROUPS))
    moved = jt.predict_total(*tables([shift + scale * values for values in GROUPS]))
    assert (moved.rho, moved.tau2 / scale**2) == approx((plain.rho, plain.tau2), rel=1e-6)


@pytest.mark.parametrize(
    "convert", [lambda frame: frame.astype({"school": "category"}), pl.from_pandas]
)
def test_row_order_names_and_kind_of_table_do_not_matter(convert):
    def disguise(table):
        frame = pd.DataFrame(table).sample(frac=1, random_state=1)
        frame["cluster"] = frame["cluster"].map("{:03}".format)
        return convert(frame.rename(columns=names))

    names = {"cluster": "school", "x": "roll", "size": "pupils", "y": "score"}
    clusters, sample = map(disguise, tables(GROUPS))
    found = jt.predict_total(clusters, sample, **names)
    assert figures(found) == approx(figures(jt.predict_total(*tables(GROUPS))), rel=1e-10)


def test_summary_and_interval_follow_the_variance():
    found = jt.predict_total(*tables(GROUPS))
    for k in (2, 4, 5):
        assert found.summary(k).sum().tolist() == approx([found.variance(k), 1])
    margin = 1.6448536269514722 * np.sqrt(found.variance(5))
    assert found.interval(0.9, k=5) == approx((found.total - margin, found.total + margin))
    assert "7 of 9 clusters" in repr(found)


def test_a_large_survey_recovers_the_truth_in_little_memory():
    rng = np.random.default_rng(0)
    x = rng.uniform(50, 150, 100_000)
    counts = rng.integers(1, 12, 50_000)
    size = np.append(np.rint(rng.normal(2 * x, np.sqrt(3 * x)))[:50_000], [np.nan] * 50_000)
    membership = np.repeat(np.arange(50_000), counts)
    y = rng.normal(7, 1, 50_000)[membership] + rng.normal(0, 2, membership.size)
    clusters = {"cluster": np.arange(x.size), "x": x, "size": size}
    tracemalloc.start()
    found = jt.predict_total(clusters, {"cluster": membership, "y": y})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert figures(found)[:6] == approx([14 * x.sum(), 7, 5, 0.2, 2, 3], rel=0.03)
    assert peak < 100 * (x.size + y.size)


def test_prediction_needs_no_jax():
    code = "import sys, jtwophase as jt; jt.predict_total; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

import numpy as np
import pytest
from pytest import approx

import jtwophase as jt

TRUTH = {"mu": 2.0, "tau2": 4.0, "rho": 0.3, "beta": 1.0, "sigma2": 0.5}
X = np.array([9.0, 12, 8, 15, 10, 7, 11, 14])


def survey_unit_by_unit(measured, rng):
    """Whether the 80% interval covers, and its width, with every unit of the population drawn."""
    sizes = np.maximum(np.rint(rng.normal(X, np.sqrt(0.5 * X))), np.maximum(measured, 1))
    values = [rng.normal(rng.normal(2, np.sqrt(1.2)), np.sqrt(2.8), int(size)) for size in sizes]
    clusters = {"cluster": np.arange(8), "x": X, "size": np.where(measured > 0, sizes, np.nan)}
    y = np.concatenate([each[:count] for each, count in zip(values, measured, strict=True)])
    sample = {"cluster": np.repeat(np.arange(8), measured), "y": y}
    low, high = jt.predict_total(clusters, sample).interval(0.8)
    return low <= np.concatenate(values).sum() <= high, high - low


def test_sufficient_statistics_stand_for_whole_populations():
    measured, rng = np.array([4, 0, 2, 7, 1, 0, 3, 4]), np.random.default_rng(0)
    direct = np.array([survey_unit_by_unit(measured, rng) for _ in range(400)])
    found = jt.prediction_coverage(X, measured, **TRUTH, level=0.8, reps=5000)
    errors = direct.std(axis=0) / np.sqrt(len(direct))
    assert (abs(found.loc[4, ["coverage", "width"]] - direct.mean(axis=0)) < 3 * errors).all()


def test_many_clusters_give_the_nominal_level():
    x, measured = np.linspace(30, 90, 300), np.resize([5, 0], 300)
    found = jt.prediction_coverage(x, measured, **TRUTH, reps=10_000)
    assert found["coverage"].tolist() == approx([0.95] * 3, abs=0.008)
    assert found["coverage_error"].tolist() == approx([0.0022] * 3, abs=2e-4)


def test_few_clusters_undercover_as_bjornstad_found():
    x = 100 * np.array([50, 50, 50, 30, 30, 100, 100, 100, 50, 50])
    truth = {"mu": 100, "tau2": 400, "rho": 0.5, "beta": 1, "sigma2": 1}
    found = jt.prediction_coverage(x, [400] * 6 + [0] * 4, **truth, reps=100_000)
    assert found["coverage"].tolist() == approx([0.864, 0.866, 0.873], abs=0.015)


def test_a_census_is_always_covered():
    found = jt.prediction_coverage(X, X, **{**TRUTH, "sigma2": 0}, reps=200)
    assert found["coverage"].tolist() == [1, 1, 1]


def test_the_seed_decides_and_only_valid_likelihoods_appear():
    first, again, other = (
        jt.prediction_coverage(X, [3] * 4 + [0] * 4, **TRUTH, reps=50, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)
    assert first.index.tolist() == [2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": 1}, "2 or more"),
        ({"measured": 2.5}, "count units"),
        ({"measured": [3, 3] + [0] * 6}, "at least 3 sampled"),
        ({"measured": [3, 3]}, "list of 8"),
        ({"x": -X}, "positive"),
        ({"sigma2": -1}, "sigma2"),
        ({"tau2": 0}, "tau2"),
        ({"reps": 0}, "reps"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.prediction_coverage(**{"x": X, "measured": 3, **TRUTH, **options})

import numpy as np
import pytest

import jtwophase as jt


def sizes(labels):
    return np.unique(labels, return_counts=True)[1].tolist()


def test_columns_cross_with_cut_points():
    cohort = {"site": ["b", "a", "a", "b"], "age": [1, 5, 5.5, 0.2]}
    assert jt.stratify(cohort, "site", cuts={"age": [5, 1]}).tolist() == [
        "site=b, age#1 <=1",
        "site=a, age#2 (1, 5]",
        "site=a, age#3 >5",
        "site=b, age#1 <=1",
    ]


@pytest.mark.parametrize("values", [np.arange(120) * 1e-9, 1 + np.arange(120) * 1e-13])
def test_tiny_differences_give_exact_strata_in_order(values):
    labels = jt.stratify({"x": values}, quantiles={"x": 12})
    assert sizes(labels) == [10] * 12
    assert labels.tolist() == sorted(labels)
    assert sizes(jt.stratify({"x": values}, quantiles={"x": [0.2, 0.8]})) == [24, 72, 24]
    assert sizes(jt.stratify({"x": values}, cuts={"x": [-1, values[6], 9]})) == [7, 113]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.r_[np.zeros(80), 1:21], [80, 20]),
        (np.r_[-20:0, np.zeros(80)], [20, 80]),
        (np.zeros(9), [9]),
    ],
)
def test_heavy_ties_stay_together_and_leave_no_stratum_empty(values, expected):
    with pytest.warns(jt.DesignWarning, match="ties"):
        assert sizes(jt.stratify({"x": values}, quantiles={"x": 4})) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "at least one column"),
        ({"by": "agee"}, "Did you mean 'age'"),
        ({"by": "gap"}, "'gap' .* missing in row 1"),
        ({"cuts": [1]}, "dict by column"),
        ({"cuts": {"site": [1]}}, "must hold numbers"),
        ({"cuts": {"age": 1}, "quantiles": {"age": 2}}, "both"),
        ({"quantiles": {"age": [20, 80]}}, "between 0 and 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.stratify({"age": [1, 2], "gap": [1, np.nan], "site": ["a", "b"]}, **options)

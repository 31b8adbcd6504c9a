import dataclasses

import numpy as np
import pytest

import jtwophase as jt


def test_strata_alone_mean_simple_random_sampling_within_them():
    sample = jt.Sample([1, 0, 0, 1, 1], strata=list("aaabb"))
    np.testing.assert_allclose(sample.pi, [1 / 3, 1 / 3, 1 / 3, 1, 1])
    assert sample.index.tolist() == [0, 3, 4]
    assert repr(sample) == "Sample(3 of 5 units, stratified)"


def test_probabilities_alone_mean_poisson_sampling():
    assert jt.Sample([True, False], [0.4, 0]).method == "poisson"


def test_equal_probabilities_are_not_assumed_in_silence():
    with pytest.warns(jt.DesignWarning, match="simple random"):
        assert jt.Sample([True, False]).pi.tolist() == [0.5, 0.5]


def test_a_sample_is_immutable_and_shares_nothing_with_its_inputs():
    selected, pi = np.array([True, False]), np.array([0.4, 0.5])
    sample = jt.Sample(selected, pi)
    selected[0], pi[0] = False, 1
    assert (sample.selected[0], sample.pi[0]) == (True, 0.4)
    with pytest.raises(ValueError, match="read-only"):
        sample.pi[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample.method = "stratified"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selected": [0, 7]}, "not row numbers"),
        ({"pi": [0, 0.5]}, "positive for a selected unit, but row 0"),
        ({"pi": [0.5] * 3}, "list of 2"),
        ({"strata": ["a", None]}, "no label in row 1"),
        ({"pi": [0.2, 0.2], "strata": ["a", "a"]}, "1 of its 2 units selected"),
        ({"wave": [1, 1]}, "`wave` must .* row 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Sample(**{"selected": [True, False], "pi": 0.5, **options})

"""The checks that several entry points share: the order of labelled rows, and numbers as text."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtwophase as jt
from jtwophase.core.checks import is_reordering, require_same_order, warn_of_numbers_as_text

LABELS = st.lists(st.sampled_from([1, 2, "a", None]), max_size=4)


@given(LABELS, LABELS)
def test_reordering_agrees_with_sorting(first, second):
    expected = first != second and sorted(first, key=str) == sorted(second, key=str)
    assert is_reordering(pd.Index(first, dtype=object), pd.Index(second, dtype=object)) == expected


@pytest.mark.parametrize(
    "index", [[7, 8, 9], list("abc"), pd.MultiIndex.from_arrays([[1, 1, 2], list("aba")])]
)
def test_labels_in_another_order_are_refused_and_the_advice_mends_it(index):
    cohort = pd.DataFrame({"x": [3, 1, 2]}, index=index)
    pi = cohort.x.sort_values()
    for table in (cohort, dict(cohort)):
        with pytest.raises(jt.InputError, match="`cohort` and `pi` have the same index labels"):
            require_same_order(cohort=table, other=np.ones(3), pi=pi)
    require_same_order(cohort=cohort, pi=pi.reindex(cohort.index), strata=None)
    require_same_order(cohort=cohort.reset_index(drop=True), pi=pi.reset_index(drop=True))
    require_same_order(cohort=cohort, pi=pi.iloc[:2], fresh=pd.Series([1, 2, 3]))


def test_repeated_labels_get_advice_that_works_for_them():
    column = pd.Series([3, 1, 2], index=[0, 1, 0])
    with pytest.raises(jt.InputError, match="Take both from one frame"):
        require_same_order(a=column, b=column.sort_values())


def test_the_default_index_may_be_meant_by_position():
    shuffled = pd.Series([3, 1, 2]).sort_values()
    with pytest.warns(jt.DesignWarning, match="paired by position"):
        require_same_order(cohort=shuffled, pi=pd.Series([1, 2, 3]))
    with pytest.raises(jt.InputError, match="`cohort` and `strata`"):
        require_same_order(cohort=shuffled, pi=pd.Series([1, 2, 3]), strata=shuffled[::-1])


@pytest.mark.parametrize(
    "numbers", [np.arange(9) + 0.5, [f"{k},5" for k in range(9)], map(str, range(20, 60))]
)
def test_measurements_beside_a_detection_limit_are_doubted(numbers):
    with pytest.warns(jt.DesignWarning, match="`m` holds numbers as text, .* of '<2.5'"):
        warn_of_numbers_as_text([*numbers, "<2.5"], "m", "")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "levels", [[*map(str, range(1, 23)), "X", "Y"], ["0", "1", "2", ">2"], np.arange(9) + 0.5]
)
def test_codes_are_not_doubted(levels):
    warn_of_numbers_as_text(levels, "m", "")

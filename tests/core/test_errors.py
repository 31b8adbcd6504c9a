"""Errors and warnings carry data, and stay plain text to those who read none."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jtwophase as jt
from jtwophase.errors import handling_warnings, warn


def test_an_error_names_its_table_and_row_also_when_pickled():
    with pytest.raises(jt.InputError) as caught:
        jt.fit(jt.glm("y ~ x"), {"y": [1.0, 2, 3, 5], "x": [0, 1, np.nan, 3]})
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.code, error.table, error.rows) == ("missing_value", "data", (2,))
        assert str(error).startswith("Column 'x' of `data` is missing in row 2. ")


def test_an_error_names_its_argument():
    with pytest.raises(jt.InputError) as caught:
        jt.draw([0.5, 1.5, 0.5], 1)
    assert (caught.value.argument, caught.value.rows) == ("pi", (1,))


def test_plain_text_is_not_searched_for_data():
    error = jt.InputError("`n` in row 3")
    assert (str(error), error.code, error.argument, error.rows) == ("`n` in row 3", None, None, ())


def test_a_handler_hears_only_its_own_thread():
    heard = []
    with (
        ThreadPoolExecutor(1) as other,
        pytest.warns(jt.DesignWarning, match="^theirs$"),
        handling_warnings(heard.append),
        handling_warnings(lambda said: said + " own"),
    ):
        other.submit(warn, "theirs").result()
        warn("my")
    assert heard == ["my own"]

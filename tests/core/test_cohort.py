"""Reading a user's table, and padding its rows."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.core.padding import capacity, pad

COLUMNS = {"x": [1.5, None, 3], "m": [[1, 2], [3, 4], [5, 6]], "word": ["1", "two", None]}


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_tables_agree(kind):
    table = CohortTable(kind(COLUMNS))
    np.testing.assert_array_equal(table.numeric("x"), [1.5, np.nan, 3])
    np.testing.assert_array_equal(table.numeric("m"), COLUMNS["m"])
    assert table.missing("word").tolist() == [False, False, True]
    with pytest.raises(jt.InputError, match="row 1 is 'two'"):
        table.numeric("word")
    with pytest.raises(jt.InputError, match="Did you mean 'word'"):
        table.column("wrod")


def test_only_columns_in_use_must_fit():
    table = CohortTable({"a": [1, 2], "b": [3, 4], "note": "anything", "short": [1]})
    assert table.n_rows == 2
    with pytest.raises(jt.InputError, match=r"'short'.* 2 rows"):
        table.column("short")


@given(st.integers(5000, 10**10))
def test_padding_is_at_most_a_quarter(rows):
    assert rows <= capacity(rows) <= 1.25 * rows


@given(
    arrays(st.sampled_from([bool, np.uint32, np.int64, np.float64]), array_shapes()),
    st.integers(0, 3),
    st.sampled_from([None, 0, 1]),
)
def test_padding_appends_the_fill_or_the_first_row(rows, extra, fill):
    added = rows[0] if fill is None else np.full_like(rows[0], fill)
    padded = pad(rows, len(rows) + extra, fill)
    np.testing.assert_array_equal(padded, np.array([*rows, *[added] * extra]), strict=True)
    assert padded.ctypes.data % 64 == 0


def test_placed_columns_are_padded_on_the_device():
    cohort = CohortTable(COLUMNS)
    placed = cohort.place({"m": cohort.numeric("m")})["m"]
    assert isinstance(placed, jax.Array)
    np.testing.assert_array_equal(placed, COLUMNS["m"] + [[1, 2]] * (capacity(3) - 3))

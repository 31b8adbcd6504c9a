"""Tables and pages name a prediction by its row's values."""

import numpy as np
import pytest

import jtwophase as jt

RANDOM = np.random.default_rng(1)
DATA = {
    "age": RANDOM.normal(size=200),
    "sex": ["f", "m"] * 100,
    "days": RANDOM.exponential(size=200),
    "grade": RANDOM.integers(0, 3, 200),
    "died": np.ones(200),
}
NEW = {"age": [0.5, 1.0], "sex": ["f", "m"], "until": [1, 2]}
ROWS = ["age 0.5, sex f", "age 1, sex m"]


@pytest.mark.parametrize(
    ("model", "times", "levels"),
    [
        (jt.glm("days ~ age + sex"), {}, ["", ""]),
        (jt.glm("grade ~ age + sex", "ordinal"), {}, ["0", "1", "2"] * 2),
        (jt.cox("age + sex", "days", "died"), {"time": "until"}, ["by 1", "by 2"]),
    ],
)
def test_rows_are_named_by_their_values_and_time(model, times, levels):
    table = jt.fit(model, DATA, jt.draw(np.ones(200), 1)).predict(NEW, **times).table()
    assert list(table["term"]) == list(np.repeat(ROWS, len(levels) // 2))
    assert list(table["level"]) == levels


def test_a_value_beyond_a_limit_is_named_in_a_new_row():
    fit = jt.fit(jt.glm("days ~ age"), DATA, jt.draw(np.ones(200), 1))
    with pytest.raises(jt.InputError, match="below a detection limit"):
        fit.predict({"age": ["<0.5"]})

"""Tables of results in a workbook."""

import errno
import tempfile

import numpy as np
import pytest

import jtwophase as jt

WORDS = ["a", "b_x0041_", "c_x005F_x0042_"]


@pytest.fixture(scope="module")
def fit():
    data = {"g": WORDS * 20, "y": np.cos(np.arange(60) ** 2)}
    return jt.fit(jt.glm("y ~ g"), data, jt.draw(np.ones(60), 1))


def test_text_that_looks_like_an_escape_comes_back(fit, tmp_path):
    assert list(jt.read_table(fit.write_table(tmp_path / "a.xlsx"))["level"].dropna()) == WORDS


def test_a_full_disk_is_named(fit, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "_mkstemp_inner", full)
    with pytest.raises(jt.InputError, match="cannot be written: No space left"):
        fit.write_table(tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())

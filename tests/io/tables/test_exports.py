"""Files as laboratories and labelling tools write them: limits, repeated IDs and stored levels."""

import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from pytest import approx

import jtwophase as jt

from .conftest import workbook

BELOW = ["<0.5", "< 0.5", "<=0.5", "≤0.5", "<0.5 ng/ml", "less than 0.5", "<5e-1", "<.5"]
UNSTATED = ["<LOD", "< LLOQ", "BLQ", "bdl", "Not detected", "below detection limit", "<1:10"]


def lines(*values):
    return "id\tx\n" + "".join(f"{k}\t{value}\n" for k, value in enumerate(values))


@pytest.mark.parametrize("word", [*BELOW, *UNSTATED, ">200", ">ULOQ", "above range"])
@pytest.mark.parametrize("times", [1, 9])
def test_a_limit_is_named_and_its_advice_can_be_followed(read, word, times):
    content, side = lines(1.5, 2.5, *[word] * times), "above" if word[0] in ">a" else "below"
    with pytest.raises(jt.InputError, match=f"row 4.* {side} a detection limit") as refusal:
        read(content)
    assert "missing" not in str(refusal.value)
    advice = str(refusal.value).split("`")[1].replace("'NUMBER'", "0.25")
    found = read(content, **eval(f"dict({advice})"))
    assert list(found["x"]) == [1.5, 2.5, *[200 if word == ">200" else 0.25] * times]
    assert list(found[f"x_{side}_limit"]) == [0, 0, *[1] * times]


def test_each_cell_has_its_own_limit_in_the_columns_notation(read):
    content = "ID;Marker\n1;<0,5\n2;<2\n3;1,5\n4;\n5;>1.200,5\n6;ND\n"
    rules = {"below_limit": {"marker": "sqrt2"}, "above_limit": {"marker": "limit"}}
    found = read(content, columns=["marker_below_limit"], missing="nd", **rules)
    right = [
        [0.5 / 2**0.5, 2**0.5, 1.5, np.nan, 1200.5, np.nan],
        [1, 1, 0, np.nan, 0, np.nan],
        [0, 0, 0, np.nan, 1, np.nan],
    ]
    np.testing.assert_allclose(found.T, right)


@pytest.mark.parametrize("kind", ["xlsx", "json", "parquet", "sav", "dta"])
def test_limits_in_other_formats(tmp_path, kind):
    path, frame = tmp_path / f"lab.{kind}", pd.DataFrame({"x": [1.125, "<0.5", 3.0]})
    if kind == "xlsx":
        frame.to_excel(path, index=False)
    elif kind == "json":
        frame.to_json(path, orient="records")
    elif kind == "parquet":
        frame.astype(str).astype("category").to_parquet(path)
    else:
        code, key = (-9.0, "missing_ranges") if kind == "sav" else ("a", "missing_user_values")
        options = {"variable_value_labels": {"x": {code: "<0.5"}}, key: {"x": [code]}}
        getattr(pyreadstat, f"write_{kind}")(
            pd.DataFrame({"x": [1.125, code, 3.0]}), path, **options
        )
        with pytest.warns(jt.DesignWarning, match="read as no value.*`below_limit`"):
            jt.read_table(path)
    found = jt.read_table(path, below_limit={"x": "half"})
    assert found.to_dict("list") == {"x": [1.125, 0.25, 3], "x_below_limit": [0, 1, 0]}


@pytest.mark.parametrize(
    ("word", "options", "message"),
    [
        ("ND", {}, "not detected or not done"),
        ("<LOD", {"below_limit": {"x": "half"}}, "row 4.*states no limit"),
        ("<0.5", {"below_limit": {"x": 0.6}}, "rules out the substitute 0.6"),
        ("<-2", {"below_limit": {"x": "half"}}, "rules out the substitute -1"),
        (">9", {"below_limit": {"x": "half"}}, "above a detection limit"),
        (">9", {"above_limit": {"x": "half"}}, "must be the 'limit' or a number"),
        ("lost", {"below_limit": {"x": 0}}, "'lost'.*`missing`"),
        ("<0.5", {"below_limit": "half"}, "must be a dict"),
        ("<0.5", {"below_limit": {"x": 0}, "text": "x"}, "stay text"),
        ("3", {"below_limit": {"y": 0}}, "no column 'y'"),
        ("3", {"average": "x"}, "need `id`"),
    ],
)
def test_a_substitute_that_cannot_hold_is_refused(read, word, options, message):
    with pytest.raises(jt.InputError, match=message):
        read(lines(1.5, 2.5, word), **options)


def test_a_limit_declared_missing_gets_a_warning(read):
    with pytest.warns(jt.DesignWarning, match="biases.*'<0.5' is below a detection limit"):
        assert read(lines(1.5, 2.5, "<0.5"), missing="<0.5")["x"].count() == 2


def test_the_substitute_recovers_a_mean_that_the_detected_values_miss(read):
    x = np.random.default_rng(3).gamma(2, 0.5, size=4000).round(3)
    table = read(lines(*np.where(x < 0.5, "<0.5", x)), below_limit={"x": "half"})
    sample = jt.draw(np.full(4000, 0.25), 1)
    low, high = jt.mean(["x", "x_below_limit"], table, sample).for_cohort().confint().T
    assert low[0] < x.mean() < high[0] < x[x >= 0.5].mean()
    assert low[1] < np.mean(x < 0.5) < high[1]


def test_a_limit_in_a_frame_is_named_too():
    data = {"x": ["<0.5", *map(str, np.arange(1, 9) + 0.5)] * 20}
    with pytest.warns(jt.DesignWarning, match="'<0.5' is a value below a detection limit"):
        jt.mean("x", data, jt.draw(np.ones(180), 1))


def test_redcaps_repeated_forms_and_checkboxes(read):
    content = (
        "id,redcap_repeat_instrument,redcap_repeat_instance,age,smokes\n"
        "7,visit,1,,\n7,,,61,Checked\n7,visit,2,,\n8,,,45,Unchecked\n"
    )
    found = read(content, id="id")
    right = read("id,age,smokes\n7,61,1\n8,45,0\n", id="id")
    pd.testing.assert_frame_equal(found[list(right)], right)
    assert "several rows" in found.attrs["assumed"][-1]


def test_rows_that_differ_need_a_rule(read):
    content = "id,who,label,x\nA,1,cat,1\nB,1,dog,5\nA,2,dog,2\nA,3,dog,\nB,2,dog,5\n"
    with pytest.raises(jt.InputError, match="row 2 and again in row 4, with 1, 2 in column 'who'"):
        read(content, id="id")
    found = read(content, id="id", columns=["label", "x"], majority="label", average="x")
    assert found.to_dict("list") == {"id": ["A", "B"], "label": ["dog", "dog"], "x": [1.5, 5]}
    with pytest.raises(jt.InputError, match="ID 'A' has no majority in column 'x'"):
        read(content, id="id", columns=["x"], majority="x")


def test_wells_on_both_sides_of_a_limit(read):
    found = read("id,x\nA,<1\nA,1.3\nB,2\n", id="id", average="x", below_limit={"x": "half"})
    assert found.to_dict("list") == {
        "id": ["A", "B"],
        "x": [approx(0.9), 2],
        "x_below_limit": [1, 0],
    }


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc"])
def test_polars_levels_are_those_of_the_frame(tmp_path, writer):
    pl = pytest.importorskip("polars")
    words = ["severe", None, "mild", "none"]
    columns = {
        "met": pl.Series(words, dtype=pl.Categorical),
        "chosen": pl.Series(words, dtype=pl.Enum(["none", "mild", "severe"])),
        "listed": [[word] if word else [] for word in words],
    }
    getattr(pl.DataFrame(columns), writer)(tmp_path / "table")
    found = jt.read_table(tmp_path / "table")
    assert list(found["met"].cat.categories) == ["mild", "none", "severe"]
    assert list(found["chosen"].cat.categories) == ["none", "mild", "severe"]
    assert found["chosen"].cat.ordered and not found["met"].cat.ordered
    for name in found:
        assert [None if pd.isna(word) else word for word in found[name]] == words


def test_levels_that_were_chosen_in_pandas_stay_and_arrows_own_are_sorted(tmp_path):
    path, words = tmp_path / "table", ["z", "b", "z", "a"]
    pd.DataFrame({"g": pd.Categorical(words, ["z", "a", "b"])}).to_parquet(path)
    assert list(jt.read_table(path)["g"].cat.categories) == ["z", "a", "b"]
    table = pa.table({"g": pa.array(words).dictionary_encode()})
    pyarrow.parquet.write_table(table, path, row_group_size=2)
    found = jt.read_table(path)["g"]
    assert list(found) == words and list(found.cat.categories) == ["a", "b", "z"]


def test_a_workbook_whose_parts_lie_elsewhere_is_read_with_its_notes(read):
    usual, moved = workbook(formats={"A2": "0%"}, a=[["x", "y"], [0.05, 2]]), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(usual)) as source, zipfile.ZipFile(moved, "w") as target:
        for name in source.namelist():
            target.writestr(name.replace("xl/", ""), source.read(name).replace(b"xl/", b""))
    found = read(moved.getvalue())
    assert found.to_dict("list") == {"x": [0.05], "y": [2]}
    assert "percentages" in found.attrs["assumed"][-1]

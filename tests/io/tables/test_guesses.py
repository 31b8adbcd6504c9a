"""The reader converts or drops only on clear evidence, says so, and can be overruled."""

# One case a line reads best.
# ruff: noqa: E501
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import jtwophase as jt
from jtwophase.cli.main import app

from .conftest import workbook

PEOPLE = "id,x\nP1,20\nP2,31\nP3,45\n"
SURVEY = (
    'id,x\nResponse,Your age?\n"{""ImportId"":""a""}","{""ImportId"":""b""}"\nP1,20\nP2,31\nP3,45\n'
)


def values(frame):
    return [None if pd.isna(cell) else cell for cell in frame["x"]]


def said(frame):
    return " ".join(frame.attrs["assumed"])


def column(*cells):
    return "id,x\n" + "".join(f'{k},"{cell}"\n' for k, cell in enumerate(cells))


@pytest.mark.parametrize("as_workbook", [False, True])
@pytest.mark.parametrize("id", [None, "id"])
@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (PEOPLE + "Extracted on 3 May 2023\n", [5]),
        (PEOPLE + "Ages were checked against the charts\n", [5]),
        (PEOPLE + "Mean,32\nSD,12.5\n", [5, 6]),
        (PEOPLE + "Median,31\nMax,45\n", [5, 6]),
        (PEOPLE + "Total,96\n* in whole years\n", [5, 6]),
    ],
)
def test_a_footer_is_left_out_unless_it_is_asked_for(read, content, rows, id, as_workbook):
    if as_workbook:
        content = workbook(a=[line.split(",") for line in content.splitlines()])
    frame = read(content, id=id)
    assert values(frame) == [20, 31, 45]
    assert all(f"Row {row} is left out" in said(frame) for row in rows)
    assert len(read(content, id=id, keep_rows=rows)) == 3 + len(rows)


KEPT = [
    ("resection,id,x\nWedge,1,61\nSubtotal,2,48\nTotal,3,70\n", [61, 48, 70]),
    ("dose,x\nlow,4\nMin,9\nMax,2\n", [4, 9, 2]),
    ("stage,x,age\n,M,\n2,F,60\n3,M,71\n", ["M", "F", "M"]),
    ("id,x,\nB7,F,left town\nB8,M,\nB9,M,\n", ["F", "M", "M"]),
    ("name,x\nAnn Berg,1\nBo Ek,2\nMaria de la Cruz,\n", [1, 2, None]),
    (SURVEY, [20, 31, 45]),
    (column("F", "N", "N"), ["F", "N", "N"]),
    (column("T", "N"), ["T", "N"]),
    (column("T", "F"), [1, 0]),
    (column("401.9", "401.90", "042.1"), ["401.9", "401.90", "042.1"]),
    (column("none", "unknown"), ["none", "unknown"]),
    (column("3.5-2000", "3.5-2000"), ["3.5-2000"] * 2),
    ("PAR1,x\n5,6\n", [6]),
    ("ARROW1,x\n5,6\n", [6]),
]  # fmt: skip


@pytest.mark.parametrize(("content", "right"), KEPT)
def test_what_only_looks_like_something_else(read, content, right):
    assert values(read(content)) == right


ASKED = [
    (column("<5", "<5", "<5", "7.5", "9"), "'<5'", {"text": "x"}, ["<5", "<5", "<5", "7.5", "9"]),
    (column("CDe", "cde", "cDE"), "`text`", {"text": "x"}, ["CDe", "cde", "cDE"]),
    (column("2", "1,3", "4"), "a list", {"text": "x"}, ["2", "1,3", "4"]),
    (column("2", "1,3", "4"), "`numeric`", {"numeric": "x"}, [2, 1.3, 4]),
    (column("2-", "1", "4-"), "a grade", {"text": "x"}, ["2-", "1", "4-"]),
    (column("2-", "1", "4-"), "`numeric`", {"numeric": "x"}, [-2, 1, -4]),
    (column("Iğdır").encode("cp1254"), "`encoding`", {"encoding": "cp1254"}, ["Iğdır"]),
    (column("Třebíč", "Děčín").encode("cp1250"), "`encoding`", {"encoding": "cp1250"}, ["Třebíč", "Děčín"]),
    ("id,x\n7,61,a\n8,48,b\n", "3 fields, but 2 .*`row_names`", {"row_names": True}, ["a", "b"]),
]  # fmt: skip


@pytest.mark.parametrize(("content", "question", "answer", "right"), ASKED)
def test_a_doubt_is_a_question_that_an_option_answers(read, content, question, answer, right):
    with pytest.raises(jt.InputError, match=question):
        read(content)
    assert values(read(content, **answer)) == right


def test_a_decimal_point_rules_out_a_decimal_comma(read):
    with pytest.raises(jt.InputError, match="'4,2', which could be a list"):
        read("id;x\n1;3\n2;4,2\n", decimal=".")


NOTED = [
    (column("NA", "KE"), [None, "KE"], "`text` keeps it", {"text": "x"}, ["NA", "KE"]),
    (column("NA", "Chad"), [None, "Chad"], "written 'NA'", {"not_missing": "NA"}, ["NA", "Chad"]),
    (column("none", "5"), [None, 5], "not 0", {"text": "x"}, ["none", "5"]),
    (column("12%", "3%"), [12, 3], "5% is 5", {"text": "x"}, ["12%", "3%"]),
    (column("(12)", "30"), [-12, 30], "negative", {"text": "x"}, ["(12)", "30"]),
    (column("4.1", "4.10"), [4.1, 4.1], "4.10 is 4.1", {"text": "x"}, ["4.1", "4.10"]),
    (column("2E5", "310"), [2e5, 310], "2E5 is 200000", {"text": "x"}, ["2E5", "310"]),
    (column("y", "n"), [1, 0], "yes is 1", {"text": "x"}, ["y", "n"]),
]  # fmt: skip


@pytest.mark.parametrize(("content", "guess", "note", "option", "undone"), NOTED)
def test_a_guess_is_noted_and_can_be_undone(read, content, guess, note, option, undone):
    frame = read(content)
    assert values(frame) == guess
    assert note in said(frame)
    assert values(read(content, **option)) == undone


@pytest.mark.parametrize("cells", [("NA", "NA"), ("AG", "NA")])
def test_na_stays_missing_in_text_that_holds_no_countries(read, cells):
    assert values(read(column(*cells), text="x"))[1] is None


@pytest.mark.parametrize(
    ("cell", "code", "right", "note"),
    [
        (0.25, "0%", 0.25, "fractions"),
        (12, "00000", 12, "leading zeros"),
        (12000, '0,"k"', 12000, "thousands"),
        ("#VALUE!", "General", None, "error cells"),
        ("=A2*2", "General", None, "no saved result"),
    ],
)
def test_a_cell_that_shows_another_value(read, cell, code, right, note):
    frame = read(workbook(a=[["id", "x"], [1, cell], [2, 3]], formats={"B2": code}))
    assert values(frame) == [right, 3]
    assert note in said(frame)


def test_missing_applies_in_every_format(tmp_path):
    path, days = tmp_path / "table", pd.to_datetime(["2021-03-04", "1900-01-01"])
    for cells, word in [(pd.Categorical(["ok", "gone"]), "Gone"), (days, "1900-01-01")]:
        pd.DataFrame({"x": cells}).to_parquet(path)
        assert values(jt.read_table(path, missing=[word])) == [cells[0], None]
    labels = {"x": {1: "low", 2: "high", 8: "Refused"}}
    for write in (pyreadstat.write_sav, pyreadstat.write_dta):
        write(pd.DataFrame({"x": [2, 8, 1]}), str(path), variable_value_labels=labels)
        assert values(jt.read_table(path, missing=["refused"])) == ["high", None, "low"]
        assert values(jt.read_table(path, missing=["refused"], numeric="x")) == [2, None, 1]


def test_single_precision_keeps_whole_numbers_and_dates(tmp_path):
    path, frame = tmp_path / "table", pd.DataFrame({"id": [987654336, 5], "x": [0.1, 22000]})
    frame.astype("float32").to_parquet(path)
    assert jt.read_table(path, id="id").to_dict("list") == {"id": ["987654336", "5"], "x": [0.1, 22000]}  # fmt: skip
    frame.assign(x=[366, 22000]).astype("float32").to_stata(path, write_index=False)
    *start, end = path.read_bytes().rpartition(b"%9.0g")
    path.write_bytes(start[0] + b"%td\0\0" + end)
    read = jt.read_table(path, id="id")
    assert list(read["id"]) == ["987654336", "5"]
    assert values(read) == [pd.Timestamp("1961-01-01"), pd.Timestamp("2020-03-26")]


@pytest.mark.parametrize("index", [pd.RangeIndex(4, 8, 2), pd.Index([4, 6])])
def test_a_named_index_is_a_column(tmp_path, index):
    pd.DataFrame({"x": [1, 2]}, index.rename("id")).to_parquet(tmp_path / "table")
    assert list(jt.read_table(tmp_path / "table", id="id", columns=["x"])["id"]) == ["4", "6"]


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(["Total", "Mean", "All", "Max", "SD", "mg", "M", "a b c"]), st.integers(101, 999)), min_size=1, max_size=5))  # fmt: skip
def test_a_row_with_an_id_goes_only_with_a_note(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    path.write_text("kind,id,x\n" + "".join(f"{a},U{k},{b}\n" for k, (a, b) in enumerate(rows)))
    frame = jt.read_table(path, id="id")
    assert len(frame) + said(frame).count("is left out") == len(rows)
    assert values(jt.read_table(path, id="id", keep_rows=np.arange(9))) == [b for _, b in rows]


@pytest.mark.parametrize(
    ("content", "flags", "units", "strata"),
    [
        ("id,x\n1,a\n2,a\nTotal,2\n", "--keep-rows 4", 3, 2),
        ("id,x\n1,a\n2,null\n3,a\n", "--not-missing null", 3, 2),
        ("id,x\nr1,1,a\nr2,2,a\nr3,3,b\n", "--row-names yes", 3, 2),
    ],
)
def test_the_flags_that_undo_a_guess(tmp_path, monkeypatch, content, flags, units, strata):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.csv").write_text(content)
    result = CliRunner().invoke(app, f"design c.csv -n 3 --strata x --json {flags}")
    design = json.loads(result.stdout)
    assert (design["units"], len(design["strata"])) == (units, strata)

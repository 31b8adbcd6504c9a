"""JSON is read like any table."""

import gzip
import json

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtwophase as jt


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")

    def read(content, name="items.jsonl", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jt.read_table(folder / name, **options)

    return read


TABLE = pd.DataFrame(
    {
        "id": ["007", "8", "9"],
        "score": [1e-7, 1.25, None],
        "count": [1, -99, 3],
        "flag": [True, False, True],
        "answer": ["yes", "no", "NA"],
        "town": ["Malmö", " Lund", "a\u2028b"],
        "day": ["2024-01-02", "2024-03-04", None],
    }
)
LINES = TABLE.to_json(orient="records", lines=True, force_ascii=False)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (LINES, "items.jsonl"),
        (gzip.compress(LINES.encode()), "items.ndjson.gz"),
        (("\n" + LINES.replace("\n", "\r\n\r\n")).encode("utf-16"), "items.txt"),
        (TABLE.to_json(orient="records"), "items.json"),
        (TABLE.to_json(orient="records", indent=2).encode("utf-8-sig"), "items.json"),
        (TABLE.map(lambda v: [] if pd.isna(v) else [v]).to_json(orient="records"), "items.json"),
    ],
    ids=["plain", "gzip", "utf-16", "array", "indented", "lists of one"],
)
def test_it_gives_the_table_that_csv_gives(content, name, read):
    options = {"id": "ID", "missing": [-99]}
    expected = read(TABLE.to_csv(index=False), "items.csv", **options)
    pd.testing.assert_frame_equal(read(content, name, **options), expected)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.integers(0, 10**30), st.floats(-1e300, 1e300), min_size=1))
def test_ids_and_numbers_keep_every_digit(read, rows):
    found = read("\n".join(json.dumps({"id": k, "x": x}) for k, x in rows.items()), id="id")
    assert dict(zip(found["id"], found["x"], strict=True)) == {str(k): x for k, x in rows.items()}


def test_absent_keys_are_missing_and_unread_ones_may_hold_anything(read):
    text = '{"x": 1, "meta": {"a": [1]}}\n\n{"y": "\\ud83d"}\n{"x": "2.5", "y": "b"}\n{"x": NaN}'
    found = read(text, columns=["x", "y"])
    assert found.fillna({"x": 0, "y": ""}).to_dict("list") == {
        "x": [1, 0, 2.5, 0],
        "y": ["", "?", "b", ""],
    }
    assert "without that key, such as line 3" in " ".join(found.attrs["assumed"])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ('{"id": 2, "x": ', "line 3, character 15: this is not valid JSON"),
        ("[2, 1]", "line 3: this is not an object"),
        ('{"id": 2, "x": 1, "x": 2}', "line 3: key 'x' is there twice"),
        ('{"id": 2, "x": [1, 2]}', "line 3: key 'x' holds a list or an object"),
        ('{"id": 2, "X": 1}', "line 3: key 'X' is 'x' on line 1"),
        ('{"id": 1, "x": 1}', "ID '1' is in row 1 and again in row 3"),
        ('{"x": 1}', "row 3: there is no ID"),
        ('{"id": 2, "x": Infinity}', "row 3: column 'x' holds 'Infinity'"),
        pytest.param('{"x": ' + "[" * 10**5, "line 3: the values are nested", id="deep"),
    ],
)
def test_a_fault_is_named_with_its_line(second, message, read):
    with pytest.raises(jt.InputError, match=message):
        read('{"id": 1, "x": 0.5}\n\n' + second, id="id")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[\n{"x": 1},\n{"x": }]', "line 3, character 7: this is not valid JSON"),
        ('[{"x": 1}, 2]', "item 2: this is not an object"),
        ('[{"x": 1}, {"x": ["a", "b"]}]', "item 2: key 'x' holds a list"),
        ("[]", "is empty"),
    ],
)
def test_a_fault_in_an_array_is_named_with_its_place(content, message, read):
    with pytest.raises(jt.InputError, match=message):
        read(content, "items.json")


def test_a_file_whose_keys_never_repeat_is_refused(read, monkeypatch):
    monkeypatch.setattr("jtwophase.io.tables.json_lines.MOST_COLUMNS", 100)
    with pytest.raises(jt.InputError, match="101 columns"):
        read("\n".join(f'{{"k{k}": 1}}' for k in range(1000)))

# One case a line reads best.
# ruff: noqa: E501, RUF043
import csv
import gzip
import io
import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtwophase as jt

from .conftest import workbook

CLEAN = """\
id,relapse,age,weight,site,smoker,seen,cost,marker
007,0,3.5,12.25,Malmö,yes,2020-01-05,1250,1
008,1,10.25,0.125,"Lund, east",no,2020-03-15,980,
12345678901234567890,0,-0.5,31.5,Århus,yes,2021-11-23,12400,0
110,1,7,1204.75,São Paulo,no,2019-07-01,15,
111,0,2.1,18,Malmö,no,2020-02-02,2000,1
"""
RIGHT = pd.DataFrame(
    {
        "id": ["007", "008", "12345678901234567890", "110", "111"],
        "relapse": [0, 1, 0, 1, 0],
        "age": [3.5, 10.25, -0.5, 7, 2.1],
        "weight": [12.25, 0.125, 31.5, 1204.75, 18],
        "site": ["Malmö", "Lund, east", "Århus", "São Paulo", "Malmö"],
        "smoker": [1, 0, 1, 0, 0],
        "seen": np.array(
            ["2020-01-05", "2020-03-15", "2021-11-23", "2019-07-01", "2020-02-02"], "M8[us]"
        ),
        "cost": [1250, 980, 12400, 15, 2000],
        "marker": [1, np.nan, 0, np.nan, 1],
    }
)
HEADER, *BODY = CLEAN.splitlines(keepends=True)
ROWS = list(csv.reader(io.StringIO(CLEAN)))


def written(rows=ROWS, change=lambda cell: cell, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([map(change, row) for row in rows])
    return text.getvalue()


def replaced(**columns):
    return [ROWS[0]] + [
        [
            columns[name][k] if name in columns else cell
            for name, cell in zip(ROWS[0], row, strict=True)
        ]
        for k, row in enumerate(ROWS[1:])
    ]


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "ctrl-z": CLEAN + "\x1a",
    **{f"separator {mark!r}": written(delimiter=mark) for mark in ";\t|"},
    "spaces": written(change=lambda cell: cell or "NA", delimiter=" "),
    "aligned": written(change=lambda cell: cell or "NA", delimiter="\t", quoting=csv.QUOTE_ALL).replace("\t", "   "),
    "declared separator": "sep=:\n" + written(delimiter=":"),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "padded quotes": written(delimiter="\t", quoting=csv.QUOTE_ALL).replace("\t", " , "),
    "padded cells": written(change=lambda cell: f"\xa0{cell} "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in data": HEADER + "".join(BODY).replace("\n", ",\n"),
    "short rows": CLEAN.replace(",\n", "\n"),
    "decimal comma": written(change=lambda cell: cell.replace(".", ","), delimiter=";"),
    "quoted decimal comma": written(change=lambda cell: cell.replace(".", ",")),
    "titles with commas": "Cohort, 2020\nLund, Sweden\n\n" + written(change=lambda cell: cell.replace(".", ","), delimiter=";"),
    "thousands": written(replaced(cost=["1,250", "980", "12,400", "15", "2,000"])),
    "swiss thousands": written(replaced(cost=["1'250", "980", "12’400", "15", "2\u202f000"])),
    "currency": written(replaced(cost=["$1,250", "$980", "$12,400.00", "$15", "$ 2000"])),
    "signs": written(replaced(age=["+3.5", "1.025E1", "−.5", "７", "2.10"])),
    "brackets": CLEAN.replace("-0.5", "(0.5)"),
    "title": "Wilms cohort\n\n" + CLEAN,
    "padded title": "Wilms cohort,,,,,,,,\n,,,,,,,,\n" + CLEAN,
    "export details": "# Exported: 2021-04-25\nBy:,registry\n" + CLEAN,
    "group names": "Unit,Outcome,At entry,,,Habits,Visit,,Laboratory\n" + CLEAN,
    "commented names": "# " + CLEAN,
    "units": HEADER + ",,years,(kg),,,,$,-\n" + "".join(BODY),
    "empty rows": HEADER + "\n" + BODY[0] + "  \n,,,,,,,,\n" + "".join(BODY[1:]) + "\n\n",
    "total and note": CLEAN + "Total,2,,,,,,16645,\n\nAges are given in years\n",
    "two files joined": HEADER + "".join(BODY[:2]) + HEADER + "".join(BODY[2:]),
    "row count": CLEAN + "(5 rows)\n",
    "answers": written(replaced(smoker=["TRUE", "No", "y", "false", "0"])),
    "missing": written(replaced(marker=["1", "N/A", "0", ".", "1"])),
    "other missing": written(replaced(marker=["1", "None", "0", "-", "1"])),
    "text formula": CLEAN.replace("007", '"=""007"""'),
    "day first": written(replaced(seen=["05.01.2020", "15.03.2020", "23.11.2021", "01.07.2019", "02.02.2020"])),
    "sas dates": written(replaced(seen=["05JAN2020", "15MAR2020", "23NOV2021", "01JUL2019", "02FEB2020"])),
}  # fmt: skip


@pytest.mark.parametrize("form", SAME)
@pytest.mark.parametrize("options", [{}, {"id": "id", "columns": list(RIGHT)}], ids=["", "named"])
def test_text_files_as_people_save_them(read, form, options):
    pd.testing.assert_frame_equal(read(SAME[form], **options), RIGHT)


@pytest.mark.parametrize("form", [form for form in SAME if isinstance(SAME[form], str)])
def test_the_path_for_long_files_agrees(read, form, monkeypatch):
    monkeypatch.setattr("jtwophase.io.tables.delimited._END_BYTES", 60)
    pd.testing.assert_frame_equal(read(SAME[form]), RIGHT)


@pytest.mark.parametrize("place", [10, 2500, 4999])
@pytest.mark.parametrize("fault", ["{},lost", "{},1,2", '{},"1', "0,1"])
def test_rows_are_counted_rightly_in_a_long_file(read, place, fault):
    lines = [f"{k},{k / 7}" for k in range(5000)]
    lines[5], lines[place] = "", fault.format(place)
    with pytest.raises(jt.InputError, match=rf"row {place + 3}\b"):
        read("Title\nid,x\n" + "\n".join(lines), id="id")


def save_workbook(frame, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Read me": ["Exported in 2020"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        frame.to_excel(book, sheet_name="Cohort", index=False, startrow=2, startcol=1)
        book.sheets["Cohort"]["A1"] = "Wilms cohort"


WRITERS = {
    "xlsx": save_workbook,
    "parquet": lambda frame, path: frame.astype({"age": "float32", "smoker": bool}).to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: frame.astype({"age": "float32"}).to_stata(path, write_index=False, version=118),
    "old dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "xpt 5": lambda frame, path: pyreadstat.write_xport(frame.rename(columns=str.upper), path, file_format_version=5),
}  # fmt: skip


@pytest.mark.parametrize("kind", WRITERS)
def test_other_formats_whatever_the_extension(tmp_path, kind):
    path = tmp_path / "cohort.xlsx"
    WRITERS[kind](RIGHT, str(path))
    pd.testing.assert_frame_equal(jt.read_table(path, id="id", columns=list(RIGHT)), RIGHT)
    with pytest.raises(jt.InputError, match="(?i)no column 'wieght'. Did you mean 'weight'"):
        jt.read_table(path, columns=["age", "wieght"])


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "feather", "dta", "sav"])
def test_a_cut_off_file_is_refused(tmp_path, kind):
    path = tmp_path / "cohort.xlsx"
    WRITERS[kind](RIGHT, str(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(jt.InputError, match="damaged"):
        jt.read_table(path)


def test_value_labels(tmp_path):
    codes = pd.DataFrame(
        {"stage": [3, 1, 2], "smoker": [1, 2, 2], "dead": [0, 1, 1], "age": [4, 99, 5]}
    )
    labels = {
        "stage": {1: "low", 2: "middle", 3: "high"},
        "smoker": {1: "Yes", 2: "No"},
        "dead": {0: "alive", 1: "dead"},
        "age": {99: "refused"},
    }
    path = tmp_path / "labels.sav"
    pyreadstat.write_sav(codes, path, variable_value_labels=labels, missing_ranges={"age": [99]})
    frame = jt.read_table(path)
    assert list(frame["stage"]) == ["high", "low", "middle"]
    assert list(frame["stage"].cat.categories) == ["low", "middle", "high"]
    np.testing.assert_array_equal(frame.iloc[:, 1:].T, [[1, 0, 0], [0, 1, 1], [4, np.nan, 5]])
    assert list(jt.read_table(path, numeric="stage")["stage"]) == [3, 1, 2]


def test_a_workbook_of_stored_and_typed_numbers(read):
    frame = read(workbook(a=[["id", "x"], [1, 1.125], [2, "2,5"], ["A3", " 4 "]]), id="id")
    assert frame.to_dict("list") == {"id": ["1", "2", "A3"], "x": [1.125, 2.5, 4]}


def test_the_sheet_is_found_by_its_columns_or_asked_for(read):
    content = workbook(cohort=[["id", "age"], [1, 2]], lab=[["id", "marker"], [1, 7]])
    assert read(content, columns=["marker"])["marker"][0] == 7
    assert read(content, sheet="COHORT")["age"][0] == 2
    with pytest.raises(jt.InputError, match="sheets 'cohort', 'lab'. Set `sheet`"):
        read(content)


SMALL = [
    ('"","x"\n"a",1\n"b",2\n', {"column_1": ["a", "b"], "x": [1, 2]}),
    ('"x" "s"\n"1" 0.5 "a \\"b\\""\n"2" 2 "c"\n', {"column_1": [1, 2], "x": [0.5, 2], "s": ['a "b"', "c"]}),
    ('"x" "s"\n"a" "b" "c"\n"d" "e" "f"\n', {"column_1": ["a", "d"], "x": ["b", "e"], "s": ["c", "f"]}),
    ("id x\n1 2,5\n2 3,5\n", {"id": [1, 2], "x": [2.5, 3.5]}),
    ("id;x\n1;2,5\n2;3,5\n", {"id": [1, 2], "x": [2.5, 3.5]}),
    ("id\tx\n1\t2.125\n2\t3.250\n", {"id": [1, 2], "x": [2.125, 3.25]}),
    ("id, first name\n1, Ann Berg\n2, Bo Ek\n", {"id": [1, 2], "first name": ["Ann Berg", "Bo Ek"]}),
    ("site\nSão Paulo\nNew York\nLos Angeles\nSan José\n", {"site": ["São Paulo", "New York", "Los Angeles", "San José"]}),
    ("Laboratory results\nid,x\nA,pos\nB,neg\n", {"id": ["A", "B"], "x": ["pos", "neg"]}),
    ("Results, May\n\nid,x\nA,1\nB,2\n", {"id": ["A", "B"], "x": [1, 2]}),
    ("id,x\n\nA,pos\nB,neg\n", {"id": ["A", "B"], "x": ["pos", "neg"]}),
    ("id,2019,2020\nA,1,2\n", {"id": ["A"], "2019": [1], "2020": [2]}),
    ("pain,test,sex\nNone,-,F\nmild,+,F\n", {"pain": ["None", "mild"], "test": ["-", "+"], "sex": ["F", "F"]}),
    ("surgery,x\nPartial,1\nTotal,2\nTotal,3\n", {"surgery": ["Partial", "Total", "Total"], "x": [1, 2, 3]}),
    ('x,note\n1,"two\nlines"\n2,5" tall\n', {"x": [1, 2], "note": ["two\nlines", '5" tall']}),
    ("stage,age\n1a,0-4\n2b,5-9\n", {"stage": ["1a", "2b"], "age": ["0-4", "5-9"]}),
    ("x,y\n-,-\n1,2\n", {"x": [1], "y": [2]}),
    ("x\nmale\nMALE\nmale\nｍａｌｅ\nmale.\nfemale\n", {"x": ["male"] * 5 + ["female"]}),
    ("x,p\n1,5%\n2,12.5 %\n", {"x": [1, 2], "p": [5, 12.5]}),
]  # fmt: skip


@pytest.mark.parametrize(("content", "right"), SMALL)
def test_small_tables_that_mislead(read, content, right):
    assert read(content).to_dict("list") == right


AMBIGUOUS = [
    ('id,x\n1,"1,250"\n2,980\n', "row 2: column 'x' holds '1,250'.*`decimal`", {"decimal": "."}, [1250, 980]),
    ("id;x\n1;1.250\n2;3.125\n", "row 2.*`decimal`", {"decimal": ","}, [1250, 3125]),
    ("id\tx\n1\t1.250\n2\t980\n", "row 2.*`decimal`", {"decimal": "."}, [1.25, 980]),
    ("id,x\n1,Москва\n".encode("cp1251"), "line 2.*`encoding`", {"encoding": "cp1251"}, ["Москва"]),
    ("id,x\n1,Łódź\n".encode("cp1250"), "`encoding`", {"encoding": "cp1250"}, ["Łódź"]),
    ("id,x\n1,01/02/2024\n", "row 2.*`day_first`", {"day_first": True}, [pd.Timestamp("2024-02-01")]),
    ("Title\n\nid,x\n1,2\n\n2,4S\n3,3\n", "row 6: column 'x' holds '4S'.*`text`", {"text": "x"}, ["2", "4S", "3"]),
    ("id,x\n1,2\n2,lost\n3,-99\n", "row 3.*'lost'.*`missing`", {"missing": ["Lost", -99]}, [2]),
    ("unit,value\nid,x\n1,2\n2,3\n", "row 2.*`header`", {"header": 2}, [2, 3]),
    ("id,x\n1,AA\n2,Aa\n3,AA\n", "row 3.*'Aa'.*'AA'.*`text`", {"text": "x"}, ["AA", "Aa", "AA"]),
    ("x\n" + "not done\n" * 50 + "1\n2\n3\n4\n5\n", "row 2.*'not done'", {"missing": "not done"}, [1, 2, 3, 4, 5]),
    ("id,x,x2\n1,2,3\n2,3,<0.1\n", "'x2' holds '<0.1'", {"columns": ["x"]}, [2, 3]),
]  # fmt: skip


@pytest.mark.parametrize(("content", "message", "options", "right"), AMBIGUOUS)
def test_an_ambiguity_is_named_with_the_option_that_settles_it(
    read, content, message, options, right
):
    with pytest.raises(jt.InputError, match=message):
        read(content)
    assert list(read(content, **options)["x"].dropna()) == right


REFUSED = [
    ("", "is empty"),
    ("id,x\n", "no rows"),
    ("1,2\n3,4\n", "not with column names"),
    ("id,x\nA,1\nB,2\nA,3\n", "ID 'A' is in row 2 and again in row 4"),
    ("id,x\nA,1\n,2\n", "row 3: there is no ID"),
    ("id,x\n1.23457E+19,1\n", "row 2.*lost its last digits"),
    (workbook(a=[["id", "x"], [12345678901234567890.0, 1]]), "row 2.*lost its last digits"),
    ("id,x\n1,2\n2,3,5\n", "row 3: there are 3 fields, but 2"),
    ("id,x\n1,2,5\n2,3,5\n", "row 2: there are 3 fields, but 2"),
    ('id,x\n1,"a\n2,b\n', "row 2: a quotation mark"),
    ('id,x\n1,"a\n2,b\n3,"c\n', "row 2: a quotation mark"),
    ("id;x\n1;2,5\n2;3,5\n3;4.5\n", "row 4: column 'x' holds '4.5'"),
    ("id,x\n1,2\n2,inf\n", "row 3: column 'x' holds 'inf'"),
    ("id,x\n1,2\n2,1e999\n", "row 3: column 'x' holds '1e999'"),
    ("id,x\n1,0.5\n2,50%\n3,0.2\n", "row 3: column 'x' holds '50%'"),
    ("id,x\n1,2 kg\n2,3 kg\n", "row 2: column 'x' holds '2 kg'"),
    ("id,x\n1,2020-02-30\n", "row 2.*no date"),
    ("id,x,x\n1,2,3\n", "two columns named 'x'"),
    ("ID,Id,x\n1,2,3\n", "several columns for 'id'"),
    ("idd,x\n1,2\n", "no column 'id'. Did you mean 'idd'"),
    ("id,x\n1,Malmö\n".encode() + "2,Umeå\n".encode("cp1252"), "line 3: a character is not in UTF-8"),
    (b"\x89PNG\r\n\x1a\n\0\0\x01\x02", "not a table in a known format"),
    ("<html><table></table></html>", "HTML"),
    (gzip.compress(b"RDX3\nX\n"), "R data file"),
    (gzip.compress(CLEAN.encode())[:40], "damaged gzip"),
]  # fmt: skip


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_what_is_refused(read, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content, id="id")


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": ",,"},
        {"header": 0},
        {"header": 99},
        {"id": 1},
        {"text": ["nope"]},
    ],
)
def test_bad_arguments(read, options):
    with pytest.raises(jt.InputError):
        read(CLEAN, **options)


def test_a_misspelt_file_and_a_folder(tmp_path, read):
    read(CLEAN)
    with pytest.raises(jt.InputError, match=r"Did you mean 'table\.csv'"):
        jt.read_table(tmp_path / "tabel.csv")
    with pytest.raises(jt.InputError, match="cannot be read"):
        jt.read_table(tmp_path)


def test_names_match_in_any_case_and_come_back_as_given(read):
    frame = read(
        " Patient ID ,LOCAL histology,Other\n1,2,x\n", id="patient_id", columns=["local_histology"]
    )
    assert frame.to_dict("list") == {"patient_id": ["1"], "local_histology": [2]}


def test_ids_that_programs_have_rewritten(read):
    assert list(read("id,x\n99999,1\n1e+05,2\n", id="id")["id"]) == ["99999", "100000"]
    assert list(read("id,x\n1.0,1\n20.0,2\n", id="id")["id"]) == ["1", "20"]
    assert list(read("id,x\n1.0,1\n1.1,2\n", id="id")["id"]) == ["1.0", "1.1"]
    assert list(read("id,x\n1,07\n2,10\n", numeric="x")["x"]) == [7, 10]


def test_what_was_assumed_is_said(read):
    said = read("Title\nid;x;ok\n1;2,5;ja\n2;NA;nein\nTotal;2,5;\n".encode("utf-16")).attrs[
        "assumed"
    ]
    for words in ("UTF-16", "semicolons", "row 2", "Row 5", "decimal comma", "'NA'", "yes is 1"):
        assert words in " ".join(said)
    assert read("id,x\n1,2\n").attrs["assumed"] == []


@settings(max_examples=100)
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.text('abc ,;|"é', min_size=1).map(lambda text: f"a{text}z"),
)
def test_what_pandas_writes_comes_back_exactly(tmp_path_factory, values, marks, label):
    frame = pd.DataFrame({"x": [*values, 0.5], "label": label})
    path = tmp_path_factory.mktemp("round") / "trip.csv"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    pd.testing.assert_frame_equal(jt.read_table(path), frame, check_exact=True)


@settings(max_examples=300)
@given(st.text('ab1.,;\t"\n -é', max_size=30))
def test_any_text_is_read_or_refused_in_words(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text, encoding="utf-8")
    try:
        assert len(jt.read_table(path)) > 0
    except jt.InputError as error:
        assert "any.csv" in str(error)


def test_the_wilms_cohort(nwts, tmp_path):
    nwts.to_csv(tmp_path / "nwts.txt", sep=" ", index=False)
    pd.testing.assert_frame_equal(jt.read_table(tmp_path / "nwts.txt"), nwts, check_dtype=False)


def test_reading_needs_no_jax():
    code = "import sys, jtwophase as jt; jt.read_table; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_file_long_enough_for_threads_keeps_its_notes_and_errors_in_order(tmp_path):
    path, rows = tmp_path / "long.csv", ["1,5;yes;NA;2,250", "2,5;no;3;1,125"] * 30_000
    path.write_text("\n".join(["a;b;c;d", *rows]))
    long = jt.read_table(path)
    path.write_text("\n".join(["a;b;c;d", *rows[:100]]))
    short = jt.read_table(path)
    pd.testing.assert_frame_equal(long[:100], short)
    assert long["d"].iloc[-1] == 1.125
    assert long.attrs["assumed"] == short.attrs["assumed"]
    path.write_text("\n".join(["a;b;c;d", *rows, "1,5;no;<2;>3"]))
    with pytest.raises(jt.InputError, match="column 'c'"):
        jt.read_table(path)

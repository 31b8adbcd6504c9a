import gzip
import io
import re
import zipfile
from types import SimpleNamespace

import pytest

import jtwophase as jt
from jtwophase.io.tables import numbers

from .conftest import workbook

ROWS = [["id", "x"], [1, 2]]


def test_fixed_limits(tmp_path, read):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(4 * 10**9 + 1)
    with pytest.raises(jt.InputError, match="limit is 4,000,000,000"):
        jt.read_table(tmp_path / "huge.csv")
    with pytest.raises(jt.InputError, match="limit is 50,000"):
        read("x," * 50_001)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "id,x\n" + "1,2\n" * 10**6, "Parquet"),
        (lambda: gzip.compress(b"1,2\n" * 10**6) * 1050, "Parquet"),
        (lambda: ",".join(f"c{k}" for k in range(2000)) + "\n1,2" * 300_000, "2,000 column names"),
    ],
    ids=["long", "gzip", "short rows"],
)
def test_a_file_too_large_for_the_free_memory(read, monkeypatch, make, cause):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2 * 10**7))
    with pytest.raises(jt.InputError, match=f"GB of memory.*{cause}"):
        read(make())


def test_a_stray_cell_takes_no_room(read, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**6))
    assert read(workbook(a=ROWS, formats={"XFD1048576": "0.0"})).shape == (1, 2)
    content = workbook(a=ROWS, cells={"XFD900000": 5})
    assert read(content)["column_16384"][1] == 5
    with pytest.raises(jt.InputError, match="row 900000: there is no ID"):
        read(content, id="id")


def test_the_work_is_linear_in_the_columns(read, monkeypatch):
    calls, fits = [], numbers._fits
    monkeypatch.setattr(numbers, "_fits", lambda *args: calls.append(1) or fits(*args))
    counts = []
    for width in (10, 40):
        read("\t".join(f"c{k}" for k in range(width)) + "\n" + "\t".join(["2.375"] * width))
        counts.append(len(calls) - sum(counts))
    assert 0 < counts[1] <= 4 * counts[0]


@pytest.mark.parametrize(("cells", "size"), [({}, b"A1:XFD1048576"), ({"XFD1048576": 3}, b"A1:B2")])
def test_a_sheet_that_misstates_its_size(read, cells, size):
    content, true = io.BytesIO(), io.BytesIO(workbook(cells, a=ROWS))
    with zipfile.ZipFile(true) as old, zipfile.ZipFile(content, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'(?<=dimension ref=")[^"]+', size, old.read(name)))
    assert read(content.getvalue()).sum().sum() == 3 + sum(cells.values())

import dataclasses
import json
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtwophase as jt
from jtwophase.io import archive
from jtwophase.io.writing import csv_bytes

N = 40


def make_cohort():
    k = np.arange(N)
    return pd.DataFrame(
        {
            "id": [f"{7 * unit:04}" for unit in k],
            "age": k / 7,
            "site": np.array(["Malmö", "Lund", "Umeå"])[k % 3],
            "smoker": np.where(k % 4 == 0, "yes", "no"),
            "seen": pd.date_range("2020-01-01", periods=N),
            "marker": np.where(k < 5, k / 3, np.nan),
        }
    )


def make_sample(strata=None):
    wave = np.arange(N) % 5 * (np.arange(N) % 5 < 3)
    pi = np.linspace(0.2, 0.7, N)
    return jt.Sample(
        wave > 0, pi, strata, "poisson", wave=wave, estimator="raking", seeds=(5, 2**63 - 1)
    )


def make_design():
    matrix = np.array([[2.0, 1 / 3], [1 / 3, 1.0]])
    return jt.Design(
        pi=np.linspace(0.3, 0.9, N),
        names=("Intercept", "größe"),
        covariance=matrix,
        phase1=matrix / 7,
        equal_covariance=matrix * 1.1,
        value=1 / 3,
        efficiency=1.1,
        equivalent_n=float("inf"),
        cost=8.0,
        gap=1e-9,
        converged=True,
        solver="dual",
        criterion="D",
        estimator="raking",
        history=np.array([[1.0, np.inf], [2.0, 1e-9]]),
        strata=make_cohort()["site"].to_numpy(),
        allocation=np.array([3, 1, 4]),
        previous=make_sample(),
        settings={"of": ["größe"], "model": {"formula": "y ~ x"}, "lower": None},
        warnings=("A doubt.",),
    )


def assert_same(found, right):
    assert type(found) is type(right)
    for item in dataclasses.fields(right):
        a, b = getattr(found, item.name), getattr(right, item.name)
        if isinstance(b, jt.Sample):
            assert_same(a, b)
        elif isinstance(b, np.ndarray):
            assert a.tolist() == b.tolist(), item.name
        else:
            assert a == b, item.name


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jtp"


@pytest.fixture
def saved(path):
    make_design().save(path, cohort=make_cohort(), id="id")
    return path


def rewrite(path, change):
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    header = json.loads(members["record.json"])
    change(header)
    with zipfile.ZipFile(path, "w") as target:
        for name, content in (members | {"record.json": json.dumps(header)}).items():
            target.writestr(name, content)


@pytest.mark.parametrize("make", [make_sample, make_design])
def test_every_field_comes_back_exactly(path, make):
    make().save(path)
    assert_same(jt.load(path), make())


@pytest.mark.parametrize(
    "labels",
    [
        [10, 9, 100],
        [0.5, 1e-9, 2.0],
        [True, False, True],
        [(1, "a"), (0, "b"), (0, "a")],
        ["10", "9", "é"],
        [2, "a", 10],
    ],
)
def test_stratum_labels_keep_their_type(path, labels):
    sample = make_sample((labels * N)[:N])
    sample.save(path)
    assert_same(jt.load(path), sample)


def test_labels_that_json_lacks_keep_their_groups_and_order(path):
    strata = pd.cut(np.arange(N), [-1, 8, 10, 100])
    make_sample(strata).save(path)
    assert (pd.factorize(jt.load(path).strata, sort=True)[0] == strata.codes).all()


def resaved(cohort, folder, kind):
    file = folder / f"cohort.{kind}"
    if kind == "csv":
        cohort.to_csv(file, index=False, sep=";", decimal=",", float_format="%.15g")
    elif kind == "xlsx":
        cohort.to_excel(file, index=False)
    else:
        cohort.astype({"age": "float32"}).to_stata(file, write_index=False, version=118)
    return jt.read_table(file, id="id")


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta"])
def test_a_cohort_that_was_filled_in_extended_and_resaved_is_the_same(saved, kind):
    cohort = make_cohort().fillna({"marker": 2.5}).assign(later=1)
    assert_same(jt.load(saved, resaved(cohort, saved.parent, kind)), make_design())


def test_other_kinds_of_table(saved):
    cohort = make_cohort()
    for table in (
        pl.from_pandas(cohort),
        cohort.to_dict("list"),
        cohort.astype({"site": "category"}),
    ):
        assert_same(jt.load(saved, table), make_design())


def test_columns_may_hold_anything(path):
    cohort = {
        "notes": [{"a": 1}] * N,
        "matrix": np.ones((N, 2)),
        "mixed": [1, "a"] * (N // 2),
        3: range(N),
    }
    make_sample().save(path, cohort=cohort)
    jt.load(path, cohort)
    with pytest.raises(jt.InputError, match="'matrix'"):
        jt.load(path, cohort | {"matrix": np.zeros((N, 2))})


def test_a_number_on_the_edge_of_single_precision_may_be_resaved(path):
    cohort = pd.DataFrame({"x": np.full(N, 1 + 2.0**-24)})
    make_sample().save(path, cohort=cohort)
    assert (cohort + 1e-15).astype("float32")["x"][0] != cohort.astype("float32")["x"][0]
    jt.load(path, cohort + 1e-15)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("age", 0.4286),
        ("age", np.nan),
        ("site", "Lund"),
        ("smoker", "yes"),
        ("marker", 9),
        ("seen", pd.Timestamp(0)),
    ],
)
def test_one_changed_cell_is_noticed(saved, name, value):
    cohort = make_cohort()
    cohort.loc[3, name] = value
    with pytest.raises(jt.InputError, match=rf"in the values of '{name}'\."):
        jt.load(saved, cohort)


def test_changed_units_are_named(saved):
    with pytest.raises(jt.InputError, match=r"1 of its IDs are gone \('0007'\)"):
        jt.load(saved, make_cohort().drop(index=1))
    with pytest.raises(jt.InputError, match="leading zeros"):
        jt.load(saved, make_cohort().astype({"id": int}))


def test_reordered_rows_are_followed_by_id(saved):
    order = np.random.default_rng(0).permutation(N)
    found, right = jt.load(saved, make_cohort().iloc[order]), make_design()
    np.testing.assert_array_equal(found.pi, right.pi[order])
    np.testing.assert_array_equal(found.strata, right.strata[order])
    np.testing.assert_array_equal(found.previous.wave, right.previous.wave[order])
    np.testing.assert_array_equal(found.previous.pi, right.previous.pi[order])


def test_without_ids_the_cause_is_named(path):
    make_sample().save(path, cohort=make_cohort())
    with pytest.raises(jt.InputError, match="another order"):
        jt.load(path, make_cohort()[::-1])
    with pytest.raises(jt.InputError, match="39 rows, but the record is for 40"):
        jt.load(path, make_cohort()[1:])
    make_sample().save(path, overwrite=True)
    with pytest.warns(jt.DesignWarning, match="Only the number of rows"):
        jt.load(path, make_cohort())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "id"}, "pass that too"),
        ({"cohort": make_cohort()[1:]}, "39 rows"),
        ({"cohort": make_cohort(), "id": "site"}, "'Malmö' is in row 0 and again in row 3"),
        ({"cohort": make_cohort(), "id": "ID"}, "Did you mean 'id'"),
    ],
)
def test_bad_arguments(path, options, message):
    with pytest.raises(jt.InputError, match=message):
        make_sample().save(path, **options)
    assert not path.exists()


def test_only_an_undrawn_design_is_replaced_unasked(path):
    undrawn = dataclasses.replace(make_design(), previous=None)
    undrawn.save(path)
    make_sample().save(path)
    with pytest.raises(jt.InputError, match="drawn sample of 16 units"):
        undrawn.save(path)
    make_design().save(path, overwrite=True)
    with pytest.raises(jt.InputError, match="drawn sample"):
        undrawn.save(path)
    path.write_text("id,x\n1,2\n")
    with pytest.raises(jt.InputError, match="no readable study record"):
        undrawn.save(path)


def test_a_failed_write_leaves_the_old_file_alone(saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(archive._Writer, "step", full_disk)
    with pytest.raises(jt.InputError, match="No space left"):
        make_sample().save(saved, overwrite=True)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_newer_format_asks_for_an_upgrade(saved):
    rewrite(saved, lambda header: header.update(format_version=3, library_version="9.0", steps=0))
    with pytest.raises(jt.InputError, match=r"format 3, from jtwophase 9\.0.*Upgrade"):
        jt.load(saved)


def test_no_damage_to_the_bytes_goes_unnoticed(saved):
    whole = saved.read_bytes()
    for position in range(0, len(whole), 23):
        flipped = bytes([whole[position] ^ 0x55])
        for content in (whole[:position], whole[:position] + flipped + whole[position + 1 :]):
            saved.write_bytes(content)
            try:
                assert_same(jt.load(saved, make_cohort()), make_design())
            except jt.InputError as error:
                assert "damaged" in str(error)


@settings(max_examples=150)
@given(st.data(), st.sampled_from([None, -1, 10**12, "x", [], [[1]], {}, {"file": "ids.json"}]))
def test_an_edited_header_is_read_or_refused_in_words(tmp_path_factory, data, junk):
    path = tmp_path_factory.getbasetemp() / "edited.jtp"
    make_design().save(path, cohort=make_cohort()[["id", "marker"]], id="id", overwrite=True)

    def places(node):
        keys = list(node) if isinstance(node, dict) else range(len(node))
        inner = [node[key] for key in keys if isinstance(node[key], dict | list)]
        return [(node, key) for key in keys] + [place for part in inner for place in places(part)]

    def spoil(header):
        found = places(header)
        node, key = found[data.draw(st.integers(0, len(found) - 1))]
        node[key] = junk

    rewrite(path, spoil)
    try:
        assert jt.load(path).pi.shape == (N,)
    except jt.InputError as error:
        assert "edited.jtp" in str(error)


def test_exported_text_starts_no_formula_and_comes_back(tmp_path):
    texts = ["=1+1", "+46", "-007", "@SUM(A1)", "'=quoted", "it's", "007"]
    frame = pd.DataFrame({"id": texts, "=name": texts, "x": -1.5})
    (tmp_path / "out.csv").write_bytes(csv_bytes(frame))
    raw = pd.read_csv(tmp_path / "out.csv", dtype=str, header=None)
    assert not raw[[0, 1]].stack().str.match("[-=+@]").any()
    pd.testing.assert_frame_equal(jt.read_table(tmp_path / "out.csv", id="id"), frame)


def test_an_update_does_not_undo_another_writers_work(saved):
    record = archive.read_record(saved)
    make_sample().save(saved, overwrite=True)
    with pytest.raises(jt.InputError, match="changed while"):
        archive.write_record(record, saved)
    assert_same(jt.load(saved), make_sample())

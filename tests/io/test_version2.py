"""A made-up survey with visits, in format 2. Every release must open it: never write it again."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import jtwophase as jt
from jtwophase.cli.main import app

FOLDER = Path(__file__).with_name("version2")
TABLE = jt.read_table(FOLDER / "cohort.csv")
ROLES = {"unit": "person", "weights": "w", "strata": "region", "cluster": "town"}


def load(table, path=FOLDER / "study.jtp"):
    cohort = jt.Cohort(table, **ROLES)
    sample = jt.load(path, cohort)
    return dict(zip(cohort.units[sample.selected], sample.pi[sample.selected], strict=True))


def test_the_command_line_finds_the_survey_and_the_subgroup():
    files = [str(FOLDER / name) for name in ("study.jtp", "lab.csv")]
    (found,) = json.loads(CliRunner().invoke(app, ["fit", *files, "--json"]).stdout)["parameters"]
    data, pi = TABLE.merge(jt.read_table(FOLDER / "lab.csv")), load(TABLE)
    assert set(data["person"]) == set(pi) and len(pi) == 24
    weights = data["w"] / data["person"].map(pi) * (data["visit"] < 3)
    assert found["coef"] == pytest.approx(np.average(data["y"], weights=weights))
    assert found["df"] == TABLE["town"].nunique() - TABLE["region"].nunique()


def test_rows_may_move_but_not_change():
    assert load(TABLE.sort_values("z")) == load(TABLE)
    with pytest.raises(jt.InputError, match="'z'"):
        load(TABLE.assign(z=TABLE["z"].array[::-1]))
    with pytest.raises(jt.InputError, match=r"'P26' has \d rows in place of"):
        load(TABLE[1:])
    with pytest.warns(jt.DesignWarning, match="weights='w', strata='region', cluster='town'"):
        jt.load(FOLDER / "study.jtp", TABLE)


def test_only_a_record_that_needs_it_is_written_in_format_2(tmp_path):
    cohort, versions = jt.Cohort(TABLE, **ROLES), []
    for name, table, size in [("plain", TABLE, len(TABLE)), ("survey", cohort, 40)]:
        sample = jt.draw(np.full(size, 0.5), seed=1)
        sample.save(tmp_path / name, cohort=table)
        with zipfile.ZipFile(tmp_path / name) as archive:
            versions.append(json.loads(archive.read("record.json"))["format_version"])
    assert versions == [1, 2]
    assert set(load(TABLE[::-1], tmp_path / "survey")) == set(cohort.units[sample.selected])

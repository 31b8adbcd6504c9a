"""The installed command, in processes of its own."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
import typer

import jtwophase as jt
from jtwophase.cli.main import app

from .conftest import COHORT, IMPUTE, MODEL, MODELS, column, measure, revealed, shown

PROGRAM = shutil.which("jtwophase", path=sysconfig.get_path("scripts"))


def installed(line, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "LOCALAPPDATA": str(folder / "cache")}
    done = subprocess.run(
        [PROGRAM, *shlex.split(line), "--json"], capture_output=True, env=environment, check=False
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_two_wave_study_from_a_messy_file_gets_the_librarys_numbers(folder):
    messy = COHORT.assign(relapse=COHORT["relapse"].map({0: "No", 1: "yes "}))
    text = messy.rename(columns=lambda name: f" {name.upper()}").to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    )
    (folder / "messy.csv").write_bytes(f"Registret, Malmö\r\n\r\n{text};;;\r\n".encode("cp1252"))

    first = installed(
        f"design messy.csv {MODELS} --of histology --estimator raking -n 120 "
        "--strata relapse --strata local",
        folder,
    )
    assert "decimal comma" in " ".join(first["assumed"])
    installed("draw study.jtp --seed 1", folder)
    measure(jt.read_table("study-wave1.csv", id="id")["id"]).to_parquet("lab1.parquet")
    second = installed("design messy.csv --previous study.jtp --lab lab1.parquet -n 80", folder)
    installed("draw study.jtp --seed 2", folder)
    lab = measure(jt.read_table("study-wave2.csv", id="id")["id"])
    lab["histology"] = lab["histology"].map({0: "no", 1: "YES"})
    lab.rename(columns=str.title).to_csv("lab2.txt", sep="\t", encoding="utf-16", index=False)
    final = installed("fit study.jtp lab2.txt lab1.parquet", folder)

    model, strata = jt.glm(MODEL, "binomial"), jt.stratify(COHORT, ["relapse", "local"])
    sample = jt.draw(dict.fromkeys(set(strata), 30), 1, strata=strata)
    design = jt.next_wave(
        model, revealed(sample), sample, IMPUTE, n=80, of="histology", estimator="raking"
    )
    sample = design.draw(2)
    right = jt.fit(model, revealed(sample), sample, estimator="raking", impute=IMPUTE)

    assert (final["measured"], final["waves"], len(lab)) == (200, 2, 80)
    np.testing.assert_array_equal(jt.load("study.jtp").wave, sample.wave)
    np.testing.assert_allclose(column(second, "se"), design.se, rtol=1e-9)
    np.testing.assert_allclose(column(final, "coef"), right.coef, rtol=1e-9)
    np.testing.assert_allclose(final["covariance"], right.covariance, rtol=1e-9)
    assert sys.platform == "darwin" or any((folder / "cache" / "jtwophase").iterdir())


@pytest.mark.skipif(sys.platform == "darwin", reason="The cache is in the user's own folder.")
def test_a_cache_entry_that_was_cut_short_is_mended_without_a_word(drawn, folder):
    line = "fit study.jtp lab.csv --out page.html --overwrite"
    sound = installed(line, folder)
    entry = max((folder / "cache" / "jtwophase").glob("*-cache"), key=os.path.getsize)
    os.truncate(entry, 100)
    assert installed(line, folder) == sound
    assert entry.stat().st_size > 100 and "cache" not in (folder / "page.html").read_text("utf-8")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="No device stands for a full disk.")
@pytest.mark.parametrize("line", ["--help", "design cohort.csv -n 9"])
def test_standard_output_on_a_full_disk(line):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [PROGRAM, *line.split()], stdout=full, stderr=subprocess.PIPE, text=True, check=False
        )
    assert done.returncode == 2
    assert done.stderr == "Error: The output cannot be written: No space left on device.\n"


def test_help_shows_every_flag_whole_in_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for name, command in typer.main.get_command(app).commands.items():
        text = shown(f"{name} --help")
        flags = {flag for each in command.params for flag in each.opts + each.secondary_opts}
        assert {flag for flag in flags if flag.startswith("-")} <= {*re.findall(r"-[\w-]+", text)}
        assert max(map(len, text.splitlines())) <= 80 and not re.search(r"--[\w-]*-\n", text)
    assert "...\n" not in shown("--help").partition("Commands:")[2]


def test_help_imports_nothing_slow():
    code = """
import sys
from jtwophase.cli.main import app
for command in app.registered_commands:
    app([command.callback.__name__, "--help"], standalone_mode=False)
app(["--help"], standalone_mode=False)
app(["--version"], standalone_mode=False)
sys.exit(", ".join({"jax", "pandas", "numpy"} & set(sys.modules)) or None)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "--pilot" in done.stdout and jt.__version__ in done.stdout

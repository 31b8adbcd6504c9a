import json
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jtwophase.cli.main import app

MODEL = "relapse ~ histology + age"
IMPUTE = "histology ~ local + relapse"
MODELS = f"--model '{MODEL}' --family binomial --impute '{IMPUTE}'"


def make_truth(size=600):
    random = np.random.default_rng(1)
    age, histology = random.uniform(0, 10, size).round(2), random.random(size) < 0.3
    relapse = random.random(size) < 1 / (1 + np.exp(1.5 - 1.5 * histology - 0.1 * age))
    columns = {
        "id": ["=A1", "12345678901234567890", *(f"{k:04}" for k in range(2, size))],
        "relapse": relapse * 1,
        "age": age,
        "local": np.where(random.random(size) < 0.8, histology, ~histology) * 1,
        "site": random.choice(["Malmö", "[bold]Lund[/]"], size),
        "price": random.choice([1.0, 2.5], size),
        "days": random.integers(1, 400, size),
        "histology": histology * 1,
    }
    return pd.DataFrame(columns)


TRUTH = make_truth()
COHORT = TRUTH.drop(columns="histology")
PILOT = TRUTH[::3].reset_index(drop=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COHORT.assign(notes=["see chart", *range(1, len(COHORT))]).to_csv("cohort.csv", index=False)
    PILOT.to_csv("pilot.csv", index=False)
    return tmp_path


def invoke(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def shown(line):
    """What a command prints for people."""
    result = invoke(line)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def run(line):
    """What a command prints for programs."""
    return json.loads(shown(f"{line} --json"))


def refusal(line, status=2):
    """The one message with which a command gives up."""
    result = invoke(line)
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error: ")]
    assert (result.exit_code, result.stdout, len(errors)) == (status, "", 1), result.stderr
    return result.stderr


def column(result, name, table="parameters"):
    return np.array([row[name] for row in result[table]])


def measure(ids):
    """The laboratory's answers, in an order of its own."""
    return TRUTH.set_index("id").loc[sorted(ids, reverse=True), ["histology"]].reset_index()


def revealed(sample):
    return TRUTH.assign(histology=TRUTH["histology"].where(sample.selected))


@pytest.fixture
def drawn():
    """A stratified first wave in study.jtp, measured in lab.csv."""
    run(f"design cohort.csv {MODELS} -n 120 --strata relapse --strata local")
    lab = measure(run("draw study.jtp --seed 1")["ids"])
    lab.to_csv("lab.csv", index=False)
    return lab

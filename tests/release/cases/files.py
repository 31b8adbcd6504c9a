"""The reader, records, pictures, and studies on the command line."""

import json
import shutil
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jtwophase as jt

from .. import program
from . import study
from .study import COHORT, LOGISTIC, PILOT, STRATA, TRUTH, N

IDS = [f"{k:04}" for k in range(N)]
RECORD = Path(__file__).with_name("study.jtp")
"""What `study_in_waves` left behind when the release ran it."""
MODELS = "--model 'y ~ x + age' --family binomial --impute 'x ~ z'"
# Wording may change, and so may a gap within its tolerance. Of these keys only the type is kept.
UNPINNED = ("assumed", "warnings", "gap", "r", "in_words", "target_meaning")


def reader():
    rows = [f"{k:03};{30 + k},5;{'yes' if k % 3 else 'no'};{k % 4 or -99};{k}" for k in range(1, 9)]
    Path("a.csv").write_text("Registry extract\n\nID;Age ;Smoker;Dose;Stage\n" + "\n".join(rows))
    names = ["age", "smoker", "dose", "stage"]
    table = jt.read_table("a.csv", id="id", columns=names, missing=["-99"], text=["stage"])
    yield "delimited", table
    yield "says what it assumed", len(table.attrs["assumed"]) > 0
    COHORT[["z", "site", "y"]].to_parquet("a.parquet")
    yield "Parquet", jt.read_table("a.parquet")


def records_and_pictures():
    guess, cohort = study.anticipated(), COHORT.assign(id=IDS)
    design = jt.optimize(guess, 100, of="x", strata=STRATA)
    design.save("design.jtp")
    yield "a design", jt.load("design.jtp")
    sample = design.draw(1)
    sample.save("study.jtp", cohort=cohort, id="id", overwrite=True)
    yield "a sample, with the rows reversed", jt.load("study.jtp", cohort[::-1])
    fit = jt.fit(LOGISTIC, study.measured(sample.selected), sample)
    curve = jt.precision_curve(guess, [60, 120])
    for thing, kinds in [
        (design, ["probability", "ellipse", "allocation"]),
        (jt.optimize(guess, 100), ["gap"]),
        (fit, ["weights"]),
        (curve, ["precision"]),
        ({"one": design}, ["comparison"]),
    ]:
        for kind in kinds:
            ax = Figure().subplots()
            yield f"{kind} is drawn", jt.plot(thing, kind, ax=ax) is ax and ax.has_data()


def _command(line):
    status, output, remarks = program.run(f"{line} --json")
    assert status == 0, remarks
    return _pinned(json.loads(output))


def _pinned(facts):
    for key, value in facts.items():
        if key in UNPINNED:
            facts[key] = type(value).__name__
        elif isinstance(value, dict):
            facts[key] = _pinned(value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            facts[key] = pd.DataFrame(value).to_dict("list")
    return facts


def _write_cohort():
    # Rounded, so that a record's fingerprint holds whatever the last bit is on this platform.
    COHORT.round(6).assign(id=IDS).to_csv("cohort.csv", index=False)
    PILOT.to_csv("pilot.csv", index=False)


def _measure(listing, lab):
    ids = pd.read_csv(listing, dtype=str)["id"]
    TRUTH.set_axis(IDS).loc[ids[::-1], "x"].rename_axis("id").to_csv(lab)


def study_with_a_pilot():
    _write_cohort()
    design = f"design cohort.csv {MODELS} --pilot pilot.csv"
    yield "design", _command(f"{design} -n 140 --of x --estimator raking")
    yield "by strata", _command(f"{design} --budget 200 --cost price --strata y --out other.jtp")
    yield "compare", _command("compare study.jtp --strata y --cuts z=0 --cases y")
    yield "compare records", _command("compare study.jtp other.jtp")
    yield "report", _command("report study.jtp --title 'A made-up title'")
    yield "its title", "A made-up title" in Path("study.html").read_text(encoding="utf-8")
    yield "draw", _command("draw study.jtp --seed 1")
    yield "the list", pd.read_csv("study-wave1.csv", dtype=str)
    _measure("study-wave1.csv", "lab.csv")
    yield "fit", _command("fit study.jtp lab.csv")
    yield "fit otherwise", _command("fit study.jtp lab.csv --auxiliary 'y + z + age' --level 0.9")
    yield "export", _command("export study.jtp lab.csv")
    yield "the export", pd.read_csv("study-for-r.csv").filter(regex="^(id|x|phase2_[spw].*)$")
    yield "status of bad input", program.run(f"{design} -n 4000 --out third.jtp")[0]


def study_in_waves():
    _write_cohort()
    yield "plan", _command(f"design cohort.csv {MODELS} -n 100 --strata y --quantiles z=2")
    yield "first draw", _command("draw study.jtp --seed 1")
    _measure("study-wave1.csv", "lab1.csv")
    yield "design", _command("design cohort.csv --previous study.jtp --lab lab1.csv -n 60")
    yield "second draw", _command("draw study.jtp --seed 2 --method poisson")
    _measure("study-wave2.csv", "lab2.csv")
    yield "fit", _command("fit study.jtp lab2.csv lab1.csv")
    yield "the record", jt.load("study.jtp")


def record_written_by_the_release():
    _write_cohort()
    shutil.copy(RECORD, "study.jtp")
    sample = jt.load("study.jtp", pd.read_csv("cohort.csv", dtype={"id": str}))
    yield "loaded", sample
    TRUTH.assign(id=IDS).loc[sample.selected, ["id", "x"]].to_csv("lab.csv", index=False)
    yield "its list", _command("draw study.jtp")
    yield "fit", _command("fit study.jtp lab.csv")
    yield "a third wave", _command("design cohort.csv --previous study.jtp --lab lab.csv -n 40")
    yield "third draw", _command("draw study.jtp --seed 3")
    yield "all three", jt.load("study.jtp")


def other_commands():
    for name, table in zip(("clusters.csv", "units.csv"), study.two_stage(), strict=True):
        table.to_csv(name, index=False)
    yield "predict", _command("predict clusters.csv units.csv")
    yield "example", _command("example")

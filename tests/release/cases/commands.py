"""Studies on the command line with predictions, survival times, visits and surveys."""

import shutil
from pathlib import Path

import pandas as pd

import jtwophase as jt

from .files import IDS, MODELS, _command, _write_cohort
from .study import COHORT, ROLES, TRUTH, VISITS, scored

RECORD = Path(__file__).with_name("visits.jtp")
"""What `survey_with_visits` left behind when release 0a16970 ran it. It is in format 2."""
LABELS = "--mean flag --predicted flag=chance"


def _write_visits():
    # With one score for each person, both labels are listed and no design rests on random points.
    table = scored(VISITS.assign(z=VISITS.groupby("person")["z"].transform("first"), visit=IDS))
    table[["person", "visit", "y", "chance", *ROLES.values()]].to_csv("visits.csv", index=False)
    table[["person", "flag"]].groupby("person").first().to_csv("everyone.csv")


def _measure_people(lab):
    sample = jt.load("study.jtp")
    pd.read_csv("everyone.csv")[sample.selected].to_csv(lab, index=False)


def planning():
    _write_cohort()
    design = f"design cohort.csv {MODELS} --pilot pilot.csv"
    yield "design", _command(f"{design} --budget 200 --cost price --of x")
    yield "curve", _command("curve study.jtp --budget 150,300 --effect 'x=log(2)' --alpha 0.1")
    yield "report", _command("report study.jtp --no-curve --effect x=0.7")
    yield "compare", _command("compare study.jtp --cases rare --case-cohort")


def learning_from_a_pilot():
    _write_cohort()
    models = "--model 'y ~ x + age' --family binomial --learn 'x ~ z' --pilot pilot.csv"
    design = _command(f"design cohort.csv {models} -n 100 --of x")
    yield "design", design | {"risk": None}  # Which units it names is a matter of chance.


def _labelled():
    scored(COHORT)[["chance", "y", "site", "price"]].to_csv("items.csv", index=False)
    design = _command(f"design items.csv {LABELS} --number-rows --budget 200 --cost price")
    drawn = _command("draw study.jtp --seed 1 --method balanced")
    listed = pd.read_csv("study-wave1.csv").iloc[:, :1]
    listed.assign(flag=TRUTH["flag"].to_numpy()[listed.iloc[:, 0] - 1]).to_csv("a.csv", index=False)
    return {"design": design, "draw": drawn}


def labels():
    yield from _labelled().items()
    by_group = f"design items.csv {LABELS} --number-rows --by site -n 120 --out groups.jtp"
    yield "by group", _command(by_group)
    yield "a subgroup", _command("fit study.jtp a.csv --variance corrected --subset 'y == 0'")


def ratio_of_means():
    _labelled()
    ratio = "--for-cohort --proportions --of 'r = mean(flag * y) / mean(flag)'"
    yield "fit", _command(f"fit study.jtp a.csv --variance corrected {ratio}")


def case_cohort():
    _write_cohort()
    model = "--model 'x + age' --time time --event event --impute 'x ~ z'"
    yield "plan", _command(f"design cohort.csv {model} --cases rare --case-cohort -n 180")
    yield "draw", _command("draw study.jtp --seed 1")
    TRUTH.assign(id=IDS)[jt.load("study.jtp").selected][["id", "x"]].to_csv("a.csv", index=False)
    Path("new.csv").write_text("id,x,age\nlow,-1,0\nhigh,1,0.5\n")
    risks = "--predict new.csv --at 10,15 --start 2 --predict-out risks.csv"
    yield "fit", _command(f"fit study.jtp a.csv --exponentiate --out table.csv {risks}")
    yield "the table", pd.read_csv("table.csv")
    yield "the risks", pd.read_csv("risks.csv")


def survey_with_visits():
    _write_visits()
    roles = "--unit person --id visit --weights weight --survey-strata region --cluster town"
    yield "design", _command(f"design visits.csv {LABELS} {roles} -n 50")
    yield "draw", _command("draw study.jtp --seed 1")
    _measure_people("lab1.csv")
    yield "again", _command("design visits.csv --previous study.jtp --lab lab1.csv -n 20")
    yield "second draw", _command("draw study.jtp --seed 2")


def record_in_format_2():
    _write_visits()
    shutil.copy(RECORD, "study.jtp")
    people = jt.Cohort(jt.read_table("visits.csv", text=["visit"]), unit="person", **ROLES)
    yield "loaded", jt.load("study.jtp", people)
    _measure_people("lab.csv")
    yield "its list", _command("draw study.jtp")
    yield "fit", _command("fit study.jtp lab.csv")
    yield "export", _command("export study.jtp lab.csv")
    yield (
        "the export",
        pd.read_csv("study-for-r.csv").filter(regex="^(person|flag|phase2_[spw].*)$"),
    )
    yield "a third wave", _command("design visits.csv --previous study.jtp --lab lab.csv -n 20")
    yield "third draw", _command("draw study.jtp --seed 3")
    yield "all three", jt.load("study.jtp")

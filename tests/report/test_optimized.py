"""The pictures and the page, from the solver's own results."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jtwophase as jt

from .test_page import Page

INFLUENCE = np.random.default_rng(0).standard_t(5, size=(400, 2))


@pytest.fixture(scope="module")
def anticipated():
    return jt.Anticipation.from_influence(INFLUENCE, names=["a", "b"])


def test_a_loaded_design_gives_the_same_report_and_its_saving_is_real(anticipated, tmp_path):
    design = jt.optimize(anticipated, n=50, of=np.array([[1.0, -1.0]]))
    design.save(tmp_path / "study.jtp")
    page = Page(jt.load(tmp_path / "study.jtp").report(tmp_path / "loaded.html"))
    assert page.text == Page(design.report(tmp_path / "fresh.html")).text
    squares = (INFLUENCE @ [1, -1]) ** 2
    variance = np.sum(squares / design.pi)
    assert f"would need {400 * squares.sum() / variance:.0f} units" in page.text
    assert f"{design.summary().index[-1]} | {np.sqrt(variance):.1f}" in page.text


def test_designs_with_different_aims_are_compared_by_standard_error(anticipated):
    designs = {name: jt.optimize(anticipated, n=50, of=name) for name in "ab"}
    first, second = (line.get_xdata() for line in jt.plot(designs).lines)
    assert (first[0], second[1]) == (1, 1) and min(first[1], second[0]) > 1
    alike = {"best": designs["a"], "coin": jt.standard_design(anticipated, "bernoulli", 50, of="a")}
    assert [bar.get_width() for bar in jt.plot(alike).patches] == approx(
        [designs["a"].efficiency, 1]
    )


def test_a_precision_curve_passes_through_its_designs(anticipated):
    optimal, _ = jt.plot(jt.precision_curve(anticipated, n=[50, 100], of="a"), of="a").lines
    assert optimal.get_xydata()[0] == approx([50, jt.optimize(anticipated, n=50, of="a").se[0]])


def test_the_report_says_who_carries_the_risk(anticipated, tmp_path):
    design = jt.optimize(anticipated, n=50, of="a")
    size = np.abs(INFLUENCE[:, 0])
    columns = {"size": size, "kind": np.where(size < 3, "small", "large")}
    cohort = pd.DataFrame(columns, pd.Index([f"<{k}>" for k in range(400)], name="ID"))
    text = Page(design.report(tmp_path / "a.html", cohort=cohort, columns=["size", "kind"])).text
    at_risk, row = design.risk > 0, design.risk.argmax()
    for expected in (
        f"fall from {design.efficiency:.2f} to {design.worst_efficiency:.2f}",
        f"{at_risk.sum()} of the units, whose probabilities are at most "
        f"{design.pi[at_risk].max():.3g}. They would then make {design.risk.sum():.0%}",
        f"small carry 100% of the risk, and are {np.mean(size < 3):.0%} of the cohort",
        f"ID | Probability | Share of the variance | size | kind | <{row}> |",
    ):
        assert expected in text
    assert f"variance | {row} |" in Page(design.report(tmp_path / "b.html")).text


def test_the_report_and_the_record_describe_what_was_learned(tmp_path):
    cohort = pd.DataFrame({"z": INFLUENCE[:, 0], "x": INFLUENCE.sum(axis=1)})
    learned = jt.anticipate(jt.glm("x ~ 1"), cohort[["z"]], jt.learn("x ~ z", cohort[:80]))
    design = jt.optimize(learned, 50)
    design.save(tmp_path / "study.jtp")
    with zipfile.ZipFile(tmp_path / "study.jtp") as record:
        model, hedge = json.loads(record.read("record.json"))["steps"][0]["in_words"]
    assert "'x ~ z' was learned from 80 measured units" in model
    assert f"multiplied by {design.settings['hedge']['inflation']:.2f}" in hedge
    assert (
        f"{model} {hedge}" in Page(jt.load(tmp_path / "study.jtp").report(tmp_path / "a.html")).text
    )


def test_a_later_wave_is_compared_with_a_true_random_sample(anticipated, tmp_path):
    first = jt.optimize(anticipated, n=60, of="a").draw(1)
    jt.optimize(anticipated, n=40, of="a", previous=first).save(tmp_path / "study.jtp")
    design, squares = jt.load(tmp_path / "study.jtp"), INFLUENCE[:, 0] ** 2
    simple, own = np.sum(squares / (100 / 400)), np.sum(squares / design.pi)
    topped_up = np.sum(squares / (first.pi + 40 / 340 * (1 - first.pi)))
    assert design.summary().loc["a", "simple_se"] ** 2 == approx(simple)
    whole, wave = Page(design.report(tmp_path / "a.html")).text.split("This wave alone")
    assert f"| {simple**0.5:.1f} |" in whole and f"{simple / own:.2f}× | as efficient" in whole
    assert f"random sample would need {100 * simple / own:.0f} units" in whole
    assert f"| {topped_up**0.5:.1f} | {topped_up / own:.2f} |" in wave and simple > 1.2 * topped_up
    cost = np.exp(INFLUENCE[:, 1] / 2)
    priced = jt.optimize(anticipated, budget=50, cost=cost, of="a", previous=first)
    share = (50 + cost[first.selected].sum()) / cost.sum()
    assert priced.summary().loc["a", "simple_se"] ** 2 == approx(squares.sum() / share)


def test_power_is_that_of_statsmodels(anticipated):
    from statsmodels.stats.power import normal_power

    design = jt.optimize(anticipated, n=50, of="a")
    found = design.power({"a": -100, "b": 5}, alpha=0.1)
    assert list(found["power"]) == approx(normal_power(np.array([100, 5]) / design.se, 1, 0.1))
    curve = jt.precision_curve(anticipated, [50], of="a", effect=100, alpha=0.1)
    assert list(curve.loc[0, ["power a", "equal power a"]]) == approx(list(found.iloc[0, 2:]))
    for effect, message in [(0, "is 0"), ({"c": 1}, "no parameter 'c'"), (np.nan, "effect")]:
        with pytest.raises(jt.InputError, match=message):
            design.power(effect)
    with pytest.raises(jt.InputError, match="must name one of"):
        jt.optimize(anticipated, n=50).power(1)

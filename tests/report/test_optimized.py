"""The pictures and the page, from the solver's own results."""

import numpy as np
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

import datetime
import decimal
import io

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from pytest import approx
from scipy.stats import chi2

import jtwophase as jt

from . import studies

COHORT = studies.cohort()
DESIGN = studies.design(COHORT)
FIT = studies.fit(DESIGN.pi)


def texts(ax):
    return [text.get_text() for text in ax.findobj(Text) if text.get_text()]


def rows(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def points(ax):
    return np.concatenate([np.asarray(layer.get_offsets()) for layer in ax.collections])


def test_probabilities_are_ranked_by_default():
    curve, equal = jt.plot(DESIGN).lines
    assert curve.get_ydata()[[0, 1000, -1]] == approx(np.sort(DESIGN.pi)[[0, 299, -1]])
    assert equal.get_ydata()[0] == approx(1 / 6)


@pytest.mark.parametrize("table", [COHORT, pl.from_pandas(COHORT), dict(COHORT)])
def test_each_dot_is_a_unit_of_its_own_group(table):
    ax = jt.plot(DESIGN, against="age", by="relapse", cohort=table)
    for level, layer in enumerate(ax.collections):
        members = COHORT["relapse"] == level
        units = set(zip(COHORT["age"][members], DESIGN.pi[members], strict=True))
        assert set(map(tuple, np.asarray(layer.get_offsets()))) <= units
    assert len(ax.collections) == 2 and "relapse: 1" in texts(ax)


def test_a_crowd_is_thinned_but_keeps_its_outliers():
    rng = np.random.default_rng(0)
    x, pi = rng.normal(size=200_000), rng.uniform(0.1, 0.2, 200_000)
    x[777], pi[777] = -9, 0.03
    ax = jt.plot(studies.design(COHORT, pi=pi), against=x)
    assert len(points(ax)) < 40_000 and [-9, 0.03] in points(ax).tolist()
    assert ax.lines[0].get_ydata() == approx(0.15, abs=0.003)


def test_levels_show_their_means_and_missing_is_one_of_them():
    stage = pd.Categorical(
        COHORT["stage"].where(COHORT["noise"] < 1), ["IV", "III", "II", "I", "0"]
    )
    ax = jt.plot(DESIGN, against=stage)
    assert rows(ax) == ["IV", "III", "II", "I", "(missing)"]
    expected = [DESIGN.pi[stage.codes == code].mean() for code in (0, 1, 2, 3, -1)]
    assert ax.lines[0].get_xdata() == approx(expected)


def test_what_is_left_out_is_said():
    age = COHORT["age"].mask(COHORT.index < 7).mask(COHORT.index == 9, np.inf)
    assert "not shown: 8" in jt.plot(DESIGN, against=age).get_xlabel()
    ax = jt.plot(DESIGN, against="id", cohort=COHORT)
    assert "30 most sampled of 600" in ax.get_title("left")
    assert set(rows(ax)) == set(COHORT["id"][np.argsort(-DESIGN.pi)[:30]])


DAYS = np.arange(600)
START = dates.date2num(datetime.date(2020, 1, 1))


@pytest.mark.parametrize(
    ("values", "first"),
    [
        (pd.date_range("2020-01-01", periods=600, tz="Europe/Oslo"), START),
        ([datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in DAYS], START),
        (pd.to_timedelta(DAYS, "D"), 0),
        ([decimal.Decimal(int(day)) for day in DAYS], 0),
        (pd.array(DAYS, "Int64"), 0),
    ],
)
def test_times_and_other_numbers_lie_along_an_axis(values, first):
    x = points(jt.plot(DESIGN, against=pd.Series(values)))[:, 0]
    assert (x.min() - first, x.max() - first) == approx((0, 599), abs=2)


def test_ellipses_are_contours_of_their_covariances():
    ax = jt.plot(DESIGN, "ellipse", of=["age", "Intercept"], level=0.9)
    for line, scale in zip(ax.lines, (1, 2.25, 0.25), strict=False):
        inverse = np.linalg.inv(scale * studies.SHAPE[np.ix_([2, 0], [2, 0])])
        outline = line.get_xydata()
        assert np.vecdot(outline @ inverse, outline) == approx(chi2.ppf(0.9, 2))
    assert jt.plot(DESIGN, "ellipse").get_xlabel() == "Error in histology"


def test_the_ellipse_of_a_fit_surrounds_its_estimates():
    outline = FIT.plot("ellipse").lines[0].get_xydata() - FIT.coef[1:]
    distances = np.vecdot(outline @ np.linalg.inv(FIT.covariance[1:, 1:]), outline)
    assert distances == approx(chi2.ppf(0.95, 2))


def test_precision_is_drawn_in_order_of_n():
    optimal, equal = jt.plot(studies.curve()).lines
    n = np.array([50, 100, 200, 400])
    assert optimal.get_xydata() == approx(np.column_stack([n, 1.5 / np.sqrt(n)]))
    assert equal.get_ydata() == approx(2.25 / np.sqrt(n))
    optimal, equal = jt.plot(studies.curve().set_index("n"), of="age").lines
    assert equal.get_ydata() == approx(0.75 / np.sqrt(n))


def test_allocation_stacks_new_units_on_earlier_waves():
    previous = jt.draw({"I": 2, "II": 3, "III": 4, "IV": 5}, seed=0, strata=COHORT["stage"])
    ax = jt.plot(
        studies.stratified(COHORT, COHORT["stage"], [0, 20, 30, 50], previous), "allocation"
    )
    bars = [(bar.get_x(), bar.get_width()) for bar in ax.containers[0]]
    assert bars == [(2, 0), (3, 20), (4, 30), (5, 50)]
    assert ax.lines[0].get_xdata() == approx(COHORT.groupby("stage").size().to_numpy() * 114 / 600)


def test_hundreds_of_strata_become_dots():
    design = studies.stratified(COHORT, np.arange(600) // 3, np.resize([1, 3], 200))
    assert points(jt.plot(design, "allocation")) == approx(np.array([[3, 1 / 3], [3, 1]]))


def test_comparison_shows_efficiency_or_standard_errors():
    frame = studies.comparison()
    for of, column in ((None, "efficiency"), ("age", "se age")):
        ax = jt.plot(frame, of=of)
        assert [bar.get_width() for bar in ax.patches] == approx(frame[column].tolist())
        assert rows(ax) == list(frame.index)
    relative = jt.plot(frame, of=["age", "histology"]).lines[0].get_xdata()
    assert relative == approx(2.25 / frame["efficiency"].to_numpy())
    assert rows(jt.plot(frame.assign(n=[1, 2, 3, 4000])))[-1] == "simple, n = 4,000"


def test_weights_are_paired_unit_by_unit():
    drawn = set(map(tuple, points(FIT.plot())))
    units = {pair for pair in zip(FIT.design_weights, FIT.weights, strict=True) if pair[0]}
    assert drawn <= units and len(drawn) > 0.9 * len(units)


def test_a_gap_of_zero_stays_on_the_logarithmic_axis():
    history = np.array([[1, np.nan], [2, 0.1], [4, 0.0]])
    line, tolerance = jt.plot(studies.design(COHORT, history=history), "gap").lines
    assert line.get_xydata().tolist() == [[2, 0.1], [4, 1e-16]]
    assert tolerance.get_ydata()[0] == 1e-6


def test_labels_stay_text_and_settings_stay_as_they_were():
    odd = [r"$\nocommand{$", "_cost in $ and $", "a\x00b"]
    data = COHORT.rename(columns={"age": odd[0]}).assign(**{odd[1]: np.resize(odd, 600)})
    design = studies.design(COHORT, names=tuple(odd), settings={}, solver=odd[0])
    settings = dict(matplotlib.rcParams.copy())
    for ax in (
        jt.plot(design, against=odd[0], by=odd[1], cohort=data),
        jt.plot(design, against=odd[1], cohort=data),
        jt.plot(design, "ellipse"),
        jt.plot(studies.stratified(COHORT, data[odd[1]], [30, 30, 40]), "allocation"),
        jt.plot(studies.comparison(odd)),
        jt.plot(studies.curve().rename(columns=lambda c: c.replace("age", odd[0])), of=odd[0]),
    ):
        ax.figure.savefig(io.BytesIO(), dpi=30)  # as mathematics, the first name cannot be parsed
        assert any(odd[0] in text for text in texts(ax))
    assert {**matplotlib.rcParams.copy(), "backend": None} == {**settings, "backend": None}


def test_given_axes_are_used_and_their_figure_is_left_alone():
    ax = Figure(figsize=(3, 9)).subplots()
    assert jt.plot(studies.comparison(), ax=ax) is ax
    assert ax.figure.get_figheight() == 9 and not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("thing", "options", "message"),
    [
        (COHORT, {}, "not this DataFrame"),
        (DESIGN, {"kind": "elipse"}, "Did you mean 'ellipse'"),
        (DESIGN, {"kind": "allocation"}, "no strata"),
        (DESIGN, {"of": "age"}, "`of` has no meaning"),
        (DESIGN, {"ax": "left"}, "`ax` must"),
        (DESIGN, {"against": "age"}, "give `cohort`"),
        (DESIGN, {"against": "aeg", "cohort": COHORT}, "no column 'aeg'"),
        (DESIGN, {"against": "age", "cohort": COHORT[:9]}, "9 rows"),
        (DESIGN, {"against": [1, 2]}, "600 values"),
        (DESIGN, {"against": np.ones((600, 2))}, "matrix"),
        (DESIGN, {"against": np.full(600, np.nan)}, "no values"),
        (DESIGN, {"by": COHORT["age"]}, "600 levels"),
        (DESIGN, {"kind": "ellipse", "of": ["age", "age"]}, "two different"),
        (DESIGN, {"kind": "ellipse", "of": ["age", "histolgy"]}, "Did you mean 'histology'"),
        (DESIGN, {"kind": "ellipse", "of": np.eye(3)}, "list of names"),
        (DESIGN, {"kind": "ellipse", "level": 95}, "`level`"),
        (studies.design(COHORT, history=np.empty((0, 2))), {"kind": "gap"}, "no gap"),
        (studies.curve()[:0], {}, "no rows"),
    ],
)
def test_a_refusal_says_why_and_leaves_no_figure(thing, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.plot(thing, **options)
    assert not pyplot.get_fignums()

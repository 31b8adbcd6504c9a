import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jtwophase as jt
from jtwophase.report import assumptions, wording
from jtwophase.report.page import write_report

from . import studies

COHORT = studies.cohort()
DESIGN = studies.design(COHORT)


class Page(HTMLParser):
    """What a browser would find in a report."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pictures, self.words = set(), [], {}, []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " | ".join(self.words)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(attributes["src"].split(",")[1]))
            self.pictures[attributes["alt"]] = "".join(drawing.itertext())

    def handle_data(self, data):
        self.words += [" ".join(data.split())] if data.strip() else []


def test_a_report_holds_the_whole_story_and_needs_nothing_else(tmp_path):
    cohort = COHORT.assign(notes=[{"any": "thing"}] * 600, empty=np.nan, proxy=COHORT["relapse"])
    page = Page(write_report(DESIGN, tmp_path / "a.html", cohort=cohort, curve=studies.curve()))
    for expected in (
        "need 180 units to be as precise, so this design saves 80 (44%)",
        "Formula | relapse ~ histology + age",
        "Parameter values | Intercept | -2 | histology | 1.5 | age | 0.125",
        "histology | 0.150 | ± 0.294 | 0.225 | 0.0750 | 2.25",
        "by more than 0.0001%",
        "design | ± 0.294 | expected 95% interval for histology",
        "80% power to detect an effect of 0.420 in histology",
        "true values to be -2 for Intercept, 1.5 for histology and 0.125 for age",
    ):
        assert expected in page.text
    assert "Warnings" not in page.words and "Budget" not in page.words
    assert list(page.pictures) == [
        "Anticipated 95% confidence regions",
        "Precision against sample size",
        "Inclusion probabilities",
        "Probability by relapse",
        "Probability against age",
        "Progress of the solver (dual)",
    ]
    assert all(link.startswith(("data:", "#")) for link in page.links)


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text_everywhere(tmp_path):
    odd = '<i x="$^$">年齢&{{1}}'
    design = studies.design(
        COHORT,
        names=(odd, "b", "c"),
        criterion=odd,
        warnings=(odd,),
        settings={odd: {odd: [odd, {odd: odd}]}},
        strata=np.resize([odd, "z\x01"], 600),
        allocation=np.array([40, 60]),
        pi=np.resize([40 / 300, 60 / 300], 600),
        history=np.empty((0, 2)),
    )
    cohort = {odd: COHORT["age"]}
    page = Page(write_report(design, tmp_path / "a.html", cohort=cohort, columns=odd, title=odd))
    assert "i" not in page.tags
    for context in ("Warnings | {}", "The function {}", "{} | 300 | 40 | 0.133", "{} | 0.100"):
        assert context.format(odd) in page.text
    assert [odd in picture for picture in page.pictures.values()] == [True] * 3


def test_a_report_is_the_same_under_any_style_and_leaves_none_behind(tmp_path):
    one = dict.fromkeys(("covariance", "phase1", "equal_covariance"), studies.SHAPE[:1, :1])
    bare = {"settings": {}, "gap": None, "converged": False}
    design = studies.design(COHORT, names=("mean",), **one, **bare)
    plain = write_report(design, tmp_path / "a.html")
    with matplotlib.rc_context({"text.color": "white"}):
        assert write_report(design, tmp_path / "b.html").read_bytes() == plain.read_bytes()
        assert matplotlib.rcParams["text.color"] == "white"
    assert matplotlib.rcParams["svg.fonttype"] == "path" and not pyplot.get_fignums()
    assert "Not proven" in Page(plain).text
    assert list(Page(plain).pictures) == ["Inclusion probabilities"]


def test_each_scenario_has_its_own_section_and_internal_settings_are_hidden():
    settings = {"scenarios": [{"seed": 1}, {"theta": {"a_b": 2}}], "equal_probability": 0.1, "n": 5}
    assert assumptions.outline(studies.design(COHORT, settings=settings)) == [
        ("Scenario 1", [("Computation", [("Seed of the draws", "1")])]),
        ("Scenario 2", [("Parameter values", [("a_b", "2")])]),
        ("All scenarios", [("Units asked for", "5")]),
    ]


def test_a_long_table_says_that_it_is_cut(tmp_path):
    design = studies.stratified(COHORT, np.arange(600), np.ones(600, dtype=int))
    assert "first 500 of 600 strata" in Page(write_report(design, tmp_path / "a.html")).text


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"equivalent_n": 70.0}, "30 fewer than this design"),
        ({"equivalent_n": 100.2}, "the same as this design"),
        ({"equivalent_n": np.inf}, "No simple random sample"),
        (
            {"cost": 5000.0, "settings": {"cost": 50.0}},
            "At the same cost, its variance would be 2.25 times",
        ),
    ],
)
def test_no_saving_is_claimed_where_there_is_none(changes, expected):
    design = studies.design(COHORT, **changes)
    assert expected in wording.gain(design)
    assert not any("saved" in caption for _, caption in wording.headline_figures(design))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("study.jtp", {}, "must end in '.html'"),
        ("absent/a.html", {}, "absent"),
        ("a.html", {"columns": ["age"]}, "give `cohort`"),
        ("a.html", {"cohort": COHORT[:5]}, "5 rows"),
        ("a.html", {"cohort": COHORT, "columns": "agee"}, "Did you mean 'age'"),
        ("a.html", {"curve": COHORT}, "precision_curve"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, name, options, message):
    with pytest.raises(jt.InputError, match=message):
        write_report(DESIGN, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_report_follows_no_link_to_another_kind_of_file(tmp_path):
    (tmp_path / "cohort.csv").write_text("id\n1\n")
    (tmp_path / "a.html").symlink_to(tmp_path / "cohort.csv")
    with pytest.raises(jt.InputError, match="is a link"):
        DESIGN.report(tmp_path / "a.html")
    assert (tmp_path / "cohort.csv").read_text() == "id\n1\n"

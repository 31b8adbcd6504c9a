"""Families and their options, from the design to the fit by way of the record."""

import numpy as np
import pytest

import jtwophase as jt

from .conftest import COHORT, column, refusal, revealed, run

ADDED = {
    "grade": np.array(["low", "mid", "high"])[COHORT.relapse + (COHORT.days > 250)],
    "n.tested": COHORT.days // 100 + 1,
}
GRADE = "C(grade, levels=['low', 'mid', 'high'])"


@pytest.fixture(autouse=True)
def wider(folder):
    COHORT.assign(**ADDED).to_csv("cohort.csv", index=False)


@pytest.mark.parametrize(
    ("outcome", "family", "options", "modelled"),
    [
        (GRADE, "ordinal", {"link": "probit"}, "grade as 'low' < 'mid' < 'high'"),
        ("grade", "multinomial", {}, "grade against 'high'"),
        ("relapse", "binomial", {"trials": "n.tested"}, None),
        ("days", "negative_binomial", {"dispersion": 0.5}, None),
    ],
)
def test_the_record_keeps_the_family_and_its_options(outcome, family, options, modelled):
    formula, flags = f"{outcome} ~ histology", (f"--{k} {v}" for k, v in options.items())
    line = f'design cohort.csv --model "{formula}" --family {family} {" ".join(flags)} -n 150'
    line += " --impute 'histology ~ local'"
    assert run(line)["modelled"] == modelled
    run("draw study.jtp --seed 1")
    sample = jt.load("study.jtp")
    data = revealed(sample).assign(**ADDED)
    data.loc[sample.selected, ["id", "histology"]].to_csv("lab.csv", index=False)
    result, wanted = (
        run("fit study.jtp lab.csv"),
        jt.fit(jt.glm(formula, family, **options), data, sample),
    )
    np.testing.assert_allclose(
        [column(result, "coef"), column(result, "se")], [wanted.coef, wanted.se]
    )


def test_options_that_do_not_suit_the_model_are_refused():
    start = "design cohort.csv -n 50 --model"
    assert "has no --trials" in refusal(f"{start} 'days ~ age' --family poisson --trials 3")
    assert "has no --link" in refusal(f"{start} age --time days --event relapse --link log")

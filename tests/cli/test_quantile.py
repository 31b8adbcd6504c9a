"""--q, against the same calls in Python."""

from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import COHORT, PILOT, column, measure, refusal, revealed, run, shown

FORMULA = "days ~ histology + age"


def test_the_record_keeps_a_quantile_regression():
    line = f"design cohort.csv --model '{FORMULA}' --q 0.75 --impute 'histology ~ local + days'"
    assert "has no --family" in refusal(f"{line} --pilot pilot.csv -n 200 --family poisson")
    found = run(f"{line} --pilot pilot.csv -n 200 --of histology")
    model, guess = jt.quantreg(FORMULA, 0.75), jt.conditional("histology ~ local + days", PILOT)
    design = jt.optimize(jt.anticipate(model, COHORT, guess), 200, of="histology")
    assert_allclose(jt.load("study.jtp").pi, design.pi)
    assert found["model"] == FORMULA

    measure(run("draw study.jtp --seed 1")["ids"]).to_csv("lab.csv", index=False)
    sample = jt.load("study.jtp")
    revealed(sample)[sample.selected][:2].to_csv("new.csv", index=False)
    text = shown("fit study.jtp lab.csv --predict new.csv")
    assert "(quantile 0.75)" in text and "The fitted 0.75 quantile" in text
    others = [("--q 0.5", jt.quantreg(FORMULA)), ("--family gaussian", jt.glm(FORMULA))]
    for flags, expected in [("", model), *others]:
        found = run(f"fit study.jtp lab.csv --estimator ipw {flags}")
        expected = jt.fit(expected, revealed(sample), sample)
        assert_allclose(column(found, "coef"), expected.coef)
        assert_allclose(column(found, "se"), expected.se)

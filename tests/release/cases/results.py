"""What can be asked of a fit and of a design, and balanced draws."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtwophase as jt

from ..summaries import attributes
from . import study
from .analysis import DATA, RAKING, SAMPLE
from .design import COST
from .study import LOGISTIC, PI, STRATA, TRUTH, measured

TITLE = "A made-up title"


def _holds(path, *words):
    return all(word in Path(path).read_text(encoding="utf-8") for word in words)


def intervals():
    for label, options in {"ipw": {}, "raking": RAKING}.items():
        fit = jt.fit(LOGISTIC, DATA, SAMPLE, variance="corrected", **options)
        yield f"corrected, {label}", fit.summary()
    yield "attributes", attributes(fit, "df target variance estimator modelled")
    yield "for the cohort", attributes(fit.for_cohort(), "target coef se")
    yield "its intervals", fit.for_cohort().confint()
    words = DATA.assign(y=np.where(DATA["y"], "yes", "no"))
    yield "the level that is modelled", jt.fit(LOGISTIC, words, SAMPLE).modelled
    fit = jt.fit(LOGISTIC, DATA, SAMPLE)
    yield "log scale", fit.transform(lambda b: jnp.exp(2 * b[1]), "odds", log_scale=True).summary()
    means = jt.mean(["flag * y", "flag"], DATA, SAMPLE)
    yield "a ratio", means.transform(lambda m: {"share": m[0] / m[1]}, proportions=True).summary()
    yield "predicted", fit.predict({"x": [0.0, 1.0], "age": [0.5, -1.0]}).summary()


def tables_and_pages():
    fit = jt.fit(jt.glm("y ~ x + site", "binomial"), DATA, SAMPLE)
    yield "table", fit.table()
    yield "coefficients", fit.table(0.9, exponentiate=False)
    yield "odds ratios", fit.summary(exponentiate=True)
    fit.write_table("table.csv", level=0.9)
    yield "written", pd.read_csv("table.csv")
    fit.write_table("table.md")
    yield "Markdown", _holds("table.md", "| north |")
    fit.report("fit.html", title=TITLE, level=0.9, more={"Another": fit.transform("x")})
    yield "the page of a fit", _holds("fit.html", TITLE, "Another")
    SAMPLE.report("sample.html", title=TITLE)
    yield "the page of a sample", _holds("sample.html", TITLE)


def power_and_risk():
    guess = study.anticipated()
    design = jt.optimize(guess, cost=COST, budget=150, of="x")
    yield "attributes", attributes(design, "cost_sd worst_efficiency risk")
    yield "power", design.power(0.6)
    yield "by name", design.power({"age": 0.4}, alpha=0.1)
    yield "a curve", jt.precision_curve(guess, [60, 120], of="x", effect=0.6).assign(gap=None)
    design.report("design.html", effect=0.6, alpha=0.1, title=TITLE)
    yield "the page", _holds("design.html", TITLE)
    yield "case-cohort", jt.standard_design(guess, "case_cohort", 140, cases=TRUTH["rare"])


def target_for_the_cohort():
    yield "one", jt.optimize(study.anticipated(), target_se={"x": 0.15}, target="cohort")


def balanced_draws():
    sample = jt.draw(PI, 1, cost=COST)
    yield "drawn", sample
    yield "attributes", attributes(sample, "balance distributed")
    yield "fitted", jt.fit(LOGISTIC, measured(sample.selected), sample)
    yield "within strata", jt.draw(dict.fromkeys(range(4), 25), 2, strata=STRATA, cost=COST)
    elsewhere = jt.Sample(sample.selected, PI, method="balanced", balance=COST)
    yield "elsewhere", jt.mean("x", measured(sample.selected), elsewhere)
    sample.save("study.jtp")
    yield "saved", attributes(jt.load("study.jtp"), "selected method balance")


def reading_undone():
    Path("a.csv").write_text("id,country,dose\n1,NA,2\n2,ZA,3\n3,KE,4\nTotal,,9\n")
    yield "kept", jt.read_table("a.csv", not_missing=["NA"], keep_rows=[5], text=["id"]).fillna("")
    Path("b.csv").write_text("age,dose\na,30,2\nb,41,3\n")
    yield "row names", jt.read_table("b.csv", row_names=True)

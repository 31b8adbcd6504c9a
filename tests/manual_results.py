"""For each page of the manual that has examples, a check of their results, named after the page.

The answers are independent: the parameters that made the data, statsmodels, or arithmetic.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from pytest import approx
from scipy.special import expit
from scipy.stats import norm
from statsmodels.discrete.count_model import ZeroInflatedPoisson
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.formula.api import logit, mixedlm, ols

import jtwophase as jt


def assert_near(summary, truth):
    """The estimates are within three standard errors, which are small enough to mean something."""
    assert (np.abs(summary["coef"] - np.asarray(truth)) < 3 * summary["se"]).all()
    assert summary["se"].max() < 0.3


def readme(page):
    full = logit("rel ~ bad + age", page.children).fit(disp=0)
    summary = page.printed("jt.fit")
    assert_near(summary, full.params[summary.index])
    assert (len(page.cohort), page.cohort["bad"].count()) == (4028, 600)
    assert full.bse["bad"] < summary["se"]["bad"] < 2 * full.bse["bad"]


def tutorial(page):
    full = logit("relapse ~ histology + age", page.cohort.assign(histology=page.laboratory))
    coef = full.fit(disp=0).params
    assert page.everyone.coef == approx(coef.to_numpy())
    assert_near(page.result.summary(), coef)
    assert page.risks.coef == approx(expit(page.result.coef @ [[1, 1], [0, 1], [3, 3]]))
    assert page.design.se == approx(page.result.se, rel=0.25)
    assert list(np.bincount(page.sample.wave)) == [3428, 200, 400]
    assert page.cohort["histology"].count() == 600
    assert "Risk of relapse" in Path("results.html").read_text(encoding="utf-8")


def analysis(page):
    for fit in (page.plain, page.raked, page.reweighted):
        assert_near(fit.summary(), [-1.5, 0.8, 0.4])
    assert (page.raked.se < 0.7 * page.plain.se).all()
    assert_near(page.high.summary(), np.mean(page.marker > 1))
    slopes, covariance = page.raked.coef[1:], page.raked.covariance[1:, 1:]
    assert page.test.statistic == approx(slopes @ np.linalg.solve(covariance, slopes))
    assert page.difference.coef == approx(slopes[0] - slopes[1])


def command_line(page):
    sample, listed = jt.load("study.jtp"), pd.read_csv("to-measure.csv", dtype=str)
    assert list(listed["id"]) == list(page.data["id"][sample.selected])
    rows = re.findall(r"^ (\w+) +(-?[\d.]+) +([\d.]+)", page.printed("fit study"), re.MULTILINE)
    summary = pd.DataFrame(rows, columns=["name", "coef", "se"]).set_index("name").astype(float)
    assert_near(summary, [-2, 1.5, 0.1])
    labels = pd.read_csv("labels.csv")
    shown = re.search(r"^ precision +(\S+) +(\S+)", page.printed("fit items"), re.MULTILINE)
    assert float(shown[1]) == approx(labels.label[labels.guess].mean(), abs=3 * float(shown[2]))
    assert "Central review of histology" in Path("study.html").read_text(encoding="utf-8")


def design(page):
    for sized in (page.design, page.stratified, page.constrained):
        assert sized.pi.sum() == approx(120) and sized.efficiency > 1
    assert page.within_budget.pi @ page.cost == approx(4000)
    assert page.cheapest.se[1] == approx(0.25, rel=1e-4)
    se, power = page.curve[["se x", "power x"]].iloc[1]
    assert (se, power) == approx((page.design.se[1], norm.cdf(0.6 / se - 1.96)), abs=1e-3)
    assert min(page.in_site @ page.constrained.pi) == approx(25, rel=1e-4)
    assert page.constrained.gap < 1e-6


def files(page):
    assert list(page.cohort["id"]) == [f"{k:03}" for k in range(1, 41)]
    assert list(page.cohort["age"]) == [30.5 + k for k in range(1, 41)]
    assert list(page.cohort["smoker"]) == [int(k % 3 > 0) for k in range(1, 41)]
    assert list(page.again.selected) == list(page.sample.selected[page.later.index])


def labelling(page):
    toxic, flagged = page.truth == 1, page.items["flagged"]
    assert list(np.bincount(page.sample.wave)) == [9400, 300, 300]
    assert page.needed.se == approx(0.02 / 1.96)
    assert_near(page.result.summary(), toxic.mean())
    assert page.result.se < toxic.std() / 600**0.5
    precision, recall = toxic[flagged].mean(), flagged[toxic].mean()
    f1 = 2 / (1 / precision + 1 / recall)
    assert_near(page.quality.summary(), [(toxic == flagged).mean(), precision, recall, f1])
    assert page.for_recall.efficiency > 1


def models(page):
    people = page.people
    ends, marker = people.age + people.futime / 365.25, 1.0 * (people[["kappa"]] > 1.5)
    full = PHReg(ends, marker, people.death, people.age, people.sex, ties="efron").fit()
    assert_near(page.study.summary(), full.params)
    hazards = -np.log(1 - page.risk.coef)
    assert hazards[1] / hazards[0] == approx(np.exp(page.study.coef[0]))


def results(page):
    full = logit("rel ~ histology + age", page.children).fit(disp=0).params
    assert_near(page.result.summary(), full)
    ratio = np.exp(page.result.coef[1])
    assert f"| unfavourable | {ratio:.2f} |" in Path("results.md").read_text(encoding="utf-8")
    assert f"<td>{ratio:.2f}</td>" in Path("results.html").read_text(encoding="utf-8")
    report = Path("protocol.html").read_text(encoding="utf-8")
    assert "Central review" in report and f"{page.design.equivalent_n:,.0f} units" in report


def simulation(page):
    frame = page.frame
    assert len(frame) == 2 and not frame["failed"].any()
    assert frame["coverage"].between(0.88, 1).all()
    assert (frame["bias"].abs() < frame["se"] / 2).all()
    assert frame["estimated_se"].to_numpy() == approx(frame["se"].to_numpy(), rel=0.25)


def two_stage(page):
    lower, upper = page.prediction.interval(0.95)
    assert lower < 4.5 * page.households.sum() < upper < 1.5 * lower
    assert page.prediction.summary()["share"].sum() == approx(1)


def learning(page):
    assert page.design.pi.sum() == approx(600) and page.design.pi.min() >= 0.06
    by_outcome = page.cohort.assign(pi=page.design.pi).groupby("rel")["pi"].mean()
    assert page.design.efficiency > 1 and by_outcome[1] > 2 * by_outcome[0]
    low, high = page.rate.confint()[0]
    assert low < page.truth.mean() < high and page.rate.se < page.truth.std() / 200**0.5


def own_model(page):
    people = page.people
    full = ZeroInflatedPoisson(people.visits, people[["chronic"]].assign(one=1.0)).fit(disp=0)
    assert_near(page.result.summary(), full.params[["one", "chronic", "inflate_const"]])
    assert page.design.se == approx(page.result.se, rel=0.25)
    assert page.slope < 0 < page.se < 2 * page.result.se[1]


def cohorts(page):
    years = page.years.assign(educ=page.schooling)
    assert_near(page.wages.summary(), ols("lwage ~ educ + exper", years).fit().params)
    full = mixedlm("lwage ~ educ + exper", years, groups="nr").fit(reml=False)
    variances = np.log([full.cov_re.iloc[0, 0], full.scale])
    assert_near(page.intercepts.summary(), [*full.fe_params, *variances])
    people = page.people.assign(weighted=page.people.ban * page.people.weight)
    assert_near(page.share.summary(), people.weighted.sum() / people.weight.sum())
    drawn = people[page.drawn.selected]
    totals = drawn[["weighted", "weight"]].div(page.drawn.pi[drawn.index], axis=0)
    by_sex = totals.groupby(drawn.gender).sum().eval("weighted / weight").to_numpy()
    assert page.by_sex.coef == approx(by_sex) and page.women.coef == approx(by_sex[0])
    assert page.difference.coef == approx(by_sex[0] - by_sex[1])
    assert page.each.se == approx([0.03, 0.03], rel=1e-3)


def equations(page):
    assert_near(page.iv.summary().loc[["effect"]], 0.5)
    assert_near(page.robust.summary().loc[["effect"]], 0.4)
    assert_near(page.tenth.summary(), page.truth["vitamin"].quantile(0.1))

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
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.formula.api import logit, ols

import jtwophase as jt


def assert_near(summary, truth):
    """The estimates are within three standard errors, which are small enough to mean something."""
    assert (np.abs(summary["coef"] - np.asarray(truth)) < 3 * summary["se"]).all()
    assert summary["se"].max() < 0.3


def readme(page):
    full = logit("rel ~ bad + C(stage) + age", page.children).fit(disp=0)
    summary = page.printed("jt.fit")
    assert_near(summary, full.params[summary.index])
    assert (len(page.cohort), page.cohort["bad"].count()) == (4028, 600)
    assert full.bse["bad"] < summary["se"]["bad"] < 2 * full.bse["bad"]


def tutorial(page):
    full = logit("relapse ~ histology + late + age", page.cohort.assign(histology=page.central))
    coef = full.fit(disp=0).params
    assert page.printed("histology=central")["coef"].to_numpy() == approx(coef.to_numpy())
    assert_near(page.result.summary(), coef)
    assert page.risk.coef == approx(expit(page.result.coef @ [1, 1, 0, 3]))
    assert jt.load("design.jtp").pi == approx(page.design.pi)
    assert page.measured["histology"].count() == 600


def analysis(page):
    for fit in (page.plain, page.raked, page.by_group, page.by_model, page.boot):
        assert_near(fit.summary(), [-1.5, 0.8, 0.4])
    assert (page.raked.se < 0.7 * page.plain.se).all()
    assert page.boot.se == approx(page.plain.se, rel=0.2)
    assert page.weights @ page.age == approx(page.age.sum())
    assert page.printed("jt.total").coef == approx(np.nansum(page.cohort.marker / page.sample.pi))
    assert_near(page.printed("jt.mean").summary(), page.marker.mean())
    assert_near(page.high.summary(), np.mean(page.marker > 1))
    assert page.printed("for_cohort")["se"].to_numpy() ** 2 == approx(np.diag(page.raked.phase2))
    assert page.printed("exponentiate")["coef"].to_numpy() == approx(np.exp(page.raked.coef))
    slopes, covariance = page.raked.coef[1:], page.raked.covariance[1:, 1:]
    assert page.printed("wald").statistic == approx(slopes @ np.linalg.solve(covariance, slopes))
    people = page.people
    ends, marker = people.age + people.futime / 365.25, 1.0 * (people[["kappa"]] > 1.5)
    full = PHReg(ends, marker, people.death, people.age, people.sex, ties="efron").fit()
    assert_near(page.study.summary(), full.params)
    hazards = -np.log(1 - page.risk.coef)
    assert hazards[1] / hazards[0] == approx(np.exp(page.study.coef[0]))


def anticipation(page):
    full = logit("y ~ x", pd.DataFrame(page.cohort).assign(x=page.x)).fit(disp=0)
    assert np.diag(page.anticipated.covariance(1.0)) == approx(full.bse.to_numpy() ** 2, rel=0.1)
    assert page.printed(".theta") == approx([0, 1], abs=0.15)
    variance, slope = page.printed("value_and_grad")
    assert variance == approx(full.bse["x"] ** 2, rel=0.1)
    assert slope < 0  # More spread in x tells more about its coefficient.
    full = PHReg(page.followed["time"], page.x[:, None], page.followed["event"]).fit()
    cox = page.printed("survival").loc["x"]
    assert cox["full_cohort_se"] == approx(full.bse[0], rel=0.1)
    assert cox["full_cohort_se"] < cox["se"] < cox["equal_se"]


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
    for sized in (page.design, page.slope, page.risk, page.raking, page.hedged, page.automatic):
        assert sized.pi.sum() == approx(120) and sized.efficiency > 1
    assert page.raking.se[1] < page.slope.se[1] < page.design.se[1]
    assert page.within_budget.pi @ page.cost == approx(4000)
    assert page.cheapest.se[1] == approx(0.25, rel=1e-4)
    assert page.curve["se x"].iloc[1] == approx(page.slope.se[1])
    assert page.printed("slope.power")["power"]["x"] == approx(
        norm.cdf(0.6 / page.slope.se[1] - 1.96), abs=1e-3
    )
    assert min(page.in_site @ page.constrained.pi) == approx(25, rel=1e-4)
    hedged, plain = page.printed("efficiency_under")
    assert hedged[0] < plain[0] and hedged[1] > plain[1]
    efficiency = page.printed("jt.compare")["efficiency"]
    assert efficiency["simple"] == approx(1, abs=0.01)
    assert efficiency["stratified"] > efficiency["balanced"]
    assert float(page.printed("log_determinant")) < 0  # A better proxy lowers the variance.


def files(page):
    assert list(page.cohort["id"]) == [f"{k:03}" for k in range(1, 41)]
    assert list(page.cohort["age"]) == [30.5 + k for k in range(1, 41)]
    assert list(page.cohort["smoker"]) == [int(k % 3 > 0) for k in range(1, 41)]
    assert list(page.again.selected) == list(page.sample.selected[page.later.index])


def labelling(page):
    toxic, flagged = page.truth == 1, page.items["flagged"]
    assert list(np.bincount(page.sample.wave)) == [9400, 300, 300]
    lower, upper = page.printed("result.coef")[1][0]
    assert lower < toxic.mean() < upper < lower + 2 * 1.96 * toxic.std() / 300**0.5
    assert page.needed.se == approx(0.02 / 1.96)
    assert page.fewer.covariance - page.fewer.phase1 == approx(page.needed.covariance)
    assert_near(page.result.summary(), toxic.mean())
    assert_near(page.accuracy.summary(), (toxic == flagged).mean())
    precision, recall = toxic[flagged].mean(), flagged[toxic].mean()
    assert_near(
        page.printed("metrics, prop"), [precision, recall, 2 / (1 / precision + 1 / recall)]
    )
    assert_near(
        page.slope.summary(),
        logit("toxic ~ reply", page.items.assign(toxic=page.truth)).fit(disp=0).params,
    )
    assert min(page.for_recall.efficiency, page.for_slope.efficiency) > 1


def models(page):
    assert_near(page.printed("jt.fit(model, truth)"), [0.5, 0.3, np.log(0.3 / 0.7)])
    low = logit("low ~ marker", page.pilot.assign(low=1 * (page.pilot["grade"] == "low")))
    assert page.chain[1].coef.to_numpy() == approx(low.fit(disp=0).params.to_numpy(), rel=1e-4)
    assert page.design.pi.sum() == approx(300) and page.design.efficiency > 1


def plots(page):
    dots = np.concatenate([layer.get_offsets().data for layer in page.ax.collections])
    assert dots.max(axis=0) == approx([page.cohort["age"].max(), page.design.pi.max()], rel=0.02)
    bars = [bar.get_width() for bar in page.axes[1, 0].patches]
    assert bars == approx([page.design.efficiency, 1])
    assert page.axes[0, 1].lines[0].get_ydata()[1] == approx(page.design.se[2])
    report = Path("protocol.html").read_text(encoding="utf-8")
    assert "Smoking substudy" in report and f"{page.design.equivalent_n:,.0f} units" in report


def results(page):
    full = logit("rel ~ histology + C(stage) + years", page.children).fit(disp=0).params
    assert_near(page.result.summary().loc[full.index[[1, -1]]], full.iloc[[1, -1]])
    ratio = page.table.set_index("level").loc["unfavourable", "estimate"]
    assert ratio == approx(np.exp(page.result.coef[1]))
    assert f"<td>{ratio:.2f}</td>" in Path("results.html").read_text(encoding="utf-8")


def sampling(page):
    age = page.cohort["age"]
    assert page.pi == approx(300 * age / age.sum())
    neyman = page.sizes * page.sd
    assert page.counts == approx(120 * neyman / neyman.sum(), abs=1)
    drawn = np.unique(page.strata[page.sample.selected], return_counts=True)[1]
    assert list(drawn) == list(page.counts)
    assert 895 < page.more @ [5, 5, 5, 12, 12, 12] <= 900
    assert np.unique(page.tails, return_counts=True)[1] == approx([400, 1200, 400], abs=1)


def simulation(page):
    frame = page.frame
    assert len(frame) == 4 and not frame["failed"].any()
    assert frame["coverage"].between(0.89, 1).all()
    assert (frame["bias"].abs() < frame["se"] / 2).all()
    assert frame["estimated_se"].to_numpy() == approx(frame["se"].to_numpy(), rel=0.25)


def two_stage(page):
    lower, upper = page.prediction.interval(0.95)
    assert lower < 4.5 * page.households.sum() < upper < 1.5 * lower
    assert page.prediction.summary()["share"].sum() == approx(1)
    assert page.printed("prediction_coverage")["coverage"].between(0.92, 0.96).all()


def waves(page):
    assert list(np.bincount(page.sample.wave)) == [1600, 150, 250]
    assert (page.sample.wave == 1).tolist() == page.first.selected.tolist()
    assert_near(page.printed("jt.fit"), [-2, 1])


def learning(page):
    full = ols("price ~ lotsize + aircon", page.homes).fit().params[list(page.result.names)]
    assert (np.abs(page.result.coef - full) < 3 * page.result.for_cohort().se).all()
    assert page.design.se[1] == approx(page.result.se[1], rel=0.5)
    assert page.more.n == approx(50)

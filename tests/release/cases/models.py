"""Further families, survival, quantiles and estimating equations."""

import numpy as np

import jtwophase as jt

from ..summaries import attributes
from .analysis import DATA, RAKING, SAMPLE
from .study import COHORT, PI, PILOT, TRUTH, guess_x

NEW_ROWS = {"x": [-1.0, 0.5], "site": ["east", "west"]}


def further_families():
    data = DATA.assign(spread=DATA["visits"] ** 2 // 8, tries=DATA["visits"] + 3)
    for label, model in {
        "negative binomial": jt.glm("spread ~ x", "negative_binomial"),
        "ordinal": jt.glm("C(grade, levels=['a', 'b', 'c']) ~ x", "ordinal"),
        "multinomial": jt.glm("grade ~ x", "multinomial"),
        "successes": jt.glm("visits ~ x", "binomial", trials="tries"),
    }.items():
        yield label, jt.fit(model, data, SAMPLE)


def counts_as_design_models():
    model = jt.glm("y ~ count", "binomial", [-1.0, 0.3])
    for family, options in {
        "negative_binomial": {"dispersion": 0.2},
        "binomial": {"trials": 4},
    }.items():
        guess = jt.conditional("count ~ z", family=family, coef=[0.3, 0.3], **options)
        yield family, jt.anticipate(model, COHORT, guess).covariance(PI, "raking")
    yield "from a pilot", jt.conditional("count ~ z", PILOT, "poisson").coef


def survival():
    data = DATA.assign(entered=np.floor(DATA["time"] * (DATA["price"] - 1) / 3))
    fit = jt.fit(jt.cox("x + strata(site)", "time", "event", entry="entered"), data, SAMPLE)
    yield "entry and strata", fit
    yield "risks", fit.predict(NEW_ROWS, time=10).summary()
    yield "from a later start", fit.predict(NEW_ROWS, time=[10, 15], start=4)
    yield "table", fit.table()


def quantiles():
    yield "median", jt.quantile("x", DATA, SAMPLE)
    yield "two, raked", jt.quantile("x", DATA, SAMPLE, q=[0.25, 0.8], **RAKING)
    fit = jt.fit(jt.quantreg("score ~ x", 0.3), DATA, SAMPLE)
    yield "regression", fit
    yield "predicted", fit.predict(NEW_ROWS)


def design_for_a_quantile():
    guess = jt.anticipate(jt.quantreg("x ~ 1", 0.3), COHORT, guess_x())
    yield "anticipated", {"theta": guess.theta, "covariance": guess.covariance(PI, "raking")}


def _instrumental(theta, unit):
    error = unit["score"] - theta["level"] - theta["effect"] * unit["x"]
    return error, error * unit["z"]


def equations():
    model = jt.Equations(_instrumental, {"level": 0.0, "effect": 0.0})
    yield "a model", attributes(model, "names theta")
    fit = jt.fit(model, DATA, SAMPLE)
    yield "fitted", fit
    yield "theta", fit.theta
    yield "anticipated", jt.anticipate(model, TRUTH).covariance(PI)

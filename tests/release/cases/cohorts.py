"""Repeated rows, surveys and subgroups."""

import jax.numpy as jnp
import numpy as np

import jtwophase as jt

from ..summaries import attributes
from .analysis import DATA, RAKING, SAMPLE
from .study import COHORT, LOGISTIC, PI, ROLES, THETA, VISITS, N, guess_x, surveyed

PEOPLE = VISITS["person"].nunique()
PI_OF_PEOPLE = np.linspace(0.3, 0.6, PEOPLE)


def _visits(**roles):
    sample = jt.draw(PI_OF_PEOPLE, 1)
    drawn = jt.Cohort(VISITS, unit="person").rows(sample)
    return jt.Cohort(VISITS.assign(x=VISITS["x"].where(drawn)), unit="person", **roles), sample


def _shared_level(theta, unit, mask):
    residuals = (unit["score"] - theta[0] - theta[1] * unit["x"]) * mask
    return -(residuals @ residuals - jnp.sum(residuals) ** 2 / (2 + mask.sum())) / 2


def repeated_rows():
    people, sample = _visits()
    yield "attributes", attributes(people, "unit units weights strata cluster")
    yield "table", people.table.shape
    yield "per unit", people.per_unit("region")
    yield "rows", people.rows(sample)
    yield "fitted", jt.fit(LOGISTIC, people, sample)
    yield "a mean, raked", jt.mean("x", people, sample, estimator="raking", auxiliary="z")
    model = jt.Model(_shared_level, [5.0, 0.7], ["level", "x"], whole_unit=True)
    yield "a density of the whole unit", jt.fit(model, people, sample)


def design_for_repeated_rows():
    people = jt.Cohort(VISITS.drop(columns="x"), unit="person")
    guess = jt.anticipate(LOGISTIC, people, guess_x(), theta=THETA)
    yield "anticipated", {way: guess.covariance(PI_OF_PEOPLE, way) for way in ("ipw", "raking")}


def surveys():
    survey = jt.Cohort(surveyed(DATA), **ROLES)
    yield "attributes", attributes(survey, "unit weights strata cluster")
    fit = jt.fit(LOGISTIC, survey, SAMPLE, **RAKING)
    yield "raked", fit
    yield "summary", fit.summary()
    yield "a total", jt.total("x", survey, SAMPLE)
    yield "jackknife", jt.mean("x", survey, SAMPLE, variance="jackknife")
    yield "of repeated rows", jt.mean("x", *_visits(**ROLES))
    guess = jt.anticipate("x", jt.Cohort(surveyed(COHORT), **ROLES), guess_x())
    yield "designed", jt.optimize(guess, 100)


def subgroups():
    yield "a model", jt.fit(LOGISTIC, DATA, SAMPLE, subset="(site != 'west') & (age > -1)")
    yield "by a phase-2 variable", jt.mean("score", DATA, SAMPLE, subset="x > 0")
    yield "means", jt.mean("x", DATA, SAMPLE, by="site", **RAKING)
    yield "totals", jt.total("x", DATA, SAMPLE, by=["site", "y"])
    yield "medians", jt.quantile("x", DATA, SAMPLE, by="y")
    yield "an expression", jt.mean("x > z", DATA, SAMPLE)
    for label, options in {"subset": {"subset": "age > 0"}, "by": {"by": "site"}}.items():
        guess = jt.anticipate("x", COHORT, guess_x(), **options)
        yield f"anticipated, {label}", {"names": guess.names, "covariance": guess.covariance(PI)}
    options = {"reps": 3, "seed": 1, "summarize": False, "subset": "age > 0", "by": "y"}
    found = jt.simulate("x", VISITS, {"fixed": np.full(N, 0.5)}, **options)
    yield "simulated", found


def saved_cohort():
    people, sample = _visits(**ROLES)
    sample.save("study.jtp", cohort=people)
    turned = jt.Cohort(people.table[::-1], unit="person", **ROLES)
    yield "with the rows reversed", jt.load("study.jtp", turned)

"""Design models that are learned, and those that take predictions."""

import numpy as np

import jtwophase as jt

from . import study
from .analysis import DATA, SAMPLE
from .study import COHORT, LOGISTIC, PI, PILOT, scored


class Line:
    """The least that a learner needs."""

    def fit(self, predictors, values):
        self.coef = np.polyfit(np.asarray(predictors)[:, 0], values, 1)
        return self

    def predict(self, predictors):
        return np.polyval(self.coef, np.asarray(predictors)[:, 0])


def _precision(guess):
    covariances = {way: guess.covariance(PI, way) for way in ("ipw", "raking")}
    return {"names": guess.names, "theta": guess.theta} | covariances


def learned():
    guess = jt.anticipate(LOGISTIC, COHORT, jt.learn("x ~ z", PILOT))
    yield "from a pilot", _precision(guess)
    yield "hedged", jt.optimize(guess, 100, of="x", estimator="raking")
    yield "imputed", jt.fit(LOGISTIC, DATA, SAMPLE, estimator="raking", impute=jt.learn("x ~ z"))
    wave = study.first_wave()
    known = study.measured(wave.selected)
    yield "a later wave", jt.next_wave(LOGISTIC, known, wave, jt.learn("x ~ z"), n=60, of="x")


def learned_otherwise():
    category = jt.learn("grade ~ z", DATA, sample=SAMPLE)
    yield "a category", _precision(jt.anticipate("grade == 'a'", COHORT, category))
    own = jt.learn("x ~ z", PILOT, learner=Line(), seed=1)
    yield "a learner", _precision(jt.anticipate("x", COHORT, own))


def predictions():
    scores = jt.predicted("flag", "chance")
    guess = jt.anticipate("flag", scored(COHORT), scores)
    yield "a label", _precision(guess)
    yield "designed", jt.optimize(guess, 100, estimator="raking")
    yield "estimated", jt.mean("flag", scored(DATA), SAMPLE, impute=scores)
    yield "a number", _precision(jt.anticipate("x", COHORT, jt.predicted("x", "0.8 * z", sd=0.6)))

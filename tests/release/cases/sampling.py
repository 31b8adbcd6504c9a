"""Draws, strata, allocation and two-stage prediction."""

import jtwophase as jt

from ..summaries import attributes
from . import study
from .study import COHORT, PI, STRATA


def draws():
    pi = jt.inclusion_probabilities(COHORT["visits"] ** 2 + 1, 150)
    yield "capped probabilities", pi
    for method in (None, "poisson"):
        yield f"by {method}", jt.draw(pi, 7, method)
    yield "a sum that is not whole", jt.draw(PI, 2**40)
    wave = study.first_wave()
    yield "stratified", wave
    yield "index", wave.index
    yield "elsewhere, by strata", jt.Sample(wave.selected, strata=STRATA)
    yield "elsewhere, by unit", jt.Sample(wave.selected, PI)


def allocation():
    yield "columns and cuts", jt.stratify(COHORT, ["site", "y"], cuts={"age": [-0.5, 0.5]})
    yield "quantiles", jt.stratify(COHORT, quantiles={"z": 3, "age": [0.2, 0.8]})
    sizes, sd = [200, 120, 60, 20], [1, 2.5, 0.3, 9]
    yield "Neyman", jt.allocate(sizes, sd, 100)
    yield "bounded", jt.allocate(sizes, sd, 100, lower=8, upper=40)
    earlier = {"already_sampled": [10, 10, 10, 10], "cost": [1, 2.5, 1, 4]}
    yield "a budget, in a later wave", jt.allocate(sizes, sd, budget=120, **earlier)


def two_stage():
    clusters, units = study.two_stage()
    prediction = jt.predict_total(clusters, units)
    yield "prediction", prediction
    yield "variances", [prediction.variance(k) for k in (2, 4, 5)]
    yield "interval", prediction.interval(0.9, 5)
    yield "summary", prediction.summary()
    yield "rho given", jt.predict_total(clusters, units, rho=0.2, variance_power=2)
    counts = units["cluster"].value_counts().reindex(clusters["cluster"], fill_value=0).to_numpy()
    estimates = attributes(prediction, "mu tau2 rho beta sigma2")
    yield "coverage", jt.prediction_coverage(clusters["x"], counts, **estimates, reps=300, seed=1)

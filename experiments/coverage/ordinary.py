"""Each estimator under each way of drawing. Every sample has a new cohort, so both phases count."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import jtwophase as jt

from .cell import Cell, Study

SIZE, N_SAMPLED = 2_500, 550
LOGISTIC, COX = jt.glm("y ~ x + w", family="binomial"), jt.cox("x + w", "time", "event")
TRUTH = {LOGISTIC: [-1.2, 0.8, 0.5], COX: [0.5, -0.4], "mean": [0.0]}
RAKED = {"estimator": "raking", "auxiliary": "y * z + y * w"}
IMPUTED = {"estimator": "raking", "impute": "x ~ z + w"}

ANALYSES = {
    "IPW": (LOGISTIC, {}),
    "post-stratified": (LOGISTIC, {"estimator": "poststratified", "auxiliary": "cell"}),
    "raking": (LOGISTIC, RAKED),
    "linear": (LOGISTIC, RAKED | {"calibration": "linear"}),
    "bounded": (LOGISTIC, RAKED | {"bounds": (0.3, 3)}),
    "imputed": (LOGISTIC, IMPUTED),
    "multiply imputed": (LOGISTIC, IMPUTED | {"impute": "x ~ z + w + y", "imputations": 5}),
    "Cox, IPW": (COX, {}),
    "Cox, imputed": (COX, IMPUTED),
    "mean, raking": ("mean", RAKED),
    "lost in groups": (LOGISTIC, {"nonresponse": "C(stratum)"}),
    "lost by a model, imputed": (LOGISTIC, IMPUTED | {"nonresponse": "y + z"}),
    "bootstrap, raking": (LOGISTIC, RAKED | {"variance": "bootstrap", "replicates": 100}),
    "jackknife, raking": (LOGISTIC, RAKED | {"variance": "jackknife"}),
}


def make_cohort(random: np.random.Generator) -> dict[str, np.ndarray]:
    """`x` is the phase-2 variable and `z` its proxy."""
    z, noise = random.standard_normal((2, SIZE))
    x, w = 0.8 * z + 0.6 * noise, random.integers(2, size=SIZE)
    y = 1 * (random.logistic(size=SIZE) < np.dot(TRUTH[LOGISTIC], [np.ones(SIZE), x, w]))
    failure = random.exponential(np.exp(-np.dot(TRUTH[COX], [x, w])))
    censoring = random.uniform(0, 1.5, SIZE)
    stratum = 2 * y + (z > 0)
    times = {"time": np.minimum(failure, censoring), "event": failure < censoring}
    return {"x": x, "z": z, "w": w, "y": y, "stratum": stratum, "cell": 2 * stratum + w, **times}


def _size(cohort: dict) -> np.ndarray:
    return (1 + cohort["y"]) * (1 + np.abs(cohort["z"]))


def _unit_level(method: str) -> Callable[[dict, int], jt.Sample]:
    return lambda cohort, seed: jt.draw(
        jt.inclusion_probabilities(_size(cohort), N_SAMPLED), seed, method
    )


def _stratified(cohort: dict, seed: int, n: int = N_SAMPLED) -> jt.Sample:
    sizes, random = np.bincount(cohort["stratum"]), np.random.default_rng(seed)
    selected = np.zeros(SIZE, dtype=bool)
    for stratum, count in enumerate(jt.allocate(sizes, [1, 1.3, 3, 2], n)):
        selected[random.choice(np.flatnonzero(cohort["stratum"] == stratum), count, False)] = True
    return jt.Sample(selected, strata=cohort["stratum"])


def _two_waves(cohort: dict, seed: int) -> jt.Sample:
    """A stratified wave, then single units."""
    first, anticipated = _stratified(cohort, seed, 200), jt.Anticipation.from_influence
    design = jt.optimize(anticipated(_size(cohort)[:, None]), N_SAMPLED - 200, previous=first)
    return design.draw(seed + 1)


DRAWS = {
    "Poisson": _unit_level("poisson"),
    "fixed size": _unit_level("conditional_poisson"),
    "stratified": _stratified,
    "two waves": _two_waves,
}


def replicate(analysis: str, draw: str, seed: int, variance: str) -> jt.Fit:
    """Make a cohort, draw from it, hide what was not measured, and fit."""
    random, (model, options) = np.random.default_rng([0, seed]), ANALYSES[analysis]
    cohort = make_cohort(random)
    sample = DRAWS[draw](cohort, 2 * seed)
    measured = sample.selected
    if "nonresponse" in options:
        slope = cohort["z"] if "z" in options["nonresponse"] else cohort["z"] > 0
        measured = measured & (random.logistic(size=SIZE) < 1.0 + 0.6 * cohort["y"] + 0.5 * slope)
    data = cohort | {"x": np.where(measured, cohort["x"], np.nan)}
    estimate, target = (jt.mean, "x") if model == "mean" else (jt.fit, model)
    return estimate(target, data, sample, seed=seed, **{"variance": variance, **options})


def cells() -> Iterator[Cell]:
    for analysis, (model, options) in ANALYSES.items():
        # Replicates are slow, so they are tried under one way of drawing.
        for draw in ["fixed size"] if "variance" in options else DRAWS:
            study = partial(Study, partial(replicate, analysis, draw), TRUTH[model])
            yield Cell("ordinary", f"{analysis}, {draw}", study)

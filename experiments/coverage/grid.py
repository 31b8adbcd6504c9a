"""Made-up cohorts, in which the sample is small, the event rare or the proxy nearly perfect.

The main factors are crossed. The others, such as the weights, are dealt to the cells at random.
"""

import itertools
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import jtwophase as jt

from .cell import Cell, Study, of_own_value

SIZE = 10_000
SIZES = 50, 200, 1000
ERRORS = "useless", 0.15, 0.02, 0.005
Random = np.random.Generator


def _cells(
    family: str, study: Callable[..., Study], dealt: dict, /, **crossed: Any
) -> Iterator[Cell]:
    for values in itertools.product(*crossed.values()):
        factors = dict(zip(crossed, values, strict=True))
        seed = zlib.crc32(f"{family}{values}".encode())
        random = np.random.default_rng(seed)
        factors |= {name: each[random.integers(len(each))] for name, each in dealt.items()}
        name = ", ".join(f"{key} {value}" for key, value in factors.items())
        yield Cell(family, name, partial(_seeded, study, seed, factors))


def _seeded(study: Callable[..., Study], seed: int, factors: dict) -> Study:
    return study(np.random.default_rng([1, seed]), **factors)


def _judged(random: Random, truth: np.ndarray, errors: Any, sides: str) -> np.ndarray:
    """A 0/1 guess that errs on this share of all units: both ways, or only by false alarms."""
    if errors == "useless":
        return random.permutation(truth)
    liable = truth == 0 if sides == "one" else np.ones(truth.size, bool)
    return np.where(liable & (random.random(truth.size) < errors / liable.mean()), 1 - truth, truth)


def _labels(random: Random, y: np.ndarray, errors: Any, sides: str) -> tuple[np.ndarray, ...]:
    """The truth and the guess. A judge that has "missed" some positives has no false alarms."""
    if sides == "missed" and errors != "useless":
        return _judged(random, y, errors, "one"), y
    return y, _judged(random, y, errors, sides)


def _softened(random: Random, guess: np.ndarray) -> np.ndarray:
    return abs(guess - random.beta(1, 25, guess.size))


def _draw(random: Random, n: int, weights: str, flagged: Any = 0) -> Callable[[int], jt.Sample]:
    """Probabilities that are equal, that vary for no reason, or that favour the `flagged`."""
    size = {
        "equal": np.ones(SIZE),
        "uneven": np.exp(0.5 * random.normal(size=SIZE)),
        "targeted": np.ones(SIZE) + 3 * np.asarray(flagged),
    }[weights]
    return partial(jt.draw, jt.inclusion_probabilities(size, n))


def _route(route: str, impute: Any, auxiliary: str) -> dict:
    given = {"impute": impute} if route == "impute" else {"auxiliary": auxiliary}
    return {} if route == "ipw" else {"estimator": "raking", **given}


def proportion(random, prevalence, errors, n, score, sides, weights, route, kind) -> Study:
    y = 1.0 * (random.random(SIZE) < prevalence)
    y, guess = _labels(random, y, errors, sides)
    cohort = pd.DataFrame({"y": y, "score": _softened(random, guess) if score == "soft" else guess})
    options = _route(route, jt.predicted("y", "score"), "score")
    estimate = partial(getattr(jt, kind), "y")
    if weights == "optimal":
        plan = jt.anticipate("y", cohort[["score"]], jt.predicted("y", "score"))
        design = jt.optimize(plan, n=n, estimator=options.get("estimator", "ipw"))
        return of_own_value(cohort, "y", estimate, partial(jt.draw, design.pi), **options)
    return of_own_value(cohort, "y", estimate, _draw(random, n, weights, guess), **options)


def rating(random, errors, n, score, weights, route) -> Study:
    guess = 1.0 + random.binomial(4, 0.6, SIZE)
    y = np.maximum(guess - (random.random(SIZE) < errors), 1)
    guess += (score == "soft") * 0.1 * random.normal(size=SIZE)
    cohort, options = pd.DataFrame({"y": y, "z": guess}), _route(route, "y ~ z", "z")
    return of_own_value(cohort, "y", partial(jt.mean, "y"), _draw(random, n, weights), **options)


def _measurement(random: Random, shape: str, proxy: Any) -> pd.DataFrame:
    """`z` has this correlation with `y`, or is a record that is too low for 2% of the units."""
    y, noise = random.normal(size=(2, SIZE))
    if proxy == "records":
        z = y - (random.random(SIZE) < 0.02) * abs(noise)
    else:
        z = proxy * y + np.sqrt(1 - proxy**2) * noise
    cohort = pd.DataFrame({"y": y, "z": z})
    return np.exp(cohort) if shape == "skewed" else cohort


def mean(random, shape, proxy, n, weights, route) -> Study:
    cohort, options = _measurement(random, shape, proxy), _route(route, "y ~ z", "z")
    draw = _draw(random, n, weights, cohort.z > cohort.z.quantile(0.8))
    return of_own_value(cohort, "y", partial(jt.mean, "y"), draw, **options)


def quantile(random, q, n, shape, proxy, weights) -> Study:
    cohort, estimate = _measurement(random, shape, proxy), partial(jt.quantile, "y", q=q)
    options = {"impute": "y ~ z", "imputations": 5} if proxy else {}
    return of_own_value(cohort, "y", estimate, _draw(random, n, weights), **options)


def judged_outcome(random, prevalence, errors, n, score, sides, weights) -> Study:
    x = random.normal(size=SIZE)
    y = 1.0 * (random.random(SIZE) < expit(logit(prevalence) + 0.5 * x))
    y, guess = _labels(random, y, errors, sides)
    soft = _softened(random, guess) if score == "soft" else guess
    cohort = pd.DataFrame({"y": y, "x": x, "score": soft})
    estimate, options = partial(jt.fit, jt.glm("y ~ x", "binomial")), {"estimator": "raking"}
    draw = _draw(random, n, weights, guess)
    return of_own_value(
        cohort, "y", estimate, draw, 2, impute=jt.predicted("y", "score"), **options
    )


def recorded_exposure(random, model, errors, n, sides, weights) -> Study:
    x, age = 1.0 * (random.random(SIZE) < 0.3), random.normal(size=SIZE)
    eta = 0.7 * x + 0.3 * age
    time, end = random.exponential(np.exp(-eta)), random.uniform(0, 1.5, SIZE)
    models = {
        "linear": (jt.glm("y ~ x + age"), eta + random.normal(size=SIZE)),
        "Poisson": (jt.glm("y ~ x + age", "poisson"), random.poisson(np.exp(eta))),
        "Cox": (jt.cox("x + age", "time", "y"), 1 * (time < end)),
    }
    columns = {"x": x, "age": age, "y": models[model][1], "time": np.minimum(time, end)}
    cohort = pd.DataFrame(columns | {"record": _judged(random, x, errors, sides)})
    options = {"estimator": "raking", "impute": jt.predicted("x", "record")}
    draw = _draw(random, n, weights, cohort.record)
    return of_own_value(cohort, "x", partial(jt.fit, models[model][0]), draw, 2, **options)


def subgroups(random, outcome, errors, n, weights) -> Study:
    """Groups of a tenth, three tenths and the rest."""
    group = random.choice(list("abc"), SIZE, p=[0.1, 0.3, 0.6])
    if outcome == "label":
        y = 1.0 * (random.random(SIZE) < 0.4)
        cohort, impute = (
            pd.DataFrame({"y": y, "z": _judged(random, y, errors, "one")}),
            jt.predicted("y", "z"),
        )
    else:
        proxy = 0 if errors == "useless" else 1 - errors
        cohort, impute = _measurement(random, "normal", proxy), "y ~ z"
    estimate, draw = partial(jt.mean, "y", by="group"), _draw(random, n, weights, group == "a")
    return of_own_value(cohort.assign(group=group), "y", estimate, draw, 3, impute=impute)


def survey(random, clusters, domain, n, outcome, route) -> Study:
    """Strata of two clusters each. A region is a fifth of them, and an age group cuts across."""
    size = 3000
    cluster = np.arange(size) * clusters // size
    frame = pd.DataFrame({"stratum": cluster // 2, "cluster": cluster})
    frame = frame.assign(w=random.uniform(20, 60, size), old=random.random(size) < 0.2)
    subset = {"all": None, "region": f"stratum < {clusters // 10}", "age group": "old"}[domain]

    def replicate(seed: int, variance: str) -> jt.Fit:
        own = np.random.default_rng([2, seed])
        z = own.normal(0, 0.3, clusters)[cluster] + own.normal(size=size)
        y, sample = z + 0.5 * own.normal(size=size), jt.draw(np.full(size, n / size), seed)
        y = np.where(sample.selected, y > 0 if outcome == "label" else y, np.nan)
        table = jt.Cohort(frame.assign(y=y, z=z), weights="w", strata="stratum", cluster="cluster")
        options = _route(route, "y ~ z", "z")
        return jt.mean("y", table, sample, subset=subset, variance=variance, **options)

    return Study(replicate, [0.5 if outcome == "label" else 0.0])


def repeated_rows(random, units, family) -> Study:
    """Half of a cohort's units are drawn, each with 20 rows. Treatment has no effect."""
    unit = np.repeat(np.arange(2 * units), 20)
    model = jt.glm("y ~ treated", family)

    def replicate(seed: int, variance: str) -> jt.Fit:
        own = np.random.default_rng([3, seed])
        y = own.normal(0, 0.5, 2 * units)[unit] + own.normal(size=unit.size)
        sample = jt.draw({0: units // 2, 1: units // 2}, seed, strata=np.arange(2 * units) % 2)
        y = np.where(sample.selected[unit], y > 0 if family == "binomial" else y, np.nan)
        table = jt.Cohort(pd.DataFrame({"unit": unit, "treated": unit % 2, "y": y}), unit="unit")
        return jt.fit(model, table, sample, variance=variance)

    return Study(replicate, [0.0])


def cells() -> Iterator[Cell]:
    score, sides = {"score": ("hard", "soft")}, {"sides": ("one", "both")}
    plain, weights = {"weights": ("equal", "uneven")}, {"weights": ("equal", "uneven", "targeted")}
    route, shapes = {"route": ("impute", "auxiliary")}, ("normal", "skewed")
    dealt = score | {
        "sides": ("one", "both", "missed"),
        "route": ("impute", "impute", "auxiliary", "ipw"),
        "kind": ("mean", "mean", "mean", "total"),
    }
    crossed = {"errors": ERRORS, "n": SIZES}
    by_weights = crossed | {"weights": ("equal", "uneven", "optimal")}
    yield from _cells("proportion", proportion, dealt, prevalence=(0.5, 0.1, 0.01), **by_weights)
    yield from _cells(
        "rating", rating, score | plain | route, errors=(0.4, 0.1, 0.02, 0.005), n=SIZES
    )
    proxies = 0, 0.9, 0.995, "records"
    yield from _cells("mean", mean, weights | route, shape=shapes, proxy=proxies, n=SIZES)
    dealt = plain | {"shape": shapes, "proxy": (0, 0.9)}
    yield from _cells("quantile", quantile, dealt, q=(0.5, 0.9), n=SIZES)
    dealt = score | {"sides": ("one", "both", "missed")} | weights
    yield from _cells("judged outcome", judged_outcome, dealt, prevalence=(0.4, 0.05), **crossed)
    models = "linear", "Poisson", "Cox"
    yield from _cells(
        "recorded exposure", recorded_exposure, sides | weights, model=models, **crossed
    )
    yield from _cells("subgroups", subgroups, weights, outcome=("label", "number"), **crossed)
    dealt = {"outcome": ("label", "number"), "route": ("ipw", "impute")}
    domains = "all", "region", "age group"
    yield from _cells("survey", survey, dealt, clusters=(10, 30), domain=domains, n=(200, 1000))
    families = "gaussian", "binomial"
    yield from _cells("repeated rows", repeated_rows, {}, units=(8, 20, 50), family=families)

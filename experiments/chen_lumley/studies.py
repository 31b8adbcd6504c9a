"""The paper's cohorts, and its designs for each.

Where the text is silent we follow the authors' R scripts: the imputation in the analysis leaves
out the outcome, that in the design includes it, and Table 2 starts from a correlation of 0.9553.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import jtwophase as jt

from .. import wilms

COHORT, SAMPLE = 4000, 600
LINEAR = jt.glm("y ~ x + z")
LINEAR_TWO = jt.glm("y ~ x + z + u")
LOGISTIC = jt.glm("y ~ x + z", family="binomial")
# For each effect of x, the intercept that makes 5% of the cohort cases.
RARE_INTERCEPTS = {0: -3.553709, 0.5: -3.379317, 1: -3.251742}


@dataclass(frozen=True)
class Study:
    """A cohort in which everything is measured, and what the designs may know of it."""

    model: object
    cohort: pd.DataFrame
    strata: np.ndarray
    anticipated: jt.Anticipation
    """What phase 1 says of each unit's influence function."""
    raking: dict
    """The paper's raking estimator, as arguments of `jt.fit`."""
    influence: np.ndarray
    """The full-data influence function of the coefficient of interest."""
    estimate: np.ndarray
    """The paper's best estimate of `influence` from phase 1."""
    target: str = "x"
    matched: tuple[str, str] | None = None
    """The outcome and the matching variable, if case-control replaces balanced sampling."""

    @property
    def n(self) -> int:
        return 2 * int(self.cohort[self.matched[0]].sum()) if self.matched else SAMPLE


def full_data(model, cohort: pd.DataFrame, target: str = "x") -> tuple[np.ndarray, np.ndarray]:
    """The estimate from the whole cohort, and each unit's influence on one coefficient."""
    known = jt.anticipate(model, cohort)
    return known.theta, column(known, target)


def column(anticipated: jt.Anticipation, name: str) -> np.ndarray:
    return anticipated.mean[:, anticipated.names.index(name)]


def residual(values: np.ndarray, on: np.ndarray) -> np.ndarray:
    return values - np.polyval(np.polyfit(on, values, 1), on)


def neyman(values: np.ndarray, strata, n: int) -> jt.Design:
    return jt.optimize(jt.Anticipation.from_influence(values), n, strata=strata)


def designs(study: Study) -> dict[str, jt.Design]:
    """The paper's five designs, and then ours."""
    n, strata = study.n, study.strata
    standard = partial(jt.standard_design, jt.Anticipation.from_influence(study.influence))
    if study.matched:
        cases, groups = (study.cohort[name] for name in study.matched)
        second = {"SCC": standard("case_control", cases=cases, strata=groups)}
    else:
        second = {"BSS": standard("balanced", n, strata=strata)}
    return {
        "SRS": standard("simple", n),
        **second,
        "PSS": standard("proportional", n, strata=strata),
        "IF-IPW": neyman(study.influence, strata, n),
        "IF-GR": neyman(residual(study.influence, study.estimate), strata, n),
        "units": jt.optimize(study.anticipated, n, of=study.target, estimator="raking"),
    }


def _bands(values: np.ndarray, *quantiles: float) -> np.ndarray:
    return np.digitize(values, np.quantile(values, quantiles))


def _bernoulli(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 1.0 * (rng.logistic(size=log_odds.size) < log_odds)


def _auxiliary(
    h: np.ndarray, rho: float, inflation: float | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A variable whose correlation with `h` is `rho` (before `inflation`), and the strata."""
    noise = residual(rng.normal(size=h.size), h)
    auxiliary = rho * h / h.std() + np.sqrt(1 - rho**2) * noise / noise.std()
    in_tails = _bands(auxiliary, 0.35, 0.65) != 1
    if inflation:
        auxiliary = h - np.where(in_tails, inflation, 1) * residual(h, auxiliary)
    return auxiliary / auxiliary.std(), 1 + in_tails


def given_auxiliary(rho: float, inflation: float | None, rng: np.random.Generator) -> Study:
    """Tables 1 and 2: the auxiliary variable is the influence function plus noise."""
    x, z = rng.normal(size=COHORT), 1.0 * rng.integers(2, size=COHORT)
    cohort = pd.DataFrame({"x": x, "z": z, "y": 1 + x + z + rng.normal(size=COHORT)})
    _, h = full_data(LINEAR, cohort)
    auxiliary, strata = _auxiliary(h, rho, inflation, rng)
    # No design model describes this variable, so the residual's spread given it and the stratum
    # is learnt from a large independent cohort.
    pilot = np.prod(rng.normal(size=(2, 10 * COHORT)), axis=0) / COHORT
    pilot_auxiliary, pilot_strata = _auxiliary(pilot, rho, inflation, rng)
    edges = np.quantile(pilot_auxiliary, np.arange(1, 20) / 20)
    squares = pd.Series(residual(pilot, pilot_auxiliary) ** 2)
    by_cell = squares.groupby(20 * pilot_strata + np.digitize(pilot_auxiliary, edges)).mean()
    cells = 20 * strata + np.digitize(auxiliary, edges)
    sd = np.sqrt(by_cell.reindex(cells, fill_value=squares.mean()).to_numpy())
    mean = h - residual(h, auxiliary)
    draws = np.stack([mean - sd, mean + sd], axis=1)[..., None]
    anticipated = jt.Anticipation.from_influence(draws, ["x"])
    raking = {"estimator": "raking", "auxiliary": auxiliary[:, None]}
    return Study(LINEAR, cohort, strata, anticipated, raking, h, auxiliary)


def _with_surrogate(model, cohort: pd.DataFrame, strata, imputation: str, **more) -> Study:
    theta, h = full_data(model, cohort)
    # The expectation is the limit of the paper's average over 50 imputations.
    guess = jt.conditional(f"{imputation} + y", cohort)
    anticipated = jt.anticipate(model, cohort, guess, theta=theta, draws=8)
    raking = {"estimator": "raking", "impute": imputation}
    return Study(model, cohort, strata, anticipated, raking, h, column(anticipated, "x"), **more)


def _measured_with_error(sigma: float, rng: np.random.Generator, size: int) -> pd.DataFrame:
    x, z = rng.normal(size=size), 1.0 * rng.integers(2, size=size)
    return pd.DataFrame({"x": x, "z": z, "w": rng.normal(x, sigma)})


def linear(sigma: float, beta: float, rng: np.random.Generator) -> Study:
    """Table 3: a continuous outcome, and a surrogate `w` for a continuous `x`."""
    cohort = _measured_with_error(sigma, rng, COHORT).assign(u=rng.random(COHORT))
    cohort["y"] = rng.normal(1 + beta * cohort["x"] + cohort["z"] + cohort["u"])
    return _with_surrogate(LINEAR_TWO, cohort, _bands(cohort["w"], 0.2, 0.8), "x ~ w + z + u")


def logistic(sigma: float, beta: float, rng: np.random.Generator, size: int = COHORT) -> Study:
    """Table 4: as Table 3, with a binary outcome."""
    cohort = _measured_with_error(sigma, rng, size)
    cohort["y"] = _bernoulli(-1.5 + beta * cohort["x"] + cohort["z"], rng)
    strata = 3 * cohort["y"].to_numpy(int) + _bands(cohort["w"], 0.25, 0.75)
    return _with_surrogate(LOGISTIC, cohort, strata, "x ~ w + z")


def rare(accuracy: float, beta: float, rng: np.random.Generator, size: int = 10_000) -> Study:
    """Table 5: a rare disease, and a binary `x` that `w` reads with this accuracy."""
    x, z, right = 1.0 * (rng.random((3, size)) < [[0.4], [0.5], [accuracy]])
    y, w = _bernoulli(RARE_INTERCEPTS[beta] - beta * x + z, rng), 1.0 * (x == right)
    cohort = pd.DataFrame({"x": x, "z": z, "w": w, "y": y})
    strata = (2 * y + w).astype(int)
    return _with_surrogate(LOGISTIC, cohort, strata, "x ~ w + z", matched=("y", "w"))


def wilms_tumour(path: str) -> Study:
    """Tables 6 and 7."""
    cohort, model = wilms.read_cohort(path), wilms.MODEL
    theta, h = full_data(model, cohort, "histol")
    guess = jt.conditional(wilms.IMPUTATION, cohort)
    expected = partial(jt.anticipate, model, cohort, guess)
    anticipated = expected(theta=theta)
    # Here the paper imputes without the outcome, and refits the model to each imputed cohort.
    # The influence functions add up to a Newton step toward the limit of those fits.
    for _ in range(4):
        imputed = expected(theta=theta, condition_on_outcome=False)
        theta = theta + imputed.mean.sum(axis=0)
    strata, estimate = cohort["stratum"].to_numpy(), column(imputed, "histol")
    names = {"target": "histol", "matched": ("relaps", "instit")}
    return Study(model, cohort, strata, anticipated, wilms.RAKING, h, estimate, **names)


def settings(
    size4: int = COHORT,
) -> Iterator[tuple[int, str, Callable[[np.random.Generator], Study]]]:
    """The table, the label and the maker of cohorts of each setting. `size4` is Table 4's N."""
    for rho in (0.99, 0.9, 0.8, 0.7, 0.6, 0.5):
        yield 1, f"ρ={rho}", partial(given_auxiliary, rho, None)
    yield 2, "ρ≈0.7", partial(given_auxiliary, 0.9553, 3)
    for sigma, beta in product((0.5, 0.75, 1), (0, 1, 2)):
        yield 3, f"σ={sigma} β={beta}", partial(linear, sigma, beta)
    for sigma, beta in product((0.5, 0.75, 1), (0, 0.5, 1)):
        yield 4, f"σ={sigma} β={beta}", partial(logistic, sigma, beta, size=size4)
    for accuracy, beta in product((0.95, 0.9, 0.85), RARE_INTERCEPTS):
        yield 5, f"Se={accuracy} β={beta}", partial(rare, accuracy, beta)

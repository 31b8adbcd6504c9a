"""The first-order score of designs from a random pilot, beside the score that they claim.

The score is Σ r²(1/π − 1) over the same sum for equal probabilities, where r is the residual of
the true influence function on the auxiliaries: the design's own expected influence function and
the recipe's from the whole cohort.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jtwophase as jt

from . import recipe
from .truth import Cohort

N = 400
PILOT_SIZES = (150, 40)


class Plan(NamedTuple):
    """A design, its auxiliaries, and the phase-2 variances that it claims for itself and random."""

    pi: np.ndarray
    auxiliaries: np.ndarray
    variance: float
    equal_variance: float


def by_recipe(cohort: Cohort, rows: np.ndarray) -> Plan:
    mean, variances = recipe.moments(cohort, rows)
    variance = variances[:, cohort.of]
    pi = recipe.probabilities(variance, N)
    return Plan(pi, mean, variance @ (1 / pi - 1), variance.sum() * (cohort.size / N - 1))


def anticipation(design_model: Callable, cohort: Cohort, rows: np.ndarray) -> jt.Anticipation:
    """The hidden variables are known in the pilot's `rows` alone."""
    study, table = cohort.study, cohort.table
    guesses = []
    for name, formula in zip(study.hidden, study.designs, strict=True):
        left = f"C({name})" if f"C({name})" in cohort.terms else name
        guesses.append(design_model(formula.replace(name, left, 1), table.iloc[rows]))
    return jt.anticipate(study.model, table.drop(columns=study.hidden), guesses)


def by_library(design_model: Callable, cohort: Cohort, rows: np.ndarray) -> Plan:
    anticipated, j = anticipation(design_model, cohort, rows), cohort.of
    design = jt.optimize(anticipated, N, of=anticipated.names[j], estimator="raking")
    own, equal = (each - design.phase1 for each in (design.covariance, design.equal_covariance))
    return Plan(design.pi, anticipated.mean, own[j, j], equal[j, j])


METHODS = {
    "learn": partial(by_library, jt.learn),
    "recipe": by_recipe,
    "conditional": partial(by_library, jt.conditional),
}


def run(
    cohort: Cohort, pilots: int, methods=("learn", "recipe"), sizes=PILOT_SIZES
) -> pd.DataFrame:
    """A row for each pilot and method. One that failed has an error and no score."""
    whole = recipe.moments(cohort, np.arange(cohort.size))[0]
    records = []
    for size in sizes:
        for seed in range(pilots):
            for method in methods:
                scored = _scored(METHODS[method], cohort, cohort.pilot(size, seed), whole)
                records.append({"pilot": size, "method": method, "seed": seed, **scored})
    measures = ["score", "claimed", "variance over claim", "warnings", "error"]
    return pd.DataFrame(records, columns=["pilot", "method", "seed", *measures])


def _scored(method: Callable, cohort: Cohort, rows: np.ndarray, whole: np.ndarray) -> dict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.DesignWarning)
        try:
            plan = method(cohort, rows)
        except (jt.ConvergenceError, ArithmeticError, ValueError) as error:
            return {"error": repr(error)}
    squares = cohort.squared_residuals(plan.auxiliaries, whole)
    variance = squares @ (1 / plan.pi - 1)
    return {
        "score": variance / (squares.sum() * (cohort.size / N - 1)),
        "claimed": plan.variance / plan.equal_variance,
        "variance over claim": variance / plan.variance,
        "warnings": " ".join(str(each.message) for each in caught),
    }


def by_study(rows: pd.DataFrame) -> pd.DataFrame:
    measures = ["score", "claimed", "variance over claim"]
    return rows.pivot_table(measures, "study", ["pilot", "method"], sort=False)


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(["pilot", "method"], sort=False)[list(rows)].apply(_measures).T


def _measures(rows: pd.DataFrame) -> pd.Series:
    scored = rows.dropna(subset="score")
    score, claimed, excess = (scored[name] for name in ("score", "claimed", "variance over claim"))
    warned = scored["warnings"].fillna("").astype(str).str.contains("`lower")
    return pd.Series({
        "pilots": len(rows),
        "errors": len(rows) - len(scored),
        "geometric mean score": np.exp(np.log(score).mean()),
        "worst study's mean": score.groupby(scored["study"]).mean().max(),
        "share above 1.1": (score > 1.1).mean(),
        "score at most 1.5 × claim": (score <= 1.5 * claimed).mean(),
        "score at least claim / 1.5": (score >= claimed / 1.5).mean(),
        "variance at most 1.5 × claim": (excess <= 1.5).mean(),
        "variance at least claim / 1.5": (excess >= 1 / 1.5).mean(),
        "scores above 1.2": (score > 1.2).sum(),
        "  of which warned of": warned[score > 1.2].sum(),
        "scores below 0.9": (score < 0.9).sum(),
        "  of which also warned of": warned[score < 0.9].sum(),
    })  # fmt: skip

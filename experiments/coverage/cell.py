"""One cell of the trial: a kind of study, and how its intervals fare over many samples."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import jtwophase as jt

Replicate = Callable[[int, str], jt.Fit]
"""From a seed and a kind of variance to one sample's fit."""


class Study(NamedTuple):
    """The true values of the last parameters of each fit."""

    replicate: Replicate
    truth: Sequence[float]


class Cell(NamedTuple):
    """`prepare` makes the cohort and the design, so that a cell which is not run costs nothing."""

    family: str
    name: str
    prepare: Callable[[], Study]


def of_own_value(
    cohort: pd.DataFrame,
    expensive: str,
    estimate: Callable[..., jt.Fit],
    draw: Callable[[int], jt.Sample],
    last: int = 1,
    **options: object,
) -> Study:
    """Samples from one cohort, for the value that measuring all of it would give."""

    def replicate(seed: int, variance: str) -> jt.Fit:
        sample = draw(seed)
        measured = cohort.assign(**{expensive: cohort[expensive].where(sample.selected)})
        return estimate(measured, sample, variance=variance, **options).for_cohort()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.DesignWarning)
        return Study(replicate, estimate(cohort).coef[-last:])


def run(cell: Cell, reps: int, variance: str) -> pd.DataFrame:
    """A row per parameter. Coverage is among the intervals given. A refusal counts as warned."""
    study, limits, warned = cell.prepare(), [], []
    truth = np.asarray(study.truth)
    for seed in range(reps):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jt.DesignWarning)
                fit = study.replicate(seed, variance)
        except (jt.ConvergenceError, jt.InputError):
            fit = None
        limits.append(fit.confint()[-truth.size :] if fit else np.full((truth.size, 2), np.nan))
        warned.append(fit is None or bool(fit.warnings))
    lower, upper = (pd.DataFrame(side) for side in np.transpose(limits, (2, 0, 1)))
    given = lower.notna()
    return pd.DataFrame(
        {
            "intervals": given.sum(),
            "coverage": 100 * ((lower <= truth) & (truth <= upper)).sum() / given.sum(),
            "width": (upper - lower).median(),
            "warned": 100 * np.mean(warned),
            "no width": 100 * (upper - lower <= 1e-9 * abs(truth)).mean(),
        }
    ).rename_axis("parameter")

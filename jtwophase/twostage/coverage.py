"""How often the prediction intervals hold the total, by simulation from the model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import as_count, as_number, as_seed, as_vector, require_each, require_same_order
from ..core.progress import progress
from ..core.types import ArrayLike, Floats
from ..errors import InputError
from .likelihood import Observed, SurveyPlan, as_correlation, normal_quantile, predict, within_range

_CELLS_PER_BATCH = 2**18  # replications times clusters: bounds the memory


class _Truth(NamedTuple):
    mu: float
    tau2: float
    rho: float
    beta: float
    sigma2: float


def prediction_coverage(
    x: ArrayLike,
    measured: ArrayLike,
    *,
    mu: float,
    tau2: float,
    rho: float,
    beta: float,
    sigma2: float,
    variance_power: float = 1.0,
    level: float = 0.95,
    reps: int = 10_000,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate how often the intervals of `predict_total` cover, for a given survey and truth.

    Each replication draws sizes and values anew and estimates all five parameters. Sizes are
    rounded, and raised to the number of units measured, or to 1 in an unsampled cluster.

    Args:
        x: Every cluster's measure of size.
        measured: The number of units measured in each cluster: 0 where it is not sampled.
        mu, tau2, rho, beta, sigma2: The true parameters, as in `Prediction`.

    Returns:
        A row for each `k` that the number of sampled clusters allows: `coverage`, its Monte
        Carlo standard error `coverage_error`, and the interval's mean `width`.

    Example:
        >>> import jtwophase as jt
        >>> truth = {"mu": 4.5, "tau2": 5.0, "rho": 0.1, "beta": 1.1, "sigma2": 1.0}
        >>> frame = jt.prediction_coverage([100] * 40, [10] * 12 + [0] * 28, **truth, reps=2000)
        >>> frame["coverage"].round(2).tolist()
        [0.93, 0.93, 0.93]
    """
    survey = _as_survey(x, measured, variance_power)
    truth = _Truth(
        as_number(mu, "mu"),
        as_number(tau2, "tau2", positive=True),
        as_correlation(rho),
        as_number(beta, "beta", positive=True),
        as_number(sigma2, "sigma2"),
    )
    if truth.sigma2 < 0:
        raise InputError(f"`sigma2` is a variance and cannot be negative, but is {sigma2}.")
    quantile, reps = normal_quantile(level), as_count(reps, "reps")
    rng = np.random.default_rng(as_seed(seed))
    index = pd.Index(survey.likelihoods(), name="k")
    covered, width = np.zeros((2, index.size))
    batch = max(_CELLS_PER_BATCH // survey.x.size, 1)
    with progress("Simulating coverage") as update, within_range():
        for done in range(0, reps, batch):
            update(f"{done:,} of {reps:,}")
            observed, total = _draw_surveys(survey, truth, min(batch, reps - done), rng)
            predicted = predict(survey, observed)
            variances = np.array([sum(parts.values()) for parts in predicted.sources.values()])
            margins = quantile * np.sqrt(variances)
            covered += np.sum(np.abs(predicted.total - total) <= margins, axis=1)
            width += 2 * margins.sum(axis=1)
    coverage = covered / reps
    error = np.sqrt(coverage * (1 - coverage) / reps)
    return pd.DataFrame(
        {"coverage": coverage, "coverage_error": error, "width": width / reps}, index
    )


def _as_survey(x: ArrayLike, measured: ArrayLike, variance_power: float) -> SurveyPlan:
    require_same_order(x=x, measured=measured)
    measure = as_vector(x, "x")
    require_each(measure > 0, measure, "x", "be positive")
    counts = as_vector(measured, "measured", measure.size)
    require_each((counts >= 0) & (counts % 1 == 0), counts, "measured", "count units")
    if counts.max() < 2:
        raise InputError("`measured` must be 2 or more in some cluster, for rho to be estimated.")
    survey = SurveyPlan(
        measure, counts.astype(np.int64), as_number(variance_power, "variance_power")
    )
    if not survey.likelihoods():
        raise InputError(
            "An interval needs at least 3 sampled clusters, "
            f"but `measured` has {np.count_nonzero(counts)}."
        )
    return survey


def _draw_surveys(
    survey: SurveyPlan, truth: _Truth, reps: int, rng: np.random.Generator
) -> tuple[Observed, Floats]:
    """Sufficient statistics and true totals from their exact laws, at no cost per unit."""
    sampled = survey.measured > 0
    counts, shape = survey.measured[sampled], (reps, survey.x.size)
    size_sd = np.sqrt(truth.sigma2 * survey.x**survey.variance_power)
    sizes = np.rint(truth.beta * survey.x + size_sd * rng.standard_normal(shape))
    sizes = np.maximum(sizes, np.maximum(survey.measured, 1))
    levels = rng.normal(truth.mu, np.sqrt(truth.rho * truth.tau2), shape)
    noise = (1 - truth.rho) * truth.tau2
    means = levels[:, sampled] + np.sqrt(noise / counts) * rng.standard_normal((reps, counts.size))
    within = noise * rng.chisquare(counts.sum() - counts.size, reps)
    unmeasured = sizes - survey.measured
    unseen = rng.normal(np.vecdot(unmeasured, levels), np.sqrt(noise * unmeasured.sum(axis=1)))
    # The same sum as in the predictor, so that a census is covered in spite of rounding.
    seen = np.vecdot(counts, means)
    return Observed(sizes[:, sampled], means, within), seen + unseen

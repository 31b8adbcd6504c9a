"""Bjørnstad's estimates, predictor and variance, for many data sets at once.

The data sets share a `SurveyPlan`. Each is a row of the arrays, and a real survey is the only row.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from statistics import NormalDist
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..core.checks import as_level, as_number
from ..core.types import Floats, Ints
from ..errors import InputError
from .correlation import likeliest_odds

LikelihoodIndex: TypeAlias = Literal[2, 4, 5]
LIKELIHOODS = {2: "profile", 4: "modified profile", 5: "conditional"}
"""The predictive likelihoods for the unknown sizes, by their index k."""


class SurveyPlan(NamedTuple):
    """What is fixed before the survey, for every cluster of the frame."""

    x: Float[np.ndarray, "clusters"]
    measured: Int[np.ndarray, "clusters"]
    """Units measured: 0 where the cluster is not sampled."""
    variance_power: float

    def likelihoods(self) -> list[int]:
        """The values of k for which the variance exists."""
        sampled = np.count_nonzero(self.measured)
        return [k for k in LIKELIHOODS if sampled > k or sampled == self.x.size]


class Observed(NamedTuple):
    """Sufficient statistics of the sampled clusters, in the order of the frame."""

    sizes: Float[np.ndarray, "sets sampled"]
    means: Float[np.ndarray, "sets sampled"]
    within: Float[np.ndarray, "sets"]
    """The sum of squares within clusters."""


class Estimates(NamedTuple):
    """One number per data set in each array."""

    total: Floats
    mu: Floats
    tau2: Floats
    rho: Floats
    beta: Floats
    sigma2: Floats
    sources: dict[int, dict[str, Floats]]
    """For each k that exists, the terms that sum to the variance."""


def predict(survey: SurveyPlan, observed: Observed, fixed_rho: float | None = None) -> Estimates:
    """Estimate the parameters by maximum likelihood, and predict the total."""
    sampled = survey.measured > 0
    counts, x, v = survey.measured[sampled], survey.x, survey.x**survey.variance_power
    beta, sigma2, beta_precision = _fit_sizes(x[sampled], v[sampled], observed.sizes)
    rho, rest = _correlation(counts, observed, fixed_rho)
    inflation = 1 + np.outer(rho, counts - 1)
    mu, tau2, mu_precision = _fit_values(counts / inflation, counts, observed, rest)

    unmeasured = observed.sizes - counts
    shrunk = unmeasured * rest[:, None] / inflation  # units predicted by mu, not their own mean
    x_out, squares_out, v_out = (np.sum(term[~sampled]) for term in (x, x**2, v))
    units_at_mu = shrunk.sum(axis=1) + beta * x_out
    total = np.vecdot(observed.sizes - shrunk, observed.means) + mu * units_at_mu

    inside = rest * unmeasured.sum(axis=1) + rho * np.vecdot(unmeasured, shrunk)
    outside = rest * beta * x_out + rho * (beta**2 * squares_out + sigma2 * v_out)
    common = {
        "values in sampled clusters": tau2 * inside,
        "values in unsampled clusters": tau2 * outside,
        "sizes of unsampled clusters": mu**2 * sigma2 * v_out,
        "estimating mu": tau2 / mu_precision * units_at_mu**2,
        "estimating beta": sigma2 * (mu**2 * x_out**2 + rho * tau2 * squares_out) / beta_precision,
    }

    def correction(k: int) -> Floats:
        if sampled.all():
            return np.zeros_like(total)
        of_sum = (counts.size * tau2 / mu_precision + k * mu**2) * (
            v_out + x_out**2 / beta_precision
        )
        of_squares = k * rho * tau2 * (v_out + squares_out / beta_precision)
        return sigma2 * (of_sum + of_squares) / (counts.size - k)

    sources = {k: {**common, "few clusters": correction(k)} for k in survey.likelihoods()}
    return Estimates(total, mu, tau2, rho, beta, sigma2, sources)


def _fit_sizes(x: Floats, v: Floats, sizes: Floats) -> tuple[Floats, Floats, float]:
    """Weighted least squares for sizes ~ N(β x, σ² v): β, σ², and Σ x² / v = σ² / var(β)."""
    precision = np.sum(x**2 / v)
    beta = sizes @ (x / v) / precision
    return beta, (sizes - np.outer(beta, x)) ** 2 @ (1 / v) / x.size, precision


def _correlation(counts: Ints, observed: Observed, fixed: float | None) -> tuple[Floats, Floats]:
    """rho and 1 - rho, each to full relative precision."""
    if fixed is not None:
        rho = np.full_like(observed.within, fixed)
        return rho, 1 - rho
    odds = likeliest_odds(counts, observed.means, observed.within)
    return np.divide(odds, 1 + odds, out=np.ones_like(odds), where=odds < np.inf), 1 / (1 + odds)


def _fit_values(
    weights: Floats, counts: Ints, observed: Observed, rest: Floats
) -> tuple[Floats, Floats, Floats]:
    """μ = Σ w ȳ / Σ w, τ², and Σ w = τ² / var(μ), for w = m / (1 + (m − 1) ρ). `rest` is 1 − ρ."""
    precision = weights.sum(axis=1)
    origin = observed.means[:, 0]  # so that equal values give a variance of exactly 0
    mu = origin + np.vecdot(weights, observed.means - origin[:, None]) / precision
    between = np.vecdot(weights, (observed.means - mu[:, None]) ** 2)
    within = observed.within / np.where(rest > 0, rest, 1.0)
    # In the limit rho = 1 each cluster is one observation, however many units were measured.
    tau2 = np.where(rest > 0, (within + between) / counts.sum(), between / counts.size)
    return mu, tau2, precision


def normal_quantile(level: float) -> float:
    """Φ⁻¹((1 + level) / 2)."""
    return -NormalDist().inv_cdf((1 - as_level(level)) / 2)


def as_correlation(value: float) -> float:
    """A correlation that the model allows."""
    if not 0 <= as_number(value, "rho") < 1:
        raise InputError(f"`rho` must be at least 0 and below 1, not {value}.")
    return float(value)


@contextmanager
def within_range() -> Iterator[None]:
    """Turn arithmetic that leaves the range of float64 into an error that users can act on."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except FloatingPointError:
        raise InputError(
            "The numbers are too large or too small to work with. Change the units of x or y, "
            "or bring `variance_power` nearer to the usual 0 to 2."
        ) from None

"""The limits of intervals, and their p-values: Student's, skewed ones, and Wilson's.

`terms` are those of `sandwich.variances`: the variance is the sum of their squares. Infinite
degrees of freedom give the normal and chi-squared distributions.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from ...core.types import Bools, Floats

Terms = Float[np.ndarray, "sources rows p"]
Sides = Float[np.ndarray, "p 2"]
"""For each quantity, a number below the estimate and one above it."""

_MARGIN = 1.5
"""Samples that miss a tail show too little skewness, so each side adds this many of its errors."""
_ENOUGH = 15
"""With this many positives and negatives in an equally precise simple sample, Wald's is sound."""


def shares_of_variance(terms: Terms) -> Float[np.ndarray, "rows p"]:
    """Each unit's share in each quantity's variance, or 0 where there is none."""
    squares = np.einsum("sij,sij->ij", terms, terms)
    totals = squares.sum(axis=0)
    return squares / np.where(totals > 0, totals, np.inf)


def degrees_of_freedom(terms: Terms) -> Floats:
    """Satterthwaite's, for each quantity: 2 (Σ v)² / Σ v² of the units' contributions v."""
    shares = shares_of_variance(terms)
    with np.errstate(divide="ignore"):
        df = 2 / (shares**2).sum(axis=0)
    return np.where(shares.any(axis=0), np.clip(np.count_nonzero(shares, axis=0) - 1, 1, df), df)


def joint_degrees_of_freedom(whitened: Terms) -> float:
    """The same for q quantities whose covariance is the identity, as for Hotelling's T²."""
    q = whitened.shape[-1]
    overlaps = np.einsum("sij,tij->ist", whitened, whitened)
    units = np.count_nonzero(overlaps.any(axis=(1, 2)))
    return float(np.clip(units - 1, q, q * (q + 1) / np.sum(overlaps**2)))


def p_value(statistic: Floats | float, q: int, df: Floats | float) -> Floats:
    """The chance of a larger Wald statistic, which for q = 1 is the square of t."""
    finite = np.where(np.isinf(df), q, df)
    hotelling = special.fdtrc(q, finite - q + 1, statistic * (finite - q + 1) / (finite * q))
    return np.where(np.isinf(df), special.chdtrc(q, statistic), hotelling)


def radius(level: float, q: int, df: Floats | float) -> Floats:
    """The reach of a confidence region for q quantities, in standard errors."""
    finite = np.where(np.isinf(df), q, df)
    hotelling = special.fdtri(q, finite - q + 1, level) * finite * q / (finite - q + 1)
    return np.sqrt(np.where(np.isinf(df), special.chdtri(q, 1 - level), hotelling))


def skewness_by_side(terms: Terms) -> Sides:
    """The most skewness κ toward each side that the sample leaves plausible, and at least 0.

    κ = Σ ± s^(3/2), for each unit's share s of the variance and the sign of its term.
    """
    shares, sizes = shares_of_variance(terms), np.abs(terms)
    squares = (sizes**2).sum(axis=0)
    # A unit's terms for the phases need not agree in sign. Each counts by its share.
    signs = (terms * sizes).sum(axis=0) / np.where(squares > 0, squares, np.inf)
    cubes = signs * shares**1.5
    margin = _MARGIN * np.linalg.norm(cubes, axis=0)
    return np.maximum(np.outer(cubes.sum(axis=0), [-1, 1]) + margin[:, None], 0)


def skewed_reach(level: float, skewness: Sides) -> Sides:
    """How far each limit is from the estimate, in standard errors: z + κ z² / 2.

    A sample that misses the few largest values has too low an estimate and too low a standard
    error. To first order, the variance d standard errors away is 1 + κ d times the estimated one.
    """
    z = -special.ndtri((1 - level) / 2)
    return z + skewness * z**2 / 2


def skewed_p_value(t: Floats, skewness: Sides) -> Floats:
    """For a value t standard errors below the estimate: 1 − the level that just reaches it."""
    toward = np.where(t > 0, *skewness.T)
    return 2 * special.ndtr(-2 * abs(t) / (1 + np.sqrt(1 + 2 * toward * abs(t))))


def sizes_of(weights: Floats) -> tuple[float, float]:
    """Kish's effective size: (Σ w)² / Σ w² for the population, over Σ w (w − 1) for the cohort."""
    total, squares = weights.sum(), weights @ weights
    with np.errstate(divide="ignore", invalid="ignore"):
        return total**2 / squares, total**2 / np.maximum(squares - total, 0.0)


def wilson(
    estimate: Floats, se: Floats, radius: Floats, blind: Bools, usual_size: Floats
) -> tuple[Floats, Bools]:
    """Wilson's limits on the effective size, and which estimates need them.

    That size is the one at which a simple sample would have this standard error. Where the sample
    is `blind` to the variance, as with no positive, the `usual_size` takes its place.
    """
    p = np.clip(estimate, 0, 1)
    blind = blind | (p * (1 - p) == 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(blind, usual_size, p * (1 - p) / se**2)
        pull = radius**2 / size
        reach = np.sqrt(pull * p * (1 - p) + pull**2 / 4)
        limits = (p + pull / 2 + np.array([[-1], [1]]) * reach) / (1 + pull)
        outside = radius * se > np.minimum(p, 1 - p)
        return limits.T.clip(0, 1), blind | outside | (size * np.minimum(p, 1 - p) < _ENOUGH)

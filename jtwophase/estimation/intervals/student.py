"""Intervals and tests that allow for the error of the estimated variance.

`terms` are those of `variance.variances`: the variance is the sum of their squares. Infinite
degrees of freedom give the normal and chi-squared distributions.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from ...core.types import Floats

Terms = Float[np.ndarray, "sources rows p"]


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

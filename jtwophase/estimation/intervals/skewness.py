"""Intervals and tests for an estimate whose error is skewed.

A sample that misses the few largest values has both too low an estimate and too low a standard
error. To first order, the variance at a point d standard errors away is 1 + κd times the estimated
one, where κ is the estimate's skewness. So a limit lies z + κz²/2 standard errors away, not z.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from ...core.types import Floats
from .student import Terms, shares_of_variance

# The samples that miss the tail also show too little of its skewness, so each side allows for
# this many standard errors more.
_MARGIN = 1.5

Sides = Float[np.ndarray, "p 2"]
"""For each quantity, a number below the estimate and one above it."""


def toward_each_side(terms: Terms) -> Sides:
    """The most skewness toward each side that the sample leaves plausible, and at least 0."""
    shares, sizes = shares_of_variance(terms), np.abs(terms)
    squares = (sizes**2).sum(axis=0)
    # A unit's terms for the phases need not agree in sign. Each counts by its share.
    signs = (terms * sizes).sum(axis=0) / np.where(squares > 0, squares, np.inf)
    cubes = signs * shares**1.5
    margin = _MARGIN * np.linalg.norm(cubes, axis=0)
    return np.maximum(np.outer(cubes.sum(axis=0), [-1, 1]) + margin[:, None], 0)


def reach(level: float, skewness: Sides) -> Sides:
    """How far each limit is from the estimate, in standard errors."""
    z = -special.ndtri((1 - level) / 2)
    return z + skewness * z**2 / 2


def p_value(t: Floats, skewness: Sides) -> Floats:
    """For a value t standard errors below the estimate: 1 − the level that just reaches it."""
    toward = np.where(t > 0, *skewness.T)
    return 2 * special.ndtr(-2 * abs(t) / (1 + np.sqrt(1 + 2 * toward * abs(t))))

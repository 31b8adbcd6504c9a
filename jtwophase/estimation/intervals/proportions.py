"""Intervals for proportions near 0 or 1, where Wald's leave the range or have no width."""

import numpy as np

from ...core.types import Bools, Floats

_ENOUGH = 15
"""With this many positives and negatives in an equally precise simple sample, Wald's is sound."""


def sizes_of(weights: Floats) -> tuple[float, float]:
    """Kish's effective size of a sample: for the population, and for the cohort's own value."""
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

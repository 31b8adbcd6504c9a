"""What a design would cost if the anticipated variances were wrong."""

import numpy as np

from ..core.types import Floats, Ints
from ..sampling.sample import Sample


def equal_probabilities(fraction: float, previous: Sample | None, units: int) -> Floats:
    """Over all waves, if each unit not yet drawn enters with probability `fraction`."""
    earlier = 0 if previous is None else previous.pi
    return np.broadcast_to(earlier + fraction * (1 - earlier), units)


def unit_variances(
    spread: Floats, mean: Floats | None, slope: Floats, strata: Ints | None, counts: Floats
) -> tuple[Floats, Floats]:
    """What each unit adds to the criterion for each 1 in its odds against being drawn.

    The first is under the design, whose `strata` recover their means, and the second without them.
    """
    if mean is None:
        return spread, spread
    even = spread + np.einsum("ki,ki->k", mean @ slope, mean)
    if strata is None:
        return even, even
    sums = np.column_stack([np.bincount(strata, counts * column) for column in mean.T])
    centred = mean - sums[strata] / np.bincount(strata, counts)[strata, None]
    return spread + np.einsum("ki,ki->k", centred @ slope, centred), even

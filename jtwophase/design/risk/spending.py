"""How far the cost of a draw strays from its expectation."""

import numpy as np

from ...core.types import Floats, Ints


def cost_sd(chances: Floats, costs: Floats, groups: Ints) -> float:
    """Of the total cost, when the number drawn from each group is as fixed as it can be.

    This is Hájek's approximation with Deville's factor, which is exact for equal chances.
    """
    spread = chances * (1 - chances)
    sums = np.maximum(np.bincount(groups, spread), 1e-100)
    means = np.bincount(groups, spread * costs) / sums
    squares = np.bincount(groups, spread * (costs - means[groups]) ** 2)
    freedom = 1 - np.bincount(groups, spread**2) / sums**2
    given_size = np.divide(squares, freedom, out=np.zeros_like(sums), where=freedom > 1e-9)
    # A size that is not whole is rounded at random.
    part = np.round(np.bincount(groups, chances), 6) % 1
    sd = float(np.sqrt(given_size.sum() + part * (1 - part) @ means**2))
    return sd if sd > 1e-9 * costs.max() else 0.0

"""The variance that a balanced draw removes: what a regression on the balanced totals explains.

This is Deville and Tillé's (2005) approximation. Each wave held a total of its own fixed, so the
regressors have no row in common, and each is fitted alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.types import Floats, Ints
from ...sampling.sample import Sample

_MOST_LEVERAGE = 0.9


def balanced_variables(sample: Sample, groups: Ints, size: int) -> Floats | None:
    """A column per wave for the drawn units, padded to `size` rows. `groups` had fixed sizes."""
    if sample.balance is None:
        return None
    index, wave = sample.index, sample.wave[sample.index] - 1
    values = sample.balance[index] / (np.abs(sample.balance).max() or 1.0)
    if groups.min() >= 0:
        cells = np.unique(groups * (wave.max() + 1) + wave, return_inverse=True)[1]
        values = values - (np.bincount(cells, values) / np.bincount(cells))[cells]
    columns = np.zeros((size, wave.max() + 1))
    columns[np.arange(index.size), wave] = (
        values * (np.abs(values) > 1e-12) * (sample.pi[index] < 1)
    )
    # A lone unit would explain itself.
    return columns * (np.count_nonzero(columns, axis=0) > 1)


def unexplained(
    values: Float[Array, "rows p"], variables: Float[Any, "rows waves"], c: Float[Array, " rows"]
) -> Float[Array, "rows p"]:
    """The residuals of a regression with weights `c`, each as if its unit had no part in it.

    A few dear units can fix the slope, and their plain residuals would hide their variance.
    """
    sums = c @ variables**2
    pulls = c[:, None] * variables / jnp.where(sums > 0, sums, 1.0)
    leverage = jnp.minimum((pulls * variables).sum(axis=1), _MOST_LEVERAGE)
    return (values - variables @ (pulls.T @ values)) / (1 - leverage)[:, None]


def kept_in_balance(change: Floats, variables: Floats, c: Floats) -> tuple[Floats, float]:
    """A replicate's relative changes that leave the totals alone, and a factor for its scale.

    For a total, they move the estimate as the given ones would move its `unexplained` part.
    """
    sums = c @ variables**2
    pulls = c[:, None] * variables / np.where(sums > 0, sums, 1.0)
    change = change / (1 - np.minimum((pulls * variables).sum(axis=1), _MOST_LEVERAGE))
    change = change - pulls @ (change @ variables)
    shrinking = max(1.0, -change.min())  # No weight may turn negative.
    return change / shrinking, shrinking**2

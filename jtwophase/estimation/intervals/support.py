"""The clusters, or the units, on which each estimate rests, as a subgroup's rests on its own."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ...core.types import Bools, Floats, Ints

_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Support:
    """The clusters of a survey that hold a measured unit, with their part in each quantity."""

    parts: Float[np.ndarray, "clusters p"]
    """Totals of the influence function or, if the quantities are `separate`, of the weights."""
    noise: Floats
    """For each quantity, a part so small that it is only rounding error."""
    separate: bool
    """Whether a function rests on all that its arguments do, as a difference of means does."""
    strata: Ints

    def through(self, jacobian: Floats) -> "Support":
        """The same for a function of the quantities."""
        parts = self.parts @ (abs(jacobian) if self.separate else jacobian).T
        return replace(self, parts=parts, noise=abs(jacobian) @ self.noise)

    def degrees_of_freedom(self, whole: float) -> Floats:
        """Each quantity's clusters less their strata, as in R's `degf(subset(...))`.

        That count reaches zero if a subgroup has one cluster in each of many strata, although
        those clusters still vary. So it is taken to be at least a third of them, less one. A
        quantity that rests on every cluster has the `whole` survey's.
        """
        held = abs(self.parts) > self.noise
        clusters = held.sum(axis=0)
        order = np.argsort(self.strata, kind="stable")
        starts = np.flatnonzero(np.diff(self.strata[order], prepend=-1))
        strata = np.logical_or.reduceat(held[order], starts).sum(axis=0)
        own = np.maximum(clusters - strata, np.ceil((clusters - 1) / 3))
        everywhere = (clusters == len(held)) & (clusters > 1)
        return np.where(everywhere, whole, np.clip(own, 0, whole)).astype(float)


def rounding_in(parts: Float[np.ndarray, "units p"]) -> Floats:
    """For each quantity, the size below which a unit or a cluster has no part in it."""
    return _ROUNDING * np.linalg.norm(parts, axis=0)


def resting_on(parts: Float[np.ndarray, "units p"]) -> Bools:
    """Which units have a part in each quantity."""
    return abs(parts) > rounding_in(parts)

"""Standard errors that miss a source of variance, because no measured unit shows it.

A sandwich, like every replicate, sees variance only where the units' scores vary. In a subgroup
with one value, or at a variance of zero, they hold nothing but numerical error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.types import Bools, Floats
from ..errors import listing
from ..models.fitting.information import host_spectrum

_UNSOLVED = 0.01
"""True scores sum to zero at the estimate. Error does not: it sums to this share of its norm."""
_UNSOLVED_AT_KINK = 0.9
"""On a kink they miss zero by part of one unit's score. Errors of one sign sum to 1 or more."""
_DEPENDENT = 1e-10
_RESOLUTION = 10 * np.finfo(float).eps
_MOST_UNSEEN = 0.05
_ALL_UNSEEN = 1 - 1e-6


class Blindness(NamedTuple):
    """Roots of the inverse information, with a row for each quantity."""

    whole: Floats
    unseen: Floats
    """The part along which no unit's score varies."""

    @property
    def degenerate(self) -> Bools:
        """The quantities that would owe a fair share of their variance to that part."""
        return (self.unseen**2).sum(axis=1) > _MOST_UNSEEN * (self.whole**2).sum(axis=1)

    @property
    def complete(self) -> Bools:
        """The quantities of whose variance the sample shows nothing at all."""
        return (self.unseen**2).sum(axis=1) > _ALL_UNSEEN * (self.whole**2).sum(axis=1)

    def through(self, jacobian: Floats) -> "Blindness":
        """The same for a function of the quantities."""
        return Blindness(jacobian @ self.whole, jacobian @ self.unseen)


def blind_to(flags: Bools) -> Blindness:
    """For separate estimates, of which those flagged are degenerate."""
    return Blindness(np.eye(flags.size), np.eye(flags.size)[:, flags])


def vanished(
    scores: Floats, theta: Floats, information: Floats, unsolved: float = _UNSOLVED
) -> Bools:
    """Which columns of weighted scores are only numerical error, whatever their scale."""
    norms = np.linalg.norm(scores, axis=0)
    rounding = _RESOLUTION * np.abs(information) @ np.abs(theta)
    return (norms <= rounding) | (np.abs(scores.sum(axis=0)) > unsolved * norms)


def blindness(
    scores: Floats, theta: Floats, information: Floats, at_kink: bool = False
) -> Blindness | None:
    """Find the directions of `theta` in which the weighted scores vanish, if there are any."""
    unsolved = _UNSOLVED_AT_KINK if at_kink else _UNSOLVED
    alone = vanished(scores, theta, information, unsolved)
    others, axes = scores[:, ~alone], np.eye(theta.size)
    directions = axes[:, alone]
    if others.size:
        norms = np.linalg.norm(others, axis=0)
        _, sizes, turned = np.linalg.svd(np.linalg.qr(others / norms, mode="r"))
        sizes, combined = np.pad(sizes, (0, norms.size - sizes.size)), (turned / norms).T
        flat = (sizes < _DEPENDENT) | (np.abs(others.sum(axis=0) @ combined) > unsolved * sizes)
        directions = np.hstack([directions, axes[:, ~alone] @ combined[:, flat]])
    if not directions.size:
        return None
    unseen = directions @ _inverse_root(directions.T @ information @ directions)
    return Blindness(_inverse_root(information), unseen)


def _inverse_root(information: Floats) -> Floats:
    scale, values, vectors = host_spectrum(information)
    return vectors / np.sqrt(np.maximum(values, _RESOLUTION)) / scale[:, None]


def warnings_about_errors(names: Sequence[str], degenerate: Bools, cause: str) -> list[str]:
    """A warning about the `degenerate` estimates, if there are any."""
    if not degenerate.any():
        return []
    return [
        f"The standard error of {listing(np.array(names)[degenerate])} is degenerate, so its "
        f"interval is missing or too narrow, and there is no p-value. {cause}"
    ]

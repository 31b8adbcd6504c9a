"""From the kernel's sums in the links to the moments of each unit's score, on the host."""

from typing import NamedTuple

import numpy as np

from ..core.types import Floats
from .kernel import Sums


class Moments(NamedTuple):
    """Expectations for each unit, and the information summed over units."""

    value: Floats
    """Not finite for a unit that has any moment which is not."""
    score: Floats
    factor: Floats
    """(units, rank, p): F with FᵀF the covariance of the score."""
    evidence: Floats
    """The log of the total weight: under conditioning, the outcome's marginal log-density."""
    effective: Floats
    """The effective number of points."""
    information: Floats


@np.errstate(all="ignore")
def moments_from(
    sums: Sums, jacobian: Floats | None, hessian: Floats, rank: int, noise: float
) -> Moments:
    """Normalize the sums, and carry them to theta with the (units, links, p) `jacobian`."""
    value, slope, square, curvature = (part / sums.weight for part in sums[3:])
    rows = np.concatenate([slope[None], _root(square, slope, rank, noise)]).transpose(2, 0, 1)
    if jacobian is None:
        hessian = hessian + curvature.sum(axis=-1)
    else:
        size = jacobian.shape[-1]
        both = _product(np.concatenate([rows, curvature.transpose(2, 0, 1)], axis=1), jacobian)
        rows, bent = both[:, : rank + 1], both[:, rank + 1 :]
        hessian = hessian + jacobian.reshape(-1, size).T @ bent.reshape(-1, size)
    value = value + 0 * (curvature + square).sum(axis=(0, 1))
    evidence, effective = sums.top + np.log(sums.weight), sums.weight**2 / sums.squared_weight
    return Moments(value, rows[:, 0], rows[:, 1:], evidence, effective, -hessian)


def _product(left: Floats, right: Floats) -> Floats:
    return left * right if left.shape[2] == 1 else np.ascontiguousarray(left) @ right


def _root(square: Floats, mean: Floats, rank: int, noise: float) -> Floats:
    """(rank, links, units): Cholesky's factor of the covariance, pivoted whatever the scales."""
    units, root = np.arange(mean.shape[1]), np.zeros((rank, *mean.shape))
    second = np.einsum("jju->ju", square)
    left = second - mean**2
    for step in range(rank):
        # What is left of a variance is rounding if it is below `noise` times the second moment.
        share = np.where(left > noise * second, left / second, 0)
        pivot = share.argmax(axis=0)
        row = square[:, pivot, units] - mean * mean[pivot, units]
        row -= np.einsum("sju,su->ju", root[:step], root[:step, pivot, units])
        root[step] = np.where(share[pivot, units] > 0, row / np.sqrt(left[pivot, units]), 0)
        left = left - root[step] ** 2
    return root

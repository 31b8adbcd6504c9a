"""From the kernel's sums in the links to the moments of each unit's score and influence."""

from typing import NamedTuple

import numpy as np

from ..core.contributions import pack
from ..core.devices import require_memory
from ..core.types import Floats
from .kernel import Sums

_BLOCK_NUMBERS = 2**17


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


def influence_moments(
    moments: Moments, inverse: Floats, packed: bool
) -> tuple[Floats, Floats | None]:
    """Turn the score's moments into those of the influence function, in place where possible."""
    score, factor = moments.score, moments.factor
    units, rank, _ = factor.shape
    size = inverse.shape[1]
    packed = packed or 2 * rank > size + 1
    if packed:
        work, ways_out = f"Anticipating {size} parameters", "Use fewer parameters or units."
        require_memory(9.0 * units * size * (size + 1), work, ways_out)
    spread = np.empty((units, size * (size + 1) // 2)) if packed else factor[:, :, :size]
    step = max(_BLOCK_NUMBERS // ((rank + 1) * size), 1)
    for start in range(0, units, step):
        rows = slice(start, start + step)
        score[rows, :size] = score[rows] @ inverse
        if rank:
            block = (factor[rows].reshape(-1, len(inverse)) @ inverse).reshape(-1, rank, size)
            spread[rows] = pack(block.swapaxes(1, 2) @ block) if packed else block
    return score[:, :size], spread if rank else None

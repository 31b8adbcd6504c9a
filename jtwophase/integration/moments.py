"""From the kernel's sums in the links to the moments of each unit's score and influence."""

import operator
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core.contributions import pack
from ..core.devices import require_memory
from ..core.types import Floats
from .kernel import Sums

_BLOCK_NUMBERS = 2**17
_FEW_LINKS = 4


class Moments(NamedTuple):
    """Expectations for each unit, and the information summed over units."""

    value: Floats
    """(units,): E f. It is not finite for a unit that has any moment which is not."""
    score: Floats
    """(units, p): E ∂f/∂θ."""
    factor: Floats
    """(units, rank, p): F with FᵀF the covariance of the score."""
    evidence: Floats
    """The log of the total weight: under conditioning, the outcome's marginal log-density."""
    effective: Floats
    """Kish's effective number of points, (Σ w)² / Σ w²."""
    information: Floats


@np.errstate(all="ignore")
def moments_from(
    sums: Sums, jacobian: Any, hessian: Any, rank: int, noise: float, xp: ModuleType = np
) -> Moments:
    """Normalize the sums, and apply the chain rule with the (units, links, p) `jacobian` J.

    The score is Jᵀ E f', its factor R J where RᵀR = Cov f', and the information
    −(`hessian` + Σ Jᵀ E f'' J). Without a `jacobian`, the links are theta itself.
    """
    value, slope, square, curvature = (part / sums.weight for part in sums[3:])
    rows = xp.concatenate([slope[None], _root(square, slope, rank, noise, xp)]).transpose(2, 0, 1)
    if jacobian is None:
        hessian = hessian + curvature.sum(axis=-1)
    else:
        size = jacobian.shape[-1]
        rows, bent = (_product(each, jacobian) for each in (rows, curvature.transpose(2, 0, 1)))
        hessian = hessian + jacobian.reshape(-1, size).T @ bent.reshape(-1, size)
    value = value + 0 * (curvature + square).sum(axis=(0, 1))
    evidence, effective = sums.top + xp.log(sums.weight), sums.weight**2 / sums.squared_weight
    return Moments(value, rows[:, 0], rows[:, 1:], evidence, effective, -hessian)


def _product(left: Any, right: Any) -> Any:
    on_host, links = isinstance(left, np.ndarray), left.shape[2]
    if links <= (1 if on_host else _FEW_LINKS):  # many tiny matrix products are slow
        return reduce(operator.add, (left[..., j, None] * right[:, None, j] for j in range(links)))
    return (np.ascontiguousarray(left) if on_host else left) @ right


def _root(square: Any, mean: Any, rank: int, noise: float, xp: ModuleType) -> Any:
    """(rank, links, units): the pivoted Cholesky factor of `square` − `mean` `mean`ᵀ.

    The pivot is the link with the largest share of its second moment left, whatever its scale.
    """
    second = xp.stack([square[j, j] for j in range(len(mean))])
    left, root = second - mean**2, xp.zeros((rank, *mean.shape))

    def next_row(earlier: Any, left: Any) -> Any:
        # What is left of a variance is rounding if it is below `noise` times the second moment.
        share = xp.where(left > noise * second, left / second, 0)
        pivot = partial(_at_pivot, share.argmax(axis=0))
        row = pivot(square) - mean * pivot(mean)
        row -= xp.einsum("sju,su->ju", earlier, pivot(earlier))
        return xp.where(pivot(share) > 0, row / xp.sqrt(pivot(left)), 0)

    def add_row(step: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        row = next_row(*state)
        return state[0].at[step].set(row), state[1] - row**2

    if xp is not np:
        return lax.fori_loop(0, rank, add_row, (root, left))[0] if rank else root
    for step in range(rank):
        root[step] = next_row(root[:step], left)
        left = left - root[step] ** 2
    return root


def _at_pivot(pivot: Any, values: Any) -> Any:
    """From (..., links, units), each unit's entry for its own link."""
    links, units = values.shape[-2:]
    if isinstance(values, np.ndarray) or links > _FEW_LINKS:
        return values[..., pivot, np.arange(units)]
    options = [values[..., j, :] for j in range(links)]
    return lax.select_n(jnp.broadcast_to(pivot.astype(jnp.int32), options[0].shape), *options)


def is_packed(rank: int, size: int) -> bool:
    """Whether a covariance takes less room as a triangle than as factors."""
    return 2 * rank > size + 1


def influence_moments(
    moments: Moments, inverse: Floats, packed: bool
) -> tuple[Floats, Floats | None]:
    """The influence function's mean, score @ inverse, and its covariance, in place if possible.

    The covariance is (units, rank, p) factors, (units, p(p + 1)/2) triangles if `packed` or if
    those are smaller, and `None` if nothing is drawn.
    """
    score, factor = moments.score, moments.factor
    units, rank, _ = factor.shape
    size = inverse.shape[1]
    packed = packed or is_packed(rank, size)
    if packed:
        work, ways_out = f"Anticipating {size} parameters", "Use fewer parameters or units."
        require_memory(9.0 * units * size * (size + 1), work, ways_out)
    covariance = np.empty((units, size * (size + 1) // 2)) if packed else factor[:, :, :size]
    step = max(_BLOCK_NUMBERS // ((rank + 1) * size), 1)
    for start in range(0, units, step):
        rows = slice(start, start + step)
        score[rows, :size] = score[rows] @ inverse
        if rank:
            block = (factor[rows].reshape(-1, len(inverse)) @ inverse).reshape(-1, rank, size)
            covariance[rows] = pack(block.swapaxes(1, 2) @ block) if packed else block
    return score[:, :size], covariance if rank else None

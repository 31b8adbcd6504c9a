"""Sampling that is balanced on the cost, by Deville and Tillé's cube method.

The probabilities take a random walk to 0 or 1. Each step has mean zero, so every unit keeps its
probability exactly, and none changes the expected cost or the expected size of a stratum. A step
goes until it decides a unit. The last unit has nothing to trade with, and tosses a coin.

Units walk in small random blocks, all at once, and those that are left over form new blocks, so
the time is linear in their number. Within a block the dearest go first, while there are still
others to make up for them.
"""

import numpy as np

from ..core.types import Bools, Floats, Ints
from .conditional_poisson import Sampler

_BLOCK, _SMALL_BLOCK, _FEW_UNITS = 48, 12, 2**14
"""A larger block absorbs a dearer unit, but takes as many steps as it has units."""
_CELLS = 2**15  # keeps a step in the processor's cache
_MOST_OUTLIERS = 64


def balanced(pi: Floats, cost: Floats, strata: Ints | None = None) -> Sampler:
    """The total cost is within one unit's of its expectation.

    With `strata`, codes within each of which `pi` has a whole sum, those sizes are exact too.
    """
    cost = cost / (cost.max() or 1.0)

    def sampler(generator: np.random.Generator) -> Bools:
        if strata is None:
            chances = _fly(_decide_outliers(pi, cost, generator), cost, None, generator)
            return generator.random(pi.size) < chances
        # What is left is a choice between two units of one stratum, apart from rounding errors.
        chances = _fly(pi, cost, strata, generator)
        return np.rint(_fly(chances, 0 * cost, strata, generator)) == 1

    return sampler


def _decide_outliers(pi: Floats, cost: Floats, generator: np.random.Generator) -> Floats:
    """Round the dearest units to 0 or 1 against the whole cohort, as no block could offset them."""
    for _ in range(_MOST_OUTLIERS):
        weights = pi * (1 - pi)
        pivot = np.argmax(cost * (weights > 0))
        weights[pivot] = 0
        free = weights @ cost
        if free == 0 or cost[pivot] <= free * max(3 / weights.sum(), 0.01):
            break
        # As in a block the dear ones give way most, unless they would soon have no more to give.
        if cost[pivot] ** 2 < weights @ cost**2:
            weights *= cost
        direction = -cost[pivot] * (weights / (weights @ cost))
        direction[pivot] = 1
        pi = _step(pi, direction, generator.random(1))
    return pi


def _fly(pi: Floats, cost: Floats, strata: Ints | None, generator: np.random.Generator) -> Floats:
    """The flight phase: move `pi` to 0 or 1 where possible, keeping Σ cost π and strata's Σ π."""
    chances, left = np.array(pi), np.arange(pi.size)
    while True:
        left = left[(chances[left] > 0) & (chances[left] < 1)]
        if strata is not None:  # A unit that is alone in its stratum has only a rounding error.
            left = left[np.bincount(strata[left])[strata[left]] > 1]
        if not left.size:
            return chances
        blocks = _blocks(_shuffled(left, generator), strata, generator)
        for part in np.array_split(blocks, -(-blocks.size // _CELLS)):
            units = np.moveaxis(part, 0, -1).copy()
            real = units >= 0
            walked = _walk(chances[units] * real, cost[units], strata is not None, generator)
            chances[units[real]] = walked[real]
        # Once one block has held everything that could trade, nothing more can be done.
        if len(blocks) == 1 and (strata is None or _is_by_stratum(blocks[0], strata)):
            return chances


def _is_by_stratum(block: Ints, strata: Ints) -> bool:
    """Whether no stratum has more than one of its rows."""
    first = block[:, 0]
    return np.unique(strata[first[first >= 0]]).size == np.count_nonzero(first >= 0)


def _shuffled(items: Ints, generator: np.random.Generator) -> Ints:
    """A random permutation, by 16-bit keys, which NumPy sorts in linear time."""
    keys = (generator.random(len(items)) * 2**16).astype(np.uint16)
    return items[np.argsort(keys, kind="stable")]


def _blocks(units: Ints, strata: Ints | None, generator: np.random.Generator) -> Ints:
    """Of shape (blocks, rows, width), filled up with -1. A row holds units of one stratum."""
    groups = np.zeros(units.size, np.int64) if strata is None else strata[units]
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    sizes = sizes[sizes > 0]
    size = _BLOCK if units.size <= _FEW_UNITS else _SMALL_BLOCK
    height, width = len(sizes), int(sizes.max())
    if height * width > _BLOCK and strata is None:
        # As many blocks as will leave enough units for a last one.
        height, width = 1, int(np.clip(-(-width // _BLOCK), 2, size))
    elif height * width > _BLOCK:
        width = min(width, size // 6 + 2)
        height = size // width
    counts = -(-sizes // width)
    place = np.arange(units.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    first, count = np.repeat(np.cumsum(counts) - counts, sizes), np.repeat(counts, sizes)
    rows = np.full((-(-counts.sum() // height) * height, width), -1)
    rows[first + place % count, place // count] = units[order]
    return _shuffled(rows, generator).reshape(-1, height, width)


def _walk(pi: Floats, cost: Floats, fixed_size: bool, generator: np.random.Generator) -> Floats:
    """The flight in (rows, width, blocks) arrays. A block keeps its cost, a row any fixed size."""
    height, width, count = shape = pi.shape
    blocks, rows, flat = np.arange(count), np.arange(height)[:, None, None], (-1, count)
    for _ in range(height * width):
        # The others make up for the pivot as they would in a design of greatest entropy: by the
        # regression on what is held fixed, with their variances as weights.
        weights = pi * (1 - pi)
        shares, centred = 0 * weights, cost
        if fixed_size:
            shares = _ratio(weights, weights.sum(axis=1, keepdims=True))
            centred = cost - (shares * cost).sum(axis=1, keepdims=True)
            centred *= np.abs(centred) > 1e-12 * cost  # Equal costs leave only rounding errors.
        slopes = _ratio(weights * centred, (weights * centred**2).sum(axis=(0, 1)))
        movable = (weights > 0) & (shares + slopes * centred < 1 - 1e-6)
        if not movable.any():
            break
        row, place = np.divmod(np.where(movable, cost, -1).reshape(flat).argmax(axis=0), width)
        pivot = row, place, blocks
        direction = -shares * (rows == row) - slopes * centred[pivot]
        direction[pivot] += 1
        direction *= movable[pivot]
        uniform = generator.random((count,))
        pi = _step(pi.reshape(flat), direction.reshape(flat), uniform).reshape(shape)
    return pi


def _step(pi: Floats, direction: Floats, uniform: Floats) -> Floats:
    """π + λ₁ direction with probability λ₂ / (λ₁ + λ₂), or else π − λ₂ direction.

    Each λ is the longest step that stays within [0, 1], so the mean step is zero.
    """
    with np.errstate(over="ignore"):
        rising, falling = _ratio(direction, 1 - pi), _ratio(-direction, pi)
    forward, back = np.maximum(rising, falling), -np.minimum(rising, falling)
    ahead, behind = forward.max(axis=0), back.max(axis=0)
    goes = uniform * (ahead + behind) < ahead
    pace = np.where(goes, ahead, -behind)
    moved = pi + _ratio(direction, pace)
    decided = (np.where(goes, forward, back) >= np.abs(pace) * (1 - 1e-12)) & (pace != 0)
    return np.where(decided, np.rint(moved), np.clip(moved, 0, 1))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, or 0 where the bottom is 0."""
    return top / np.where(bottom == 0, np.inf, bottom)

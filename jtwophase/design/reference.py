"""The yardstick: a sample, or a further wave, that gives every unit the same chance."""

import math
from collections.abc import Callable

import numpy as np

from ..core.types import Floats
from ..sampling.sample import Sample
from .goal import Goal

_MOST_ODDS = 1e12


def entry_rates(previous: Sample) -> Floats:
    """A unit's chance of entering the next wave, for each 1 that is added to its probability."""
    waiting = ~previous.selected & (previous.pi < 1)
    return np.divide(1, 1 - previous.pi, out=np.zeros(waiting.size), where=waiting)


def equal_covariance(goal: Goal, fraction: float, previous: Sample | None) -> Floats:
    """The covariance if each unit not yet drawn enters with probability `fraction`."""
    if previous is None:
        return goal.equal_covariance(fraction)
    return goal.covariance(previous.pi + fraction * (1 - previous.pi))


def fraction_that_reaches(
    shortfall: Callable[[Floats], float], goal: Goal, previous: Sample | None, guess: float
) -> float:
    """The least equal probability at which `shortfall`, a function of the covariance, is 0."""

    # The covariance is nearly linear in the odds against being drawn.
    def at(odds: float) -> float:
        return shortfall(equal_covariance(goal, 1 / (1 + odds), previous))

    low, high = 0.0, max(1 / guess - 1, 1e-6)
    if (at_low := at(low)) >= 0:
        return 1.0
    while (at_high := at(high)) < 0:
        if high > _MOST_ODDS:
            return 0.0
        low, at_low, high = high, at_high, 10 * high
    return 1 / (1 + find_root(at, (low, at_low), (high, at_high), tolerance=1e-10))


def find_root(
    function: Callable[[float], float],
    one: tuple[float, float],
    other: tuple[float, float],
    tolerance: float,
    most_steps: int = 60,
) -> float:
    """A root between two (argument, value) pairs of opposite sign, by the Illinois method.

    SciPy's root finders would add a quarter of a second to the start of every job.
    """
    (far, at_far), (near, at_near) = one, other
    for _ in range(most_steps):
        if abs(at_near) <= tolerance or math.isclose(far, near, rel_tol=1e-14):
            break
        guess = near - at_near * (near - far) / (at_near - at_far)
        at_guess = function(guess)
        far, at_far = (near, at_near) if at_guess * at_near < 0 else (far, at_far / 2)
        near, at_near = guess, at_guess
    return near

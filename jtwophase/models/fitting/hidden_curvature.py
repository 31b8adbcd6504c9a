"""Whether a hand-written score has jumps, whose part in the information autodiff cannot see.

Along a line through `theta`, a smooth score changes by the integral of its information. What is
left over is due to jumps. Those of a check loss all point one way, and are its whole curvature.
Those of a change point cancel, and are harmless.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.types import Floats
from ...errors import InputError

_REACH = 3.0
"""How far a line goes each way, in standard deviations of the summed scores."""
_MOST_LINES = 6
_MOST_RESCALINGS = 40
_GRID = np.linspace(-1, 1, 17)
_SIMPSON = np.r_[1, np.resize([4, 2], len(_GRID) - 2), 1] * (_GRID[1] - _GRID[0]) / 3
_TOLERATED, _REFUSED = 1.25, 2.0
_SIGNIFICANT = 3.5
_ROUNDING = 1e-9
_WAY_OUT = (
    "For a quantile, use jt.quantreg or jt.quantile, which estimate that curvature as a density. "
    "Otherwise make the function smooth over a few standard errors, as with "
    "jax.nn.sigmoid(e / width) for e > 0 and jnp.hypot(e, width) for abs(e)."
)


class Scored(NamedTuple):
    """Some units, as functions of `theta`."""

    scores: Callable[[Floats], Floats]
    """(units, p), with their weights."""
    information: Callable[[Floats], Floats]
    """Minus the slope of their sums by autodiff, with a row for each parameter."""


@np.errstate(all="ignore")
def warnings_about_curvature(
    units: Scored, theta: Floats, information: Floats, noise: Floats
) -> list[str]:
    """Raise or warn if jumps make `information` wrong. `noise` is the summed scores' SD, (p,)."""
    if not np.isfinite(information.sum() + noise.sum()):
        return []
    per_noise = np.where(noise > _ROUNDING * abs(theta) @ abs(information), 1 / noise, 0.0)
    slopes = np.linalg.norm(information * per_noise, axis=1)
    steps = np.where(slopes > 0, _REACH / slopes, 1 + abs(theta))
    factors = [1.0]
    for first in range(min(theta.size, _MOST_LINES) if per_noise.any() else 0):
        moved = np.arange(theta.size) % _MOST_LINES == first
        step = steps * moved / np.sqrt(moved.sum())
        factors.append(_misfit(units, theta, step, information, per_noise))
    cause = (
        "The function is not smooth in `theta`: its score jumps, as with abs(), a check loss or a "
        "comparison, and autodiff does not see the curvature in the jumps."
    )
    # Jumps that take curvature away leave an estimate of use, as at a misplaced change point.
    if max(factors) > _REFUSED:
        raise InputError(f"{cause} No standard error can be had from it. {_WAY_OUT}")
    if (worst := max(max(factors), 1 / min(factors))) > _TOLERATED:
        return [f"{cause} Standard errors may be off by a factor of {worst:.2g}. {_WAY_OUT}"]
    return []


def _misfit(
    units: Scored, theta: Floats, step: Floats, information: Floats, per_noise: Floats
) -> float:
    """The score's change along `step` over its integrated slope, or 1 if within chance."""

    def change_over(length: float) -> Floats:
        ends = units.scores(theta - length * step) - units.scores(theta + length * step)
        return ends.sum(axis=0) / 2 * per_noise

    change, due = change_over(1.0), step @ information * per_noise
    if np.linalg.norm(change - due) < (1 - 1 / _TOLERATED) * np.linalg.norm(due):
        return 1.0
    if (found := _within_reach(change_over, change)) is None:
        return 1.0
    step, watched = found[0] * step, found[1] * per_noise
    points = theta + _GRID[:, None] * step
    path = np.array([units.scores(point) @ watched for point in points])
    seen = _SIMPSON @ [step @ units.information(point) @ watched for point in points]
    seen += 2 * step @ (information - units.information(theta)) @ watched  # already allowed for
    whole = path[0].sum() - path[-1].sum()
    # Each jump j shows in the third differences as j, -2j and j.
    chance = np.sqrt((np.diff(path, 3, axis=0) ** 2).sum() / 6)
    factor = whole / seen if seen > 0 else np.inf
    # Few units cross a jump in a small sample, so there it suffices that they make all the slope.
    needed = 1.5 if abs(seen) < whole / 10 else _SIGNIFICANT
    return float(factor) if abs(whole - seen) > needed * chance else 1.0


def _within_reach(
    change_over: Callable[[float], Floats], change: Floats
) -> tuple[float, Floats] | None:
    """A step length at which the summed scores change by about `_REACH`, and that change."""
    length, short, long = 1.0, 0.0, np.inf
    for _ in range(_MOST_RESCALINGS):
        size = np.linalg.norm(change)
        if _REACH / 1.5 <= size <= 1.5 * _REACH:
            return length, change
        short, long = (length, long) if size < _REACH else (short, length)
        length *= np.clip(_REACH / size, 0.01, 10) if np.isfinite(size) else 0.25
        if not short < length < long:
            length = np.sqrt(short * long)
        if length > 1e9 or long < 1.001 * short:
            break
        change = change_over(length)
    return None

"""When each unit is at risk: the interval (entry, time], on an axis that keeps strata apart."""

import numpy as np
import pandas as pd

from ...core.types import Floats, Ints

TIME, EVENT, ENTRY = "(time)", "(event)", "(entry)"
VALIDATED = (
    "If phase 2 validates it, leave it missing outside the sample, and keep the unvalidated values "
    "in columns of their own. To design, state the model with those columns."
)
# Above the rounding of one day as a difference of calendar years, and below one second since 1970.
_TIED = 2.0**-32


def restore_ties(times: Floats) -> Floats:
    """Give times that differ by rounding alone, as `exit - entry` makes them, their least value."""
    ordered = np.sort(times, axis=None)
    gaps = np.diff(ordered, prepend=-np.inf)
    apart = gaps > _TIED * np.abs(ordered)
    if not (moved := ordered[~apart & (gaps > 0)]).size:
        return times
    flat, least = times.flatten(), ordered[apart]
    rows = np.flatnonzero(pd.Index(flat).isin(moved))
    flat[rows] = least[np.searchsorted(least, flat[rows], side="right") - 1]
    return flat.reshape(times.shape)


def end_to_end(time: Floats, entry: Floats | None, stratum: Ints) -> dict[str, Floats]:
    """Times and entries as ranks, with each stratum's after those of the one before.

    Only the order of times matters, so strata then need nothing but delayed entry.
    """
    both = np.stack([time, np.full(len(time), -np.inf) if entry is None else entry])
    ranks = np.unique(both, return_inverse=True)[1].reshape(both.shape)
    return dict(zip((TIME, ENTRY), ranks + stratum * float(both.size), strict=True))


def cumulative_hazard(time: Floats, event: Floats, entry: Floats | None, at: Floats) -> Floats:
    """The Nelson–Aalen estimate Σ_{event times t ≤ at} 1 / (the number at risk at t)."""
    events = np.sort(time[event > 0])
    entered = len(time) if entry is None else np.searchsorted(np.sort(entry), events)
    steps = np.append(0, np.cumsum(1 / (entered - np.searchsorted(np.sort(time), events))))
    return steps[np.searchsorted(events, at, side="right")]

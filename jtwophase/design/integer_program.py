"""The mixed-integer linear program of `rounding`, solved by HiGHS.

Its variables are, for each stratum, the change in n_g from a base allocation, and stand-ins for
log y_g and y_g that lie above chords of these convex functions; then the objective. A chord
between neighbouring whole numbers is exact at both and too low at all others, so chords are added
only where the search goes. Everything is scaled to change by about 1 for each unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..checks import Floats, Ints

_NODES = 2000
_SOLVER_TOLERANCE = 2e-6


class Tangent(NamedTuple):
    """Rows of values + direct (π' − π) + traces (1/π' − 1/π), with their limits."""

    values: Floats
    direct: Floats
    traces: Floats
    floor: Any
    ceiling: Any


class IntegerProgram:
    def __init__(self, counts: Any, real: Floats, minimize_cost: bool) -> None:
        self._counts, self._minimize_cost = counts, minimize_cost
        self._base = np.clip(np.rint(real), counts.fewest, counts.most)
        self._scale = max(float(self._base.sum()), 1e4)
        self._origin: float | None = None
        self._chords: set[tuple[int, int]] = set()
        self._rows: list[tuple[Floats, float, float]] = []
        self._needs_y = False
        if counts.budget is not None:
            cost = counts.cost / counts.cost.max()
            room = (counts.budget - counts.cost @ self._base) / counts.cost.max()
            self._add_row(cost, 0, 0, 0, room if counts.exact else -np.inf, room)

    def add(self, totals: Floats | Ints, criterion: Tangent, constraints: Tangent) -> None:
        """Add the tangents at `totals`, and the chords around it."""
        counts, base = self._counts, self._base
        for shift in range(-2, 2):
            left = np.clip(np.ceil(totals) + shift, counts.fewest, counts.most - 1).astype(int)
            self._chords.update((g, left[g]) for g in np.flatnonzero(counts.fewest < counts.most))
        y, y_base = self._y(totals), self._y(base)
        if not self._minimize_cost:
            self._origin = criterion.values[0] if self._origin is None else self._origin
            slopes = np.maximum(criterion.traces[0], 0) * y
            at_base = criterion.values[0] - self._origin + slopes @ np.log(y_base / y)
            self._add_row(0, self._scale * slopes / base, 0, -1, -np.inf, -self._scale * at_base)
        for value, direct, traces, floor, ceiling in zip(*constraints, strict=True):
            at_base = value + direct @ ((base - totals) / counts.sizes) + traces @ (y_base - y)
            by_unit, by_y = direct / counts.sizes, traces * y_base / base
            size = max(np.abs(by_unit).max(), np.abs(by_y).max()) or 1.0
            self._needs_y |= bool(traces.any())
            limits = (floor - at_base) / size, (ceiling - at_base) / size
            self._add_row(by_unit / size, 0, by_y / size, 0, *limits)

    def solve(self, whole: bool) -> tuple[Ints | None, float]:
        """The program's solution, if `whole` and there is one, and its bound on the objective."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        counts, base, strata = self._counts, self._base, len(self._base)
        goal = np.zeros(3 * strata + 1)
        if self._minimize_cost:
            goal[:strata] = counts.cost / counts.cost.max()
        else:
            goal[-1] = 1
        # The stand-ins are least at the most units, and greatest at the fewest.
        low = [counts.most - base, *self._stand_ins(counts.most)]
        high = [counts.fewest - base, *self._stand_ins(counts.fewest)]
        low[0], high[0] = high[0], low[0]
        matrix, floor, ceiling = zip(*self._rows, strict=True)
        result = milp(
            goal,
            integrality=(np.arange(len(goal)) < strata) & whole,
            bounds=Bounds(np.concatenate([*low, [-np.inf]]), np.concatenate([*high, [np.inf]])),
            constraints=[
                LinearConstraint(np.array(matrix), floor, ceiling),
                LinearConstraint(*self._chord_rows()),
            ],
            options={"node_limit": max(_NODES // strata**2 * 40, 1), "mip_rel_gap": 0},
        )
        lowest = result.mip_dual_bound if whole else result.fun
        totals = None
        if whole and result.x is not None:
            totals = np.rint(base + result.x[:strata]).astype(np.int64)
        if lowest is None or not np.isfinite(lowest):
            return totals, -math.inf
        lowest -= _SOLVER_TOLERANCE
        if self._minimize_cost:
            return totals, math.log(max(counts.cost @ base + lowest * counts.cost.max(), 1e-300))
        return totals, (self._origin or 0) + lowest / self._scale

    def _y(self, totals: Any, strata: Any = slice(None)) -> Floats:
        sizes = self._counts.sizes[strata]
        return sizes / totals - (sizes > 1) / sizes

    def _stand_ins(self, totals: Any, strata: Any = slice(None)) -> tuple[Floats, Floats]:
        base = self._base[strata]
        ratio = self._y(totals, strata) / self._y(base, strata)
        return base * np.log(ratio), base * (ratio - 1)

    def _add_row(
        self, by_unit: Any, by_log: Any, by_y: Any, by_goal: float, floor: float, ceiling: float
    ) -> None:
        blocks = [np.broadcast_to(block, self._base.shape) for block in (by_unit, by_log, by_y)]
        self._rows.append((np.concatenate([*blocks, [by_goal]]), floor, ceiling))

    def _chord_rows(self) -> tuple[Any, Floats, float]:
        """stand-in − slope × change ≥ intercept, for each chord."""
        from scipy import sparse

        size = len(self._base)
        strata, left = np.array(sorted(self._chords), int).reshape(-1, 2).T
        at_left, at_right = self._stand_ins(left, strata), self._stand_ins(left + 1, strata)
        blocks, intercepts, row = [], [], np.tile(np.arange(len(left)), 2)
        for kind in [0] * (not self._minimize_cost) + [1] * self._needs_y:
            slope = at_right[kind] - at_left[kind]
            entries = np.concatenate([np.ones(len(left)), -slope])
            columns = np.concatenate([strata + (kind + 1) * size, strata])
            blocks.append(sparse.coo_array((entries, (row, columns)), (len(left), 3 * size + 1)))
            intercepts.append(at_left[kind] - slope * (left - self._base[strata]))
        return sparse.vstack(blocks), np.concatenate(intercepts), np.inf

"""The result of `optimize`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.checks import as_groups, as_seed, freeze_arrays
from ..core.devices import in_float64
from ..core.types import Floats, Ints
from ..errors import InputError
from ..sampling.draw import prepare_wave
from ..sampling.sample import Sample
from .goal import Goal
from .reference import entry_rates, equal_covariance
from .strata import Strata


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Inclusion probabilities, with the precision to expect from them.

    With several scenarios, the covariances are means over them and `value` is a geometric mean.
    """

    pi: Floats
    """Each unit's inclusion probability, over all waves so far."""
    names: tuple[str, ...]
    covariance: Floats
    """Anticipated, for all parameters and both phases."""
    phase1: Floats
    """The covariance if everyone were measured."""
    equal_covariance: Floats
    """The covariance under an equal-probability sample of the same cost."""
    value: float
    """The criterion, in units of variance."""
    efficiency: float
    """The `value` of an equal-probability sample of the same cost, over this design's."""
    equivalent_n: float
    """The size of an equal-probability sample, or further wave, that is as precise."""
    cost: float
    """The expected cost of the new units: their number, unless `cost` was given."""
    gap: float | None
    """A proven bound on 1 − best possible value / value, or `None` where there is no proof."""
    converged: bool
    """Whether the gap, or without a proof the distance from a local optimum, is within `tol`."""
    solver: str
    criterion: str
    """"A", "D", "E", or the name of the user's function."""
    estimator: str
    """The analysis that the design is for: "ipw" or "raking"."""
    history: Floats
    """Rows of (passes so far, gap)."""
    strata: NDArray[Any] | None = None
    allocation: Ints | None = None
    """New units per stratum, in the sorted order of the labels."""
    previous: Sample | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    """What was asked and assumed, as JSON values."""
    warnings: tuple[str, ...] = ()
    _asked: tuple[Any, Any] | None = None
    """`criterion` and `of` as they were given. A record holds no code, so it leaves them out."""

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def se(self) -> Floats:
        """The anticipated standard errors."""
        return _se(self.covariance)

    @property
    def n(self) -> float:
        """The expected number of new units."""
        if self.allocation is not None:
            return float(self.allocation.sum())
        if self.previous is None:
            return round(float(self.pi.sum()), 6)
        return round(float(entry_rates(self.previous) @ (self.pi - self.previous.pi)), 6)

    def summary(self) -> pd.DataFrame:
        """Anticipated standard errors, of each parameter and of any function that `of` gave.

        Beside them stand those of an equal-probability sample of the same cost, the ratio of the
        two variances, and the standard errors if everyone were measured.
        """
        rows = dict(zip(self.names, np.eye(len(self.names)), strict=True))
        rows |= self.settings.get("combinations", {})
        matrix = np.array(list(rows.values()))
        own, equal, everyone = (
            _se(matrix @ each @ matrix.T)
            for each in (self.covariance, self.equal_covariance, self.phase1)
        )
        gain = np.divide(equal, own, out=np.ones_like(own), where=own > 0) ** 2
        columns = {"se": own, "equal_se": equal, "efficiency": gain, "full_cohort_se": everyone}
        return pd.DataFrame(columns, index=pd.Index(rows, name="parameter"))

    def by_stratum(self) -> pd.DataFrame:
        """Each stratum's size, new units, and probability over all waves."""
        if self.strata is None:
            raise InputError("This design has no strata. Give `strata` to `optimize`.")
        labels, codes = as_groups(self.strata, "strata")
        sizes = np.bincount(codes)
        columns = {"size": sizes, "n": self.allocation, "pi": np.bincount(codes, self.pi) / sizes}
        return pd.DataFrame(columns, index=pd.Index(labels, name="stratum", tupleize_cols=False))

    @in_float64
    def efficiency_under(self, anticipated: Any, *, criterion: Any = None, of: Any = None) -> Any:
        """What `efficiency` would be if other assumptions held: an array, for a list of them.

        `criterion` and `of` default to the design's own.
        """
        own_criterion, own_of = self._asked or (self.criterion, self._stored_of())
        goal = Goal(
            anticipated, criterion or own_criterion, own_of if of is None else of, self.estimator
        )
        goal.require_regular()
        if goal.local_units != len(self.pi):
            raise InputError(
                f"The design has {len(self.pi):,} units, but `anticipated` {goal.local_units:,}."
            )
        covariance = self._covariance_under(goal)
        equal = equal_covariance(goal, self.settings["equal_probability"], self.previous)
        ratios = np.exp(goal.log_values(equal) - goal.log_values(covariance))
        return ratios if isinstance(anticipated, list | tuple) else float(ratios[0])

    def draw(self, seed: int, method: str | None = None) -> Sample:
        """Draw the sample, or add this wave to the earlier ones.

        Args:
            seed: The same seed gives the same sample.
            method: "conditional_poisson", the default, draws exactly `n` units; "poisson" draws
                them independently. With strata the default is "stratified".
        """
        return self._sampler(method)(as_seed(seed))

    def plot(self, kind: str = "probability", **options: Any) -> Any:
        """Draw one view of the design, and return the Matplotlib axes. See `jt.plot`."""
        from ..report.plots import plot

        return plot(self, kind, **options)

    def report(self, path: Any, **options: Any) -> Any:
        """Write one self-contained HTML page about the design, for a study protocol.

        The options are `cohort`, `columns` to plot against, `curve` and `title`.
        """
        from ..report.page import write_report

        return write_report(self, path, **options)

    def save(self, path: Any, **options: Any) -> None:
        """Write a study record, which `jt.load` reads. The options are those of `Sample.save`."""
        from ..io.record import save

        save(self, path, **options)

    def _sampler(self, method: str | None = None) -> Callable[[int], Sample]:
        return prepare_wave(
            self.pi,
            method or self.settings.get("method"),
            strata=self.strata,
            previous=self.previous,
            estimator=self.estimator,
        )

    def _covariance_under(self, goal: Goal) -> Floats:
        if self.strata is not None:
            strata = Strata.of(goal, self.strata)
        elif self.settings.get("kind") == "simple":
            strata = Strata.whole(goal)
        else:
            return goal.covariance(self.pi)
        return strata.covariance(np.bincount(strata.codes, self.pi))

    def _stored_of(self) -> Any:
        rows = self.settings.get("combinations")
        return self.settings.get("of") if rows is None else list(rows.values())

    def __repr__(self) -> str:
        kind = self.settings.get("kind") or f"{self.criterion}-optimal"
        gap = "" if self.gap is None else f", gap {self.gap:.1e}"
        n = f"{self.n:,.0f}" if self.n % 1 == 0 else f"about {self.n:,.1f}"
        return (
            f"Design({kind} for {self.estimator}, {n} of {len(self.pi):,} units: "
            f"efficiency {self.efficiency:.3g}{gap})"
        )


def _se(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 0))

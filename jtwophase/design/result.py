"""The result of `optimize`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..checks import Floats, Ints
from ..sampling.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Inclusion probabilities, with the precision to expect from them. Plain data only."""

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
    efficiency: float
    equivalent_n: float
    """The size of an equal-probability sample that is as precise."""
    cost: float
    """The expected cost of the new units: their number, unless `cost` was given."""
    gap: float | None
    converged: bool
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

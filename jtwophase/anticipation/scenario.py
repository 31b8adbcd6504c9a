"""All that a design needs to know of an anticipation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from ..backend.resident import Resident
from ..core.types import Floats, Ints


class SecondOpinion(NamedTuple):
    """The m_k and packed C_k of some `rows` under other assumptions. Each stands for `counts`."""

    rows: Ints
    counts: Floats
    mean: Floats
    spread: Floats


class Scenario(NamedTuple):
    """An anticipation under one estimator, for which V(π) = offset + Σ A_k / π_k."""

    held: list[Resident]
    """Padded parts, whose sum is A_k. The properties below read them on the host."""
    has_mean: bool
    """Whether the first holds the m_k, which raking recovers from phase 1."""
    offset: Floats
    phase1: Floats
    """The covariance if everyone were measured."""
    units: int
    """Over all processes."""
    local_units: int
    row_labels: pd.Index | None
    """The cohort's, if it had any."""
    theta: Floats | None
    unflatten: Callable[[Any], Any] | None
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    second_opinion: SecondOpinion | None
    redundant: tuple[str, ...]
    """Parameters that follow from the others, which a determinant must leave out."""

    @property
    def parts(self) -> list[Floats]:
        return [part.host for part in self.held]

    @property
    def mean(self) -> Floats | None:
        return self.held[0].host if self.has_mean else None

    @property
    def spreads(self) -> list[Floats]:
        return [part.host for part in self.held[self.has_mean :]]

"""All that a design needs to know of an anticipation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from ..core.types import Floats, Ints


class SecondOpinion(NamedTuple):
    """The m_k and packed C_k of some `rows` under other assumptions. Each stands for `counts`."""

    rows: Ints
    counts: Floats
    mean: Floats
    spread: Floats


class Scenario(NamedTuple):
    """An anticipation under one estimator, for which V(π) = offset + Σ A_k / π_k."""

    mean: Floats | None
    """The m_k as padded factors, or `None` if the estimator recovers them from phase 1."""
    spreads: list[Floats]
    """Padded parts, in the forms of `Contributions`, whose sum is the rest of A_k."""
    offset: Floats
    phase1: Floats
    """The covariance if everyone were measured."""
    units: int
    """Over all processes."""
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
        """Their sum is A_k."""
        return self.spreads if self.mean is None else [self.mean, *self.spreads]

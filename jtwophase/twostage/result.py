"""The result of `predict_total`."""

import math
from dataclasses import dataclass

import pandas as pd

from ..core.checks import as_number
from ..errors import InputError, coded
from .likelihood import LIKELIHOODS, LikelihoodIndex, normal_quantile


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """A predicted population total, with the estimates behind it and its uncertainty.

    `k` names the predictive likelihood for the unknown cluster sizes: 2 (profile), 4 (modified
    profile) or 5 (conditional). A larger `k` gives a wider interval. It needs more than `k`
    sampled clusters, unless all are sampled.

    Attributes:
        total: The predicted total, which does not depend on `k`.
        mu: The mean of the units' values.
        tau2: Their variance.
        rho: Their correlation within a cluster.
        beta: A cluster's expected size, over its `x`.
        sigma2: The variance of its size, over `x ** variance_power`.

    Notes:
        With six clusters, `k=2` is too narrow, `k=5` often too wide, and `k=4` nearest to the
        level.
    """

    total: float
    mu: float
    """The mean of a unit's value."""
    tau2: float
    """The variance of a unit's value."""
    rho: float
    """The correlation between two units of a cluster."""
    beta: float
    """A cluster's expected size per unit of x."""
    sigma2: float
    """The variance of a cluster's size, per unit of x ** variance_power."""
    _sampled: int
    _clusters: int
    _sources: dict[int, dict[str, float]]

    def variance(self, k: LikelihoodIndex = 4) -> float:
        """The predictive variance of the total."""
        return math.fsum(self._split(k).values())

    def interval(self, level: float = 0.95, k: LikelihoodIndex = 4) -> tuple[float, float]:
        """The ends of the normal prediction interval. With few clusters it can undercover."""
        margin = normal_quantile(level) * math.sqrt(self.variance(k))
        return self.total - margin, self.total + margin

    def summary(self, k: LikelihoodIndex = 4) -> pd.DataFrame:
        """The variance by source, and each source's share. The rows sum to `variance(k)`."""
        parts = pd.Series(self._split(k)).rename_axis("source")
        return pd.DataFrame({"variance": parts, "share": parts / (self.variance(k) or 1.0)})

    def __repr__(self) -> str:
        se = f", se={math.sqrt(self.variance()):.4g}" if 4 in self._sources else ""
        sampled = f"{self._sampled:,} of {self._clusters:,} clusters sampled"
        return f"Prediction(total={self.total:.6g}{se}, {sampled})"

    def _split(self, k: LikelihoodIndex) -> dict[str, float]:
        if as_number(k, "k") not in LIKELIHOODS:
            choices = ", ".join(f"{index} ({name})" for index, name in LIKELIHOODS.items())
            raise InputError(f"`k` must be one of {choices}, not {k}.")
        if int(k) not in self._sources:
            most = max(self._sources, default=None)
            smaller = (
                coded("smaller_k", f"Use k={most}, or sample", "k", k=most) if most else "Sample"
            )
            raise InputError(
                f"The variance for k={k} needs more than {k} sampled clusters, but the sample "
                f"has {self._sampled}. " + smaller + " more clusters."
            )
        return self._sources[int(k)]

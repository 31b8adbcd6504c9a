"""Tests and confidence regions for several quantities at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.types import Floats
from ...errors import InputError
from ...models.fitting.information import host_spectrum
from . import limits

if TYPE_CHECKING:
    from ..result import Fit

_REDUNDANT = 1e-12


def wald_test(tested: Fit, value: Floats) -> tuple[float, int, float]:
    """(θ − value)ᵀ V⁻ (θ − value), the rank of the covariance V, and the p-value."""
    se, variances, axes = host_spectrum(_cautious_covariance(tested))
    z = (tested.coef - value) / se
    kept, along = variances > _REDUNDANT, z @ axes
    if (np.abs(along[~kept]) > 1e-5 * (1 + np.abs(z).max())).any():
        raise InputError("The rows of `of` are dependent, and `value` contradicts them.")
    statistic, df = float(np.sum(along[kept] ** 2 / variances[kept])), int(kept.sum())
    if df == 1:
        statistic *= float(se[0] / tested._se_toward(z)[0]) ** 2
        return statistic, df, float(tested._p_values(tested.coef - value)[0])
    return statistic, df, float(limits.p_value(statistic, df, _joint_df(tested)))


def ellipse(pair: Fit, level: float) -> Floats:
    """(201, 2): points on the edge of the confidence region."""
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = radius(pair, level) * np.column_stack([np.cos(angles), np.sin(angles)])
    # The axes of two standardized quantities are known, and need no eigenvectors of any sign.
    se = np.sqrt(np.diag(covariance := _cautious_covariance(pair)))
    r = covariance[0, 1] / (se.prod() or 1.0)
    sign, lengths = np.copysign(1, r), np.sqrt(np.maximum([1 - abs(r), 1 + abs(r)], 0) / 2)
    return pair.coef + (circle * lengths) @ np.array([[-1, sign], [sign, 1]]) * se


def radius(pair: Fit, level: float) -> float:
    """That of a pair's confidence region, in standard errors."""
    return float(limits.radius(level, 2, max(_joint_df(pair), 2)))


def _cautious_covariance(fit: Fit) -> Floats:
    """With the allowance, whose correlations are those of the errors that it stands for."""
    if fit._disagreements is None or not fit._allowance.any():
        return fit.covariance
    sizes = np.sqrt(fit._allowance.max(axis=1))
    return fit.covariance + np.outer(sizes, sizes) * fit._disagreements.correlation()


def _joint_df(fit: Fit) -> float:
    of_clusters = max(fit._cluster_df.max(), fit.coef.size)
    if fit._terms is None or not fit.se.any():
        return of_clusters
    scale, variances, axes = host_spectrum(fit.covariance)
    kept = variances > _REDUNDANT
    whitening = axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None]
    df = limits.joint_degrees_of_freedom(fit._terms @ whitening)
    return min(df, of_clusters)

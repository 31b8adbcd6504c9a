"""The result of `fit`, `total` and `mean`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import Floats, Ints, as_level, as_vector, freeze_arrays
from ..errors import InputError, listing
from ..models.combinations import linearize
from ..models.information import host_spectrum


class WaldTest(NamedTuple):
    """A chi-squared test of a hypothesis about the parameters."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Replicate weights. The covariance is the sum of `scales` × the squared change in `coef`."""

    index: Ints
    """The cohort's rows to which `weights` belong: the measured units."""
    weights: Floats
    """A row per measured unit and a column per replicate, each reweighted and calibrated anew."""
    scales: Floats
    phase: Ints
    """The phase, 1 or 2, whose variance each replicate adds to."""
    coef: Floats
    """A row of estimates per replicate."""

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def __repr__(self) -> str:
        return f"Replicates({self.scales.size:,} for {self.index.size:,} units)"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates from a two-phase sample, with their variance by phase."""

    coef: Floats
    names: tuple[str, ...]
    phase1: Floats
    """The covariance that would remain if everyone had been measured."""
    phase2: Floats
    """The covariance added by measuring only a sample."""
    weights: Floats
    """Each unit's final weight, zero unless it was measured."""
    design_weights: Floats
    """1/π for drawn units and zero for the others: before non-response and calibration."""
    estimator: str
    """"ipw", "poststratified" or "raking"."""
    variance: str = "sandwich"
    """"sandwich", "jackknife" or "bootstrap"."""
    replicates: Replicates | None = None
    """The replicate weights of a jackknife or bootstrap."""
    warnings: tuple[str, ...] = ()
    _unflatten: Callable[[Any], Any] | None = None
    _auxiliaries: Floats | None = None
    """(N, q): what raking reproduced, apart from the constant, for export to other software."""
    modelled: str | None = None
    """For a binomial outcome of text or categories, the level modelled: "status = 'case'"."""

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def covariance(self) -> Floats:
        """The covariance of `coef` over both phases."""
        return self.phase1 + self.phase2

    @property
    def se(self) -> Floats:
        """The standard errors of `coef`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def theta(self) -> Any:
        """`coef` in the shape of the model's `theta`, to pass on to `anticipate`."""
        return self.coef if self._unflatten is None else self._unflatten(self.coef)

    def confint(self, level: float = 0.95) -> Floats:
        """Wald intervals: a row per parameter, with the lower and the upper limit."""
        reach = NormalDist().inv_cdf((1 + as_level(level)) / 2) * self.se
        return np.column_stack([self.coef - reach, self.coef + reach])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, intervals, tests against zero, and the share of variance due to phase 2."""
        lower, upper = self.confint(level).T
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(self.coef == 0, 0.0, self.coef / self.se)
            share = np.where(self.se == 0, 0.0, np.diag(self.phase2) / self.se**2)
        columns = {"coef": self.coef, "se": self.se, "lower": lower, "upper": upper, "z": z}
        columns["p_value"] = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
        columns["phase2_share"] = share
        table = pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))
        return table.rename_axis(columns=self.modelled and f"modelling {self.modelled}")

    def transform(self, of: Any, names: Sequence[str] | None = None) -> Fit:
        """The estimate of a function of the parameters, with its variance by the delta method.

        Args:
            of: A name or a term, a list of them, a matrix with a row per linear combination, or
                a JAX function of `theta` that returns a scalar, a vector or a dict of scalars.
            names: What to call the results.
        """
        values, jacobian, labels = linearize(of, self.names, self.coef, self._unflatten)
        if names is not None:
            labels = (names,) if isinstance(names, str) else tuple(names)
        if len(labels) != values.size:
            raise InputError(f"`names` must hold {values.size} names, not {len(labels)}.")
        phase1, phase2 = (_through(jacobian, part) for part in (self.phase1, self.phase2))
        changes = {"coef": values, "names": labels, "phase1": phase1, "phase2": phase2}
        return replace(self, replicates=None, _unflatten=None, **changes)  # type: ignore[arg-type]

    def wald(self, of: Any, value: Any = 0.0) -> WaldTest:
        """Test that `of` (as in `transform`) equals `value`. Redundant rows count once."""
        from scipy.special import chdtrc

        tested = self.transform(of)
        if (tested.se == 0).any():
            fixed = [name for name, se in zip(tested.names, tested.se, strict=True) if se == 0]
            raise InputError(f"There is no variance in {listing(fixed)}, so it cannot be tested.")
        z = (tested.coef - as_vector(value, "value", tested.coef.size)) / tested.se
        _, variances, axes = host_spectrum(tested.covariance)
        kept, along = variances > 1e-12, z @ axes
        if (np.abs(along[~kept]) > 1e-5 * (1 + np.abs(z).max())).any():
            raise InputError("The rows of `of` are dependent, and `value` contradicts them.")
        statistic, df = float(np.sum(along[kept] ** 2 / variances[kept])), int(kept.sum())
        return WaldTest(statistic, df, float(chdtrc(df, statistic)))

    def ellipse(self, names: Any, level: float = 0.95) -> Floats:
        """Points, one per row, that trace the joint confidence region of two parameters."""
        pair = self.transform(names)
        if pair.coef.size != 2:
            raise InputError(f"An ellipse needs two `names`, not {pair.coef.size}.")
        angles = np.linspace(0, 2 * np.pi, 201)
        radius = math.sqrt(-2 * math.log1p(-as_level(level)))
        circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        return pair.coef + circle @ _root(pair.covariance)

    def plot(self, kind: str = "weights", **options: Any) -> Any:
        """Draw the weights or another view of the fit. See `jt.plot`."""
        from ..report.plots import plot

        return plot(self, kind, **options)

    def __repr__(self) -> str:
        rows = zip(self.names, self.coef, self.se, strict=True)
        shown = [f"{name} = {coef:.4g} ± {se:.2g}" for name, coef, se in rows]
        rest = f" and {len(shown) - 3} more" if len(shown) > 3 else ""
        size = f"{np.count_nonzero(self.weights):,} of {self.weights.size:,} units"
        level = f", modelling {self.modelled}" if self.modelled else ""
        return f"Fit({self.estimator}, {size}{level}: {', '.join(shown[:3])}{rest})"


def _root(covariance: Floats) -> Floats:
    """R with RᵀR = `covariance`, which may be singular and badly scaled."""
    scale, variances, axes = host_spectrum(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))).T * scale


def _through(jacobian: Floats, covariance: Floats) -> Floats:
    # By way of a root, so that rounding cannot leave a negative variance.
    factor = _root(covariance) @ jacobian.T
    return factor.T @ factor

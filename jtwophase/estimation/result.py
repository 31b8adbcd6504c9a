"""The result of `fit`, `total` and `mean`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import as_level, as_vector, freeze_arrays
from ..core.devices import in_float64
from ..core.printing import Summary
from ..core.types import ArrayLike, Bools, Floats, Ints, TableLike, Target
from ..errors import InputError, listing, warn
from ..models.glm.families import LINKS
from .degeneracy import Blindness, warnings_about_errors
from .delta_method import covariance_through, sizes_through, transformed, warnings_about_kinks
from .intervals import joint, limits
from .intervals.disagreements import Disagreements
from .intervals.ranges import outside, unlimited
from .intervals.support import Support
from .variance.sandwich import DRAW

if TYPE_CHECKING:
    from .account import Account

_CANCELLED = 5e-8
"""A standard error this small beside those of its terms is the root of a rounding error."""


class WaldTest(NamedTuple):
    """A test about the parameters: chi-squared, or F if the variance is corrected."""

    statistic: float
    df: int
    p_value: float


class LinkScale(NamedTuple):
    """Predictions on the scale of their link, where Wald's intervals hold better."""

    values: Floats
    slopes: Floats
    link: str

    @in_float64
    def limits(self, reach: Floats) -> Floats:
        """The intervals whose limits are so far from the predictions, to first order."""
        reach = reach / np.where(self.slopes != 0, self.slopes, np.inf)[:, None]
        return np.sort(LINKS[self.link].mean(self.values[:, None] + reach))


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

    def variances(self, coef: Floats) -> tuple[Floats, Floats]:
        """The covariance of each phase, about the full sample's estimate."""
        errors = (self.coef - coef) * np.sqrt(self.scales)[:, None]
        first, second = errors[self.phase == 1], errors[self.phase == 2]
        return first.T @ first, second.T @ second

    def of_phase_two(self) -> Replicates:
        """Those for the cohort's own value."""
        kept = self.phase == 2
        parts = self.weights[:, kept], self.scales[kept], self.phase[kept], self.coef[kept]
        return Replicates(self.index, *parts)

    def __repr__(self) -> str:
        return f"Replicates({self.scales.size:,} for {self.index.size:,} units)"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates from a two-phase sample, with their variance by phase.

    Attributes:
        coef: The estimates.
        names: Their names.
        phase1: The part of `covariance` that would remain if everyone were measured.
        phase2: The part that is due to the draw, and to non-response.
        target: Whose value the intervals are for: "population" or "cohort".
        weights: Each unit's final weight, which is 0 outside the sample.
        design_weights: Each unit's weight before any adjustment.
        estimator: The estimator that was used.
        variance: The method of the variance.
        modelled: For a binomial outcome of text or categories, the level that is modelled.
        replicates: After a jackknife or bootstrap, their `weights`, the rows' `index`, and each
            one's `scales` and `phase`. R's `svrepdesign` takes them as `repweights` and `rscales`,
            with `type = "other"`, `scale = 1` and `mse = TRUE`.
        warnings: The warnings that were given.
    """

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
    """"sandwich", "corrected", "jackknife" or "bootstrap"."""
    replicates: Replicates | None = None
    """The replicate weights of a jackknife or bootstrap."""
    warnings: tuple[str, ...] = ()
    _unflatten: Callable[[Any], Any] | None = None
    _auxiliaries: Floats | None = None
    """(N, q): what raking reproduced, apart from the constant, for export to other software."""
    modelled: str | None = None
    """For a binomial outcome of text or categories, the level modelled: "status = 'case'"."""
    _ranges: Floats | None = None
    """(p, 2): the limits within which each quantity lies, if any are known."""
    _blindness: Blindness | None = None
    _exact: Bools | None = None
    """The quantities whose variance is zero but for rounding, such as a calibrated total."""
    _terms: limits.Terms | None = None
    """What each unit adds to a corrected variance, from which its degrees of freedom follow."""
    _binary: Bools | None = None
    """The quantities that come from outcomes within 0 and 1, which can hide no long tail."""
    target: Target = "population"
    """Whose value the intervals are for."""
    _sizes: Floats | None = None
    """(p, 2): for means, the usual effective size under each target."""
    _predictor: Callable[..., Fit] | None = None
    _scale: LinkScale | None = None
    _logged: Bools | None = None
    """The functions, such as exponentials, whose intervals are made on the log scale."""
    _ratios: Bools | None = None
    """Those that are the exponential of a contrast of effects, and so the model's kind of ratio."""
    _survey_df: float = math.inf
    """If phase 1 is a survey, its clusters less its strata."""
    _account: Account | None = None
    _support: Support | None = None
    """The clusters on which each quantity rests, which may be fewer."""
    _disagreements: Disagreements | None = None
    """Kept if a proxy is so good that the sample may show too few of its errors."""

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def __getstate__(self) -> dict[str, Any]:
        """A formula may hold the user's functions and modules, which cannot be pickled."""
        return vars(self) | {"_predictor": None}

    @property
    def covariance(self) -> Floats:
        """The covariance of `coef` over both phases."""
        return self.phase1 + self.phase2

    @property
    def se(self) -> Floats:
        """The standard errors of `coef`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def df(self) -> Floats:
        """The degrees of freedom of each interval and test: finite if corrected, or of a survey."""
        if self._terms is None:
            return self._cluster_df.copy()
        return np.minimum(limits.degrees_of_freedom(self._terms), self._cluster_df)

    @cached_property
    def _cluster_df(self) -> Floats:
        if self._support is None:
            return np.full(self.coef.size, 1.0 * self._survey_df)
        return self._support.degrees_of_freedom(self._survey_df)

    @cached_property
    def _allowance(self) -> limits.Sides:
        """The variance that intervals and tests add for a proxy's unseen errors."""
        found = self._disagreements
        return np.zeros((self.coef.size, 2)) if found is None else found.allowance(self.se**2)

    @property
    def _widened(self) -> Bools:
        return self._allowance.sum(axis=1) > 0

    def _se_toward(self, distance: Floats) -> Floats:
        """The standard errors with the allowance, for values this far below the estimates."""
        return np.sqrt(np.diag(self.covariance) + np.where(distance > 0, *self._allowance.T))

    @property
    def theta(self) -> Any:
        """`coef` in the shape of the model's `theta`, to pass on to `anticipate`."""
        return self.coef if self._unflatten is None else self._unflatten(self.coef)

    @property
    def _limits(self) -> Floats:
        return unlimited(self.coef.size) if self._ranges is None else self._ranges

    @property
    def _without_variance(self) -> Bools:
        none = ~(self.se > 0) | (False if self._exact is None else self._exact)
        return none & ~self._widened

    @property
    def _degenerate(self) -> Bools:
        blind = self._blindness.degenerate if self._blindness else False
        return self._without_variance | blind | (self._cluster_df == 0)

    @property
    def _without_interval(self) -> Bools:
        """Where it would have no width, although the quantity is not known."""
        lone = self._cluster_df == 0
        if self._blindness is None or (self.target == "cohort" and self.weights.all()):
            return lone
        return lone | (self._blindness.complete & ~self._widened & ~self._proportions)

    @property
    def _skewness(self) -> limits.Sides:
        """What the intervals and tests of single quantities allow for."""
        if self._terms is None:
            return np.zeros((self.coef.size, 2))
        sides = limits.skewness_by_side(self._terms)
        return sides if self._binary is None else sides * ~self._binary[:, None]

    def _p_values(self, distance: Floats) -> Floats:
        """For values that lie this far below the estimates."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            t = distance / np.maximum(self.se, _CANCELLED * (se := self._se_toward(distance)))
            cautious = limits.p_value((distance / se) ** 2, 1, self._cluster_df)
            found = np.maximum(limits.p_value(t**2, 1, self.df), cautious)
        if self._terms is None:
            return found
        return np.maximum(found, limits.skewed_p_value(t, self._skewness))

    def confint(self, level: float = 0.95) -> Floats:
        """A row per parameter, with the lower and the upper limit.

        They are Wald's, except for a proportion from `mean` with few positives or few negatives.
        That gets Wilson's, on its effective sample size. Predictions get Wald's on the link scale,
        and `transform` can make them on the log scale.
        A corrected interval is Student's, lengthened toward a long tail, so it is not symmetric.
        Any interval is widened if a proxy disagrees with few of the measured values. The limits are
        NaN if the sample shows nothing of the variance, as for a subgroup in one cluster.

        Notes:
            The effective size is that of an equally precise uniform sample, and few means under 15
            in it. If the measured values do not vary, it is (Σ w)² / Σ w² for the weights w.
        """
        level = as_level(level)
        reach = limits.radius(level, 1, self.df)[:, None]
        if self._terms is not None:
            reach = np.maximum(reach, limits.skewed_reach(level, self._skewness))
        ends = self._limits_at(reach * self.se[:, None])
        better, needed = self._wilson(level)
        ends = np.where(needed[:, None], better, ends)
        if (few := self._widened).any():
            se = np.sqrt(self.se[:, None] ** 2 + self._allowance) * (self._allowance > 0)
            wide = self._limits_at(limits.radius(level, 1, self._cluster_df)[:, None] * se)
            wide = wide.clip(self._limits[:, :1], self._limits[:, 1:])
            ends[few] = np.sort(np.hstack([ends, wide])[few])[:, ::3]
        return np.where(self._without_interval[:, None], np.nan, ends)

    def _wilson(self, level: float) -> tuple[Floats, Bools]:
        """Wilson's limits, and the proportions that need them."""
        if self._sizes is None:
            return self._limits, self._proportions
        usual, radius = (
            self._sizes[:, int(self.target == "cohort")],
            limits.radius(level, 1, self.df),
        )
        ends, needed = limits.wilson(self.coef, self.se, radius, self._degenerate, usual)
        return ends, needed & self._proportions & np.isfinite(ends[:, 0])

    def _limits_at(self, reach: Floats) -> Floats:
        """The limits that lie so far below and above the estimates, on the intervals' scale."""
        reach = reach * [-1, 1]
        if self._scale is not None:
            return self._scale.limits(reach)
        ends = self.coef[:, None] + reach
        if (logged := self._logged) is not None:
            values = self.coef[logged, None]
            with np.errstate(over="ignore"):
                ends[logged] = values * np.exp(reach[logged] / values)
        return ends

    @property
    def _proportions(self) -> Bools:
        return (self._limits == (0, 1)).all(axis=1) & (self._sizes is not None)

    def _warnings_about(self, degenerate: Bools, cause: str) -> list[str]:
        """Warnings about the standard errors that are `degenerate`."""
        lone = (self._cluster_df == 0) & ~(empty := np.isnan(self.coef))
        degenerate = degenerate & ~empty & ~lone
        warnings = warnings_about_errors(self.names, degenerate & ~self._proportions, cause)
        if lone.any():
            warnings.append(
                f"There is no interval or p-value for {listing(np.array(self.names)[lone])}, whose "
                "measured units all lie in one cluster of the survey. Merge that subgroup with "
                "another, or use `for_cohort()` for its value in the surveyed units alone."
            )
        if empty.any():
            warnings.append(
                f"There is no estimate of {listing(np.array(self.names)[empty])}, since no unit of "
                "that group was sampled and measured."
            )
        if (rare := degenerate & self._proportions).any():
            warnings.append(
                f"The sample shows no variance in {listing(np.array(self.names)[rare])}, so its "
                "standard error is degenerate and there is no p-value. Its interval is Wilson's, "
                "which allows for that."
            )
        return warnings

    def predict(
        self,
        table: TableLike,
        *,
        time: ArrayLike | str | None = None,
        start: ArrayLike | str | None = None,
    ) -> Fit:
        """For each row, the mean outcome of a `glm`, a `quantreg`'s quantile, or a `cox` risk.

        The variance counts both phases and, for a risk, the baseline hazard.

        Args:
            table: Rows with the model's covariates.
            time: For Cox, the time by which the event happens: a number, a column's name or a
                number for each row. With one row, many times give its curve.
            start: The risk is among those who are free of the event at this time. By default it
                counts from the start of all follow-up.

        Notes:
            The result holds the covariance of every pair of rows, so predict a few thousand at a
            time. A `time` beyond the last follow-up is refused. A pickled `Fit` cannot predict.
        """
        if self._predictor is None:
            raise InputError(
                "Only the fit of a jt.glm or jt.cox can predict, and not once it has been pickled. "
                "For any function of the parameters, use `transform`."
            )
        found = self._predictor(self, table, time, start)
        return replace(
            found, _account=found._account and replace(found._account, holds="predictions")
        )

    def for_cohort(self) -> Fit:
        """The same estimates, with intervals and tests for the value in these N units themselves.

        That is the value which measuring everyone would give, such as a classifier's accuracy on
        this very data set. Only the variance of phase 2 counts for it.
        """
        if self.target == "cohort":
            return self
        terms = None if self._terms is None else self._terms[DRAW:]
        replicates = self.replicates and self.replicates.of_phase_two()
        if math.isfinite(self._survey_df):  # those replicates do not tell the phases apart
            replicates = None
        own: dict[str, Any] = {"target": "cohort", "replicates": replicates, "_terms": terms}
        return replace(self, phase1=0 * self.phase1, _survey_df=math.inf, _support=None, **own)

    def summary(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Estimates, intervals, tests against zero, and the share of variance due to phase 2.

        `z` and `p_value` are NaN for a quantity that cannot be zero, or whose standard error is
        degenerate. The table's heading, `columns.name`, then says which it is. A corrected
        variance adds the column `df`, and the test is then the one that agrees with `confint`.

        Args:
            level: The level of the intervals.
            exponentiate: Give `coef`, `lower` and `upper` as ratios, such as odds ratios. The
                other columns stay those of the coefficient, so the test is of a ratio of 1.
        """
        if not isinstance(exponentiate, bool | np.bool_):
            raise InputError(f"`exponentiate` must be True or False, not {exponentiate!r}.")
        lower, upper = self.confint(level).T
        degenerate = self._degenerate
        never_zero = outside(self._limits, 0.0) & ~degenerate
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            tested = np.where(degenerate | never_zero, np.nan, self.coef)
            z = tested / self._se_toward(tested)
            share = np.where(self.se == 0, 0.0, np.diag(self.phase2) / self.se**2)
            columns = {"coef": self.coef, "se": self.se, "lower": lower, "upper": upper, "z": z}
            if exponentiate:
                columns |= {name: np.exp(columns[name]) for name in ("coef", "lower", "upper")}
        columns["p_value"] = self._p_values(tested)
        columns["phase2_share"] = np.where(share > 1 - 1e-12, 1.0, share)
        if self._terms is not None or math.isfinite(self._survey_df):
            columns["df"] = self.df
        remarks = {
            f"modelling {self.modelled}": self.modelled,
            f"{self.target} value": self.target == "cohort" or self._sizes is not None,
            "ratios (se of log)": exponentiate,
            "widened for few disagreements": self._allowance.any(),
            "no test: cannot be 0": never_zero.any(),
            "no test: degenerate se": (degenerate & ~np.isnan(self.coef)).any(),
            "NaN: nothing sampled": np.isnan(self.coef).any(),
        }
        heading = "; ".join(remark for remark, applies in remarks.items() if applies)
        table = pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))
        return Summary(table.rename_axis(columns=heading or None))

    def table(self, level: float = 0.95, exponentiate: bool | None = None) -> pd.DataFrame:
        """The estimates as a paper shows them: by term and level, with a row for each reference.

        Args:
            level: The level of the intervals.
            exponentiate: Whether to give ratios. By default they are given if the model has a
                name for them, such as odds, rate or hazard ratios.

        Returns:
            A frame with the columns `term`, `level`, `measure`, `estimate`, `lower`, `upper`,
            `confidence`, `p_value` and the parameter's `name`. `measure` is the ratio's name or
            "coefficient". It is "reference" for the level that the others are compared with,
            "baseline" for an exponentiated intercept, and "estimate" for any other quantity, such
            as a dispersion, which stays on its own scale. With `log_scale` in `transform`, the
            exponential of a contrast of effects is a ratio too, and is tested against 1.
        """
        from .table import results_table

        return results_table(self, level, exponentiate)

    def write_table(self, path: str | PathLike[str], **options: Any) -> Path:
        """Write `table`, whose options these are, as a .csv, .xlsx or .md file."""
        from ..io.results import write_table

        return write_table(self.table(**options), path)

    def report(self, path: str | PathLike[str], **options: Any) -> Path:
        """Write one self-contained HTML page of the results.

        The options are those of `table`, a `title`, and `more`: a dict from headings to further
        `Fit`s, such as predictions.
        """
        from ..report.results import write_results

        return write_results(self, path, **options)

    def transform(
        self,
        of: Any,
        names: Sequence[str] | None = None,
        *,
        proportions: bool = False,
        log_scale: bool = False,
    ) -> Fit:
        """The estimate of a function of the parameters, with its variance by the delta method.

        Its interval is on the function's own scale, which suits no odds ratio: see `log_scale`.
        `se` and `wald` always keep that scale. So to test a ratio against 1, give `wald` its log.

        Args:
            of: A name or a term, a list of them, a matrix with a row per linear combination, or
                a JAX function of `theta` that returns a scalar, a vector or a dict of scalars.
            names: What to call the results. A function that works on the parameters one by one,
                such as `jnp.exp`, keeps their names.
            proportions: The results are proportions, such as a precision or a recall from means,
                and their intervals are to stay within 0 and 1.
            log_scale: Make the interval on the log scale for each function that can take any
                positive value and no other, such as `exp(10 * b[1])`.
        """
        result = transformed(self, of, names)
        if proportions:
            if self._sizes is None or not (abs(result.coef - 0.5) <= 0.5 + 1e-9).all():
                raise InputError("`proportions` is for functions of means that lie within 0 and 1.")
            ranges = np.tile([0.0, 1.0], (result.coef.size, 1))
            result = replace(result, _ranges=ranges)
        if proportions or not (log_scale or self._logged is not None):
            result = replace(result, _logged=None, _ratios=None)
        warnings = warnings_about_kinks(self, of, result)
        # Where the fit has no variance at all, as in a census, no function of it has any.
        if self.se.any() or self._blindness is not None:
            cause = "The sample shows none of its variance, or only a part."
            warnings += result._warnings_about(result._degenerate, cause)
        for warning in warnings:
            warn(warning)
        return replace(result, warnings=(*result.warnings, *warnings))

    def _through(self, values: Floats, jacobian: Floats, labels: tuple[str, ...]) -> Fit:
        """The delta method."""
        phase1, phase2 = (covariance_through(jacobian, part) for part in (self.phase1, self.phase2))
        if math.isfinite(self._survey_df):  # a survey's phase 1 may be estimated as negative
            phase1 = covariance_through(jacobian, self.covariance) - phase2
        noise = _CANCELLED * np.abs(jacobian) @ np.nan_to_num(self.se)
        exact = np.abs(jacobian) @ ~self._without_variance == 0
        return replace(
            self,
            coef=values,
            names=labels,
            phase1=phase1,
            phase2=phase2,
            replicates=None,
            _unflatten=None,
            _predictor=None,
            _scale=None,
            _logged=None,
            _ratios=None,
            _account=self._account and replace(self._account, holds="functions"),
            _sizes=None if self._sizes is None else sizes_through(jacobian, self._sizes),
            _terms=None if self._terms is None else self._terms @ jacobian.T,
            _binary=None if self._binary is None else np.abs(jacobian) @ ~self._binary == 0,
            _blindness=self._blindness and self._blindness.through(jacobian),
            _support=self._support and self._support.through(jacobian),
            _disagreements=self._disagreements and self._disagreements.through(jacobian),
            _exact=exact | (np.sqrt(np.diag(phase1 + phase2)) <= noise),
        )

    def wald(self, of: Any, value: Any = 0.0) -> WaldTest:
        """Test that `of` (as in `transform`) equals `value`. Redundant rows count once.

        The result is NaN, with a warning, if `of` cannot take that value or its standard error
        is degenerate.
        """
        tested = transformed(self, of)
        names, value = np.array(tested.names), as_vector(value, "value", tested.coef.size)
        if (fixed := (tested.se == 0) & ~tested._widened).any():
            raise InputError(
                f"There is no variance in {listing(names[fixed])}, so it cannot be tested."
            )
        warnings = warnings_about_errors(tested.names, tested._degenerate, "It cannot be tested.")
        for warning in warnings_about_kinks(self, of, tested):
            warn(warning)
        if (beyond := outside(tested._limits, value)).any():
            warnings.append(
                f"{listing(names[beyond])} cannot be {value[beyond][0]:g}, or only at the very "
                "end of its range, so there is no p-value. Give another `value`, such as 1 for a "
                "ratio."
            )
        if warnings:
            warn(warnings[0])
            return WaldTest(math.nan, names.size, math.nan)
        return WaldTest(*joint.wald_test(tested, value))

    def ellipse(self, names: Any, level: float = 0.95) -> Floats:
        """Points, one per row, that trace the joint confidence region of two parameters."""
        pair = self.transform(names)
        if pair.coef.size != 2:
            raise InputError(f"An ellipse needs two `names`, not {pair.coef.size}.")
        return joint.ellipse(pair, as_level(level))

    def plot(self, kind: Literal["weights", "ellipse"] = "weights", **options: Any) -> Any:
        """Draw the weights or another view of the fit. See `jt.plot`."""
        from ..report.plots import plot

        return plot(self, kind, **options)

    def __repr__(self) -> str:
        rows = zip(self.names, self.coef, self.se, strict=True)
        shown = [f"{name} = {coef:.4g} ± {se:.2g}" for name, coef, se in rows]
        rest = f" and {len(shown) - 3} more" if len(shown) > 3 else ""
        size = f"{np.count_nonzero(self.weights):,} of {self.weights.size:,} units"
        level = f", modelling {self.modelled}" if self.modelled else ""
        level += ", the cohort's own value" if self.target == "cohort" else ""
        return f"Fit({self.estimator}, {size}{level}: {', '.join(shown[:3])}{rest})"

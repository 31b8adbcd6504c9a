"""Functions of a fit's estimates, by the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.types import Bools, Floats
from ..errors import InputError, listing
from ..models.combinations import kinks_near, linearize
from ..models.fitting.information import host_spectrum
from .intervals.ranges import function_ranges, linear_ranges

if TYPE_CHECKING:
    from .result import Fit

_MOST_BIAS = 0.1
"""In standard errors, from a kink."""
_ROUNDING = 1e-12


def warnings_about_kinks(fit: Fit, of: Any, result: Fit) -> list[str]:
    """A warning if the delta method, which gave `result`, does not hold for `of`."""
    root = root_of(np.nan_to_num(fit.covariance)) if callable(of) else fit.covariance
    bias = kinks_near(of, np.nan_to_num(fit.coef, nan=0.5), root, fit._unflatten)
    if not (near := bias > _MOST_BIAS * result.se + _ROUNDING * abs(result.coef)).any():
        return []
    return [
        f"{listing(np.array(result.names)[near])} has a kink or a jump within the error of the "
        "estimates, as from abs, max or a comparison. So it can be biased, and its interval "
        "and test do not hold. Report the smooth quantities that it is made of, such as the "
        "signed differences, or test those together with `wald`."
    ]


def transformed(fit: Fit, of: Any, names: Sequence[str] | None = None) -> Fit:
    """The estimate of `of`, with covariance J V Jᵀ for its Jacobian J, and with its range."""
    # Any value will do for an empty group, since what depends on it is refused.
    empty = np.isnan(fit.coef)
    at, se = np.where(empty, 0.5, fit.coef), np.nan_to_num(fit.se)
    values, jacobian, labels = linearize(of, fit.names, at, fit._unflatten)
    if (lacking := empty & jacobian.any(axis=0)).any():
        raise InputError(
            f"`of` needs {listing(np.array(fit.names)[lacking])}, a group in which no unit "
            "was sampled and measured. Leave it out."
        )
    if names is not None:
        labels = (names,) if isinstance(names, str) else tuple(names)
    elif callable(of) and labels[:1] == ("of[0]",):
        labels = _inherited(fit.names, jacobian) or labels
    if len(labels) != values.size:
        raise InputError(f"`names` must hold {values.size} names, not {len(labels)}.")
    if callable(of):
        shaped = fit._unflatten or (lambda theta: theta)
        ranges = function_ranges(lambda x: of(shaped(x)), at, se, fit._limits)
    else:
        ranges = linear_ranges(jacobian, fit._limits)
    found = replace(fit._through(values, jacobian, labels), _ranges=ranges)
    # Counts and ratios of proportions are positive too, but are no exponentials.
    free = np.isinf(fit._limits).all(axis=1)
    free = free if fit._logged is None else free | fit._logged
    logged = (ranges == (0, np.inf)).all(axis=1) & (values > 0) & ~jacobian[:, ~free].any(axis=1)
    if not logged.any():
        return found
    return replace(found, _logged=logged, _ratios=logged & _are_ratios(fit, values, jacobian))


def _are_ratios(fit: Fit, values: Floats, jacobian: Floats) -> Bools:
    """Which functions equal exp(c @ coef), for a c that takes in nothing but effects."""
    account = fit._account
    named = account and account.holds == "parameters" and account.wording.ratio
    labels = account.labels if account and named else {}
    effects = np.array([name in labels and not labels[name].is_baseline for name in fit.names])
    with np.errstate(all="ignore"):
        linear = np.isclose(np.log(values), jacobian @ fit.coef / values, rtol=1e-9, atol=1e-12)
    return linear & effects.any() & ~jacobian[:, ~effects].any(axis=1)


def _inherited(names: Sequence[str], jacobian: Floats) -> tuple[str, ...] | None:
    """The names of the parameters behind a vector, if each element has one of its own."""
    results, sources = np.nonzero(jacobian)
    one_each = np.array_equal(results, np.arange(len(jacobian))) and len({*sources}) == len(sources)
    return (
        tuple(names[j] for j in sources.tolist())
        if one_each and len(sources) >= min(2, len(names))
        else None
    )


def sizes_through(jacobian: Floats, sizes: Floats) -> Floats:
    """A ratio of means moves faster with one unit, as if it came from the denominator's alone."""
    return (
        np.array([np.nanmin(sizes[row != 0] if row.any() else sizes, axis=0) for row in jacobian])
        / np.maximum(np.abs(jacobian).max(axis=1), 1)[:, None]
    )


def root_of(covariance: Floats) -> Floats:
    """R with RᵀR = `covariance`, which may be singular and badly scaled."""
    scale, variances, axes = host_spectrum(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))).T * scale


def covariance_through(jacobian: Floats, covariance: Floats) -> Floats:
    """J V Jᵀ, by way of a root of V, so that rounding cannot leave a negative variance."""
    factor = root_of(np.nan_to_num(covariance)) @ jacobian.T
    return factor.T @ factor

"""A numeric variable as a fitted location, plus a fitted spread times its own residuals."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...core.types import Floats, Ints
from .basis import LINE, Ranks
from .shrinkage import Posterior, regress

# Prior variances of a standardized coefficient: for a line and a curve in the location, and for
# the trend of the log spread in the location and any other term of it.
_LOCATION_PRIOR = np.array([0.1, 0.01])
_TREND_PRIOR, _SPREAD_PRIOR = 0.05, 0.005
# No unit's variance is taken to be less than this share of a typical one.
_LEAST_VARIANCE = 0.1
# How far past the measured range the location may go, as a share of that range.
_OVERSHOOT = 0.15
# Half a residual is imagined on either side, this many standard deviations out.
_SURPRISE = 3.5


class Scale(NamedTuple):
    """Values as they are, or with a `unit` as asinh(value / unit): a logarithm that allows zero."""

    unit: float | None
    centre: float
    spread: float

    @classmethod
    def of(cls, values: Floats, unit: float | None) -> "Scale":
        bent = cls(unit, 0.0, 1.0).forward(values)
        return cls(unit, bent.mean(), bent.std() or 1e-3 * abs(bent.mean()) or 1.0)

    def forward(self, values: Floats) -> Floats:
        bent = values if self.unit is None else np.arcsinh(values / self.unit)
        return (bent - self.centre) / self.spread

    def back(self, standard: Floats, xp: ModuleType = np) -> Floats:
        bent = self.centre + self.spread * standard
        return bent if self.unit is None else self.unit * xp.sinh(xp.clip(bent, -50, 50))

    def log_stretch(self, values: Floats) -> Floats:
        """The logarithm of the derivative of `back`, at the given values."""
        return np.log(self.spread * (1 if self.unit is None else np.hypot(values, self.unit)))


class Continuous(NamedTuple):
    """A location-scale model on one `Scale`. Units share the `probabilities` of their points."""

    scale: Scale
    location: Posterior
    location_range: Floats
    location_ranks: Ranks
    lines: Ints
    """The columns on which the spread depends, beside the location."""
    log_spread: Posterior
    residual_variance: float
    shape: Floats
    probabilities: Floats
    bounds: Floats
    narrowing: float
    """What shrinks the points to their mean, so that they claim no more variance than was seen."""

    def points(self, columns: Floats, xp: ModuleType = np) -> Floats:
        """Each unit's (N, K) points, back(location + spread × shape), shrunk to their mean.

        spread² is the residual variance at these predictors plus the location's posterior variance.
        """
        location, location_variance = self.location.predict(columns, xp)
        terms = _spread_terms(self.location_ranks.at(location, xp), columns[:, self.lines], xp)
        log_spread, spread_variance = self.log_spread.predict(terms, xp)
        relative = xp.exp(2 * (log_spread + spread_variance)) + _LEAST_VARIANCE
        spread = xp.sqrt(self.residual_variance * relative + xp.minimum(location_variance, 1))
        standard = xp.clip(location, *self.location_range) + self.shape[:, None] * spread
        points = xp.clip(self.scale.back(standard, xp), *self.bounds)
        mean = self.probabilities @ points
        return xp.clip(self.narrowing * points + (1 - self.narrowing) * mean, *self.bounds).T


def fit_continuous(
    values: Floats,
    columns: Floats,
    weights: Floats,
    kinds: Ints,
    groups: Ints,
    bounds: Floats,
    unit: float | None,
    count: int,
) -> tuple[Continuous, float]:
    """The fit on one scale, and its leave-one-out log-likelihood, for comparing scales."""
    scale = Scale.of(values, unit)
    standard = scale.forward(values)
    location, leverage = regress(
        "gaussian", standard, columns, weights, _LOCATION_PRIOR[kinds], groups
    )
    leverage, fitted = leverage.clip(0, 0.9), location.predict(columns)[0]
    limits = np.array([standard.min(), standard.max()])
    limits += _OVERSHOOT * np.ptp(standard) * np.array([-1, 1])
    errors = standard - (standard - (standard - fitted) / (1 - leverage)).clip(*limits)
    residuals = errors * np.sqrt(1 - leverage)

    # Units with equal predictors must tie, however the matrix product rounded for each.
    ranks, lines = Ranks.of(fitted.round(9)), np.flatnonzero(kinds == LINE)
    # A unit's own value must not raise its location, or the spread would seem to grow with it.
    terms = _spread_terms(ranks.at(fitted - leverage * errors), columns[:, lines])
    log_spread, spreads = _fit_spread(np.abs(residuals) + 1e-9, terms, weights)
    variance = np.average((residuals / spreads) ** 2, weights=weights) + 1e-18
    shape, probabilities = _shape(residuals / spreads / np.sqrt(variance), weights, count)
    fit = Continuous(
        scale, location, limits, ranks, lines, log_spread, variance, shape, probabilities, bounds, 1
    )

    # Undoing a logarithm can give tails far longer than the data's, so match their variance.
    points = fit.points(columns)
    mean = points @ probabilities
    expected = weights @ (points - mean[:, None]) ** 2 @ probabilities
    seen = weights @ ((values - mean) / (1 - leverage)) ** 2
    width = spreads * np.sqrt(np.mean((errors / spreads) ** 2)) + 1e-12
    log_likelihood = -weights @ (np.log(width) + scale.log_stretch(values))
    narrowing = float(np.sqrt(seen / expected)) if seen < expected else 1.0
    return fit._replace(narrowing=narrowing), log_likelihood


def _spread_terms(rank: Floats, lines: Floats, xp: ModuleType = np) -> Floats:
    """The spread's predictors: three functions of the location's rank, and the linear terms."""
    rank = xp.clip(rank, 0.01, 0.99)
    score = xp.log(rank / (1 - rank)) / 1.8
    curve = xp.stack([score, (score**2 - 1) / 1.4, xp.cos(3 * np.pi * rank)])
    return xp.concatenate([curve, xp.clip(lines.T, -3, 3)]).T


def _fit_spread(sizes: Floats, terms: Floats, weights: Floats) -> tuple[Posterior, Floats]:
    """A gamma regression of the absolute residuals, and each unit's leave-one-out spread."""
    sizes, count = sizes / sizes.mean(), terms.shape[1]
    prior = np.append(_TREND_PRIOR, np.full(count - 1, _SPREAD_PRIOR))
    fit, leverage = regress("gamma", sizes, terms, weights, prior, np.r_[0, 1, 1, 3:count])
    log_spread, leverage = fit.predict(terms)[0], leverage.clip(0, 0.5)
    own_pull = leverage / (1 - leverage) * np.minimum(sizes / np.exp(log_spread) - 1, 3)
    return fit, np.exp(log_spread - own_pull)


def _shape(residuals: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Means of slices of the residuals, with the slices' probabilities.

    The slices thin towards the tails, which hold most of the variance.
    """
    reach = -ndtri(np.clip(1 / len(residuals), 1 / count**2, max(0.1, 1 / count**2)))
    edges = np.r_[0, ndtr(np.linspace(-reach, reach, count - 1)), 1]
    residuals, weights = np.r_[residuals, -_SURPRISE, _SURPRISE], np.r_[weights, 0.5, 0.5]
    order = np.argsort(residuals)
    residuals, mass = residuals[order], weights[order] / weights.sum()
    partial = np.interp(edges, np.r_[0, mass.cumsum()], np.r_[0, (mass * residuals).cumsum()])
    probabilities = np.diff(edges)
    shape = np.diff(partial) / probabilities - mass @ residuals
    return shape * np.sqrt(mass @ residuals**2 / (probabilities @ shape**2)), probabilities

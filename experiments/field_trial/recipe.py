"""Baseline: a linear regression with a fitted spread, and a fifth of the sample drawn evenly."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, ndtri

from .truth import Cohort

Support = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
EVEN_SHARE = 0.2
POINTS = 24


def moments(cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's expected influence function, and its variance, from a pilot of these rows."""
    points, mass = {}, np.ones((cohort.size, 1))
    measured = np.isin(np.arange(cohort.size), rows)
    for name, design in zip(cohort.study.hidden, cohort.study.designs, strict=True):
        given, values = cohort.predictors(design), cohort.columns[name]
        earlier = [np.where(measured, cohort.columns[key], np.nan) for key in points]
        known, count = np.column_stack([given, *earlier]), len(np.unique(values))
        levels = count if count == 2 or f"C({name})" in cohort.terms else None
        # A later variable has a distribution for each unit and each point of the earlier ones.
        grid = [given.repeat(mass.shape[1], axis=0), *(each.ravel() for each in points.values())]
        support, chances = _fit(values[rows], known[rows], known, levels)(np.column_stack(grid))
        points = {key: each.repeat(support.shape[1], axis=1) for key, each in points.items()}
        points[name] = support.reshape(cohort.size, -1)
        mass = (mass.reshape(-1, 1) * chances).reshape(cohort.size, -1)
    return cohort.fit(points, mass).moments(points, mass)


def probabilities(variance: np.ndarray, n: int) -> np.ndarray:
    """In proportion to the standard deviation and capped at one, but for the even share."""
    spread, capped = np.sqrt(variance) + 1e-300, np.zeros(len(variance), bool)
    while True:
        pi = np.where(capped, 1, spread * (n - capped.sum()) / spread[~capped].sum())
        if pi.max() <= 1:
            return (1 - EVEN_SHARE) * pi + EVEN_SHARE * n / len(pi)
        capped |= pi > 1


def _fit(
    values: np.ndarray, predictors: np.ndarray, cohort: np.ndarray, levels: int | None
) -> Support:
    low, middle, high = np.nanquantile(cohort, [0.002, 0.5, 0.998], axis=0)
    gappy = np.isnan(cohort).any(0)

    def filled(z: np.ndarray) -> np.ndarray:
        gaps = np.isnan(z)
        return np.column_stack([np.where(gaps, middle, z.clip(low, high)), gaps[:, gappy]])

    centre, scale = filled(cohort).mean(0), filled(cohort).std(0) + 1e-12

    def matrix(z: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(z)), (filled(z) - centre) / scale])

    x = matrix(predictors)
    ridge = np.diag([0.01] + [0.5] * (x.shape[1] - 1))
    if levels is None:
        return _numeric(values, x, ridge, matrix, matrix(cohort))
    chances = [_logistic(1.0 * (values == k), x, ridge) for k in range(levels)]

    def support(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mass = np.column_stack([chance(matrix(z)) for chance in chances])
        return np.arange(levels) * np.ones_like(mass), mass / mass.sum(1, keepdims=True)

    return support


def _logistic(y: np.ndarray, x: np.ndarray, ridge: np.ndarray) -> Callable:
    coef = np.zeros(x.shape[1])
    for _ in range(15):
        p = expit(x @ coef)
        covariance = np.linalg.inv(x.T * (p * (1 - p)) @ x + ridge)
        coef += covariance @ (x.T @ (y - p) - ridge @ coef)
    return lambda x: expit(x @ coef / np.sqrt(1 + np.pi / 8 * (x @ covariance * x).sum(1)))


def _numeric(y: np.ndarray, x: np.ndarray, ridge: np.ndarray, matrix: Callable, cohort) -> Support:
    inverse = np.linalg.inv(x.T @ x + ridge)
    coef = inverse @ x.T @ y
    ranked = np.sort((cohort @ coef).clip(y.min(), y.max()))

    def parts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = (x @ coef).clip(y.min(), y.max())
        rank = (ranked.searchsorted(mean) + ranked.searchsorted(mean, "right")) / 2 / len(ranked)
        score = ndtri(rank.clip(0.01, 0.99))
        return mean, (x @ inverse * x).sum(1), np.column_stack([score**0, score, score**2 - 1])

    mean, leverage, curve = parts(x)
    residual = (y - mean) / np.sqrt(1 - leverage) + 1e-9
    spread, penalty = np.array([np.log(np.abs(residual).mean()), 0, 0]), np.diag([0, 2.0, 8.0])
    for _ in range(25):
        score = curve.T @ (np.abs(residual) / np.exp(curve @ spread) - 1) - penalty @ spread
        spread += np.linalg.solve(curve.T @ curve + penalty, score).clip(-1, 1)
    standard = np.sort(residual / np.exp(curve @ spread))
    shape = standard.repeat(POINTS).reshape(POINTS, -1).mean(1) - standard.mean()
    # Without a floor the recipe fails wherever the model takes a logarithm.
    floor = y.min() / 2 if y.min() > 0 else -np.inf

    def support(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, leverage, curve = parts(matrix(z))
        points = mean[:, None] + np.outer(np.exp(curve @ spread) * np.sqrt(1 + leverage), shape)
        return points.clip(floor), np.full(points.shape, 1 / POINTS)

    return support

"""Bayesian regression in which the data choose how far to shrink each group of columns."""

from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit

from ...core.types import Floats, Ints

_MOST_COLUMNS = 48
_ROUNDS = 10
# The prior variance of the intercept. On the logit scale it keeps a class never seen possible.
_INTERCEPT_VARIANCE = 6.0
# The most that one round may move any linear predictor.
_LONGEST_STEP = {"gaussian": np.inf, "binomial": 4.0, "gamma": 1.5}


class Posterior(NamedTuple):
    """A normal approximation to the posterior of the intercept and the coefficients of `used`."""

    used: Ints
    coef: Floats
    covariance: Floats

    def predict(self, columns: Floats, xp: ModuleType = np) -> tuple[Floats, Floats]:
        """The posterior mean and variance of each row's linear predictor."""
        x = xp.concatenate([xp.ones((1, len(columns))), columns.T[self.used]])
        return self.coef @ x, xp.einsum("ju,ju->u", self.covariance @ x, x)


def regress(
    family: Literal["gaussian", "binomial", "gamma"],
    response: Floats,
    columns: Floats,
    weights: Floats,
    prior: Floats,
    groups: Ints,
) -> tuple[Posterior, Floats]:
    """An empirical-Bayes ridge GLM on (n, d) `columns`, and the n leverages.

    Fisher scoring alternates with MacKay's update of a group's prior variance, (Σ β_j² + prior) /
    (Σ γ_j + 1), where γ_j = 1 − posterior variance / prior variance. The response must be of order
    one.
    """
    used = _most_promising(response, columns, prior)
    x = np.column_stack([np.ones(len(response)), columns[:, used]])
    # Many columns share what a few would be expected to explain.
    prior = prior[used] * min(1, _MOST_COLUMNS / max(columns.shape[1], 1))
    groups = groups[used]
    coef, linear, dispersion = np.zeros(x.shape[1]), np.zeros(len(x)), 1.0
    precision, identity = 1 / np.append(_INTERCEPT_VARIANCE, prior), np.eye(len(coef))
    for _ in range(_ROUNDS):
        if family == "binomial":
            chance = expit(linear)
            residual, curvature = response - chance, weights * chance * (1 - chance)
        else:
            residual = response - linear if family == "gaussian" else response / np.exp(linear) - 1
            curvature = weights / dispersion
        covariance = np.linalg.inv(x.T * curvature @ x + identity * precision)
        step = covariance @ (x.T @ (weights * residual) / dispersion - precision * coef)
        coef = coef + step / max(1, np.abs(x @ step).max(initial=0) / _LONGEST_STEP[family])
        linear = x @ coef
        learned = 1 - covariance.diagonal() * precision
        if family == "gaussian":
            freedom = max(weights.sum() - learned.sum(), 1)
            dispersion = (weights @ (response - linear) ** 2 + 1e-6) / freedom
        elif family == "gamma":
            dispersion = (weights @ (response / np.exp(linear) - 1) ** 2 + 5) / (len(x) + 5)
        squares, counts = (np.bincount(groups, v[1:])[groups] for v in (coef**2, learned))
        precision[1:] = (counts + 1) / (squares + prior)
    return Posterior(used, coef, covariance), curvature * np.sum(x @ covariance * x, axis=1)


def _most_promising(response: Floats, columns: Floats, prior: Floats) -> Ints:
    """Marginal screening: the columns with the largest |x_jᵀ(y − ȳ)| prior_j^¼."""
    promise = np.abs((response - response.sum() / max(len(response), 1)) @ columns) * prior**0.25
    return np.sort(np.argsort(-promise, kind="stable")[:_MOST_COLUMNS])

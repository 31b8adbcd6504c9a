"""A regression in pure JAX: its weighted fit, its mean, its support and its draws."""

import math
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ...core.types import Columns
from ...core.variables import STATIC, pytree
from ...formulas.matrix import Row
from ...models.estimating import without_unweighted
from ...models.fitting.newton import CONVERGED, Solution, maximize
from ...models.glm.families import FAMILIES, LINKS
from ..distribution import Distribution, Values, mean_of_levels, quantile_of

SLIGHT_RIDGE = 0.1
"""Like a normal prior with standard deviation 3.2 on the effect of a category, or of two SDs."""

_MOST_COUNTS = 128


@pytree
class Regression(Distribution):
    """The distribution of `name` given a row of predictors. Each family is a subclass."""

    name: str = field(metadata=STATIC)
    intercept: int | None = field(metadata=STATIC)
    row: Row
    coef: Any
    """Flat; with levels, a run of coefficients for each level after the first."""
    fitted: bool = field(metadata=STATIC, default=True, kw_only=True)
    ceiling: Any = field(default=None, kw_only=True)
    """The largest linear predictor, if it must be held back."""

    has_mean, n_normals, family = True, 1, FAMILIES["poisson"]

    @property
    def unfitted(self) -> str | None:
        return None if self.fitted else self.name

    def _predict(self, coef: Array, predictors: Array, offset: Array) -> Array:
        return predictors @ coef + offset

    def _for_unit(self, unit: Columns) -> Array:
        eta = self._predict(self.coef, self.row(unit), self.row.offset(unit))
        return eta if self.ceiling is None else jnp.minimum(eta, self.ceiling)

    def _log_densities(self, y: Array, predicted: Array) -> Array:
        """Each row's log-likelihood, by default that of `family` with its canonical link."""
        return self.family.log_density(y, predicted, LINKS[self.family.links[0]], 1.0)

    def _scale(self, y: Array, weights: Array) -> Array | float:
        """A divisor that frees the log-likelihood of the variable's units."""
        return 1.0

    def _with_residuals(self, y: Array, predicted: Array, weights: Array) -> Self:
        return self

    def transform(self, normals: Array, unit: Columns) -> Values:
        return quantile_of(*self.support(unit), normals[0])

    def refit(self, sample: Columns, weights: Array, cautious: Array) -> tuple[Self, Array]:
        fitted, solution = self.fit(sample, sample[self.name], weights, cautious * SLIGHT_RIDGE)
        return fitted, solution.status == CONVERGED

    def fit(
        self, columns: Columns, response: Array, weights: Array, ridge: Array | float = 0.0
    ) -> tuple[Self, Solution]:
        """Fit by weighted likelihood, starting from `coef`. Rows of weight zero may hold NaN.

        With weights scaled to a mean of 1, the penalty is `ridge / 2` times the sum of squared
        effects: of an indicator, or of two standard deviations of another predictor.
        """
        weights = weights * (jnp.sum(weights != 0) / jnp.sum(weights))
        columns = without_unweighted({**columns, self.name: response}, weights)
        y, predict = columns[self.name], jax.vmap(self._predict, (None, 0, 0))
        matrix, offset = jax.vmap(lambda unit: (self.row(unit), self.row.offset(unit)))(columns)
        penalty = ridge * _squared_spans(matrix, weights, self.intercept)
        scale = self._scale(y, weights)

        def objective(coef: Array) -> Array:
            densities = self._log_densities(y, predict(coef, matrix, offset))
            shrinkage = 0.5 * jnp.sum(coef.reshape(-1, len(penalty)) ** 2 * penalty)
            return (weights @ densities - shrinkage) / scale

        solution = maximize(objective, self.coef)
        predicted = predict(solution.theta, matrix, offset)
        return replace(self, coef=solution.theta)._with_residuals(y, predicted, weights), solution


@pytree
class NormalRegression(Regression):
    """A normal linear regression of a variable or, if `logged`, of its logarithm."""

    sd: Any
    logged: bool = field(metadata=STATIC)

    def _normal(self, y: Array) -> Array:
        return jnp.log(y) if self.logged else y

    def _log_densities(self, y: Array, predicted: Array) -> Array:
        return -0.5 * (self._normal(y) - predicted) ** 2

    def _scale(self, y: Array, weights: Array) -> Array:
        return _variance(self._normal(y), weights) + jnp.finfo(y.dtype).tiny ** 0.5

    def _with_residuals(self, y: Array, predicted: Array, weights: Array) -> Self:
        freedom = jnp.maximum(jnp.sum(weights != 0) - len(self.coef), 1)
        return replace(self, sd=jnp.sqrt(weights @ (self._normal(y) - predicted) ** 2 / freedom))

    def transform(self, normals: Array, unit: Columns) -> Values:
        value = self._for_unit(unit) + self.sd * normals[0]
        return {self.name: jnp.exp(value) if self.logged else value}

    def mean(self, unit: Columns) -> Values:
        eta = self._for_unit(unit)
        return {self.name: jnp.exp(eta + self.sd**2 / 2) if self.logged else eta}


@pytree
class CategoricalRegression(Regression):
    """A logistic or multinomial logistic regression. It predicts log-probabilities."""

    points: Any
    """The value of each level."""

    @property
    def n_points(self) -> int:
        return len(self.points)

    def _predict(self, coef: Array, predictors: Array, offset: Array) -> Array:
        eta = coef.reshape(len(self.points) - 1, -1) @ predictors + offset
        if len(self.points) == 2:
            return jnp.pad(eta, (1, 0)) - jnp.logaddexp(0.0, eta)
        return jax.nn.log_softmax(jnp.pad(eta, (1, 0)))

    def _log_densities(self, y: Array, predicted: Array) -> Array:
        return jnp.sum(jnp.where(y[:, None] == self.points, predicted, 0.0), axis=1)

    def support(self, unit: Columns) -> tuple[Values, Array]:
        return {self.name: jnp.asarray(self.points)}, self._for_unit(unit)

    def mean(self, unit: Columns) -> Values:
        return {self.name: mean_of_levels(self.points, jnp.exp(self._for_unit(unit)))}


@pytree
class PoissonRegression(Regression):
    """A Poisson log-linear regression, with `n_points` counts listed for each unit."""

    n_points: int = field(metadata=STATIC, default=64)

    def support(self, unit: Columns) -> tuple[Values, Array]:
        # A range too wide to list is thinned evenly, which keeps the means of smooth functions.
        log_mean = self._for_unit(unit)
        lowest, highest = _count_range(jnp.exp(log_mean))
        counts = lowest + jnp.ceil((highest - lowest) / self.n_points) * jnp.arange(self.n_points)
        return {self.name: counts}, jax.nn.log_softmax(counts * log_mean - gammaln(counts + 1))

    def transform(self, normals: Array, unit: Columns) -> Values:
        counts, z = self.support(unit)[0][self.name], normals[0]
        listed, mean = super().transform(normals, unit)[self.name], self.mean(unit)[self.name]
        # Where the list is thinned, take the Cornish-Fisher expansion of the quantile.
        root = jnp.sqrt(mean)
        large = jnp.round(mean + root * z + (z**2 - 1) / 6 - (z**3 + 2 * z) / (72 * root))
        return {self.name: jnp.where(counts[1] - counts[0] > 1, jnp.maximum(large, 0.0), listed)}

    def mean(self, unit: Columns) -> Values:
        return {self.name: jnp.exp(self._for_unit(unit))}


def _variance(values: Array, weights: Array) -> Array:
    shares = weights / jnp.sum(weights)
    shifted = values - values[0]  # so that a constant has a variance of exactly zero
    return shares @ (shifted - shares @ shifted) ** 2


def _squared_spans(matrix: Array, weights: Array, intercept: int | None) -> Array:
    """The ridge's scale for each column: 4 × its variance, 1 for a flag, 0 for the intercept."""
    variance = _variance(matrix, weights)
    indicator = jnp.all((matrix == 0) | (matrix == 1), axis=0)
    spans = jnp.where(indicator | (variance == 0), 1.0, 4 * variance)
    return spans if intercept is None else spans.at[intercept].set(0.0)


def _count_range(mean: Any) -> tuple[Any, Any]:
    """About μ − 6√μ to μ + 6.2√μ + 7, outside which Poisson counts have probability < 1e-9."""
    lowest = mean - 6 * mean**0.5
    return (lowest + abs(lowest)) / 2 // 1, mean + 6.2 * mean**0.5 + 7


def counts_needed(largest_mean: float) -> int:
    """How many counts to list so that none is skipped, within reason."""
    lowest, highest = _count_range(min(largest_mean, 1e6))
    return min(8 * math.ceil((highest - lowest + 2) / 8), _MOST_COUNTS)

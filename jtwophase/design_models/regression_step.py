"""A regression in pure JAX: its weighted fit, its mean, its support and its draws."""

import math
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr

from ..core.variables import STATIC, Columns, pytree
from ..formulas.matrix import Row
from ..models.families import FAMILIES, LINKS
from ..models.likelihood import without_unweighted
from ..models.newton import CONVERGED, Solution, maximize
from .distribution import Step

SLIGHT_RIDGE = 0.1
"""Like a normal prior with standard deviation 3.2 on the effect of a category, or of two SDs."""

_MOST_COUNTS = 128


@pytree
class Regression(Step):
    """The distribution of `name` given a row of predictors."""

    name: str = field(metadata=STATIC)
    family: str = field(metadata=STATIC)
    """One of `KINDS`, or "lognormal"."""
    intercept: int | None = field(metadata=STATIC)
    row: Row
    coef: Any
    """Flat; with levels, a run of coefficients for each level after the first."""
    sd: Any
    points: Any
    """The value of each level; `None` without levels."""
    n_counts: int = field(metadata=STATIC, default=64)
    fitted: bool = field(metadata=STATIC, default=True)

    @property
    def n_points(self) -> int | None:
        if self.family == "poisson":
            return self.n_counts
        return None if self.points is None else len(self.points)

    @property
    def n_normals(self) -> int:
        return 1

    @property
    def has_mean(self) -> bool:
        return True

    @property
    def unfitted(self) -> str | None:
        return None if self.fitted else self.name

    def _predict(self, coef: Any, predictors: Any, offset: Any) -> jax.Array:
        """The linear predictor or, with levels, each level's log-probability."""
        if self.points is None:
            return predictors @ coef + offset
        eta = coef.reshape(len(self.points) - 1, -1) @ predictors + offset
        if len(self.points) == 2:
            return jnp.pad(eta, (1, 0)) - jnp.logaddexp(0.0, eta)
        return jax.nn.log_softmax(jnp.pad(eta, (1, 0)))

    def _for_unit(self, unit: Columns) -> jax.Array:
        return self._predict(self.coef, self.row(unit), self.row.offset(unit))

    def support(self, unit: Columns) -> tuple[dict[str, jax.Array], jax.Array]:
        if self.family == "poisson":
            counts, log_probabilities = _poisson_support(self._for_unit(unit), self.n_counts)
            return {self.name: counts}, log_probabilities
        return {self.name: jnp.asarray(self.points)}, self._for_unit(unit)

    def transform(self, normals: jax.Array, unit: Columns) -> dict[str, jax.Array]:
        z = normals[0]
        if self.n_points is None:
            value = self._for_unit(unit) + self.sd * z
            return {self.name: jnp.exp(value) if self.family == "lognormal" else value}
        values, log_probabilities = self.support(unit)
        below = jnp.cumsum(jnp.exp(log_probabilities))[:-1]
        value = values[self.name][jnp.sum(below < ndtr(z))]
        if self.family == "poisson":
            thinned = values[self.name][1] - values[self.name][0] > 1
            value = jnp.where(thinned, _large_poisson(jnp.exp(self._for_unit(unit)), z), value)
        return {self.name: value}

    def mean(self, unit: Columns) -> dict[str, jax.Array]:
        eta = self._for_unit(unit)
        if self.points is not None:
            shares = jnp.exp(eta)
            between = self.points[0] + shares[1] * (self.points[1] - self.points[0])
            return {self.name: between if len(self.points) == 2 else shares}
        if self.family == "lognormal":
            return {self.name: jnp.exp(eta + self.sd**2 / 2)}
        return {self.name: jnp.exp(eta) if self.family == "poisson" else eta}

    def refit(
        self, sample: Columns, weights: jax.Array, cautious: jax.Array
    ) -> tuple["Regression", jax.Array]:
        fitted, solution = self.fit(sample, sample[self.name], weights, cautious * SLIGHT_RIDGE)
        return fitted, solution.status == CONVERGED

    def fit(
        self, columns: Columns, response: jax.Array, weights: jax.Array, ridge: Any = 0.0
    ) -> tuple["Regression", Solution]:
        """Fit by weighted likelihood, starting from `coef`. Rows of weight zero may hold NaN.

        With weights scaled to a mean of 1, the penalty is `ridge / 2` times the sum of squared
        effects: of an indicator, or of two standard deviations of another predictor.
        """
        size = jnp.sum(weights != 0)
        weights = weights * (size / jnp.sum(weights))
        columns = without_unweighted({**columns, self.name: response}, weights)
        y = jnp.log(columns[self.name]) if self.family == "lognormal" else columns[self.name]
        matrix, offset = jax.vmap(lambda unit: (self.row(unit), self.row.offset(unit)))(columns)
        predict = jax.vmap(self._predict, (None, 0, 0))
        penalty = ridge * _squared_spans(matrix, weights, self.intercept)
        unit_variance = 1.0
        if self.n_points is None:
            unit_variance = _variance(y, weights) + jnp.finfo(y.dtype).tiny ** 0.5

        def objective(coef: jax.Array) -> jax.Array:
            eta = predict(coef, matrix, offset)
            if self.points is not None:
                densities = jnp.sum(jnp.where(y[:, None] == self.points, eta, 0.0), axis=1)
            elif self.family == "poisson":
                densities = FAMILIES["poisson"].log_density(y, eta, LINKS["log"], 1.0)
            else:
                densities = -0.5 * (y - eta) ** 2
            shrinkage = 0.5 * jnp.sum(coef.reshape(-1, len(penalty)) ** 2 * penalty)
            return (weights @ densities - shrinkage) / unit_variance

        solution = maximize(objective, self.coef)
        sd = self.sd
        if self.n_points is None:
            squares = weights @ (y - predict(solution.theta, matrix, offset)) ** 2
            sd = jnp.sqrt(squares / jnp.maximum(size - len(penalty), 1))
        return replace(self, coef=solution.theta, sd=sd), solution


def _variance(values: jax.Array, weights: jax.Array) -> jax.Array:
    shares = weights / jnp.sum(weights)
    shifted = values - values[0]  # so that a constant has a variance of exactly zero
    return shares @ (shifted - shares @ shifted) ** 2


def _squared_spans(matrix: jax.Array, weights: jax.Array, intercept: int | None) -> jax.Array:
    variance = _variance(matrix, weights)
    indicator = jnp.all((matrix == 0) | (matrix == 1), axis=0)
    spans = jnp.where(indicator | (variance == 0), 1.0, 4 * variance)
    return spans if intercept is None else spans.at[intercept].set(0.0)


def _count_range(mean: Any) -> tuple[Any, Any]:
    """Counts outside this range have a total probability below 1e-9."""
    lowest = mean - 6 * mean**0.5
    return (lowest + abs(lowest)) / 2 // 1, mean + 6.2 * mean**0.5 + 7


def counts_needed(largest_mean: float) -> int:
    """How many counts to list so that none is skipped, within reason."""
    lowest, highest = _count_range(min(largest_mean, 1e6))
    return min(8 * math.ceil((highest - lowest + 2) / 8), _MOST_COUNTS)


def _poisson_support(log_mean: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    # A range too wide to list is thinned evenly, which keeps the means of smooth functions.
    lowest, highest = _count_range(jnp.exp(log_mean))
    counts = lowest + jnp.ceil((highest - lowest) / size) * jnp.arange(size)
    return counts, jax.nn.log_softmax(counts * log_mean - gammaln(counts + 1))


def _large_poisson(mean: jax.Array, z: jax.Array) -> jax.Array:
    """The Cornish-Fisher expansion of the quantile."""
    root = jnp.sqrt(mean)
    quantile = mean + root * z + (z**2 - 1) / 6 - (z**3 + 2 * z) / (72 * root)
    return jnp.maximum(jnp.round(quantile), 0.0)

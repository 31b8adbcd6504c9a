"""Regressions of counts that are not Poisson: overdispersed ones, and successes out of trials."""

from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ...core.types import Columns
from ...core.variables import STATIC, pytree
from ...formulas.matrix import scalar
from ...formulas.nodes import Node
from ...models.fitting.newton import Solution
from ...models.glm.families import FAMILIES, LINKS
from ..distribution import Values
from .step import Regression

MOST_POINTS = 64
_LEAST_DISPERSION = 1e-6
_MOMENT_ROUNDS = 4


@pytree
class NegativeBinomialRegression(Regression):
    """The mean is fitted as Poisson's and the dispersion by moments, so that neither can fail."""

    dispersion: Any = 1.0

    n_points = MOST_POINTS

    def _with_residuals(self, y: Array, predicted: Array, weights: Array) -> Self:
        """Iterate α = Σ v ((y − μ)² − y) / Σ v μ², with v = weight / (1 + α μ)²."""
        mean, dispersion = jnp.exp(predicted), jnp.ones(())
        for _ in range(_MOMENT_ROUNDS):
            precision = weights / (1 + dispersion * mean) ** 2
            dispersion = precision @ ((y - mean) ** 2 - y) / (precision @ mean**2)
            dispersion = jnp.maximum(dispersion, _LEAST_DISPERSION)
        return replace(self, dispersion=dispersion)

    def support(self, unit: Columns) -> tuple[Values, Array]:
        # The tail is too long to list, so each count there stands for those around it.
        mean = jnp.exp(eta := self._for_unit(unit))
        sd, places = jnp.sqrt(mean + self.dispersion * mean**2), jnp.arange(self.n_points)
        lowest = jnp.floor(jnp.maximum(mean - 6 * sd, 0))
        skipped = jnp.maximum(mean + 6 * sd + 12 * self.dispersion * mean - lowest - places[-1], 0)
        counts = lowest + places + jnp.floor(skipped * (places / places[-1]) ** 4)
        logs = FAMILIES["negative_binomial"].log_density(counts, eta, LINKS["log"], self.dispersion)
        logs += jnp.log(jnp.gradient(counts)) - gammaln(counts + 1)  # type: ignore[arg-type]
        return {self.name: counts}, jax.nn.log_softmax(logs)

    def mean(self, unit: Columns) -> Values:
        return {self.name: jnp.exp(self._for_unit(unit))}


@pytree
class SuccessRegression(Regression):
    """A logistic regression for the number of successes in a unit's `trials`."""

    family = FAMILIES["binomial"]
    trials: Node
    n_points: int = field(metadata=STATIC, default=MOST_POINTS)

    def fit(
        self, columns: Columns, response: Array, weights: Array, ridge: Array | float = 0.0
    ) -> tuple[Self, Solution]:
        trials = jax.vmap(lambda unit: scalar(self.trials, unit))(columns)
        counted = jnp.where(weights != 0, weights * trials, 0.0)
        return super().fit(columns, response / trials, counted, ridge)

    def support(self, unit: Columns) -> tuple[Values, Array]:
        eta, trials = self._for_unit(unit), scalar(self.trials, unit)
        mean = trials * jax.nn.sigmoid(eta)
        reach = 6.2 * jnp.sqrt(mean * jax.nn.sigmoid(-eta)) + 7
        lowest, highest = jnp.floor(jnp.maximum(mean - reach, 0)), jnp.minimum(mean + reach, trials)
        # As for Poisson counts, a range too wide to list is thinned evenly.
        stride = jnp.ceil((highest - lowest + 1) / self.n_points)
        listed = lowest + stride * jnp.arange(self.n_points)
        counts = jnp.minimum(listed, trials)
        logs = counts * eta - gammaln(counts + 1) - gammaln(trials - counts + 1)
        return {self.name: counts}, jax.nn.log_softmax(jnp.where(listed > trials, -jnp.inf, logs))

    def mean(self, unit: Columns) -> Values:
        return {self.name: scalar(self.trials, unit) * jax.nn.sigmoid(self._for_unit(unit))}

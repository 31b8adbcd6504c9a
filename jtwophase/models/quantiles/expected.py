"""Expectations for a quantile: the exact score, with a kernel at zero for its slope."""

import math
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.types import Columns, Floats
from ...core.variables import pytree
from ...formulas.matrix import Row, scalar
from ...formulas.nodes import Node
from ..estimating import Density
from ..integrands import Integrand, Integrator, LinkedIntegrand, Profile
from .density import half_window

LOSS, ROOT_OF_SIZE, NEARNESS = np.eye(3)
# A design model's points lie apart however many units share them, so the kernel stops narrowing.
_LARGEST_SIZE = 1000


@pytree
class NormalErrors(Density):
    """A working density for the outcome, whose last parameter is the log of its variance.

    The others are the coefficients or, if those are `given`, a shift of their predictor.
    """

    row: Row
    outcome: Node
    given: Any

    def __call__(self, theta: Array, unit: Columns) -> tuple[Array, Array]:
        if self.given is None:
            mean = self.row.linear_predictor(theta[:-1], unit)
        else:
            mean = self.row.linear_predictor(self.given, unit) + theta[0]
        value = -0.5 * ((scalar(self.outcome, unit) - mean) ** 2 * jnp.exp(-theta[-1]) + theta[-1])
        return value, value


@pytree
class CheckLoss(LinkedIntegrand):
    """−r (q − [r < 0]), √|r| or exp(−r² / 2 bandwidth²) of the residual r, as `term` picks."""

    row: Row
    outcome: Node
    q: float
    bandwidth: float | Array = field(default_factory=lambda: np.float64(1))
    term: Floats = field(default_factory=LOSS.copy)
    density: tuple[Integrand, Any] | None = None
    """What stands in for the density of the outcome, and its parameters."""

    def links(self, theta: Array, unit: Columns) -> Array:
        return self.row.links(theta, unit)

    def from_links(self, links: Array, unit: Columns) -> tuple[Array, Array]:
        residual = scalar(self.outcome, unit) - self.row.predictor(links, unit)
        fixed = jax.lax.stop_gradient(residual)
        nearness = jnp.exp(-0.5 * (fixed / self.bandwidth) ** 2)
        # Smoothing the score too would take a tenth off the standard errors.
        bend = nearness / (self.bandwidth * math.sqrt(2 * math.pi)) * (residual - fixed) ** 2 / 2
        loss = residual * (self.q - (fixed < 0)) + bend
        value = self.term[1] * jnp.sqrt(abs(fixed)) + self.term[2] * nearness - self.term[0] * loss
        if self.density is None:
            return value, jnp.zeros_like(value)
        return value, self.density[0](self.density[1], unit)[1]


@pytree
class Smoothed(Profile):
    """The check loss with the bandwidth that belongs to some `theta`."""

    integrand: CheckLoss

    def at(self, integrator: Integrator) -> Self:
        """The bandwidth 0.2 (E √|r|)², rescaled toward the mass in Hall and Sheather's window."""
        xp = integrator.xp

        def mean(term: Floats, bandwidth: float | Array) -> tuple[Any, Any]:
            integrand = replace(self.integrand, term=term, bandwidth=bandwidth)
            values = integrator.expect(integrand, {}, integrator.conditioned)[0]
            size = integrator.total(len(values))
            return integrator.total(values.sum()) / size, size

        root, size = mean(ROOT_OF_SIZE, np.float64(1))
        rough = xp.where(root > 0, 0.2 * root**2, 1.0)[()]
        due = 2 * xp.asarray(half_window(self.integrand.q, min(size, _LARGEST_SIZE)))
        held = xp.clip(mean(NEARNESS, rough)[0], due / 2, 8 * due)
        return replace(self, integrand=replace(self.integrand, bandwidth=rough * due / held))

    def with_density(self, density: Integrand, theta: Floats) -> Self:
        return replace(self, integrand=replace(self.integrand, density=(density, theta)))

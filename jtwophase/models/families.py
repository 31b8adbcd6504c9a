"""The densities and links of generalized linear models."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from ..core.types import Bools, Floats


class Link(NamedTuple):
    """A link, with the logarithms that a density needs in forms that do not round to zero."""

    start: Callable[[float], float]
    """The link itself, or near enough to start from."""
    mean: Callable[[Any], Array]
    log_mean: Callable[[Any], Array]
    log_complement: Callable[[Any], Array]
    limits: tuple[float, float] = (0, 1)
    """Of the mean."""


def _logit(p: float) -> float:
    return np.log(p / (1 - p))


LINKS = {
    "identity": Link(lambda m: m, lambda e: e, jnp.log, lambda e: jnp.log1p(-e), (-np.inf, np.inf)),
    "log": Link(np.log, jnp.exp, lambda e: e, lambda e: jnp.log(-jnp.expm1(e)), (0, np.inf)),
    "inverse": Link(
        np.reciprocal,
        jnp.reciprocal,
        lambda e: -jnp.log(e),
        lambda e: jnp.log1p(-1 / e),
        (0, np.inf),
    ),
    "logit": Link(_logit, jax.nn.sigmoid, jax.nn.log_sigmoid, lambda e: jax.nn.log_sigmoid(-e)),
    "probit": Link(
        lambda p: _logit(p) / 1.7, lambda e: jnp.exp(log_ndtr(e)), log_ndtr, lambda e: log_ndtr(-e)
    ),
    "cloglog": Link(
        lambda p: np.log(-np.log1p(-p)),
        lambda e: -jnp.expm1(-jnp.exp(e)),
        lambda e: jnp.log(-jnp.expm1(-jnp.exp(e))),
        lambda e: -jnp.exp(e),
    ),
}


class Family:
    """The density of an outcome. To add one, write a class and list it in `FAMILIES`."""

    links: ClassVar[tuple[str, ...]]
    """Those that suit it, the default first."""
    requirement: ClassVar[str]
    """What `allows` asks of an outcome, for a message."""
    has_dispersion: ClassVar[bool] = False
    takes_levels: ClassVar[bool] = False
    """Whether the outcome may be text or a category with two levels."""
    titles: ClassVar[dict[str, str]] = {}
    """By link, the name of a model that has one of its own."""
    ratios: ClassVar[dict[str, str]] = {"log": "ratio of means"}
    """By link, what an exponentiated coefficient is."""

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Any) -> Array:
        """Of the outcome, given its linear predictor."""
        raise NotImplementedError

    def allows(self, y: Floats) -> Bools:
        """Which outcomes are valid."""
        raise NotImplementedError

    def rough_dispersion(self, y: Floats) -> float:
        """One of the right size, which keeps the log-likelihood free of the outcome's units."""
        return 1.0


class Gaussian(Family):
    links, requirement, has_dispersion = ("identity", "log"), "be finite", True
    titles: ClassVar = {"identity": "a linear regression"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Any) -> Array:
        return -0.5 * ((y - link.mean(eta)) ** 2 / dispersion + jnp.log(2 * np.pi * dispersion))

    def allows(self, y: Floats) -> Bools:
        return np.isfinite(y)

    def rough_dispersion(self, y: Floats) -> float:
        return float(y.var()) or 1.0


class Binomial(Family):
    links, requirement = ("logit", "probit", "cloglog", "log"), "lie between 0 and 1"
    takes_levels = True
    titles: ClassVar = {"logit": "a logistic regression", "probit": "a probit regression"}
    ratios: ClassVar = {"logit": "odds ratio", "log": "risk ratio", "cloglog": "hazard ratio"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Any) -> Array:
        if link is LINKS["logit"]:
            return y * eta - jnp.logaddexp(0.0, eta)
        return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)

    def allows(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)


class Poisson(Family):
    links, requirement = ("log", "identity"), "be 0 or more"
    titles: ClassVar = {"log": "a Poisson regression"}
    ratios: ClassVar = {"log": "rate ratio"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Any) -> Array:
        # log y! is left out: it is costly, and the same for every parameter and covariate.
        return y * link.log_mean(eta) - link.mean(eta)

    def allows(self, y: Floats) -> Bools:
        return y >= 0


class Gamma(Family):
    links, requirement, has_dispersion = ("log", "inverse", "identity"), "be positive", True

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Any) -> Array:
        shape, ratio = 1 / dispersion, y / link.mean(eta)
        kernel = shape * (jnp.log(shape * y) - link.log_mean(eta) - ratio)
        return kernel - jnp.log(y) - gammaln(shape)

    def allows(self, y: Floats) -> Bools:
        return y > 0


FAMILIES = {"gaussian": Gaussian(), "binomial": Binomial(), "poisson": Poisson(), "gamma": Gamma()}
FamilyName = Literal["gaussian", "binomial", "poisson", "gamma"]
LinkName = Literal["identity", "log", "inverse", "logit", "probit", "cloglog"]

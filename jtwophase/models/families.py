"""The densities and links of generalized linear models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr


class Link(NamedTuple):
    """A link, with the logarithms that a density needs in forms that do not round to zero."""

    start: Callable[[float], float]
    """The link itself, or near enough to start from."""
    mean: Callable[[Any], jax.Array]
    log_mean: Callable[[Any], jax.Array]
    log_complement: Callable[[Any], jax.Array]


def _logit(p: float) -> float:
    return np.log(p / (1 - p))


LINKS = {
    "identity": Link(lambda m: m, lambda e: e, jnp.log, lambda e: jnp.log1p(-e)),
    "log": Link(np.log, jnp.exp, lambda e: e, lambda e: jnp.log(-jnp.expm1(e))),
    "inverse": Link(
        np.reciprocal, jnp.reciprocal, lambda e: -jnp.log(e), lambda e: jnp.log1p(-1 / e)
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


def _gaussian(y: Any, eta: Any, link: Link, dispersion: Any) -> jax.Array:
    return -0.5 * ((y - link.mean(eta)) ** 2 / dispersion + jnp.log(2 * np.pi * dispersion))


def _binomial(y: Any, eta: Any, link: Link, dispersion: Any) -> jax.Array:
    if link is LINKS["logit"]:
        return y * eta - jnp.logaddexp(0.0, eta)
    return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)


def _poisson(y: Any, eta: Any, link: Link, dispersion: Any) -> jax.Array:
    # log y! is left out: it is costly, and the same for every parameter and covariate.
    return y * link.log_mean(eta) - link.mean(eta)


def _gamma(y: Any, eta: Any, link: Link, dispersion: Any) -> jax.Array:
    shape, ratio = 1 / dispersion, y / link.mean(eta)
    return shape * (jnp.log(shape * y) - link.log_mean(eta) - ratio) - jnp.log(y) - gammaln(shape)


class Family(NamedTuple):
    """A density, the links that suit it (the default first), and the outcomes that it allows."""

    log_density: Callable[[Any, Any, Link, Any], jax.Array]
    variance: Callable[[Any], Any]
    links: tuple[str, ...]
    allows: Callable[[Any], Any]
    requirement: str
    has_dispersion: bool = False


FAMILIES = {
    "gaussian": Family(
        _gaussian, lambda m: 1.0, ("identity", "log"), np.isfinite, "be finite", True
    ),
    "binomial": Family(
        _binomial,
        lambda m: m * (1 - m),
        ("logit", "probit", "cloglog", "log"),
        lambda y: (y >= 0) & (y <= 1),
        "lie between 0 and 1",
    ),
    "poisson": Family(_poisson, lambda m: m, ("log", "identity"), lambda y: y >= 0, "be 0 or more"),
    "gamma": Family(
        _gamma, lambda m: m**2, ("log", "inverse", "identity"), lambda y: y > 0, "be positive", True
    ),
}

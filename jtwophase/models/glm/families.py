"""The densities and links of generalized linear models."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from ...core.types import Bools, Floats
from ...errors import InputError

_SHIFT = 8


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
    takes_trials: ClassVar[bool] = False
    per_level: ClassVar[bool] = False
    """Whether each level of the outcome but the first has coefficients of its own."""
    has_intercept: ClassVar[bool] = True
    fits_dispersion: ClassVar[bool] = False
    """Whether the estimates depend on the dispersion, so that it is a parameter unless given."""
    titles: ClassVar[dict[str, str]] = {}
    """By link, the name of a model that has one of its own."""
    ratios: ClassVar[dict[str, str]] = {"log": "ratio of means"}
    """By link, what an exponentiated coefficient is."""

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        """log f(y | η), up to terms in y alone, for the mean μ = link.mean(η)."""
        raise NotImplementedError

    def allows(self, y: Floats) -> Bools:
        """Which outcomes are valid."""
        raise NotImplementedError

    def rough_dispersion(self, y: Floats) -> float:
        """A dispersion of the right size, which frees the log-likelihood of the outcome's units."""
        return 1.0

    def means(self, y: Floats) -> Sequence[float]:
        """What each linear predictor would predict without covariates."""
        return [y.mean()]

    def own_parameters(self, y: Floats, levels: Sequence[str], link: Link) -> dict[str, float]:
        """The parameters that follow the coefficients, with values to start from."""
        return {"log_dispersion": np.log(self.rough_dispersion(y))} if self.fits_dispersion else {}

    def shape(self, own: Array, dispersion: Array | float) -> Array | float:
        """The last argument of `log_density`. A log dispersion in `own` overrides a fixed one."""
        return jnp.exp(own[-1]) if len(own) else dispersion

    def require_valid(self, own: dict[str, float]) -> None:
        """Refuse a guess at which there is no density."""

    def at_boundary(self, own: Floats) -> str | None:
        """What to tell the user if a fit has failed with `own` at the edge of the family."""
        return None


class Levelled(Family):
    """A family whose outcome is one of several levels, given as an indicator for each."""

    def log_probabilities(self, eta: Array, link: Link, own: Array) -> Array:
        """log P(level | η), of shape (levels,). `own` holds any cut points."""
        raise NotImplementedError

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        return y @ self.log_probabilities(eta, link, jnp.asarray(dispersion))

    def shape(self, own: Array, dispersion: Array | float) -> Array:
        return own


class Gaussian(Family):
    links, requirement, has_dispersion = ("identity", "log"), "be finite", True
    titles: ClassVar = {"identity": "a linear regression"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        return -0.5 * ((y - link.mean(eta)) ** 2 / dispersion + jnp.log(2 * np.pi * dispersion))

    def allows(self, y: Floats) -> Bools:
        return np.isfinite(y)

    def rough_dispersion(self, y: Floats) -> float:
        return float(y.var()) or 1.0


class Binomial(Family):
    links, requirement = ("logit", "probit", "cloglog", "log"), "lie between 0 and 1"
    takes_levels = takes_trials = True
    titles: ClassVar = {"logit": "a logistic regression", "probit": "a probit regression"}
    ratios: ClassVar = {"logit": "odds ratio", "log": "risk ratio", "cloglog": "hazard ratio"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        if link is LINKS["logit"]:
            return y * eta - jnp.logaddexp(0.0, eta)
        return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)

    def allows(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)


class Poisson(Family):
    links, requirement = ("log", "identity"), "be 0 or more"
    titles: ClassVar = {"log": "a Poisson regression"}
    ratios: ClassVar = {"log": "rate ratio"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        # log y! is left out: it is costly, and the same for every parameter and covariate.
        return y * link.log_mean(eta) - link.mean(eta)

    def allows(self, y: Floats) -> Bools:
        return y >= 0


class Gamma(Family):
    links, requirement, has_dispersion = ("log", "inverse", "identity"), "be positive", True

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        shape, ratio = 1 / dispersion, y / link.mean(eta)
        kernel = shape * (jnp.log(shape * y) - link.log_mean(eta) - ratio)
        return kernel - jnp.log(y) - gammaln(shape)

    def allows(self, y: Floats) -> Bools:
        return y > 0


class NegativeBinomial(Family):
    """Counts whose variance is mean + dispersion × mean²."""

    links, requirement = ("log", "identity"), "be 0 or more"
    has_dispersion = fits_dispersion = True
    titles: ClassVar = {"log": "a negative binomial regression"}
    ratios: ClassVar = {"log": "rate ratio"}

    def log_density(self, y: Array, eta: Array, link: Link, dispersion: Array | float) -> Array:
        size = 1 / dispersion
        kernel = y * link.log_mean(eta) - (y + size) * jnp.log1p(link.mean(eta) * dispersion)
        # A count that is imputed by a normal regression can fall below zero.
        return kernel + _log_rising(jnp.maximum(y, 0), size)

    def allows(self, y: Floats) -> Bools:
        return y >= 0

    def rough_dispersion(self, y: Floats) -> float:
        return float(np.clip((y.var() - y.mean()) / (y.mean() ** 2 or 1), 0.05, 10))

    def at_boundary(self, own: Floats) -> str | None:
        if not len(own) or not own[0] < -10:
            return None
        return (
            "The counts vary no more than Poisson counts do, so the dispersion is estimated as 0 "
            'and has no logarithm. Use the family "poisson", or fix the `dispersion`.'
        )


def _log_rising(y: Array, size: Array | float) -> Array:
    """log Γ(y + size) − log Γ(size) − y log size, by Stirling's series after a shift.

    A difference of `gammaln` loses every digit near the Poisson limit, and has slow derivatives.
    """

    def remainder(x: Array | float) -> Array | float:
        square = 1 / x**2
        return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / x

    far = size + _SHIFT
    series = (y + far - 0.5) * jnp.log1p(y / far) - y + remainder(y + far) - remainder(far)
    # Pairs of factors share a logarithm, since (1 + a)(1 + b) = 1 + (a + b + ab).
    ratios = [y / (size + j) for j in range(_SHIFT)]
    skipped = sum(jnp.log1p(a + b + a * b) for a, b in zip(ratios[::2], ratios[1::2], strict=True))
    return series + y * jnp.log1p(_SHIFT / size) - skipped


class Ordinal(Levelled):
    """A cumulative link model: the chance of level k or lower is F(cut point k − predictor)."""

    links, has_intercept = ("logit", "probit", "cloglog"), False
    titles: ClassVar = {"logit": "a proportional odds model", "probit": "an ordered probit model"}
    ratios: ClassVar = {"logit": "odds ratio"}

    def log_probabilities(self, eta: Array, link: Link, own: Array) -> Array:
        below, above = link.log_mean(own - eta), link.log_complement(own - eta)
        # A level's probability is a difference, which keeps its digits in the nearer tail.
        lower = below[1:] < above[:-1]
        larger = jnp.where(lower, below[1:], above[:-1])
        smaller = jnp.where(lower, below[:-1], above[1:])
        between = larger + jnp.log(-jnp.expm1(smaller - larger))
        return jnp.concatenate([below[:1], between, above[-1:]])

    def own_parameters(self, y: Floats, levels: Sequence[str], link: Link) -> dict[str, float]:
        totals = np.cumsum(y.sum(axis=0) + 0.5)
        names = map("|".join, itertools.pairwise(levels))
        return dict(zip(names, map(link.start, totals[:-1] / totals[-1]), strict=True))

    def require_valid(self, own: dict[str, float]) -> None:
        for low, high in itertools.pairwise(own):
            if own[low] >= own[high]:
                raise InputError(
                    f"The cut points in `theta` must increase, but {low!r} is {own[low]:g} and "
                    f"{high!r} is {own[high]:g}. They come after the coefficients."
                )


class Multinomial(Levelled):
    """Each level's log odds against the first."""

    links, per_level = ("logit",), True
    titles: ClassVar = {"logit": "a multinomial logistic regression"}
    ratios: ClassVar = {"logit": "odds ratio"}

    def log_probabilities(self, eta: Array, link: Link, own: Array) -> Array:
        return jax.nn.log_softmax(jnp.append(0.0, eta))

    def means(self, y: Floats) -> Sequence[float]:
        first, *others = y.sum(axis=0) + 0.5
        return [count / (count + first) for count in others]


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "gamma": Gamma(),
    "negative_binomial": NegativeBinomial(),
    "ordinal": Ordinal(),
    "multinomial": Multinomial(),
}
FamilyName = Literal[
    "gaussian", "binomial", "poisson", "gamma", "negative_binomial", "ordinal", "multinomial"
]
LinkName = Literal["identity", "log", "inverse", "logit", "probit", "cloglog"]

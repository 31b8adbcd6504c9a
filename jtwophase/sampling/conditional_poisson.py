"""Conditional Poisson sampling: a Poisson sample of working probabilities, given its size.

Conditioning on the size shifts a unit's log odds by log P(others = n - 1) / P(others = n). Both
probabilities are Fourier coefficients of the characteristic function of the size, which a few
dozen nodes give to rounding error for any N. The shift is one smooth function of the unit's
probability, so crowds of similar units are solved for at a few interpolation points.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ..core.types import Bools, Floats, Ints
from ..errors import ConvergenceError

Sampler = Callable[[np.random.Generator], Bools]
"""Draws with nothing of a generator but its uniform numbers, which NumPy keeps stable."""

_NEGLIGIBLE = 39.0  # exp(-39) is below the rounding error of a probability
_BANDS = 10
_CROWD = 100
_POINTS = chebyshev.chebpts1(12)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1))
_CHUNK = 8192  # keeps the polynomial recurrences in the processor's cache
_MOST_STEPS = 200


def conditional_poisson(pi: Floats) -> Sampler:
    """The design of greatest entropy among those of fixed size with these probabilities."""
    certain, free = pi == 1, np.flatnonzero((pi > 0) & (pi < 1))
    chances = pi[free]
    total = float(chances.sum())
    n = round(total)
    if abs(total - n) > min(1e-6 * max(pi.sum(), 1), 1e-3):
        # A phantom unit makes the total whole. The real size is one less when it is drawn.
        n = math.ceil(total)
        chances = np.append(chances, n - total)
    among_free = _given_size(chances, n)

    def sampler(generator: np.random.Generator) -> Bools:
        selected = certain.copy()
        selected[free] = among_free(generator)[: free.size]
        return selected

    return sampler


def _given_size(pi: Floats, n: int) -> Sampler:
    """Rejection sampling that needs a couple of tries, where the plain kind needs hundreds.

    A unit with working probability p tosses a fair coin with probability 2 min(p, 1 - p), and
    otherwise meets its likelier fate. Once it is known who tosses, the chance of reaching size n
    is binomial, and every choice of heads that does so is equally likely. So accept in proportion
    to that chance, and pick the heads at random.
    """
    if n in (0, pi.size):
        return lambda generator: np.full(pi.size, n > 0)
    log_odds = working_log_odds(pi, n)
    likely, odds = log_odds > 0, np.exp(-np.abs(log_odds))
    tosses = 2 * odds / (1 + odds)
    # By Chernoff's bound, fewer coins than this have a probability below exp(-40).
    fewest = max(int(tosses.sum() - 9 * math.sqrt(tosses.sum())), 0)
    ceiling = _log_chance_of_heads(fewest // 2, fewest)

    def sampler(generator: np.random.Generator) -> Bools:
        while True:
            tossing = generator.random(pi.size) < tosses
            selected, coins = likely & ~tossing, np.flatnonzero(tossing)
            heads = n - int(np.count_nonzero(selected))
            if generator.random() < math.exp(_log_chance_of_heads(heads, coins.size) - ceiling):
                selected[coins[np.argsort(generator.random(coins.size))[:heads]]] = True
                return selected

    return sampler


def _log_chance_of_heads(heads: int, coins: int) -> float:
    if not 0 <= heads <= coins:
        return -math.inf
    ways = math.lgamma(coins + 1) - math.lgamma(heads + 1) - math.lgamma(coins - heads + 1)
    return ways - coins * math.log(2)


def working_log_odds(pi: Floats, n: int) -> Floats:
    """The log odds of the Poisson design that, given size `n`, has probabilities 0 < `pi` < 1.

    A discrepancy between the sum and `n` is spread as a common shift of the log odds of `pi`.
    """
    bands = list(_bands(pi))
    shifts = _solve(
        np.concatenate([band.points for band in bands]),
        np.concatenate([band.counts for band in bands]),
        np.concatenate([np.full(band.points.size, band.likely) for band in bands]),
        n - sum(band.units.size for band in bands if band.likely),
    )
    log_odds = np.log(pi / (1 - pi))
    ends = np.cumsum([band.points.size for band in bands])
    for band, shift in zip(bands, np.split(shifts, ends[:-1]), strict=True):
        log_odds[band.units] += band.to_units(shift)
    return log_odds


@dataclass(frozen=True)
class _Band:
    """Units of similar probability, as a Chebyshev rule: Σ_units f ≈ `counts @ f(points)`."""

    units: Ints
    likely: bool
    """Whether `points` are chances of being left out, which keeps precision near 1."""
    points: Floats
    counts: Floats
    positions: list[Floats] | None = None
    """The units' places in [-1, 1], in chunks; `None` if the points are the units themselves."""

    def to_units(self, values: Floats) -> Floats:
        if self.positions is None:
            return values
        series = _TO_SERIES @ values
        return np.concatenate([chebyshev.chebval(chunk, series) for chunk in self.positions])


def _bands(pi: Floats) -> Iterator[_Band]:
    number = (pi * _BANDS).astype(np.uint8)
    ends = np.cumsum(np.bincount(number))
    for band, units in enumerate(np.split(np.argsort(number, kind="stable"), ends[:-1])):
        likely = 2 * band >= _BANDS
        rare = 1 - pi[units] if likely else pi[units]
        if units.size <= _CROWD:
            yield _Band(units, likely, rare, np.ones(units.size))
            continue
        middle, radius = (rare.max() + rare.min()) / 2, np.ptp(rare) / 2
        places = np.clip((rare - middle) / (radius or 1.0), -1, 1)
        chunks = np.array_split(places, -(-units.size // _CHUNK))
        moments = sum(chebyshev.chebvander(chunk, _POINTS.size - 1).sum(axis=0) for chunk in chunks)
        yield _Band(units, likely, middle + radius * _POINTS, moments @ _TO_SERIES, chunks)


def _solve(rare: Floats, counts: Floats, likely: Bools, surplus: int) -> Floats:
    """The shift in log odds, from the asked to the working probabilities, at each point.

    `rare` is the chance of each point's less likely fate, and `surplus` is the sample size less
    the number of likely units: rare entries must outnumber rare absences by that many.
    """
    sign = np.where(likely, -1.0, 1.0)
    asked = np.log(rare / (1 - rare))
    variances = rare * (1 - rare)
    # The Jacobian's eigenvalues are near 1, but reach 2 as the size's variance vanishes.
    damping = 1 / (1 + 0.25 / max(float(counts @ variances), 0.5))
    shift, last_error = np.zeros(rare.size), np.inf
    for _ in range(_MOST_STEPS):
        working = 1 / (1 + np.exp(-np.maximum(asked + sign * shift, -700)))
        residual = shift + sign * _conditioning_shift(working, counts, sign, surplus)
        residual -= (counts * variances) @ residual / (counts @ variances)
        error = np.abs(variances * residual).max() / max(variances.max(), 1e-4)
        if error < 1e-13 or last_error <= error < 1e-8:
            return shift
        # A common shift changes nothing, so spend it on making the size n the likeliest one.
        off_centre = (surplus - counts @ (sign * working)) / (counts @ (working * (1 - working)))
        shift, last_error = shift - damping * residual + np.clip(off_centre, -1, 1), error
    raise ConvergenceError(
        "No conditional Poisson design with these probabilities was found. "
        'Draw with `method="poisson"`, and please report this.'
    )


def _conditioning_shift(rare: Floats, counts: Floats, sign: Floats, surplus: int) -> Floats:
    """What fixing the size adds to the log odds of each point's rarer outcome."""
    variances = rare * (1 - rare)
    angles = _angles(float(counts @ variances))
    turn = np.exp(1j * np.outer(sign, angles))
    factors = 1 + rare[:, None] * (turn - 1)
    log_modulus = np.log1p(np.outer(-4 * variances, np.sin(angles / 2) ** 2)) / 2
    phase = counts @ np.angle(factors) - surplus * angles
    # Negative angles give the conjugates, so each positive angle counts twice.
    weights = np.exp(counts @ log_modulus + 1j * phase) * np.where(angles > 0, 2, 1)
    happens, fails = ((turn / factors) @ weights).real, ((1 / factors) @ weights).real
    return np.log(np.maximum(happens, 1e-16) / np.maximum(fails, 1e-16))


def _angles(variance: float) -> Floats:
    """Nodes of the trapezoid rule on the circle, for a size with this variance.

    With M nodes the rule confuses sizes M apart, which Bernstein's inequality makes negligible.
    M is odd because a unit's factor can vanish at angle pi.
    """
    reach = _NEGLIGIBLE / 3 + np.sqrt((_NEGLIGIBLE / 3) ** 2 + 2 * _NEGLIGIBLE * variance)
    half = int(reach / 2) + 3
    angles = 2 * np.pi * np.arange(half + 1) / (2 * half + 1)
    return angles[variance * (1 - np.cos(angles)) < _NEGLIGIBLE]

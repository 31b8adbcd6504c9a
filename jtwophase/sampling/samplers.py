"""The ways to draw. Each does its preparation once and returns a function to call many times.

They use nothing of a generator but its uniform numbers, which NumPy keeps stable.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core.types import Bools, Floats, Ints
from .working import working_log_odds

Sampler = Callable[[np.random.Generator], Bools]


def poisson(pi: Floats) -> Sampler:
    """Each unit independently of the others."""
    return lambda generator: generator.random(pi.size) < pi


def within_strata(codes: Ints, counts: Ints) -> Sampler:
    """A simple random sample of `counts[g]` of the units whose code is g."""
    sizes = np.bincount(codes, minlength=counts.size)
    leading = np.arange(codes.size) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)

    def sampler(generator: np.random.Generator) -> Bools:
        selected = np.empty(codes.size, dtype=bool)
        selected[np.argsort(2 * codes + generator.random(codes.size))] = leading
        return selected

    return sampler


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

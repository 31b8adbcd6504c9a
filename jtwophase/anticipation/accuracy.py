"""How much a design loses to the error of the draws, and how many draws are enough."""

from typing import NamedTuple

import numpy as np

from ..checks import Floats, Ints
from .expectation import Expectation
from .moments import Moments
from .processes import total
from .rules import Rule

FIRST_DRAWS = 32
MOST_DRAWS = 1024
"""The default starts with the first number of draws, and doubles it up to the second."""

_WARNING_LOSS = 0.01
_ENOUGH_FOR_DRAWS = 2.5e-3
# The error of nodes is much the same for every unit, so it does not average out of the sums.
_ENOUGH_FOR_NODES = 1e-5
_FEW_EFFECTIVE = 5
_TOLERATED_SHARE = 0.05
_PROBED_UNITS = 2048
# The design whose loss is estimated samples this share, with the default lower bound.
_SAMPLED_SHARE = 0.1
_LOWER_SHARE = 0.01


class Accuracy(NamedTuple):
    """The verdict on a rule."""

    rule: Rule
    loss: float
    starved: float
    """The share of units whose weight lies on a few random draws."""

    @property
    def enough(self) -> bool:
        """Whether the default may stop at this rule."""
        limit = _ENOUGH_FOR_DRAWS if self.rule.random else _ENOUGH_FOR_NODES
        return self.loss <= limit and self.starved <= _TOLERATED_SHARE

    def doubts(self) -> list[str]:
        """What to warn of."""
        count = f"{self.rule.draws:,} {'draws' if self.rule.random else 'nodes'}"
        remedy = f"Try `draws={4 * self.rule.draws}`, or a built-in design model (jt.conditional)"
        remedy = remedy if self.rule.random else remedy.partition(",")[0]
        loss = f"a design may lose about {self.loss:.1%} of its efficiency"
        if self.starved > _TOLERATED_SHARE:
            return [
                f"Conditioning on the outcome leaves an effective number of draws below "
                f"{_FEW_EFFECTIVE} (of {count}) for {self.starved:.0%} of units, and {loss}. "
                f"{remedy}, or one that reads the outcome itself."
            ]
        return [f"With only {count}, {loss}. {remedy}."] if self.loss > _WARNING_LOSS else []


def assess(expectation: Expectation, theta: Floats, rule: Rule, inverse: Floats) -> Accuracy:
    """Compare the two halves of a rule on some of the units. `inverse` maps score to influence."""
    if rule.exact:
        return Accuracy(rule, 0.0, 0.0)
    conditioned, rows = expectation.problem.conditioned, _probed_rows(expectation)
    pair = [expectation.of_rows(theta, half, conditioned, rows) for half in rule.pair()]
    units = total(len(rows))
    starved = 0.0
    if conditioned and rule.random:
        starved = total((_effective(*pair) < _FEW_EFFECTIVE).sum()) / units
    with np.errstate(invalid="ignore", over="ignore"):
        known = np.stack([(half.score @ inverse) ** 2 for half in pair])
        unknown = np.stack([((half.factor @ inverse) ** 2).sum(axis=1) for half in pair])
    # A half in which the outcome is impossible says that nothing is known of the unit.
    known, unknown = (np.nan_to_num(part, posinf=0.0) for part in (known, unknown))
    recovered = total(known.sum(axis=(0, 1))) / (2 * units)
    loss = max(_loss(known + unknown, 0.0, units), _loss(unknown, recovered, units))
    return Accuracy(rule, loss, float(starved))


def _probed_rows(expectation: Expectation) -> Ints:
    """This process's part of a set of units that is spread evenly and follows no period."""
    size, own = expectation.cohort_size, expectation.positions
    if size <= _PROBED_UNITS:
        return np.arange(len(own))
    spread = np.arange(_PROBED_UNITS) * (np.sqrt(5) - 1) / 2 % 1
    rows = np.unique((spread * size).astype(np.int64)) - own[0]
    return rows[(rows >= 0) & (rows < len(own))]


def _effective(first: Moments, second: Moments) -> Floats:
    """The effective number of draws of two halves together."""
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.exp(first.evidence - np.logaddexp(first.evidence, second.evidence))
        return np.nan_to_num(1 / (share**2 / first.effective + (1 - share) ** 2 / second.effective))


def _loss(variances: Floats, recovered: Floats | float, units: int) -> float:
    """The largest share of efficiency lost by the design that is best for one parameter.

    That design follows the root of each unit's variance, of which `variances` holds two estimates,
    as (2, units, p). Judging each one's design by the other's variances shows the excess of both,
    which is four times the excess from all draws together. `recovered` is the variance for each
    unit that no design changes.
    """
    roots = np.sqrt(variances)
    typical = total(roots.sum(axis=(0, 1))) / (2 * units)
    a, b = np.maximum(roots, np.maximum(_LOWER_SHARE * typical, 1e-100))
    excess = typical * total(((a - b) ** 2 * (1 / a + 1 / b)).sum(axis=0)) / (8 * units)
    whole = typical**2 + excess + _SAMPLED_SHARE * recovered
    return float((excess / np.where(whole > 0, whole, 1)).max())

"""How much a design loses to the error of the draws, and how many draws are enough."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.processes import all_sum
from ..core.types import Floats, Ints
from ..integration.expectation import Evaluation, Expectation
from ..integration.moments import Moments
from ..integration.quadrature import Rule
from ..integration.root_search import Search

FIRST_DRAWS, FIRST_NODES = 64, 32
_FIRST_FOR_JUMPS = 256
"""A score that jumps needs close points from the start, and no number of nodes makes it exact."""
MOST_DRAWS = 1024
"""The default doubles the first number up to this. experiments/draws.py measures the loss."""

_WARNING_LOSS = 0.01
ENOUGH_FOR_DRAWS = 2.5e-3
# The error of nodes is much the same for every unit, so it does not average out of the sums.
_ENOUGH_FOR_NODES = 1e-5
_MATERIAL_CHANGE = 0.1
_FEW_EFFECTIVE = 5
_TOLERATED_SHARE = 0.05
_PROBED_UNITS = 2048
_JUDGING_FACTOR = 16
# The design whose loss is estimated samples this share, with the default lower bound.
_SAMPLED_SHARE = 0.1
_LOWER_SHARE = 0.01


class Accuracy(NamedTuple):
    """A rule, and the share of a design's efficiency that its integration error loses."""

    rule: Rule
    loss: float
    starved: float
    """The share of units whose weight lies on a few random draws."""

    def enough(self, smooth: bool) -> bool:
        """Whether the default may stop at this rule."""
        limit = ENOUGH_FOR_DRAWS if self.rule.random or not smooth else _ENOUGH_FOR_NODES
        return self.loss <= limit and self.starved <= _TOLERATED_SHARE

    def warnings(self) -> list[str]:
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


class Probe(NamedTuple):
    """Some of this process's units (`rows`), and the share of the cohort for which each stands."""

    rows: Ints
    weights: Floats

    def mean(self, values: Floats) -> Floats:
        """The estimated mean over the cohort of both halves' values, given as (2, rows, p)."""
        return all_sum((self.weights @ values).mean(axis=0))

    @classmethod
    def systematic(cls, chances: Floats, positions: Ints, among: "Probe | None" = None) -> "Probe":
        """A sample with these chances, of all rows or of those `among` an earlier sample."""
        # Multiples of the golden ratio are spread evenly and follow no period of the data.
        steps = positions * ((np.sqrt(5) - 1) / 2)
        rows = np.flatnonzero(steps - np.floor(steps) < chances)
        weights = (among.weights[rows] if among else 1) / chances[rows]
        return cls(among.rows[rows] if among else rows, weights / all_sum(weights.sum()))


def choose_probe(expectation: Expectation, effective: Floats, among: Probe | None = None) -> Probe:
    """A systematic sample that favours units with few effective draws, which cause most loss.

    `effective` is for all units, or for those `among` which to choose.
    """
    size = expectation.cohort_size
    mass = among.weights if among else 1 / size
    risk = mass * effective**-2.0
    share = (mass + risk / all_sum(risk.sum())) / 2 if size > _PROBED_UNITS else np.ones_like(risk)
    positions = np.arange(len(risk)) if among else expectation.block.positions
    return Probe.systematic(np.minimum(_PROBED_UNITS * share, 1), positions, among)


def assess(
    expectation: Expectation, probe: Probe, theta: Floats, rule: Rule, inverse: Floats
) -> Accuracy:
    """Compare the two halves of a rule on a probe. `inverse` maps score to influence."""
    conditioned = expectation.joint.conditioned

    def compared(rules: Sequence[Rule], rows: Ints) -> tuple[Floats, Floats, list[Moments]]:
        found = [expectation.of_units(theta, one, conditioned, rows) for one in rules]
        return *_influences(found, inverse), found

    means, variances, halves = compared(rule.pair(), probe.rows)
    # Judged by the other, each half shows the excess of both: four times that of the whole.
    blame = np.full((2, len(probe.rows), 1), 1 / 4)
    starved = np.zeros(len(probe.rows), bool)
    if conditioned and rule.random:
        # Halves that each rest on a draw or two miss the same variance, so many more must judge.
        starved = _effective(*halves) < _FEW_EFFECTIVE
        rules = (rule, rule.with_draws(_JUDGING_FACTOR * rule.draws))
        means[:, starved], variances[:, starved], _ = compared(rules, probe.rows[starved])
        blame[0, starved], blame[1, starved] = 2, 0
    # Where even those see no variance, a mean that moves reveals it.
    loss = _worse_loss(probe, means, variances, (means[0] - means[1]) ** 2 / 2, blame)
    return Accuracy(rule, loss, float(all_sum(probe.weights @ starved)))


def loss_from_theta(
    expectation: Expectation,
    probe: Probe,
    used: Floats,
    better: Floats,
    rule: Rule,
    inverse: Floats,
) -> tuple[float, float]:
    """The share of efficiency that a design for one `theta` loses under a `better` one.

    Also returns the largest relative change in a standard error that it would anticipate.
    """
    conditioned = expectation.joint.conditioned
    found = [expectation.of_units(at, rule, conditioned, probe.rows) for at in (used, better)]
    means, variances = _influences(found, inverse)
    loss = _worse_loss(probe, means, variances, 0 * means[0], np.array([2.0, 0.0])[:, None, None])
    before, after = (all_sum(probe.weights @ np.sqrt(each)) for each in variances)
    return loss, float(np.max(abs(after - before) / np.maximum(after, 1e-300)))


def _influences(found: Sequence[Moments], inverse: Floats) -> tuple[Floats, Floats]:
    """The influence function's conditional means and variances, both (len(found), units, p)."""
    with np.errstate(invalid="ignore", over="ignore"):
        means = np.stack([one.score @ inverse for one in found])
        variances = np.stack([((one.factor @ inverse) ** 2).sum(axis=1) for one in found])
    # Draws under all of which the outcome is impossible say nothing of the unit.
    return np.nan_to_num(means, posinf=0, neginf=0), np.nan_to_num(variances, posinf=0)


def _worse_loss(
    probe: Probe, means: Floats, variances: Floats, least: Floats, blame: Floats
) -> float:
    """The larger `_loss`: of a design for IPW, on E h², or of one for raking, on Var h."""
    ipw = _loss(probe, means**2 + variances, least, blame, 0.0)
    return max(ipw, _loss(probe, variances, least, blame, probe.mean(means**2)))


def refine(
    expectation: Expectation, search: Search, draws: int | None
) -> tuple[Evaluation, Floats, Accuracy]:
    """Evaluate with `draws` or, if `None`, with as many as a trial on some units shows to suffice.

    Also returns the matrix that maps scores to influence functions.
    """
    joint = expectation.joint
    smooth = joint.model.estimating_function.traits.smooth
    first = FIRST_DRAWS if joint.rule.random else joint.rule.batch
    count = draws or (first if smooth else _FIRST_FOR_JUMPS)
    while True:
        rule = joint.rule.with_draws(count)
        theta = search.estimate(rule)
        found, inverse = evaluated(expectation, theta, rule)
        if rule.exact:
            return found, inverse, Accuracy(rule, 0.0, 0.0)
        probe = choose_probe(expectation, found.moments.effective)
        trial = accuracy = assess(expectation, probe, theta, rule, inverse)
        while draws is None and not trial.enough(smooth) and count < MOST_DRAWS:
            count *= 2
            trial = assess(expectation, probe, theta, joint.rule.with_draws(count), inverse)
        if trial is accuracy:
            return found, inverse, accuracy
        del found


def evaluated(expectation: Expectation, theta: Floats, rule: Rule) -> tuple[Evaluation, Floats]:
    """The checked moments, and the matrix that maps scores to influence functions."""
    found = expectation.checked(theta, rule, expectation.joint.conditioned)
    return found, inverse_of(expectation, found.information)


def inverse_of(expectation: Expectation, information: Floats) -> Floats:
    """The inverse information, which maps scores to influence. A dispersion has a row of 0."""
    model = expectation.joint.model
    inverse = np.zeros((len(information), size := len(model.names)))
    inverse[:size] = model.invert(information[:size, :size])
    return inverse


def conditioning_matters(
    expectation: Expectation, found: Evaluation, rule: Rule, inverse: Floats
) -> bool:
    """Whether weighting the points by the outcome's density would change a variance by much."""
    probe = choose_probe(expectation, found.moments.effective)

    def variances(conditioned: bool) -> Floats:
        moments = expectation.of_units(found.theta, rule, conditioned, probe.rows)
        with np.errstate(invalid="ignore", over="ignore"):
            raking = ((moments.factor @ inverse) ** 2).sum(axis=1)
            both = np.stack([raking, raking + (moments.score @ inverse) ** 2])
        return all_sum(probe.weights @ np.nan_to_num(both, posinf=0))

    return not np.allclose(variances(False), variances(True), rtol=_MATERIAL_CHANGE, atol=0)


def _effective(first: Moments, second: Moments) -> Floats:
    """Kish's effective number of draws, (Σ w)² / Σ w², of two halves together."""
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.exp(first.evidence - np.logaddexp(first.evidence, second.evidence))
        return np.nan_to_num(1 / (share**2 / first.effective + (1 - share) ** 2 / second.effective))


def _loss(
    probe: Probe, variances: Floats, least: Floats, blame: Floats, recovered: Floats | float
) -> float:
    """The largest share of efficiency lost by the design that is best for one parameter.

    Neyman allocation takes π ∝ s, a unit's standard deviation. If that is really t, the variance
    exceeds its least by about E s × E (s − t)² / s. `variances` holds two estimates of s², as
    (2, rows, p). Each serves as t² for the other, raised to `least`, and `blame` weights the two
    results. `recovered` is the variance that no design changes.
    """
    roots = np.sqrt(variances)
    typical = probe.mean(roots)
    sizes = np.maximum(roots, np.maximum(_LOWER_SHARE * typical, 1e-100))
    judges = np.maximum(sizes[::-1], np.sqrt(least))
    excess = typical * probe.mean(blame * (sizes - judges) ** 2 / sizes)
    whole = typical**2 + excess + _SAMPLED_SHARE * recovered
    return float((excess / np.where(whole > 0, whole, 1)).max())

"""Estimating `theta`, and a dispersion, from a cohort in which some variables are unmeasured.

Where the design model ignores an observed outcome, the likelihood is the marginal one,
Σ log E f(y | x). Its score is the mean score given the outcome, and its curvature the information
less the scores' covariance (Louis's identity). Where the design model reads the outcome or draws
it, it already describes the complete data, and the expected log-likelihood Σ E log f is maximized.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from ..core.processes import all_sum
from ..core.types import Floats, Ints
from ..errors import ConvergenceError, InputError, coded, listing
from ..models.fitting.information import host_spectrum, invert_information
from .expectation import Evaluation, Expectation
from .quadrature import Rule

_MOST_STEPS = 100
_MOST_HALVINGS = 40
# Gains are in units of log-likelihood, so their roots are in standard errors.
_NEGLIGIBLE_GAIN = 1e-6
_SMALL_GAIN = 1e-2
_ROUGH_GAIN = 1.0
_LEAST_SHARE = 1e-4
_LEAST_KEPT = 1e-2
_FEW_UNITS = 20
_COLLINEAR = 1e-9


class _Proposal(Protocol):
    @property
    def change(self) -> Floats: ...


_S = TypeVar("_S", bound=_Proposal)


def damped_newton(
    expectation: Expectation,
    theta: Floats,
    rule: Rule,
    conditioned: bool,
    *,
    step_at: Callable[[Evaluation], _S],
    halvings: Callable[[_S], int],
    accepts: Callable[[Evaluation, _S, float, Evaluation], bool],
    arrived: Callable[[Evaluation, _S, Evaluation], bool] = lambda here, step, found: False,
) -> tuple[Literal["arrived", "stuck", "unsettled"], Evaluation, _S, _S]:
    """Newton's method with step halving: θ ← θ + t × change, for the first accepted t of 1, ½, ….

    Returns why it ended ("stuck" if no t was accepted), where, and its last and first steps.
    """
    here = expectation.checked(theta, rule, conditioned)
    step = first = step_at(here)
    for _ in range(_MOST_STEPS):
        for share in 0.5 ** np.arange(halvings(step)):
            trial = expectation.evaluate(here.theta + share * step.change, rule, conditioned)
            if accepts(here, step, share, trial):
                break
        else:
            return "stuck", here, step, first
        if arrived(here, step, trial):
            return "arrived", trial, step, first
        here = trial
        try:
            step = step_at(here)
        except InputError:  # The information was regular at the start, and has collapsed.
            break
    return "unsettled", here, step, first


class _Step(NamedTuple):
    change: Floats
    gain: float
    """changeᵀ score: the squared Newton decrement."""
    curvature: float
    """changeᵀ information change."""
    shares: Floats
    """The share of the complete information that phase 1 has, along each of `directions`."""
    directions: Floats
    scale: Floats


class ThetaSearch:
    """Finds those entries of `theta` that the user did not give."""

    def __init__(
        self, expectation: Expectation, found: Floats | None = None, *warnings: str
    ) -> None:
        """`found` is an estimate from elsewhere, which leaves nothing to find."""
        self._expectation = expectation
        model = expectation.joint.model
        self._names = [*model.names, "dispersion"]
        self._size = len(model.names)
        self._free = np.arange(0 if model.guess is None else self._size, len(expectation.start))
        estimated, joint = model.guess is None, expectation.joint
        # Beside given coefficients, a dispersion shapes the design only through conditioning.
        self._marginal = joint.conditioning.ignores_outcome if estimated else joint.conditioned
        self._way_out = (
            "Give `theta`, from a pilot or from earlier studies."
            if estimated
            else coded("no_dispersion", "Give jt.glm a `dispersion`.")
        )
        self._last, self._given, self.warnings = found, found is not None, list(warnings)

    def estimate(self, rule: Rule) -> Floats:
        """The estimate under `rule`. A later call starts from the one before."""
        if self._given or not self._free.size:
            return self._expectation.start if self._last is None else self._last
        theta = self._rough(rule) if self._last is None else self._last
        self._last = self._climb(theta, rule, self._marginal, self._free)
        return self._last

    @property
    def conditioned(self) -> bool | None:
        """Whether the search weights points by the outcome; `None` if there is nothing to find."""
        return self._marginal if self._free.size else None

    def change(self, here: Evaluation) -> Floats:
        """Newton's step."""
        return self._newton(here, self._marginal, self._free).change

    def _rough(self, rule: Rule) -> Floats:
        """A start from the expected log-likelihood, which has only one maximum."""
        theta, coefficients = self._expectation.start, self._free[self._free < self._size]
        theta = self._rescaled(theta, rule)
        if coefficients.size and (len(theta) > self._size or self._marginal):
            theta = self._rescaled(self._climb(theta, rule, False, coefficients), rule)
        return theta

    def _rescaled(self, theta: Floats, rule: Rule) -> Floats:
        """Bring a dispersion near its estimate, which Newton's method does slowly from afar."""
        for _ in range(_MOST_HALVINGS if self._expectation.free_dispersion else 0):
            score = self._expectation.checked(theta, rule, False).score[-1]
            # For a Gaussian model this ratio is that of the mean squared residual to the guess.
            ratio = max(1 + 2 * score / all_sum(len(self._expectation.joint.model.rows)), 1e-3)
            theta = np.append(theta[:-1], theta[-1] + np.log(ratio))
            if 0.3 < ratio < 3:
                break
        return theta

    def _climb(self, theta: Floats, rule: Rule, marginal: bool, free: Ints) -> Floats:
        """Maximize the marginal or the expected log-likelihood over the `free` entries."""
        ending, here, step, first = damped_newton(
            self._expectation,
            theta,
            rule,
            marginal,
            step_at=lambda here: self._newton(here, marginal, free),
            halvings=lambda step: _MOST_HALVINGS,
            accepts=self._accepts,
            arrived=self._arrived,
        )
        # On the way to infinity the curvature keeps collapsing, however small the gain.
        curvature = step.change @ here.information @ step.change
        if ending == "arrived" and not curvature < 0.5 * step.curvature:
            self._judge(self._without_symmetry(step, here, free) if marginal else step, free)
            return here.theta
        if edge := self._expectation.joint.model.at_boundary(here.theta):
            raise ConvergenceError(f"As the design model describes the cohort: {edge}")
        moving = np.abs(step.change[free]) * first.scale
        raise ConvergenceError(
            f"The cohort gives no finite estimate of {self._named(free, moving)}. The usual "
            "causes are separation, in which a covariate predicts the outcome perfectly, and a "
            "design model that says too little about an unmeasured variable. " + self._way_out
        )

    def _newton(self, here: Evaluation, marginal: bool, free: Ints) -> _Step:
        """Solve |H| change = score, with H the information, less Σ Cov(score) if `marginal`.

        |H| has the absolute eigenvalues of H relative to the information, so the step climbs.
        """
        information = here.information[np.ix_(free, free)]
        observed = information
        if marginal:
            factor = self._expectation.block.weighted(here.moments.factor, 0.5)
            factor = factor.reshape(-1, len(here.theta))
            observed = information - all_sum(factor.T @ factor)[np.ix_(free, free)]
        # Without the terms that join coefficients and dispersion, this is always positive.
        metric = information * np.equal.outer(free < self._size, free < self._size)
        scale, values, vectors = host_spectrum(np.nan_to_num(metric))
        if values[0] < 0:  # far from its maximum, a hand-written density need not be concave
            metric = (vectors * abs(values)) @ vectors.T * np.outer(scale, scale)
        inverse = invert_information(metric, [self._names[j] for j in free])
        root = np.linalg.cholesky(inverse * np.outer(scale, scale)) / scale[:, None]
        shares, vectors = np.linalg.eigh(root.T @ observed @ root)
        directions, score = root @ vectors, here.score
        change = np.zeros_like(here.theta)
        change[free] = directions @ (
            score[free] @ directions / np.maximum(abs(shares), _LEAST_SHARE)
        )
        gain, curvature = float(change @ score), float(change @ here.information @ change)
        return _Step(change, gain, curvature, shares, directions, scale)

    def _accepts(self, here: Evaluation, step: _Step, share: float, trial: Evaluation) -> bool:
        # Near the top, rounding hides the rise.
        hidden = _ROUGH_GAIN if self._expectation.rough else _SMALL_GAIN
        rises = trial.objective > here.objective - (hidden if step.gain < hidden else 0)
        # A long step can rise and yet land on a plateau, from which no curvature leads back.
        kept = abs(np.diag(trial.information)) >= _LEAST_KEPT * abs(np.diag(here.information))
        return bool(rises and np.isfinite(trial.information).all() and kept.all())

    def _arrived(self, here: Evaluation, step: _Step, found: Evaluation) -> bool:
        # On a kink the score stays away from zero, and the objective alone shows the top.
        kinked = self._expectation.joint.model.estimating_function.traits.kinked
        level = kinked and step.gain < 1 and found.objective - here.objective < _SMALL_GAIN
        return level or step.gain < (_ROUGH_GAIN if self._expectation.rough else _NEGLIGIBLE_GAIN)

    def _without_symmetry(self, step: _Step, here: Evaluation, free: Ints) -> _Step:
        """Give no share to a direction in which no unit's score points.

        If x is predicted by the model's own covariates alone, the likelihood is the same for an
        effect and its negative. Zero is then stationary, and any curvature there is misfit.
        """
        scores = here.moments.score[:, free] @ step.directions
        scatter, vectors = np.linalg.eigh(all_sum(scores.T @ scores))
        if scatter[0] > _COLLINEAR * scatter[-1]:
            return step
        return step._replace(shares=np.zeros_like(scatter), directions=step.directions @ vectors)

    def _judge(self, step: _Step, free: Ints) -> None:
        """Refuse, or warn of, an estimate that rests on next to no information."""
        self.warnings = []
        worth = step.shares[0] * self._expectation.cohort_size
        if step.shares[0] > 0.1 or worth >= _FEW_UNITS:
            return
        names = self._named(free, np.abs(step.directions[:, 0]) * step.scale)
        reason = "The design model needs a predictor that is not itself in the model."
        if worth < 0.1:
            raise InputError(f"Phase 1 alone cannot identify {names}. {reason} " + self._way_out)
        self.warnings = [
            (
                f"Phase 1 says about as much on {names} as {worth:.2g} measured units would, so "
                "the estimate that the design rests on is rough. " + self._way_out
            )
        ]

    def _named(self, free: Ints, sizes: Floats) -> str:
        order = np.argsort(-sizes)
        return listing(self._names[free[j]] for j in order if sizes[j] >= 0.1 * sizes.max())

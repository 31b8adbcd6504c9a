"""Estimating `theta` where the model has no density: the root of the expected equations.

A model may offer a working density for its outcome. That gives the search its start, and lets an
observed outcome weight the points of a design model that ignores it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.processes import all_sum
from ..core.types import Floats
from ..errors import ConvergenceError, InputError, listing
from .expectation import Evaluation, Expectation
from .quadrature import Rule
from .theta_search import ThetaSearch, damped_newton

_MOST_HALVINGS = 30
_NEGLIGIBLE = 0.2
"""In standard errors of the whole cohort. Where scores are smooth, that last step is taken too."""


class NewtonStep(NamedTuple):
    """The (p,) step, score @ inverse, and sandwich standard errors by which to measure it."""

    change: Floats
    se: Floats
    inverse: Floats

    @classmethod
    def at(cls, here: Evaluation, inverse: Floats) -> "NewtonStep":
        """`inverse` maps scores to influence functions."""
        score, size = here.moments.score, len(here.theta)
        factor = here.moments.factor.reshape(-1, size)
        squares = all_sum(score.T @ score + factor.T @ factor)
        se = np.sqrt(np.einsum("ij,ik,kj->j", inverse, squares, inverse).clip(0))
        se += 1e-8 * abs(here.theta) + 1e-150
        return cls(here.score @ inverse, se, inverse)

    @property
    def length(self) -> float:
        """In standard errors."""
        return np.linalg.norm(self.change / self.se).item()


def search_for(expectation: Expectation, found: Floats | None = None, *warnings: str) -> "Search":
    """The search that suits the model. `found` is an estimate from elsewhere."""
    has_density = expectation.joint.model.estimating_function.traits.has_density
    return (ThetaSearch if has_density else RootSearch)(expectation, found, *warnings)


class RootSearch:
    """Finds `theta` unless it was given, and the parameters of any working density."""

    def __init__(
        self, expectation: Expectation, found: Floats | None = None, *warnings: str
    ) -> None:
        joint, self._expectation, self.warnings = expectation.joint, expectation, list(warnings)
        self._given = joint.model.guess if found is None else found
        self._last: Floats | None = None
        self._traits = joint.model.estimating_function.traits
        estimated = self._given is None
        self._weighted = joint.conditioning.ignores_outcome if estimated else joint.conditioned
        if joint.model.working and (estimated or self._weighted):
            working = replace(joint, model=joint.model.working(self._given))
            self._working = Expectation(working, expectation.single, expectation.show)
            self._inner: ThetaSearch | None = ThetaSearch(self._working)
        else:
            self._inner = None

    def estimate(self, rule: Rule) -> Floats:
        """The estimate under `rule`. A later call starts from the one before."""
        expectation = self._expectation
        start = expectation.start if self._last is None else self._last
        if self._inner and (self._weighted or self._last is None):
            fitted = self._inner.estimate(rule)
            self.warnings = list(dict.fromkeys([*self.warnings, *self._inner.warnings]))
            start = fitted[: len(start)] if self._last is None else start
            if self._weighted:
                density = self._working.profile.integrand
                expectation.profile = expectation.profile.with_density(density, fitted)
        self._last = self._solve(start, rule) if self._given is None else self._given
        return self._last

    @property
    def conditioned(self) -> bool | None:
        """As in `ThetaSearch`."""
        return self._weighted if self._given is None else None

    def change(self, here: Evaluation) -> Floats:
        """Newton's step."""
        return self._step(here).change

    def _solve(self, theta: Floats, rule: Rule) -> Floats:
        model = self._expectation.joint.model
        ending, here, step, _ = damped_newton(
            self._expectation,
            theta,
            rule,
            self._weighted,
            step_at=self._step,
            halvings=self._halvings,
            accepts=self._accepts,
        )
        if step.length < _NEGLIGIBLE:
            return here.theta + step.change * self._traits.smooth
        if ending == "stuck" and not self._traits.smooth:
            return here.theta  # the corner of a loss that is linear between the points
        moving = abs(step.change) / step.se
        names = listing(np.array(model.names)[moving >= 0.1 * moving.max()])
        raise ConvergenceError(
            f"The cohort gives no root of the expected equations: {names} had not settled. Start "
            "from a better `theta`, or give it to `anticipate`, which then takes it as it is."
        )

    def _step(self, here: Evaluation) -> NewtonStep:
        try:
            return NewtonStep.at(here, self._expectation.joint.model.invert(here.information))
        except InputError:  # Singular on the way, as at a start of zeros. The root is judged later.
            return NewtonStep.at(here, np.linalg.pinv(np.nan_to_num(here.information)))

    def _halvings(self, step: NewtonStep) -> int:
        """None for a negligible step. On a loss, only so many as leave it more than that."""
        shares = 0.5 ** (np.arange(_MOST_HALVINGS) * self._traits.symmetric)
        return _MOST_HALVINGS - int((shares * step.length < _NEGLIGIBLE).sum())

    def _accepts(self, here: Evaluation, step: NewtonStep, share: float, trial: Evaluation) -> bool:
        """Whether it has less loss or, with no loss, passes a natural monotonicity test."""
        if not np.isfinite(trial.score.sum() + trial.information.sum()):
            return False
        if self._traits.symmetric:
            return bool(self._expectation.summed(trial.moments.value - here.moments.value) > 0)
        after = self._step(trial)
        changes = np.array([step.change, trial.score @ step.inverse, after.change])
        was, left, anew = np.linalg.norm(changes / np.maximum(step.se, after.se), axis=1)
        return bool(left <= (1 - share / 4) * was and anew <= 4 * was)


Search = ThetaSearch | RootSearch

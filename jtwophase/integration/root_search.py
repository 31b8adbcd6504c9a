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
from .theta_search import ThetaSearch

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_NEGLIGIBLE = 0.2
"""In standard errors of the whole cohort. Where scores are smooth, that last step is taken too."""


class NewtonStep(NamedTuple):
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
    kind = (
        ThetaSearch
        if expectation.joint.model.estimating_function.traits.has_density
        else RootSearch
    )
    return kind(expectation, found, *warnings)


class RootSearch:
    """Finds `theta` unless it was given, and the parameters of any working density."""

    def __init__(
        self, expectation: Expectation, found: Floats | None = None, *warnings: str
    ) -> None:
        joint, self._expectation, self.warnings = expectation.joint, expectation, list(warnings)
        self._given = joint.model.guess if found is None else found
        self._last: Floats | None = None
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
        here = self._expectation.evaluate(theta, rule, self._weighted)
        self._expectation.require_finite(theta, rule, here.moments)
        for _ in range(_MOST_STEPS):
            step = self._step(here)
            if step.length < _NEGLIGIBLE:
                return here.theta + step.change * model.estimating_function.traits.smooth
            if (found := self._search(here, step, rule)) is None:
                if model.estimating_function.traits.smooth:
                    break
                return here.theta  # the corner of a loss that is linear between the points
            here = found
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

    def _search(self, here: Evaluation, step: NewtonStep, rule: Rule) -> Evaluation | None:
        """A point with less loss or, if there is no loss, with less of the step left to take."""
        has_loss = self._expectation.joint.model.estimating_function.traits.symmetric
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            if has_loss and share * step.length < _NEGLIGIBLE:
                break
            theta = here.theta + share * step.change
            trial = self._expectation.evaluate(theta, rule, self._weighted)
            sums = trial.score
            if not np.isfinite(sums.sum() + trial.information.sum()):
                continue
            if has_loss:
                better = self._expectation.summed(trial.moments.value - here.moments.value) > 0
            else:
                after = self._step(trial)
                changes = np.array([step.change, sums @ step.inverse, after.change])
                was, left, anew = np.linalg.norm(changes / np.maximum(step.se, after.se), axis=1)
                better = left <= (1 - share / 4) * was and anew <= 4 * was
            if better:
                return trial
        return None


Search = ThetaSearch | RootSearch

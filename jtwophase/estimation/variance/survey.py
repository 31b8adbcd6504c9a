"""The variance of a phase 1 that is a survey, estimated from the measured units.

The survey's formula is applied to estimated cluster totals of the influence function, and the part
that is due to their own error is taken off. That is the usual two-phase estimator, with Hájek's
approximation to the joint probabilities.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.survey import Survey
from ...core.types import Floats, Ints
from ...models.fitting.information import host_spectrum
from ..drawn import Drawn
from ..intervals.limits import Terms
from ..weighting.adjustments import Variables
from ..weighting.weights import Weights
from .sandwich import COHORT, DRAW, RESPONSE, coefficients

# Cluster totals lean on phase 1 if that takes a third or more off their squared error.
_WORTHWHILE = 1.5
_SINGULAR = 1e-14
_LEAST_SHARE = 0.5
"""A whole variance below this share of phase 2's can only be the error of the estimator."""


@dataclass(frozen=True, eq=False)
class SurveyVariance:
    """One sample of a survey, with its final weights."""

    survey: Survey
    drawn: Drawn
    weights: Weights
    auxiliaries: Sequence[Variables]
    groups: Ints
    """For each unit of the cohort, the group whose number of draws was fixed, or −1."""

    def phase1(self, terms: Terms, phase2: Floats, cautious: bool) -> Floats:
        """(p, p): the covariance between estimated cluster totals, less their own sampling error.

        It is unbiased, and so can be negative. If `cautious`, its negative part is dropped.
        """
        survey, kept = self.survey, self.weights.responding > 0
        c, shares = (np.asarray(each)[..., kept] for each in coefficients(self.drawn, self.weights))
        units, final = self.drawn.rows[kept], self.weights.final[kept]
        left, chance = terms[COHORT, kept] / np.sqrt(c[COHORT])[:, None], c[DRAW] + c[RESPONSE]
        totals = np.zeros((len(survey.strata), left.shape[1]))
        for predicted in self._predictions(units, final, left):
            rest = left - final[:, None] * predicted[units]
            predicted *= chance @ left**2 > _WORTHWHILE * (chance @ rest**2)
            left -= final[:, None] * predicted[units]
            totals += survey.cluster_totals(survey.weights[:, None] * predicted)
        centred = left * np.sqrt(c[DRAW] * shares)[:, None]
        error = (chance[:, None] * left).T @ left
        error -= survey.covariance_within(centred, units, self.groups[units] + 1)
        between = survey.covariance(totals + survey.cluster_totals(left, units))
        phase1 = between - error
        whole = phase1 + phase2
        spectrum = host_spectrum(whole)[1]
        plausible = spectrum[0] > -1e-9 and (np.diag(whole - _LEAST_SHARE * phase2) >= 0).all()
        if plausible and not cautious:
            return (phase1 + phase1.T) / 2
        # Negative parts are measured against a covariance, so that no recoding changes them.
        scale, sizes, axes = host_spectrum(between + phase2)
        sizes, axes = np.sqrt(sizes[sizes > _SINGULAR]), axes[:, sizes > _SINGULAR]
        whitening = axes / sizes / scale[:, None]
        values, turned = np.linalg.eigh(whitening.T @ phase1 @ whitening)
        root = (scale[:, None] * axes * sizes) @ turned * np.sqrt(np.maximum(values, 0))
        return root @ root.T

    def _predictions(self, units: Ints, final: Floats, left: Floats) -> Iterator[Floats]:
        """Everyone's influence, as far as calibration and then the draw's strata explain `left`."""
        size = len(self.groups)
        if self.auxiliaries:
            known = [np.ones((size, 1))]
            known += [part.at(np.arange(size)) - part.means for part in self.auxiliaries]
            everyone, root = np.hstack(known), np.sqrt(abs(final))[:, None]
            norms = np.linalg.norm(root * everyone[units], axis=0)
            everyone /= np.where(norms > 0, norms, 1)
            weighted = left * np.sign(final)[:, None] / np.where(root > 0, root, 1)
            yield everyone @ np.linalg.lstsq(root * everyone[units], weighted, rcond=1e-7)[0]
        if (groups := self.groups).min() >= 0:
            both = np.column_stack([final, left]).T
            mass, *sums = (np.bincount(groups[units], each, groups.max() + 1) for each in both)
            yield (np.array(sums) / np.where(mass != 0, mass, 1)).T[groups]

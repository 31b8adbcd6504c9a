"""An allowance for errors of a proxy that the sample was too small to show.

Where phase 1 nearly gives the expensive variable away, the variance of phase 2 comes from the few
units on which the two disagree. A sample with few or none of them understates it. Bonett and Price
(2012) mend the interval of paired proportions by adding one disagreement in each direction. This
does so for any estimate and any weights, by scoring each unit again with a wrong value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.types import Floats
from ...models.bound import BoundModel
from ..estimate import Estimate
from ..variance.sandwich import DRAW
from .limits import Sides, Terms
from .misreading import Misreadings

PerUnit = Float[np.ndarray, "units p"]

_ADDED = 2
"""Disagreements added to the variance: one in each direction."""
_FADING = {True: (5.0, 15.0), False: (1.0, 3.0)}
"""Between these numbers of disagreements seen, the allowance fades to nothing.

The first pair is for a variable that moves in steps. A few errors of a continuous one already show
how large its errors are.
"""
_LEFT_BY_PHASE_ONE = (0.4, 0.7)
"""It fades too as this share of the variance remains, since a poor proxy hides nothing."""
_NEGLIGIBLE = (0.1, 0.2)
"""And as it falls to this share of the whole variance, so that a sound interval stays Wald's."""
_TINY = np.finfo(float).tiny
_EXACT = 1e-6
_MANY = 50
_SLACK = 2
_ROUNDING = 1e-9
_BLOCK = 2**21


class Error(NamedTuple):
    """What a wrong value of one variable would do."""

    shifts: PerUnit
    """The change in each unit's influence function."""
    in_steps: bool
    """Whether it is known that the variable is expensive and has few values, as a label has."""


@dataclass(frozen=True, eq=False)
class Disagreements:
    """What the measured units show of a proxy's errors, for the parameters or functions of them."""

    terms: Terms
    """Those of the variance of phase 2."""
    influence: PerUnit
    """Centred at its weighted mean."""
    weights: Floats
    scales: Floats
    """w √(1 − π), which turns a unit's influence into its term."""
    errors: tuple[Error, ...] = ()
    jacobian: Floats | None = None

    def through(self, jacobian: Floats) -> "Disagreements":
        """The same for a function of the quantities."""
        own = self.jacobian
        return replace(self, jacobian=jacobian if own is None else jacobian @ own)

    @property
    def may_be_few(self) -> bool:
        """A quick bound, which takes an error to move a unit as far as the units lie apart."""
        variance, _, reliance = self._seen(self.terms, self.influence)
        sums = self.weights @ abs(self.influence)
        apart = 2 * self.weights @ self.influence**2 / np.where(sums > 0, sums, np.inf)
        one = (apart * _typical(self.scales[:, None])) ** 2
        return bool(((reliance > 0) & (variance <= _SLACK * _FADING[True][1] * one)).any())

    def allowance(self, variance: Floats) -> Sides:
        """What to add to each `variance`, below and above: 2 J, if few disagreements are seen.

        J = (Σ t² / Σ |t|)² is what one error adds, where t is a unit's scale times its shift, and
        the sums are over the shifts toward that side. For a proportion from a uniform sample of n,
        J is (1 − π) / n².
        """
        jacobian = np.eye(self.influence.shape[1]) if self.jacobian is None else self.jacobian
        blocks = np.array_split(jacobian, 1 + len(jacobian) * len(self.scales) // _BLOCK)
        added = np.concatenate([self._allowance(block) for block in blocks])
        share = added / np.maximum(np.nan_to_num(variance)[:, None], _ROUNDING * added + _TINY)
        return added * np.interp(share, _NEGLIGIBLE, (0, 1))

    def correlation(self) -> Floats:
        """That of the changes which one error makes in the quantities."""
        shifts = np.vstack([self.scales[:, None] * error.shifts for error in self.errors])
        shifts = shifts if self.jacobian is None else shifts @ self.jacobian.T
        norms = np.linalg.norm(shifts, axis=0)
        shifts = shifts / np.where(norms > 0, norms, np.inf)
        return shifts.T @ shifts

    def _allowance(self, jacobian: Floats) -> Sides:
        def mapped(values: Floats) -> Floats:
            found = values @ jacobian.T
            return found * (abs(found) > _ROUNDING * abs(values) @ abs(jacobian.T))

        variance, carriers, reliance = self._seen(mapped(self.terms), mapped(self.influence))
        added = np.zeros((2, len(jacobian)))
        for shifts, in_steps in self.errors:
            t = self.scales[:, None] * mapped(shifts)
            one = np.array([_typical(np.minimum(t, 0)), _typical(np.maximum(t, 0))]) ** 2
            count = variance / np.where(one > 0, one, np.inf)
            count = count if in_steps else np.where(count > _ROUNDING, carriers, 0.0)
            added = np.maximum(added, _ADDED * one * np.interp(count, _FADING[in_steps], (1, 0)))
        return (added * reliance).T

    def _seen(self, terms: Terms, influence: PerUnit) -> tuple[Floats, Floats, Floats]:
        """The variance, the effective number of units that carry it, and its reliance on phase 1.

        Reliance is 1 where the variance is far below that of a sample which ignored phase 1.
        """
        squares = np.einsum("sij,sij->ij", terms, terms)
        variance = squares.sum(axis=0)
        shares = squares / (variance + _TINY)
        inside = abs(influence) > _ROUNDING * abs(influence).max(axis=0)  # a subgroup's units
        spread = self.weights @ influence**2 / (self.weights @ inside + _TINY)
        left = variance / (spread * (self.scales**2 @ inside) + _TINY)
        reliance = np.interp(np.where(inside.any(axis=0), left, 0), _LEFT_BY_PHASE_ONE, (1, 0))
        carriers = 1 / np.maximum((shares**2).sum(axis=0), 1 / len(squares))
        # Among a dozen units a few carry the variance by chance, whatever the errors are like.
        return variance, carriers * np.maximum(_MANY / np.maximum(inside.sum(0), 1), 1), reliance


def _typical(values: PerUnit) -> Floats:
    """Σ v² / Σ |v| in each column: a size that units with no part in it do not dilute."""
    sums = abs(values).sum(axis=0)
    return (values**2).sum(axis=0) / np.where(sums > 0, sums, np.inf)


def disagreements_in(
    found: Estimate,
    inverse: Floats,
    misreadings: Misreadings,
    scores_under: Callable[[BoundModel], Floats],
) -> Disagreements | None:
    """What an allowance needs, or `None` if so many errors were seen that none is due.

    `inverse` is that of the information, and `scores_under` scores the drawn units at the estimate.
    """
    final, responding = found.weights.final, found.weights.responding
    kept = (responding > 0) & (final != 0)
    weights = abs(final[kept])
    scales = weights * np.sqrt(np.maximum(1 - 1 / responding[kept], 0))
    if not scales.any():
        return None
    own = found.scores[kept] / final[kept, None] @ inverse
    centred = own - final[kept] @ own / final.sum()
    seen = Disagreements(found.terms[DRAW:, kept], centred, weights, scales)
    if not seen.may_be_few:
        return None
    # Weights that reproduce a value known for everyone leave no error to be unseen.
    slight = _EXACT * np.linalg.norm(scales[:, None] * own, axis=0)
    if (exact := np.sqrt(np.diag(found.phase2)) < slight).any():
        exact &= abs(found.solution.theta - misreadings.cohort_value) <= slight
    errors = []
    for bound, in_steps in misreadings.models:
        wrong = scores_under(bound)[kept]
        shifts = np.where(np.isfinite(wrong), wrong, np.nan) @ inverse - own
        errors.append(Error(np.nan_to_num(shifts) * ~exact, in_steps))
    return replace(seen, errors=tuple(errors)) if errors else None

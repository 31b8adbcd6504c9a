"""A change of parameters for nearly collinear ones, such as a calendar year and its square.

Each pass rounds V anew, and the criterion magnifies that by V's condition number. A line search
cannot follow such noise. The contributions are therefore rounded once, into a basis in which V
is near the identity.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend.compilation import compiled
from ..core.contributions import Contributions
from ..core.types import Floats
from .problem import Candidate, DesignProblem

_COLLINEAR = 1e-5
"""The least eigenvalue of the correlation matrix, over the greatest, that is left alone."""
_SINGULAR = 1e-15

_in_basis = compiled()(Contributions.in_basis)


class Whitening(NamedTuple):
    """For each scenario, a T that makes TᵀVT near the identity, and its inverse."""

    forth: Floats
    back: Floats

    @classmethod
    def of(cls, covariance: Floats) -> "Whitening | None":
        """From the eigenvectors of the correlation matrices; `None` if all are well conditioned."""
        se = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))[:, :, None]
        se = np.where(se > 0, se, 1)
        correlation = covariance / se / np.swapaxes(se, 1, 2)
        if not np.isfinite(correlation).all():
            return None
        values, vectors = np.linalg.eigh(correlation)
        if np.all(values[:, 0] >= _COLLINEAR * values[:, -1]):
            return None
        roots = np.sqrt(np.maximum(values, _SINGULAR * values[:, -1:]))[:, None]
        return cls(vectors / roots / se, np.swapaxes(vectors * roots * se, 1, 2))

    def covariance(self, covariance: Floats) -> Floats:
        return _congruent(covariance, self.forth)

    def problem(self, problem: DesignProblem) -> DesignProblem:
        """The problem in the whitened parameters, which has the same optimal design."""
        columns = self.back @ np.swapaxes(np.asarray(problem.combinations), 1, 2)
        if problem.criterion == "D":  # only the span of the combinations matters
            columns = np.linalg.qr(columns)[0]
        changes = {
            "contributions": tuple(map(_in_basis, problem.contributions, self.forth)),
            "offset": self.covariance(np.asarray(problem.offset)),
            "combinations": np.swapaxes(columns, 1, 2),
            "basis": self.back,
        }
        return replace(problem, **changes)

    def undo(self, found: Candidate) -> Candidate:
        """A solution of the whitened problem, in the user's parameters."""
        covariance = _congruent(np.asarray(found.covariance), self.back)
        slopes = _congruent(np.asarray(found.constraint_sensitivity), np.swapaxes(self.forth, 1, 2))
        return found._replace(covariance=covariance, constraint_sensitivity=slopes)  # type: ignore[arg-type]


def _congruent(matrices: Floats, basis: Floats) -> Floats:
    product = np.swapaxes(basis, 1, 2) @ matrices @ basis
    return (product + np.swapaxes(product, 1, 2)) / 2

"""How far to distrust the anticipated variances, judged on measured units that were held out.

Each unit's covariance C becomes inflation × (C + share × S), with one matrix S for all. A design is
then optimal for those covariances, so its certificate stands, and its claims allow for the doubt.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..backend.compilation import SMALL, compiled
from ..core.contributions import pack, unpack
from ..core.padding import pad
from ..core.processes import total
from ..core.types import Columns, Floats
from ..core.variables import take_rows
from ..models.integrands import Integrand
from .expectation import Expectation

_SHARES = 0.06 * 2.0 ** np.arange(7)
# The share's prior is log-normal, with a standard deviation of one and this median before doubt.
_USUAL_SHARE = 0.1
# A claim allows for this many standard errors in the size of the held-out errors.
_MARGIN = 1.5
# Doubt beyond that of normal errors is the sign of a longer tail unseen, so this much of it counts
# twice. More is the sign of an outlier that was seen, which has raised the claim already.
_MOST_TAIL = 0.2


class Hedge(NamedTuple):
    share: float = _USUAL_SHARE
    inflation: float = 1.0


def hedge(
    spread: Floats, weights: Floats, expectation: Expectation, theta: Floats, inverse: Floats
) -> Hedge:
    """Hedge, in place, the packed covariances of units that stand for `weights` of the cohort."""
    mean = unpack(total(weights @ spread))
    diagonal = np.flatnonzero(pack(np.eye(len(mean))))
    # The mean of C would let a few outlying units set everyone's hedge. That of its root does not.
    typical = total(weights @ np.sqrt(np.maximum(spread[:, diagonal], 0)))
    ratio = typical / np.sqrt(np.where(typical > 0, np.diag(mean), 1))
    chosen = Hedge()
    if expectation.joint.design.held_out:
        chosen = _choose(*_held_out_errors(expectation, theta, inverse), typical**2)
    spread += chosen.share * pack(mean * np.outer(ratio, ratio))
    spread *= chosen.inflation
    return chosen


def _held_out_errors(
    expectation: Expectation, theta: Floats, inverse: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Each measured unit's influence less its held-out mean, and the variance that was claimed.

    With several variables, each is held out in turn while the others keep their measurements.
    """
    joint, profile = expectation.joint, expectation.profile
    last = joint.design.held_out[-1]
    same = [each for each in joint.design.held_out if np.array_equal(each.weights, last.weights)]
    units = take_rows(joint.model.columns | profile.columns, last.rows) | last.values
    errors = variances = np.zeros((len(last.rows), inverse.shape[1]))
    for each in same:
        points = np.column_stack([last.values[each.name], each.points])
        scores = _scores_at(profile.integrand, theta, pad(units), {each.name: pad(points)})
        h = np.asarray(scores)[: len(points)] @ inverse
        mean = np.einsum("uk,ukj->uj", each.probabilities, h[:, 1:])
        errors = errors + h[:, 0] - mean
        squares = (h[:, 1:] - mean[:, None]) ** 2
        variances = variances + np.einsum("uk,ukj->uj", each.probabilities, squares)
    usable = np.isfinite(errors + variances).all(axis=1)
    return errors[usable], variances[usable], last.weights[usable], max(e.doubt for e in same)


@compiled(small=SMALL)
def _scores_at(
    integrand: Integrand, theta: jax.Array, units: Columns, points: Columns
) -> jax.Array:
    def score(unit: Columns, point: Columns) -> jax.Array:
        return jax.grad(integrand, has_aux=True)(theta, {**unit, **point})[0]

    return jax.vmap(jax.vmap(score, (None, 0)))(units, points)


def _choose(
    errors: Floats, variances: Floats, weights: Floats, doubt: float, typical: Floats
) -> Hedge:
    """One hedge for every coefficient, criterion and sample size."""
    unknown = (typical > 0) & (np.abs(errors).max(axis=0, initial=0) > 1e-9 * np.sqrt(typical))
    usual = _USUAL_SHARE * np.exp(2 * doubt)
    if not unknown.any():
        return Hedge(float(usual), float(np.exp(_MARGIN * doubt)))
    mass, squares = weights / weights.sum(), errors[:, unknown] ** 2

    def log_sums(share: float) -> tuple[float, float]:
        """With probabilities in proportion to s, the variance is Σ e²/s × Σ s over the size."""
        spread = np.sqrt(variances[:, unknown] + share * typical[unknown])
        return np.log(mass @ (squares / spread)).mean(), np.log(mass @ spread).mean()

    loss = np.array([sum(log_sums(share)) for share in _SHARES])
    # The loss counts as a normal log-likelihood would, on the effective number of units.
    belief = -(loss / (mass @ mass) + np.log(_SHARES / usual) ** 2) / 2
    share = np.exp(np.average(np.log(_SHARES), weights=np.exp(belief - belief.max())))
    seen, claimed = log_sums(share)
    # Errors below the claim are mostly the luck of missing a rare surprise, so they count for less.
    excess = max(seen - claimed, (seen - claimed) / 4, -0.25)
    tail = np.clip(doubt - np.sqrt(2 / len(errors)), 0, _MOST_TAIL)
    return Hedge(float(share), float(np.exp(excess + _MARGIN * (doubt + tail))))

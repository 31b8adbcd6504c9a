"""How far to distrust the anticipated variances, judged on measured units that were held out.

Each unit's covariance C becomes inflation × (C + share × S), with one matrix S for all. A design is
then optimal for those covariances, so its certificate stands, and its claims allow for the doubt.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.compilation import SMALL, compiled
from ..core.contributions import pack, unpack
from ..core.padding import pad
from ..core.processes import all_sum
from ..core.types import Columns, Floats, Ints
from ..core.units import Units
from ..core.variables import take_rows
from ..design_models.chain import BoundDesignModel
from ..integration.expectation import Expectation
from ..models.hand_written.whole_units import UNIT, unit_columns
from ..models.integrands import Integrand
from ..models.subgroups import GROUP, ByGroup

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
    spread: Floats,
    weights: Floats,
    expectation: Expectation,
    theta: Floats,
    inverse: Floats,
    units: Ints | slice = slice(None),
) -> tuple[Hedge, Floats]:
    """Hedge, in place, the packed covariances of `units` that stand for `weights` of the cohort.

    Also returns share × S for each group's code.
    """
    groups: list[Any] = [slice(None)]
    present, floors = [0], np.zeros((1, spread.shape[1]))
    if GROUP in (columns := expectation.joint.columns):  # each is like a cohort of its own
        codes = columns[GROUP][expectation.units.first[units]]
        present = np.unique(codes).astype(int).tolist()
        groups = [codes == code for code in present]
        floors = np.zeros((int(columns[GROUP].max()) + 1, spread.shape[1]))
    sizes = [_usual_size(spread[own], weights[own] / all_sum(weights[own].sum())) for own in groups]
    chosen = Hedge()
    if expectation.joint.design.held_out:
        errors, variances, counts, relative_se, rows = _held_out_errors(expectation, theta, inverse)
        typical: Any = sum(each for each, _ in sizes) ** 2 / rows
        if isinstance(grouped := expectation.joint.model.estimating_function, ByGroup):
            typical, shape = np.where(typical > 0, typical, 1), (len(errors), grouped.count, -1)
            errors = (errors / np.sqrt(typical)).reshape(shape).sum(axis=1)
            variances = (variances / typical).reshape(shape).sum(axis=1)
            typical = np.ones(errors.shape[1])
        chosen = _choose(errors, variances, counts, relative_se, typical)
    floors[present] = [chosen.share * floor for _, floor in sizes]
    for own, code in zip(groups, present, strict=True):
        spread[own] += floors[code]
    spread *= chosen.inflation
    return chosen, floors


def _usual_size(spread: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A typical unit's standard deviations, and the packed S that has them."""
    mean = unpack(all_sum(weights @ spread))
    diagonal = np.flatnonzero(pack(np.eye(len(mean))))
    # The mean of C would let a few outlying units set everyone's hedge. That of its root does not.
    typical = all_sum(weights @ np.sqrt(np.maximum(spread[:, diagonal], 0)))
    ratio = typical / np.sqrt(np.where(typical > 0, np.diag(mean), 1))
    return typical, pack(mean * np.outer(ratio, ratio))


def _held_out_errors(
    expectation: Expectation, theta: Floats, inverse: Floats
) -> tuple[Floats, Floats, Floats, float, float]:
    """Each measured unit's influence less its held-out mean, and the variance that was claimed.

    With several variables, each is held out in turn while the others keep their measurements.
    One that is measured on each row is judged by row, and the last result is a unit's mean number.
    """
    joint, profile = expectation.joint, expectation.profile
    last = joint.design.held_out[-1]
    same = [each for each in joint.design.held_out if np.array_equal(each.weights, last.weights)]
    units, rows, members = expectation.units, last.rows, np.arange(len(last.rows))
    if once := units.repeated and joint.design.sharing[_place(joint.design, last.name)] == 1:
        rows = units.rows_of(units.of(rows))
        members = np.repeat(members, units.sizes[units.of(last.rows)])
    stand_ins = Units(len(last.rows), members)
    columns = take_rows(joint.model.columns | profile.columns, rows) | take_rows(
        last.values, members
    )
    columns |= unit_columns(stand_ins) if UNIT in columns else {}
    integrand, counted = (
        profile.integrand.with_room_for([stand_ins.sizes]),
        pad(members >= 0, fill=0),
    )
    errors = variances = np.zeros((len(last.rows), inverse.shape[1]))
    for each in same:
        points = np.column_stack([last.values[each.name], each.points])[members]
        scores = _scores_at(integrand, theta, pad(columns), {each.name: pad(points)}, counted)
        h = stand_ins.sums(np.asarray(scores)[: len(points)]) @ inverse
        mean = np.einsum("uk,ukj->uj", each.probabilities, h[:, 1:])
        errors = errors + h[:, 0] - mean
        squares = (h[:, 1:] - mean[:, None]) ** 2
        variances = variances + np.einsum("uk,ukj->uj", each.probabilities, squares)
    usable = np.isfinite(errors + variances).all(axis=1)
    found = (
        errors[usable],
        variances[usable],
        last.weights[usable],
        max(e.relative_se for e in same),
    )
    return *found, 1.0 if once else float(units.sizes.mean())


def _place(design: BoundDesignModel, name: str) -> int:
    return next(place for place, names in enumerate(design.supplies) if name in names)


@compiled(small=SMALL)
def _scores_at(
    integrand: Integrand, theta: jax.Array, columns: Columns, points: Columns, counted: jax.Array
) -> jax.Array:
    def score(unit: Columns) -> jax.Array:
        return jax.grad(integrand, has_aux=True)(theta, unit)[0]

    def at(point: Columns) -> jax.Array:
        return integrand.over_rows(score, {**columns, **point}, counted)

    return jax.vmap(at, 1, 1)(points)


def _choose(
    errors: Floats, variances: Floats, weights: Floats, relative_se: float, typical: Floats
) -> Hedge:
    """One hedge for every coefficient, criterion and sample size."""
    unknown = (typical > 0) & (np.abs(errors).max(axis=0, initial=0) > 1e-9 * np.sqrt(typical))
    usual = _USUAL_SHARE * np.exp(2 * relative_se)
    if not unknown.any():
        return Hedge(float(usual), float(np.exp(_MARGIN * relative_se)))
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
    tail = np.clip(relative_se - np.sqrt(2 / len(errors)), 0, _MOST_TAIL)
    return Hedge(float(share), float(np.exp(excess + _MARGIN * (relative_se + tail))))

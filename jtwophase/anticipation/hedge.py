"""How far to distrust the anticipated variances, judged on measured units that were held out.

Each unit's conditional covariance C becomes inflation × (C + share × S), with one matrix S for all.
A design is then optimal for those covariances, so its certificate stands, and its standard errors
allow for the design model's own error.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..backend.compilation import SMALL, compiled
from ..core.contributions import pack, unpack
from ..core.padding import pad
from ..core.processes import all_sum
from ..core.types import Bools, Columns, Floats
from ..core.units import Units
from ..core.variables import take_rows
from ..design_models.chain import BoundDesignModel
from ..integration.expectation import Expectation
from ..models.hand_written.whole_units import UNIT, unit_columns
from ..models.integrands import Integrand
from ..models.subgroups import GROUP
from .accuracy import Probe

_SHARES = 0.06 * 2.0 ** np.arange(7)
# The share's prior is log-normal with σ = 1, and a median of this times exp(2 × relative_se).
_USUAL_SHARE = 0.1
# A claim allows for this many standard errors in the size of the held-out errors.
_MARGIN = 1.5
# Inflate for excess kurtosis: a relative_se above the √(2/n) of normal errors counts twice, up to
# this much. More points to an outlier that was seen, and has raised the inflation already.
_MOST_TAIL = 0.2


class Hedge(NamedTuple):
    share: float = _USUAL_SHARE
    inflation: float = 1.0


def hedge(
    covariances: Floats,
    probe: Probe | None,
    expectation: Expectation,
    theta: Floats,
    inverse: Floats,
) -> tuple[Hedge, Floats]:
    """Hedge, in place, the (units, p(p + 1)/2) packed covariances of a `probe`, or of all units.

    Also returns share × S, packed, in a row for each group's code.
    """
    units, weights = probe or (slice(None), np.full(len(covariances), 1 / expectation.cohort_size))
    groups: list[slice | Bools] = [slice(None)]
    present, floors = [0], np.zeros((1, covariances.shape[1]))
    if GROUP in (columns := expectation.joint.columns):  # each is like a cohort of its own
        codes = columns[GROUP][expectation.block.units.first[units]]
        present = np.unique(codes).astype(int).tolist()
        groups = [codes == code for code in present]
        floors = np.zeros((int(columns[GROUP].max()) + 1, covariances.shape[1]))
    sizes = [
        _usual_size(covariances[own], weights[own] / all_sum(weights[own].sum())) for own in groups
    ]
    chosen = Hedge()
    if expectation.joint.design_model.held_out:
        errors, variances, counts, relative_se, rows = _held_out_errors(expectation, theta, inverse)
        typical = np.sum([each for each, _ in sizes], axis=0) ** 2 / rows
        # On the scale of a typical unit, a coefficient's errors can be pooled over the groups.
        split = expectation.joint.model.estimating_function.split_by_group
        scale, drawn = np.where(typical > 0, typical, 1), split(typical).any(axis=0)
        errors = split(errors / np.sqrt(scale)).sum(axis=1)[:, drawn]
        variances = split(variances / scale).sum(axis=1)[:, drawn]
        chosen = _choose(errors, variances, counts, relative_se)
    floors[present] = [chosen.share * floor for _, floor in sizes]
    for own, code in zip(groups, present, strict=True):
        covariances[own] += floors[code]
    covariances *= chosen.inflation
    return chosen, floors


def _usual_size(covariances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The (p,) mean of √diag C, and the packed S: the mean of C, rescaled to have those."""
    mean = unpack(all_sum(weights @ covariances))
    diagonal = np.flatnonzero(pack(np.eye(len(mean))))
    # The mean of C would let a few outlying units set everyone's hedge. That of its root does not.
    typical = all_sum(weights @ np.sqrt(np.maximum(covariances[:, diagonal], 0)))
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
    last = joint.design_model.held_out[-1]
    same = [
        each for each in joint.design_model.held_out if np.array_equal(each.weights, last.weights)
    ]
    units, rows, members = expectation.block.units, last.rows, np.arange(len(last.rows))
    if (
        once := units.repeated
        and joint.design_model.sharing[_place(joint.design_model, last.name)] == 1
    ):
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
    """(rows, points, p): each row's score at each of its `points`."""

    def score(unit: Columns) -> jax.Array:
        return jax.grad(integrand, has_aux=True)(theta, unit)[0]

    def at(point: Columns) -> jax.Array:
        return integrand.over_rows(score, {**columns, **point}, counted)

    return jax.vmap(at, 1, 1)(points)


def _choose(errors: Floats, variances: Floats, weights: Floats, relative_se: float) -> Hedge:
    """One hedge for every coefficient, criterion and sample size, from (units, p) errors e.

    Errors and their claimed `variances` v are scaled so that S has a unit diagonal. With
    s = √(v + share), the share is a posterior mean on the log scale under the loss Σ e²/s × Σ s.
    The inflation is about Σ e²/s ÷ Σ s, with a margin for `relative_se`, that of the errors' size.
    """
    unknown = np.abs(errors).max(axis=0, initial=0) > 1e-9
    usual = _USUAL_SHARE * np.exp(2 * relative_se)
    if not unknown.any():
        return Hedge(float(usual), float(np.exp(_MARGIN * relative_se)))
    mass, squares = weights / weights.sum(), errors[:, unknown] ** 2

    def log_sums(share: float) -> tuple[float, float]:
        """With probabilities in proportion to s, the variance is Σ e²/s × Σ s over the size."""
        sd = np.sqrt(variances[:, unknown] + share)
        return np.log(mass @ (squares / sd)).mean(), np.log(mass @ sd).mean()

    loss = np.array([sum(log_sums(share)) for share in _SHARES])
    # The loss counts as a normal log-likelihood would, on the effective number of units.
    belief = -(loss / (mass @ mass) + np.log(_SHARES / usual) ** 2) / 2
    share = np.exp(np.average(np.log(_SHARES), weights=np.exp(belief - belief.max())))
    seen, claimed = log_sums(share)
    # Errors below the claim are mostly the luck of missing a rare surprise, so they count for less.
    excess = max(seen - claimed, (seen - claimed) / 4, -0.25)
    tail = np.clip(relative_se - np.sqrt(2 / len(errors)), 0, _MOST_TAIL)
    return Hedge(float(share), float(np.exp(excess + _MARGIN * (relative_se + tail))))

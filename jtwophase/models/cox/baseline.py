"""Expectations for a Cox model, whose partial likelihood is no sum over units.

Given the baseline hazard it is one: a unit with linear predictor η, event indicator δ and
cumulative baseline hazard Λ has the log-density δ (η + log jump) − Λ exp(η). The baseline is
profiled out by Efron's form of Breslow's estimator, with each unit's exp(η) replaced by its
expectation. Letting the baseline follow `theta`, to first order, makes the gradient of that
log-density the unit's score residual, which the usual kernel can then integrate.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.compilation import compiled
from ...core.padding import pad
from ...core.survey import WEIGHT
from ...core.types import Columns, Floats, Ints
from ...core.variables import STATIC, pytree
from ...errors import InputError
from ...formulas.matrix import Row
from ..estimating import Gather
from ..integrands import Integrator, LinkedIntegrand, Profile
from .follow_up import ENTRY, EVENT, TIME, VALIDATED

HAZARD, HAZARD_SLOPE = "(hazard)", "(hazard slope)"
GROUP, ENTRY_GROUP = "(hazard group)", "(entry group)"
PREDICTOR, RISK, DENSITY = np.eye(3)
# A part's baseline serves the whole cohort unless many of its events have few units at risk.
_FEW_AT_RISK, _TOLERATED_SHARE = 20, 0.02


@pytree
class GivenBaseline(LinkedIntegrand):
    """η, exp(η) or the log-density without its jump, as `term` picks: all share one kernel."""

    row: Row
    term: Floats
    theta: Floats
    """Where the baseline was taken."""
    centre: Floats
    """Typical covariates, and then a typical offset: taken off η, so that exp(η) is in range."""

    def links(self, theta: Array, unit: Columns) -> Array:
        links = self.row.links(theta, unit)
        first = links[0] - (self.centre[:-1] @ theta + self.centre[-1])
        hazard = unit[HAZARD] + unit[HAZARD_SLOPE] @ (theta - self.theta)
        return jnp.concatenate([first[None], links[1:], hazard[None]])

    def from_links(self, links: Array, unit: Columns) -> tuple[Array, Array]:
        predictor = self.row.predictor(links, unit)
        risk = jnp.exp((1 - self.term[0]) * predictor)
        value = (self.term[0] + self.term[2] * unit[EVENT]) * predictor
        value += (self.term[1] - self.term[2] * links[-1]) * risk
        return value, unit[EVENT] * predictor - unit[HAZARD] * risk


@pytree
class GivenCurve(GivenBaseline):
    """The log-density with its jump, for units that look up their hazard by their group."""

    hazard: Floats
    jump: Floats

    def _terms(self, unit: Columns) -> Columns:
        own = jnp.asarray(self.hazard)[unit[GROUP].astype(int)]
        if ENTRY_GROUP in unit:
            own -= jnp.asarray(self.hazard)[unit[ENTRY_GROUP].astype(int)]
        return {**unit, HAZARD: own[0], HAZARD_SLOPE: own[1:]}

    def links(self, theta: Array, unit: Columns) -> Array:
        links = GivenBaseline.links(self, theta, self._terms(unit))
        jump = jnp.asarray(self.jump)[unit[GROUP].astype(int), 1:] @ (theta - self.theta)
        # With the jump inside η, and outside Λ, the log-density keeps its form.
        return jnp.concatenate([links[:1] + jump, links[1:-1], links[-1:] * jnp.exp(-jump)])

    def from_links(self, links: Array, unit: Columns) -> tuple[Array, Array]:
        return GivenBaseline.from_links(self, links, self._terms(unit))


class Timeline(NamedTuple):
    """Units grouped by the last event time that they reach, and by whether they fail at it.

    Group 2g holds those who outlast g event times, and 2g + 1 those who fail at the g-th.
    """

    groups: Ints
    entries: Ints | None
    """With delayed entry, the even group of the event times that each unit misses."""
    distinct: Floats
    """The event times, padded with infinity."""
    event_times: Ints
    """For each event, the number g of its time; 0 for padding."""
    tied_before: Floats
    """For each event, the share of its ties that Efron's rule counts as gone."""
    tied_weight: Floats
    """For each event, the mean phase-1 weight of its ties."""


def _timeline(
    time: Floats, event: Floats, entry: Floats | None, all_events: Floats, weights: Floats
) -> Timeline:
    """Place some units among the times of all the cohort's events, which have `weights`."""
    if not all_events.size:
        raise InputError("The cohort has no events, so a Cox model cannot be anticipated.")
    distinct, which, ties = np.unique(all_events, return_inverse=True, return_counts=True)
    numbers = np.repeat(np.arange(len(ties)), ties)
    before = (np.arange(len(numbers)) - (np.cumsum(ties) - ties)[numbers]) / ties[numbers]
    per_event: tuple[Any, ...] = numbers + 1, before, (np.bincount(which, weights) / ties)[numbers]
    padded: tuple[Any, ...]
    padded = pad(distinct, fill=np.inf), *(pad(each, fill=0) for each in per_event)
    return Timeline(*_groups(distinct, time, event, entry), *padded)


def _groups(
    distinct: Floats, time: Floats, event: Floats, entry: Floats | None
) -> tuple[Ints, Ints | None]:
    entries = None if entry is None else 2 * np.searchsorted(distinct, entry, side="right")
    return 2 * np.searchsorted(distinct, time, side="right") + (event > 0), entries


@compiled(tuned=False)
def _hazards(
    sums: Array, event_times: Array, tied_before: Array, weight: Array
) -> tuple[Array, Array]:
    """Each group's cumulative hazard Λ = Σ w̄ / S and log jump −mean log S, for Efron's risk S.

    `sums` holds each group's Σ w exp(η). It and both results are (groups, 1 + p): a value, and then
    its gradient in `theta`.
    """

    def of_risks(risks: Array) -> tuple[Array, Array]:
        risks, real = risks.reshape(-1, 2), event_times > 0

        def by_time(terms: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(real, terms, 0), event_times, len(risks))

        at_risk = jax.lax.cumsum(risks.sum(axis=1), reverse=True)[event_times]
        at_risk = at_risk - tied_before * risks[event_times, 1]
        hazard = jnp.cumsum(by_time(weight / at_risk))
        jump = -by_time(jnp.log(at_risk)) / jnp.maximum(by_time(jnp.ones_like(at_risk)), 1)
        hazards = jnp.stack([hazard, hazard - by_time(weight * tied_before / at_risk)], axis=1)
        return hazards.ravel(), jnp.stack([jnp.zeros_like(jump), jump], axis=1).ravel()

    values, along = jax.linearize(of_risks, sums[:, 0])
    hazard, jump = map(
        jnp.column_stack, zip(values, jax.vmap(along, 1, 1)(sums[:, 1:]), strict=True)
    )
    return hazard, jump


@pytree
class Baseline(Profile):
    """A Cox model with the baseline hazard that belongs to some `theta`."""

    integrand: GivenBaseline
    timeline: Timeline
    weights: Any
    """Of phase 1, as a column."""
    jump: Any
    """Each unit's log jump, and then its gradient."""
    sums: Any = None
    """What the integrand leaves out of the objective, and counts twice in the information."""
    size: Any = None
    curves: Any = None
    """Each group's cumulative hazard and log jump, and the number of units that leave with it."""
    centred: bool = field(metadata=STATIC, default=False)

    @classmethod
    def of(cls, row: Row, theta: Floats, columns: Columns, gather: Gather) -> Self:
        """The profile before its first update, with a hazard of zero."""
        if lacking := [key[1:-1] for key in (TIME, EVENT) if key not in columns]:
            raise InputError(
                f"A design for a Cox model cannot draw the {' or the '.join(lacking)}. {VALIDATED} "
                "For a parametric survival model, use jt.Model."
            )
        time, event = columns[TIME], columns[EVENT]
        zeros = np.zeros((len(time), len(theta) + 1))
        integrand = GivenBaseline(row, DENSITY, theta, zeros[0])
        weights = columns.get(WEIGHT, np.ones(len(time)))
        events = gather(time[event > 0]), gather(weights[event > 0])
        timeline = _timeline(time, event, columns.get(ENTRY), *events)
        return cls(integrand, _as_columns(zeros), timeline, weights[:, None], zeros)

    def at(self, integrator: Integrator) -> Self:
        theta, total, xp = integrator.theta, integrator.total, integrator.xp
        integrand = replace(self.integrand, theta=theta)
        groups, entries, _, *events = self.timeline
        count = 2 * (len(events[0]) + 1)
        size = total(len(groups))
        if not self.centred:
            linear = integrator.expect(replace(integrand, term=PREDICTOR), self.columns, False)
            mean, typical = (total(part.sum(axis=0)) / size for part in linear)
            integrand = replace(integrand, centre=xp.append(typical, mean - typical @ theta))

        def leaving(values: Any) -> Any:
            sums = integrator.group_totals(values, groups, count)
            return (
                sums if entries is None else sums - integrator.group_totals(values, entries, count)
            )

        # Risks and baseline alternate (EM), since under conditioning each needs the other.
        def update(state: Any) -> Any:
            risk = replace(integrand, term=RISK)
            risks = xp.column_stack(integrator.expect(risk, state[0], integrator.conditioned))
            risks = risks * self.weights
            hazard, jump = map(xp.asarray, _hazards(leaving(risks), *events))
            own = hazard[groups] if entries is None else hazard[groups] - hazard[entries]
            return _as_columns(own), jump[groups], risks, hazard, jump

        start: Any = (self.columns, self.jump, self.jump, *xp.zeros((2, count, len(theta) + 1)))
        columns, jump, risks, *curves = integrator.settle(
            update, start, lambda state: state[0][HAZARD]
        )
        # The first-order baseline counts the mean of each risk set twice in the curvature.
        sums = total(jump[:, 0] @ self.weights[:, 0]), total(risks[:, 1:].T @ columns[HAZARD_SLOPE])
        curves.append(leaving(xp.ones((len(groups), 1))))
        return type(self)(
            integrand, columns, self.timeline, self.weights, jump, sums, size, curves, centred=True
        )

    def extended_to(self, columns: Columns) -> Profile | None:
        (hazard, jump, leaving), times = self.curves, self.timeline.event_times
        at_risk = np.cumsum(leaving.reshape(-1, 2).sum(axis=1)[::-1])[::-1]
        if np.mean(at_risk[times[times > 0]] < _FEW_AT_RISK) > _TOLERATED_SHARE:
            return None
        found = _groups(self.timeline.distinct, columns[TIME], columns[EVENT], columns.get(ENTRY))
        keys = zip((GROUP, ENTRY_GROUP), found, strict=True)
        integrand = GivenCurve(**vars(self.integrand), hazard=hazard, jump=jump)
        return Profile(integrand, {key: 1.0 * own for key, own in keys if own is not None})

    def corrected_scores(self, scores: Any, rows: Any = slice(None)) -> Any:
        return scores + self.jump[rows, 1:]

    def add_nuisance_terms(self, objective: Any, information: Any) -> tuple[Any, Any]:
        jumps, twice = self.sums
        information = information - (twice + twice.T) / 2
        # Centring leaves rounding of a constant covariate, which is no information.
        rounding = 1e-20 * self.size * self.integrand.centre[:-1] ** 2
        varies = ~(abs(information.diagonal()) <= rounding)
        return objective + jumps, information * (varies[:, None] & varies)


def _as_columns(hazard: Any) -> dict[str, Any]:
    return {HAZARD: hazard[:, 0], HAZARD_SLOPE: hazard[:, 1:]}

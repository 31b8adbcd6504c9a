"""Expectations for a Cox model, whose partial likelihood is no sum over units.

Given the baseline hazard it is one: a unit with linear predictor η, event indicator δ and
cumulative baseline hazard Λ has the log-density δ (η + log jump) − Λ exp(η). The baseline is
profiled out by Efron's form of Breslow's estimator, with each unit's exp(η) replaced by its
expectation. Letting the baseline follow `theta`, to first order, makes the gradient of that
log-density the unit's score residual, which the usual kernel can then integrate.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.devices import capacity
from ..core.processes import gathered, total
from ..core.types import Floats, Ints
from ..core.variables import Columns, pytree
from ..errors import ConvergenceError, InputError
from .expectation import Evaluation, Expectation
from .kernel import Integrand
from .moments import Moments
from .rules import Rule

TIME, EVENT, HAZARD, HAZARD_SLOPE = "(time)", "(event)", "(hazard)", "(hazard slope)"
PREDICTOR, RISK, DENSITY = np.eye(3)
_MOST_ROUNDS = 300


@pytree
class Profile:
    """The integrand: η, exp(η) or the log-density without its jump, as `term` picks."""

    likelihood: Any
    term: Any
    theta: Any
    """Where the baseline was taken."""
    centre: Any
    """Typical covariates, and then a typical offset: taken off η, so that exp(η) is in range."""

    def __call__(self, theta: Array, unit: Columns) -> tuple[Array, Array]:
        shift = self.centre[:-1] @ theta + self.centre[-1]
        predictor = self.likelihood.linear_predictor(theta, unit) + -shift
        risk = jnp.exp((1 - self.term[0]) * predictor)
        hazard = unit[HAZARD] + unit[HAZARD_SLOPE] @ (theta - self.theta)
        value = (self.term[0] + self.term[2] * unit[EVENT]) * predictor
        value += (self.term[1] - self.term[2] * hazard) * risk
        return value, unit[EVENT] * predictor - unit[HAZARD] * risk


class Timeline(NamedTuple):
    """Units grouped by the last event time that they reach, and by whether they fail at it.

    Group 2g holds those who outlast g event times, and 2g + 1 those who fail at the g-th.
    """

    groups: Ints
    n_groups: int
    event_times: Ints
    """For each event, the number g of its time; 0 for padding."""
    tied_before: Floats
    """For each event, the share of its ties that Efron's rule counts as gone."""


def timeline(time: Floats, event: Floats, all_events: Floats) -> Timeline:
    """Place some units among the times of all the cohort's events."""
    if not all_events.size:
        raise InputError("The cohort has no events, so a Cox model cannot be anticipated.")
    distinct, ties = np.unique(all_events, return_counts=True)
    numbers = np.repeat(np.arange(len(ties)), ties)
    before = (np.arange(len(numbers)) - (np.cumsum(ties) - ties)[numbers]) / ties[numbers]
    padding = (0, capacity(len(numbers)) - len(numbers))
    groups = 2 * np.searchsorted(distinct, time, side="right") + (event > 0)
    n_groups = 2 * (capacity(len(numbers)) + 1)
    return Timeline(groups, n_groups, np.pad(numbers + 1, padding), np.pad(before, padding))


@jax.jit
def baseline(sums: Array, event_times: Array, tied_before: Array) -> tuple[Array, Array]:
    """Each group's cumulative hazard and log jump, from its total risk.

    In `sums` and in both results, a row holds the value and then its gradient in `theta`.
    """

    def of_risks(risks: Array) -> tuple[Array, Array]:
        risks, real = risks.reshape(-1, 2), event_times > 0

        def by_time(terms: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(real, terms, 0), event_times, len(risks))

        at_risk = jax.lax.cumsum(risks.sum(axis=1), reverse=True)[event_times]
        at_risk = at_risk - tied_before * risks[event_times, 1]
        hazard = jnp.cumsum(by_time(1 / at_risk))
        jump = -by_time(jnp.log(at_risk)) / jnp.maximum(by_time(jnp.ones_like(at_risk)), 1)
        hazards = jnp.stack([hazard, hazard - by_time(tied_before / at_risk)], axis=1)
        return hazards.ravel(), jnp.stack([jnp.zeros_like(jump), jump], axis=1).ravel()

    values, along = jax.linearize(of_risks, sums[:, 0])
    hazard, jump = map(
        jnp.column_stack, zip(values, jax.vmap(along, 1, 1)(sums[:, 1:]), strict=True)
    )
    return hazard, jump


def empty_baseline(units: int, size: int) -> dict[str, Floats]:
    """The columns of a baseline hazard that is zero."""
    return {HAZARD: np.zeros(units), HAZARD_SLOPE: np.zeros((units, size))}


class CoxExpectation(Expectation):
    """Finds the baseline that belongs to `theta` before each sweep."""

    def _prepare(self) -> Integrand:
        time, event, size = self.columns[TIME], self.columns[EVENT], len(self.start)
        self._timeline = timeline(time, event, np.concatenate(gathered(time[event > 0])))
        self.columns |= empty_baseline(len(time), size)
        self._profile = Profile(
            self.problem.model.likelihood, DENSITY, self.start, np.zeros(size + 1)
        )
        self._centred = False
        return self._profile

    def evaluate(self, theta: Floats, rule: Rule, conditioned: bool) -> Evaluation:
        if not self._centred:
            self._centre(theta, rule)
        self.integrand = self._profile = replace(self._profile, theta=theta)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            risk = self._settle(theta, rule, conditioned)
            if not np.isfinite(total(risk.value.sum())):
                self.columns |= empty_baseline(*risk.score.shape)
                return Evaluation(theta, risk, np.nan, total(risk.information))
            found = super().evaluate(theta, rule, conditioned)
            found.moments.score[:] += self._jump[:, 1:]
            # The first-order baseline counts the mean of each risk set twice in the curvature.
            twice = total(risk.score.T @ self.columns[HAZARD_SLOPE])
            information = found.information - (twice + twice.T) / 2
            # Centring leaves rounding of a constant covariate, which is no information.
            rounding = 1e-20 * self.cohort_size * self._profile.centre[:-1] ** 2
            varies = ~(np.abs(np.diag(information)) <= rounding)
        objective = found.objective + total(self._jump[:, 0].sum())
        return Evaluation(theta, found.moments, objective, information * np.outer(varies, varies))

    def of_rows(self, theta: Floats, rule: Rule, conditioned: bool, rows: Ints) -> Moments:
        moments = super().of_rows(theta, rule, conditioned, rows)
        return moments._replace(score=moments.score + self._jump[rows, 1:])

    def _centre(self, theta: Floats, rule: Rule) -> None:
        linear = self._sweep(replace(self._profile, term=PREDICTOR), theta, rule, False)
        self.require_finite(theta, rule, linear)
        typical = total(linear.score.sum(axis=0)) / self.cohort_size
        offset = total(linear.value.sum()) / self.cohort_size - typical @ theta
        self._profile = replace(self._profile, centre=np.append(typical, offset))
        self._centred = True

    def _settle(self, theta: Floats, rule: Rule, conditioned: bool) -> Moments:
        """Alternate between risks and baseline (EM): under conditioning each needs the other."""
        groups, n_groups, *events = self._timeline
        tolerance = 1e-5 if self.plan.single else 1e-7
        for _ in range(_MOST_ROUNDS):
            risk = self._sweep(replace(self._profile, term=RISK), theta, rule, conditioned)
            sums = [np.bincount(groups, part, n_groups) for part in (risk.value, *risk.score.T)]
            hazard, jump = jax.device_get(baseline(total(np.column_stack(sums)), *events))
            hazard, self._jump, old = hazard[groups], jump[groups], self.columns[HAZARD]
            self.columns |= {HAZARD: hazard[:, 0], HAZARD_SLOPE: hazard[:, 1:]}
            if not conditioned or not total((abs(hazard[:, 0] - old) > tolerance * old).sum()):
                return risk
        raise ConvergenceError(
            f"The baseline hazard did not settle in {_MOST_ROUNDS} rounds: `theta` gives the "
            "unmeasured variables an extreme effect. Check it, or set `condition_on_outcome=False`."
        )

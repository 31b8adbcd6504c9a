"""Standard errors that a design must reach."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...core.checks import as_number
from ...core.contributions import host_traces
from ...core.types import Bools, Floats, Target
from ...errors import InputError
from ...models.parameters import positions
from .goal import NEAR_TIES, Goal

TargetSE: TypeAlias = float | Mapping[str, float] | pd.Series

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Targets:
    combinations: Floats
    """Of shape (scenarios, targets, p), and scaled so that each target is a variance of 1."""
    labels: list[str]
    se: Floats
    uncounted: Floats
    """Of shape (scenarios, targets): the variance of phase 1, where `se` is for phase 2 alone."""

    def ratios(self, covariance: Floats) -> Floats:
        """diag(L V Lᵀ): each variance over its target, of shape (scenarios, targets)."""
        return np.einsum("sqi,sij,sqj->sq", self.combinations, covariance, self.combinations)

    def reached(self, covariance: Floats) -> Floats:
        """The standard errors to compare with `se`, each in its worst scenario."""
        variances = self.ratios(covariance) * (self.se**2 + self.uncounted) - self.uncounted
        return np.sqrt(variances.max(axis=0).clip(0))

    def slopes(self, covariance: Floats) -> Floats:
        """Lᵀ diag(w) L, a gradient in V, whose weights w fall fast as a target slackens."""
        ratios = self.ratios(covariance)
        weights = (ratios / ratios.max(axis=1, keepdims=True)) ** NEAR_TIES
        return self.combinations.mT @ (weights[:, :, None] * self.combinations)

    def missed(self, covariance: Floats) -> list[str]:
        """A phrase for each target that is not reached."""
        worst, reached = self.ratios(covariance).max(axis=0), self.reached(covariance)
        return [
            f"the standard error of {label!r} reaches {reached[j]:.6g} and must be {self.se[j]:.6g}"
            for j, label in enumerate(self.labels)
            if worst[j] > 1 + _ROUNDING
        ]

    def within_reach(
        self, best: Floats, everyone: bool, parts: Iterable[Iterable[Floats]], rows: int
    ) -> tuple["Targets", Bools]:
        """Refuse targets that `best`, the covariance at the upper bounds, does not reach.

        One that only `best` reaches leaves no room, and so has no multiplier with which to certify
        a design. It is traded for the rows of each scenario's `parts` that it holds at `upper`.
        """
        ratios = self.ratios(best).max(axis=0)
        if ratios[worst := int(np.argmax(ratios))] > 1 + _ROUNDING:
            limit = "measuring everyone" if everyone else "measuring all that `upper` allows"
            raise InputError(
                f"`target_se` asks for {self.se[worst]:.6g} for {self.labels[worst]!r}, but even "
                f"{limit} gives {self.reached(best)[worst]:.6g}."
            )
        tight, held = self.ratios(best) >= 1 - _ROUNDING, np.zeros(rows, bool)
        for each, combinations, is_tight in zip(parts, self.combinations, tight, strict=True):
            weights = combinations[is_tight].T @ combinations[is_tight]
            for part in each if is_tight.any() else ():
                held |= host_traces(part[:rows], weights) > 0
        slackened = self.combinations * np.where(tight, 0.5, 1)[:, :, None]
        return replace(self, combinations=slackened), held


def as_targets(goal: Goal, target_se: TargetSE, target: Target) -> Targets:
    """From a dict or a series with names of parameters or of `of`, or one number for all `of`."""
    if hasattr(target_se, "to_dict"):
        target_se = target_se.to_dict()
    if not isinstance(target_se, Mapping):
        target_se = dict.fromkeys(goal.labels, target_se)
    if not target_se:
        raise InputError("`target_se` must name a parameter and its standard error.")
    identity = np.broadcast_to(np.eye(len(goal.names)), goal.phase1.shape)
    known = dict(zip(goal.names, identity.swapaxes(0, 1), strict=True))
    known |= dict(zip(goal.labels, goal.combinations.swapaxes(0, 1), strict=True))
    labels = list(known)
    wanted: dict[str, float] = {}
    for name, se in target_se.items():
        se = as_number(se, f"target_se[{name!r}]", positive=True)
        for label in (labels[j] for j in positions(labels, name)):
            wanted[label] = min(se, wanted.get(label, se))
    rows, limits = (
        np.stack([known[label] for label in wanted], axis=1),
        np.array([*wanted.values()]),
    )
    uncounted = np.einsum("sqi,sij,sqj->sq", rows, goal.phase1, rows) * (target == "cohort")
    scaled = rows / np.hypot(limits, np.sqrt(uncounted.clip(0)))[:, :, None]
    return Targets(scaled, list(wanted), limits, uncounted)


class AlreadyReached(InputError):
    """No further wave is needed."""


def already_reached() -> InputError:
    return AlreadyReached("The earlier waves already reach `target_se`: no more are needed.")

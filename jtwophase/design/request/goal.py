"""What a design is to make small: a criterion of some parameters' covariance, over scenarios."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from jaxtyping import Array, Float

from ...anticipation.result import ESTIMATORS, Anticipation, Scenario
from ...core.checks import as_choice, require_same_order
from ...core.types import ArrayLike, Estimator, Floats, Names
from ...errors import InputError, coded, listing
from ...models.combinations import linearize
from ...models.fitting.information import SINGULAR
from ...sampling.sample import Sample
from ...solvers.numerics.roots import false_position
from ...solvers.problem import Criterion
from .criterion import CustomCriterion

Anticipated: TypeAlias = Anticipation | Sequence[Anticipation]
"""One scenario, or several."""
CriterionLike: TypeAlias = Literal["A", "D", "E"] | Callable[[Float[Array, "q q"]], ArrayLike]
Of: TypeAlias = Names | ArrayLike | Callable[[Any], Any] | None
"""Parameters by name, a matrix of linear combinations, or a function of `theta`."""

_MOST_ODDS = 1e12
NEAR_TIES = 16
"""An optimum often ties several variances as the largest. Raised to this power, all those count."""


class Goal:
    """The arguments `anticipated`, `criterion`, `of` and `estimator`, checked.

    Covariances here have shape (scenarios, p, p).
    """

    def __init__(
        self, anticipated: Anticipated, criterion: CriterionLike, of: Of, estimator: Estimator
    ) -> None:
        given = _as_anticipations(anticipated)
        as_choice(estimator, "estimator", ESTIMATORS)
        self.estimator = estimator
        self.scenarios = [each.scenario(estimator) for each in given]
        self.names, self.local_units = given[0].names, self.scenarios[0].local_units
        self.units = self.scenarios[0].units
        self.phase1 = np.stack([each.phase1 for each in self.scenarios])
        self.offset = np.stack([each.offset for each in self.scenarios])
        if of is None and criterion == "D" and (redundant := self.scenarios[0].redundant):
            of = [name for name in self.names if name not in redundant]
        self.warnings = [warning for each in self.scenarios for warning in each.warnings]
        self.asked = (criterion, of if callable(of) else copy.deepcopy(of))
        rows = [_combinations(each, self.names, of) for each in self.scenarios]
        self.combinations, self.labels = np.stack([row[0] for row in rows]), rows[0][1]
        if callable(criterion):
            self.criterion = getattr(criterion, "__name__", "custom")
        else:
            self.criterion = as_choice(criterion, "criterion", ("A", "D", "E"))

    @cached_property
    def custom(self) -> CustomCriterion | None:
        criterion, _ = self.asked
        return CustomCriterion(criterion, self.focus(self.phase1)) if callable(criterion) else None

    @property
    def kind(self) -> Criterion:
        """The criterion as the solvers know it. For one quantity all three are the same."""
        if self.custom is not None:
            return "custom"
        return "A" if len(self.labels) == 1 else cast(Criterion, self.criterion)

    def focus(self, covariance: Floats) -> Floats:
        return self.combinations @ covariance @ self.combinations.mT

    def covariance(self, pi: Floats) -> Floats:
        odds, blank = 1 / pi - 1, np.zeros_like(self.phase1[0])
        added = [[part.summed(len(pi), odds) for part in each.held] for each in self.scenarios]
        return self.phase1 + np.stack([sum(parts, blank) for parts in added])

    def require_one_process(self, subject: str) -> None:
        if self.units != self.local_units:
            raise InputError(f"{subject} needs all units in one process.")

    def require_same_order(self, **per_unit: object) -> None:
        """Refuse scenarios and arguments whose row labels show different orders."""
        first, *others = (each.row_labels for each in self.scenarios)
        cohorts = {f"cohort of scenario {k}": index for k, index in enumerate(others, 1)}
        require_same_order(cohort=first, **cohorts, **per_unit)

    def equal_covariance(self, fraction: float, previous: Sample | None = None) -> Floats:
        """The covariance if each unit not yet drawn enters with probability `fraction`."""
        if previous is None:
            return self.offset + (self.phase1 - self.offset) / fraction
        return self.covariance(previous.pi + fraction * (1 - previous.pi))

    def fraction_that_reaches(
        self, shortfall: Callable[[Floats], float], previous: Sample | None, guess: float
    ) -> float:
        """The least equal probability at which `shortfall`, a function of the covariance, is 0."""

        # The covariance is nearly linear in the odds against being drawn.
        def at(odds: float) -> float:
            return shortfall(self.equal_covariance(1 / (1 + odds), previous))

        low, high = 0.0, max(1 / guess - 1, 1e-6)
        if (at_low := at(low)) >= 0:
            return 1.0
        while (at_high := at(high)) < 0:
            if high > _MOST_ODDS:
                return 0.0
            low, at_low, high = high, at_high, 10 * high
        return 1 / (1 + false_position(at, (low, at_low), (high, at_high), tolerance=1e-10))

    def log_values(self, covariance: Floats) -> Floats:
        """The criterion in each scenario, on the scale on which differences are relative losses."""
        focused = self.focus(covariance)
        if self.custom is not None:
            return self.custom.log_values(focused)
        variances = np.diagonal(focused, axis1=1, axis2=2)
        if self.kind == "A":
            return np.log(variances.mean(axis=1))
        if self.kind == "E":
            return np.log(np.linalg.eigvalsh(focused)[:, -1])
        log_determinant = np.linalg.slogdet(_correlation(focused))[1]
        return log_determinant / len(self.labels) + np.log(variances).mean(axis=1)

    def slopes(self, covariance: Floats) -> Floats:
        """How much each entry of the covariance counts in the criterion, in each scenario."""
        focused = self.focus(covariance)
        if self.custom is not None:
            slopes = self.custom.values_and_slopes(focused)[1]
        elif self.kind == "D":
            slopes = np.linalg.inv(focused).astype(float)
        else:
            largest = np.linalg.eigvalsh(focused)[:, -1, None, None]
            slopes = np.linalg.matrix_power(focused / largest, NEAR_TIES * (self.kind == "E"))
        return self.combinations.mT @ (slopes + slopes.mT) @ self.combinations

    def value(self, covariance: Floats) -> float:
        mean = self.log_values(covariance).mean()
        if self.custom is None or self.custom.log_unit is None:
            return math.exp(mean)
        return mean * self.custom.log_unit

    def require_informative(self) -> None:
        """Refuse a goal that no design can affect, or whose criterion is degenerate."""
        at_stake = np.diagonal(self.focus(self.phase1 - self.offset), axis1=1, axis2=2)
        if not (at_stake > 0).any(axis=1).all():
            if self.estimator == "raking" and self.focus(self.phase1).any():
                raise InputError(
                    f"Phase 1 already fixes every unit's influence on {listing(self.labels)}, so "
                    "under raking no design is better than another. "
                    + coded("no_design_model", "Give `anticipate`")
                    + ' a design model for what phase 2 measures, or use estimator="ipw".'
                )
            raise InputError(
                f"Every unit's influence on {listing(self.labels)} is 0, so no design is better "
                "than another. Check the model, `theta` and `of`."
            )
        self.require_regular()

    def require_regular(self) -> None:
        if dependent := self.dependent():
            raise InputError(
                f"The influence functions of {listing(dependent)} are zero or linearly "
                "dependent, so the determinant is 0 for every design. Leave the redundant ones "
                "out of `of`, or use " + coded("other_criterion", 'criterion "A" or "E"') + "."
            )

    def dependent(self) -> list[str]:
        """The quantities that make the determinant 0, if that is the criterion."""
        for focused in _correlation(self.focus(self.phase1)) if self.kind == "D" else ():
            values, vectors = np.linalg.eigh(focused)
            loadings = np.linalg.norm(vectors[:, values <= SINGULAR * values[-1]], axis=1)
            if involved := [self.labels[j] for j in np.flatnonzero(loadings > 1e-4)]:
                return involved
        return []

    def settings(self) -> dict[str, Any]:
        """What was assumed and asked, as JSON values."""
        assumed = [each.settings for each in self.scenarios]
        settings = dict(assumed[0]) if len(assumed) == 1 else {"scenarios": assumed}
        if rows := self.derived_rows():
            return settings | {"combinations": rows}
        return settings if self.asked[1] is None else settings | {"of": list(self.labels)}

    def derived_rows(self) -> dict[str, list[float]]:
        """Each quantity's coefficients, unless all are parameters."""
        # A function may give its result the name of a parameter, so the rows decide.
        is_named = np.array(self.labels)[:, None] == np.array(self.names)
        if is_named.any(axis=1).all() and (self.combinations == is_named).all():
            return {}
        return dict(zip(self.labels, self.combinations.mean(axis=0).tolist(), strict=True))


def _correlation(covariances: Floats) -> Floats:
    se = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
    se = np.where(se > 0, se, 1)
    return covariances / se[:, :, None] / se[:, None, :]


def _as_anticipations(anticipated: Anticipated) -> Sequence[Anticipation]:
    scenarios: Any = anticipated if isinstance(anticipated, list | tuple) else (anticipated,)
    if not scenarios or not all(isinstance(each, Anticipation) for each in scenarios):
        raise InputError(
            "`anticipated` must come from jt.anticipate or jt.Anticipation.from_influence, "
            "or be a list of such results."
        )
    first = scenarios[0]
    for index, other in enumerate(scenarios):
        if other.names != first.names or other._units != first._units:
            raise InputError(
                f"Scenarios must share their units and parameters, but the first is {first!r} "
                f"and scenario {index} is {other!r}."
            )
    return scenarios


def _combinations(
    scenario: Scenario, names: tuple[str, ...], of: Of
) -> tuple[Floats, tuple[str, ...]]:
    theta = scenario.theta
    if of is None:
        return np.eye(len(names)), names
    if theta is None and callable(of):
        raise InputError(
            "`of` is a function, but influence functions come without a `theta` at which to "
            "differentiate it. Give its Jacobian as `of`."
        )
    at = np.zeros(len(names)) if theta is None else theta
    return linearize(of, names, at, scenario.unflatten)[1:]

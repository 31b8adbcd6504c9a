"""Expected scores and information of a cohort, at any `theta`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.compilation import compiled
from ..core.devices import from_each_process, require_memory
from ..core.processes import all_sum, failing_together, gathered
from ..core.survey import WEIGHT
from ..core.types import Columns, Floats, Ints
from ..core.units import Units
from ..core.variables import take_rows
from ..design_models.chain import miscoded
from ..errors import ConvergenceError, InputError
from ..models.integrands import Integrand, Profile, State
from .joint import JointModel
from .moments import Moments
from .quadrature import ROW, Rule
from .sweep import Tiling, choose_tiling, sweep
from .unit_sweep import UnitSweep

_MOST_ROUNDS = 300


class Evaluation(NamedTuple):
    """This process's moments at `theta`, with sums over all processes."""

    theta: Floats
    moments: Moments
    objective: float
    """The log-likelihood: marginal if conditioned on the outcome, else expected."""
    information: Floats
    score: Floats
    """The whole cohort's."""


class Expectation:
    """Sweeps over one problem's units, which all share a compiled kernel."""

    def __init__(
        self, joint: JointModel, single: bool, show: Callable[[str], None], rough: bool = False
    ) -> None:
        """`rough` suits a part of the cohort, whose sampling error would hide finer digits."""
        self.joint, self.single, self.show, self.rough = joint, single, show, rough
        model = joint.model
        self.units, present = joint.units
        counts = from_each_process(self.units.count)
        self.cohort_size = int(counts.sum())
        self.positions = counts[: jax.process_index()].sum() + present
        self.weights = joint.columns[WEIGHT][self.units.first] if WEIGHT in joint.columns else None
        """Of phase 1, for each unit. Sums over units carry them, and a unit's moments do not."""
        self._of_units = UnitSweep(self.units, self.positions, joint.design.columns)
        extra = [] if model.open_dispersion is None else [np.log(model.open_dispersion)]
        self.free_dispersion = bool(extra)
        # A formula's starting values depend on the rows, and all processes must start alike.
        self.start = from_each_process(np.append(model.start, extra))[0]
        self._passes = 0

    @cached_property
    def profile(self) -> Profile:
        """At the `theta` that was last evaluated."""
        model, columns = self.joint.model, self.joint.columns
        weighted = {name: columns[name] for name in columns.keys() & {WEIGHT}}
        return model.estimating_function.profile(
            self.start, model.columns | weighted, lambda local: np.concatenate(gathered(local))
        )

    @cached_property
    def tiling(self) -> Tiling:
        joint, profile = self.joint, self.profile
        with failing_together():
            rule, columns = (
                replace(joint.rule.with_draws(2), sharing=None),
                joint.columns | profile.columns,
            )
            tiling = choose_tiling(
                profile.integrand,
                rule,
                self.start,
                columns,
                len(joint.model.rows),
                single=self.single,
            )
            self._require_memory(tiling.rank)
        return tiling

    def _require_memory(self, rank: int) -> None:
        units, size = len(self.positions), len(self.start)
        factors, packed = (rank + 1) * size, size * (size + 3) // 2
        # The result is a padded copy of the factors or, where that is smaller, of their packing.
        numbers = factors + (1.25 * factors if factors <= packed else 2.25 * packed) + 6
        require_memory(
            8.0 * units * numbers,
            f"Anticipating {size} parameters for {units:,} units",
            "Use fewer parameters, or fewer terms in unmeasured variables, or a random part of "
            "the cohort, or spread the rows over several machines.",
        )

    def summed(self, values: Floats) -> Floats:
        """Over all the cohort's units, with their phase-1 weights."""
        return all_sum(values.sum(axis=0) if self.weights is None else self.weights @ values)

    def weighted(self, values: Floats, power: float = 1, rows: Any = slice(None)) -> Floats:
        """Each of some units' values, times a power of its phase-1 weight."""
        return values if self.weights is None else (values.T * self.weights[rows] ** power).T

    def evaluate(self, theta: Floats, rule: Rule, conditioned: bool) -> Evaluation:
        """The moments of all units. They may not be finite: see `require_finite`."""
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            try:
                self.profile = self.profile.at(_OnHost(self, rule, theta, conditioned))
            except _NotFinite as failure:
                moments = _by_unit(failure.args[0], self.units)
                return Evaluation(theta, moments, np.nan, moments.information, np.nan * theta)
            moments = self.sweep(
                self.profile.integrand, self.profile.columns, theta, rule, conditioned
            )
            moments = moments._replace(score=self.profile.corrected_scores(moments.score))
            moments = _by_unit(moments, self.units)
            objective, information = self.add_nuisance_terms(
                self.summed(moments.evidence if conditioned else moments.value),
                all_sum(moments.information),
            )
            score = self.summed(moments.score)
        return Evaluation(theta, moments, float(objective), information, score)

    def add_nuisance_terms(self, objective: Any, information: Floats) -> tuple[Any, Floats]:
        """The integrand's sums, with what the profile adds."""
        objective, information = self.profile.add_nuisance_terms(objective, information)
        if self.joint.model.estimating_function.traits.symmetric:  # but for rounding
            information = (information + information.T) / 2
        return objective, information

    def of_rows(self, theta: Floats, rule: Rule, conditioned: bool, rows: Ints) -> Moments:
        """The moments of a few units, at the `theta` that was last evaluated."""
        profile, positions = self.profile, self.positions[rows]
        columns = self.joint.columns | profile.columns
        if self.units.repeated:
            found = self._of_units(profile.integrand, rule, theta, conditioned, columns, rows)
            own = self.units.rows_of(rows)
            found = found._replace(score=profile.corrected_scores(found.score, own))
            return _by_unit(found, self.units.among(own)[0])
        columns, tiling = take_rows(columns, rows), self.tiling
        with failing_together():
            found = sweep(tiling, profile.integrand, rule, theta, conditioned, columns, positions)
        return found._replace(score=profile.corrected_scores(found.score, rows))

    def sweep(
        self, integrand: Integrand, added: Columns, theta: Floats, rule: Rule, conditioned: bool
    ) -> Moments:
        """One pass over all units, with some columns `added`. `value` and `score` are by row."""
        self._passes += 1
        columns, tiling = {**self.joint.columns, **added}, self.tiling

        def report(share: float) -> None:
            self.show(f"pass {self._passes}, {share:.0%} of units")

        if self.units.repeated:
            everyone = np.arange(self.units.count)
            found = self._of_units(integrand, rule, theta, conditioned, columns, everyone, report)
            back = np.argsort(self.units.rows_of(everyone))
            return found._replace(value=found.value[back], score=found.score[back])
        with failing_together():
            return sweep(
                tiling, integrand, rule, theta, conditioned, columns, self.positions, report
            )

    def require_finite(self, theta: Floats, rule: Rule, moments: Moments) -> None:
        """Name the first row whose moments are not finite, and the cause."""
        with failing_together(), np.errstate(invalid="ignore", over="ignore"):
            finite = np.isfinite(moments.value + moments.evidence)
            if not np.isfinite(moments.score.sum()):
                finite &= np.isfinite(moments.score).all(axis=1)
            if not finite.all():
                self._explain(theta, rule, np.flatnonzero(~finite))

    def _explain(self, theta: Floats, rule: Rule, rows: Ints) -> None:
        model, row, count = self.joint.model, self.units.first[rows[0]], int(rule.points)
        unit = take_rows(self.joint.design.columns, row) | {ROW: row}
        drawn, _ = jax.device_get(_every_point(rule, unit, self.positions[rows[0]], count))
        where = f"in {'the unit of ' * self.units.repeated}row {model.rows[row]}"
        where += f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        for name, values in drawn.items():
            if not np.isfinite(values).all():
                raise InputError(
                    f"The design model gives {name!r} a value that is NaN or infinite {where}. "
                    "Check that row's data, and look for a logarithm, root or division at or "
                    "below zero."
                )
        if advice := miscoded(self.joint.design, model.names, model.categories):
            raise InputError(advice)
        same = np.full(count, row)
        points = take_rows(self.joint.columns, same) | drawn
        model.require_finite(theta[: len(model.names)], points, model.rows[same])
        signs = [
            f" The design model draws {name!r} as low as {values.min():.3g} there. If it must be "
            f'positive, use jt.learn, or jt.conditional("log({name}) ~ ...").'
            for name, values in drawn.items()
            if values.min() < 0
        ]
        raise InputError(
            f"The expected score is not finite {where}: the model overflows or is undefined there. "
            "Check that row's data and `theta`"
            + (', or use precision="float64".' if self.single else ".")
            + "".join(signs)
        )


def _by_unit(moments: Moments, units: Units) -> Moments:
    return moments._replace(value=units.sums(moments.value), score=units.sums(moments.score))


_every_point = compiled("count")(Rule.every_point)


class _NotFinite(Exception):
    """Carries the moments at which a profile could not go on."""


@dataclass
class _OnHost:
    """The `Integrator` of `anticipate`."""

    expectation: Expectation
    rule: Rule
    theta: Floats
    conditioned: bool
    xp: Any = np

    def expect(self, integrand: Integrand, columns: Columns, conditioned: bool) -> tuple[Any, Any]:
        moments = self.expectation.sweep(integrand, columns, self.theta, self.rule, conditioned)
        if not np.isfinite(all_sum(moments.value.sum())):
            raise _NotFinite(moments)
        return moments.value, moments.score

    def total(self, local: Any) -> Any:
        return all_sum(local)

    def group_totals(self, values: Floats, groups: Ints, count: int) -> Floats:
        return all_sum(np.column_stack([np.bincount(groups, part, count) for part in values.T]))

    def settle(
        self, update: Callable[[State], State], state: State, watched: Callable[[State], Any]
    ) -> State:
        tolerance = 1e-2 if self.expectation.rough else 1e-5 if self.expectation.single else 1e-7
        for _ in range(_MOST_ROUNDS):
            old, state = watched(state), update(state)
            if not self.conditioned or not all_sum(
                (abs(watched(state) - old) > tolerance * old).sum()
            ):
                return state
        raise ConvergenceError(
            f"The baseline hazard did not settle in {_MOST_ROUNDS} rounds: `theta` gives the "
            "unmeasured variables an extreme effect. Check it, or set `condition_on_outcome=False`."
        )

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
from ..core.units import Block, Units
from ..core.variables import take_rows
from ..design_models.chain import miscoded
from ..errors import ConvergenceError, InputError, Message, coded, rows_in
from ..models.integrands import Integrand, Profile, State
from .joint import JointModel
from .kernel import Integral
from .moments import Moments
from .quadrature import ROW, Rule
from .row_sweep import Tiling, choose_tiling
from .sweep import Sweep, host_sweep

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
    """Expectations over the design model for one cohort, at any `theta` and under any rule.

    `block` has all this process's units. Sums over units carry their phase-1 weights, and a unit's
    own moments do not.
    """

    def __init__(
        self, joint: JointModel, single: bool, show: Callable[[str], None], rough: bool = False
    ) -> None:
        """`rough` suits a part of the cohort, whose sampling error would hide finer digits."""
        self.joint, self.single, self.show, self.rough = joint, single, show, rough
        model = joint.model
        counts = from_each_process(joint.units[0].count)
        self.cohort_size = int(counts.sum())
        self.block = joint.block(counts[: jax.process_index()].sum())
        extra = [] if model.open_dispersion is None else [np.log(model.open_dispersion)]
        self.free_dispersion = bool(extra)
        # A formula's starting values depend on the rows, and all processes must start alike.
        self.start = from_each_process(np.append(model.start, extra))[0]
        self._passes = 0

    @cached_property
    def profile(self) -> Profile:
        """The model with its nuisance terms, such as Cox's baseline, at the last `theta`."""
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
        units, size = self.block.units.count, len(self.start)
        factors, packed = (rank + 1) * size, size * (size + 3) // 2
        # The result is a padded copy of the factors or, where that is smaller, of their packing.
        numbers = factors + (1.25 * factors if factors <= packed else 2.25 * packed) + 6
        require_memory(
            8.0 * units * numbers,
            f"Anticipating {size} parameters for {units:,} units",
            "Use fewer parameters, or fewer terms in unmeasured variables, or a random part of "
            "the cohort, or spread the rows over several machines.",
        )

    @cached_property
    def _sweep(self) -> Sweep[Moments]:
        return host_sweep(self.joint, self.block, self.tiling)

    def summed(self, values: Floats) -> Floats:
        """Σ w_k v_k over all the cohort's units, for (units, ...) values and phase-1 weights w."""
        weights = self.block.weights
        return all_sum(values.sum(axis=0) if weights is None else weights @ values)

    def evaluate(self, theta: Floats, rule: Rule, conditioned: bool) -> Evaluation:
        """The moments of all units. They may not be finite: see `checked`."""
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            try:
                self.profile = self.profile.at(_OnHost(self, rule, theta, conditioned))
            except _NotFinite as failure:
                moments = _by_unit(failure.args[0], self.block.units)
                return Evaluation(theta, moments, np.nan, moments.information, np.nan * theta)
            moments = self._of_block(theta, rule, conditioned, self.block)
            objective, information = self.add_nuisance_terms(
                self.summed(moments.evidence if conditioned else moments.value).item(),
                all_sum(moments.information),
            )
            score = self.summed(moments.score)
        return Evaluation(theta, moments, float(objective), information, score)

    def add_nuisance_terms(self, objective: float, information: Floats) -> tuple[float, Floats]:
        """The integrand's sums, with what the profile adds."""
        objective, information = self.profile.add_nuisance_terms(objective, information)
        if self.joint.model.estimating_function.traits.symmetric:  # but for rounding
            information = (information + information.T) / 2
        return objective, information

    def of_units(self, theta: Floats, rule: Rule, conditioned: bool, units: Ints) -> Moments:
        """The moments of a few units, with the nuisance terms of the last `evaluate`."""
        return self._of_block(theta, rule, conditioned, self.block.part(units))

    def _of_block(self, theta: Floats, rule: Rule, conditioned: bool, block: Block) -> Moments:
        integral = Integral(self.profile.integrand, rule, theta, np.bool_(conditioned))
        found = self.sweep(integral, self.profile.columns, block)
        found = found._replace(score=self.profile.corrected_scores(found.score, block.rows))
        return _by_unit(found, block.units)

    def sweep(self, integral: Integral, added: Columns, block: Block) -> Moments:
        """One pass, with some columns `added`. `value` and `score` are by row."""
        sweep, is_whole = self._sweep, block is self.block
        self._passes += is_whole

        def report(share: float) -> None:
            if is_whole:
                self.show(f"pass {self._passes}, {share:.0%} of units")

        with failing_together():
            return sweep(integral, added, block, report)

    def checked(self, theta: Floats, rule: Rule, conditioned: bool) -> Evaluation:
        """Like `evaluate`, but name the first row whose moments are not finite, and the cause."""
        moments = (found := self.evaluate(theta, rule, conditioned)).moments
        with failing_together(), np.errstate(invalid="ignore", over="ignore"):
            finite = np.isfinite(moments.value + moments.evidence)
            if not np.isfinite(moments.score.sum()):
                finite &= np.isfinite(moments.score).all(axis=1)
            if not finite.all():
                self._explain(theta, rule, np.flatnonzero(~finite))
        return found

    def _explain(self, theta: Floats, rule: Rule, rows: Ints) -> None:
        model, units, count = self.joint.model, self.block.units, int(rule.points)
        row = units.first[rows[0]]
        unit = take_rows(self.joint.design_model.columns, row) | {ROW: row}
        drawn, _ = jax.device_get(_every_point(rule, unit, self.block.positions[rows[0]], count))
        where = f"in {'the unit of ' * units.repeated}" + rows_in(None, model.rows[row])
        where += f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        for name, values in drawn.items():
            if not np.isfinite(values).all():
                raise InputError(
                    f"The design model gives {name!r} a value that is NaN or infinite "
                    + where
                    + ". Check that row's data, and look for a logarithm, root or division at or "
                    "below zero."
                )
        if advice := miscoded(self.joint.design_model, model.names, model.categories):
            raise InputError(advice)
        same = np.full(count, row)
        points = take_rows(self.joint.columns, same) | drawn
        model.require_finite(theta[: len(model.names)], points, model.rows[same])
        signs = [
            (
                f" The design model draws {name!r} as low as {values.min():.3g} there. If it "
                "must be positive, use jt.learn, or "
                + coded("log_model", f'jt.conditional("log({name}) ~ ...")', variable=name)
                + "."
            )
            for name, values in drawn.items()
            if values.min() < 0
        ]
        raise InputError(
            "The expected score is not finite "
            + where
            + ": the model overflows or is undefined there. Check that row's data and `theta`"
            + (', or use precision="float64".' if self.single else ".")
            + Message(*signs)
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

    def expect(
        self, integrand: Integrand, columns: Columns, conditioned: bool
    ) -> tuple[Floats, Floats]:
        integral = Integral(integrand, self.rule, self.theta, np.bool_(conditioned))
        moments = self.expectation.sweep(integral, columns, self.expectation.block)
        if not np.isfinite(all_sum(moments.value.sum())):
            raise _NotFinite(moments)
        return moments.value, moments.score

    def total(self, local: Floats) -> Floats:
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

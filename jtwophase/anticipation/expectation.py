"""Expected scores and information of a cohort, at any `theta`."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.devices import from_each_process, require_memory
from ..core.processes import failing_together, total
from ..core.types import Floats, Ints
from ..core.variables import STATIC, Columns, pytree, take_rows
from ..design_models.distribution import miscoded
from ..errors import InputError
from .kernel import Integrand
from .moments import Moments
from .problem import Problem
from .rules import Rule
from .sweep import make_plan, sweep


@pytree
class Density:
    """The integrand of a model that sums over units."""

    likelihood: Any
    free_dispersion: bool = field(metadata=STATIC)
    """Whether the log of the dispersion follows the coefficients in `theta`."""

    def __call__(self, theta: Array, unit: Columns) -> tuple[Array, Array]:
        likelihood = self.likelihood
        if self.free_dispersion:
            theta, likelihood = theta[:-1], likelihood.with_dispersion(jnp.exp(theta[-1]))
        value = likelihood.log_density(theta, unit)
        return value, value


class Evaluation(NamedTuple):
    """This process's moments at `theta`, with sums over all processes."""

    theta: Floats
    moments: Moments
    objective: float
    """The log-likelihood: marginal if conditioned on the outcome, else expected."""
    information: Floats


class Expectation:
    """Sweeps over one problem's units, which all share a compiled kernel."""

    def __init__(self, problem: Problem, single: bool, show: Callable[[str], None]) -> None:
        self.problem, self.show = problem, show
        model = problem.model
        counts = from_each_process(len(model.rows))
        self.cohort_size = int(counts.sum())
        self.positions = counts[: jax.process_index()].sum() + model.rows
        self.free_dispersion = model.likelihood.has_dispersion and model.dispersion is None
        extra = [np.log(model.likelihood.dispersion)] if self.free_dispersion else []  # type: ignore
        # A formula's starting values depend on the rows, and all processes must start alike.
        self.start = from_each_process(np.append(model.start, extra))[0]
        self.columns = dict(problem.columns)
        self.integrand = self._prepare()
        self._passes = 0
        with failing_together():
            rule = problem.rule.with_draws(2)
            self.plan = make_plan(self.integrand, rule, self.start, self.columns, single=single)
            self._require_memory()

    def _prepare(self) -> Integrand:
        return Density(self.problem.model.likelihood, self.free_dispersion)

    def _require_memory(self) -> None:
        units, size = len(self.positions), len(self.start)
        factors, packed = (self.plan.rank + 1) * size, size * (size + 3) // 2
        # The result is a padded copy of the factors or, where that is smaller, of their packing.
        numbers = factors + (1.25 * factors if factors <= packed else 2.25 * packed) + 6
        require_memory(
            8.0 * units * numbers,
            f"Anticipating {size} parameters for {units:,} units",
            "Use fewer parameters, or fewer terms in unmeasured variables, or a random part of "
            "the cohort, or spread the rows over several machines.",
        )

    def evaluate(self, theta: Floats, rule: Rule, conditioned: bool) -> Evaluation:
        """The moments of all units. They may not be finite: see `require_finite`."""
        moments = self._sweep(self.integrand, theta, rule, conditioned)
        with np.errstate(invalid="ignore", over="ignore"):
            objective = total((moments.evidence if conditioned else moments.value).sum())
            return Evaluation(theta, moments, float(objective), total(moments.information))

    def of_rows(self, theta: Floats, rule: Rule, conditioned: bool, rows: Ints) -> Moments:
        """The moments of a few units, at the `theta` that was last evaluated."""
        columns, positions = take_rows(self.columns, rows), self.positions[rows]
        with failing_together():
            return sweep(self.plan, self.integrand, rule, theta, conditioned, columns, positions)

    def _sweep(self, integrand: Integrand, theta: Floats, rule: Rule, conditioned: bool) -> Moments:
        self._passes += 1

        def report(share: float) -> None:
            self.show(f"pass {self._passes}, {share:.0%} of units")

        with failing_together():
            return sweep(
                self.plan, integrand, rule, theta, conditioned, self.columns, self.positions, report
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
        model, row, count = self.problem.model, rows[0], int(rule.points)
        unit = take_rows(self.problem.columns, row)
        drawn, _ = jax.device_get(_every_point(rule, unit, self.positions[row], count))
        where = f"in row {row}" + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")
        for name, values in drawn.items():
            if not np.isfinite(values).all():
                raise InputError(
                    f"The design model gives {name!r} a value that is NaN or infinite {where}. "
                    "Check that row's data, and look for a logarithm, root or division at or "
                    "below zero."
                )
        if advice := miscoded(self.problem.design, model.names):
            raise InputError(advice)
        same = np.full(count, row)
        points = take_rows(self.problem.columns, same) | drawn
        model.require_finite(theta[: len(model.names)], points, same)
        signs = [
            f" The design model draws {name!r} as low as {values.min():.3g} there. If it must be "
            f'positive, use jt.conditional("log({name}) ~ ...").'
            for name, values in drawn.items()
            if values.min() < 0
        ]
        raise InputError(
            f"The expected score is not finite {where}: the model overflows or is undefined there. "
            "Check that row's data and `theta`"
            + (', or use precision="float64".' if self.plan.single else ".")
            + "".join(signs)
        )


_every_point = jax.jit(Rule.every_point, static_argnums=3)

"""The replications of a simulation: cohorts, samples, fits, and a record of what went wrong."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from ..core.padding import capacity
from ..core.types import Ints
from ..errors import ConvergenceError, InputError, handling_warnings, listing, warn
from ..estimation.diagnostics.estimates import testable
from ..estimation.drawn import as_sample, fixed_groups
from ..estimation.estimate import Estimate
from ..estimation.pipeline import Estimation, estimate_all
from ..models.fitting import newton
from ..sampling.sample import Sample
from .population import Estimators, Population
from .strategies import Strategy

_FAILURES = {
    newton.DIVERGED: "no finite estimate (separation)",
    newton.UNIDENTIFIED: "a parameter not identified",
    newton.NOT_FINITE: "a log-likelihood that is not finite",
    newton.NOT_A_MAXIMUM: "a stop short of a maximum",
    newton.STALLED: "no convergence",
}
_EMPTY_GROUP = "no measured unit in this group"


class Replications:
    """Runs replications block by block, and keeps every estimate or the reason for its absence."""

    def __init__(
        self,
        strategies: Mapping[Any, Strategy],
        first: Population,
        fresh: Callable[[int], Population] | None,
        estimators: Estimators,
        reps: int,
        both_phases: bool,
        level: float,
    ) -> None:
        self._strategies, self._first, self._fresh = strategies, first, fresh
        self._estimators, self._both_phases, self._level = estimators, both_phases, level
        shape = (len(strategies), len(estimators), reps)
        self._numbers = np.full((*shape, 6, len(first.names)), np.nan)
        self._sizes = np.zeros((len(strategies), 1, reps), np.int64)
        self.failures = np.full(shape, "", dtype=object)
        self.designed_for_raking: set[Any] = set()
        self.warnings: dict[str, Counter[str]] = {}
        """For each design or analysis, how many replications gave each warning."""

    def run(self, block: Sequence[int], cohort_seeds: Ints, draw_seeds: Ints) -> None:
        """Run the replications numbered `block`. All designs share their cohorts and seeds."""
        made = {rep: self._cohort(rep, int(cohort_seeds[rep])) for rep in block}
        cohorts = {rep: cohort for rep, cohort in made.items() if cohort}
        for d, (name, strategy) in enumerate(self._strategies.items()):
            samples, refusals = {}, []
            for rep, cohort in cohorts.items():
                try:
                    with self._noting(f"design {name!r}"):
                        sample = _checked(strategy(cohort.data, int(draw_seeds[rep])), cohort)
                    samples[rep] = sample, fixed_groups(sample)
                except (InputError, ConvergenceError) as error:
                    self.failures[d, :, rep] = f"no usable sample: {error}"
                    refusals += [error] * isinstance(error, InputError)
                    continue
                self._sizes[d, 0, rep] = sample.n
                if sample.estimator == "raking":
                    self.designed_for_raking.add(name)
            if block[0] == 0 and len(refusals) == len(block):
                raise InputError(f"Design {name!r} cannot be simulated. {refusals[0]}")
            # Thousands of fits repay a tighter padding than a single one does.
            size = max(capacity(1), capacity(8 * self._sizes[d, 0, block].max()) // 8)
            for e, (estimator, given) in enumerate(self._estimators.items()):
                batch = {}
                for rep, (sample, groups) in samples.items():
                    analysis = cohorts[rep].analyses[estimator]
                    seed = int(given.get("seed", draw_seeds[rep]))
                    batch[rep] = Estimation(analysis, sample, groups, seed, size)
                with self._noting(f"design {name!r} with estimator {estimator!r}"):
                    estimate_all(list(batch.values()))
                    for rep, estimation in batch.items():
                        self._record((d, e, rep), estimation, cohorts[rep])

    def frame(self, parameters: Sequence[int]) -> pd.DataFrame:
        """A row for each design, estimator, parameter and replication."""
        d, e, j, rep = np.indices(
            (*self.failures.shape[:2], len(parameters), self.failures.shape[2])
        ).reshape(4, -1)
        j = np.asarray(parameters)[j]
        estimate, se, df, truth, lower, upper = self._numbers[d, e, rep, :, j].T
        failures = self.failures[d, e, rep]
        return pd.DataFrame(
            {
                "design": pd.Series(list(self._strategies)).to_numpy()[d],
                "estimator": pd.Series(list(self._estimators)).to_numpy()[e],
                "parameter": np.array(self._first.names, dtype=object)[j],
                "replication": rep,
                "n": self._sizes[d, 0, rep],
                "estimate": estimate,
                "se": se,
                **({"df": df} if np.isfinite(df).any() else {}),
                "truth": truth,
                "failure": np.where(np.isnan(estimate) & (failures == ""), _EMPTY_GROUP, failures),
                "lower": lower,
                "upper": upper,
            }
        )

    def _cohort(self, rep: int, seed: int) -> Population | None:
        if self._fresh is None or rep == 0:
            return self._first
        try:
            with self._noting("the cohorts"):
                cohort = self._fresh(seed)
        except (InputError, ConvergenceError) as error:
            self.failures[:, :, rep] = f"no usable cohort: {error}"
            return None
        if cohort.names == self._first.names:
            return cohort
        self.failures[:, :, rep] = f"a cohort with other parameters: {listing(cohort.names)}."
        return None

    def _record(self, cell: tuple[int, ...], estimation: Estimation, cohort: Population) -> None:
        self.failures[cell] = _failure(estimation.found)
        if self.failures[cell]:
            return
        try:
            fit = estimation.result(self._both_phases)
        except (InputError, ConvergenceError) as error:
            self.failures[cell] = str(error)
            return
        if np.isnan(fit.coef).any():
            warn(
                f"Some groups have no estimate: {listing(np.array(fit.names)[np.isnan(fit.coef)])}."
            )
        if estimation.analysis.sums:
            fit, _ = testable(fit, estimation)  # finds the proportions, whose intervals differ
        self._numbers[cell] = fit.coef, fit.se, fit.df, cohort.truth, *fit.confint(self._level).T

    def _noting(self, source: str) -> AbstractContextManager[None]:
        """Count the library's warnings, which would otherwise come once a replication."""
        return handling_warnings(
            lambda said: self.warnings.setdefault(source, Counter()).update([said])
        )


def _failure(found: Estimate) -> str:
    """Why there is no estimate, in a phrase that many replications can share."""
    if not found.weights.met:
        return "no calibrated weights"
    finite = np.isfinite([found.phase1, found.phase2]).all()
    return _FAILURES.get(
        int(found.solution.status), "" if finite else "a variance that is not finite"
    )


def _checked(sample: Sample, cohort: Population) -> Sample:
    if sample.selected.size != cohort.size:
        raise InputError(
            f"It is for {sample.selected.size:,} units, but `population` has {cohort.size:,}."
        )
    return as_sample(sample)

"""The replications of a simulation: cohorts, samples, fits, and a record of what went wrong."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ConvergenceError, DesignWarning, InputError, listing
from ..estimation.batch import FAILURES, Outcome, pad_sample
from ..sampling.sample import Sample
from .cohorts import Cohort
from .fits import Job, fit_all
from .strategies import Strategy


class Replications:
    """Runs replications block by block, and keeps every estimate or the reason for its absence."""

    def __init__(
        self,
        strategies: Mapping[Any, Strategy],
        first: Cohort,
        fresh: Callable[[int], Cohort] | None,
        reps: int,
        both_phases: bool,
    ) -> None:
        self._strategies, self._first, self._fresh = strategies, first, fresh
        self._both_phases = both_phases
        shape = (len(strategies), len(first.studies), reps)
        self._numbers = np.full((*shape, 3, len(first.names)), np.nan)
        self._sizes = np.zeros((len(strategies), 1, reps), np.int64)
        self.failures = np.full(shape, "", dtype=object)
        self.designed_for_raking: set[Any] = set()
        self.doubts: dict[str, Counter[str]] = {}
        """For each design or analysis, how many replications gave each warning."""

    def run(self, block: Sequence[int], cohort_seeds: Any, draw_seeds: Any) -> None:
        """Run the replications numbered `block`. All designs share their cohorts and seeds."""
        cohorts = {rep: self._cohort(rep, int(cohort_seeds[rep])) for rep in block}
        for d, (name, strategy) in enumerate(self._strategies.items()):
            ready, refusals = {}, []
            for rep, cohort in cohorts.items():
                if cohort is None:
                    continue
                try:
                    with self._noting(f"design {name!r}"):
                        sample = _checked(strategy(cohort.data, int(draw_seeds[rep])), cohort)
                    ready[rep] = cohort, *pad_sample(sample, sample.n)
                except (InputError, ConvergenceError) as error:
                    self.failures[d, :, rep] = f"no usable sample: {error}"
                    refusals += [error] * isinstance(error, InputError)
                    continue
                self._sizes[d, 0, rep] = sample.n
                if sample.estimator == "raking":
                    self.designed_for_raking.add(name)
            if block[0] == 0 and len(refusals) == len(block):
                raise InputError(f"Design {name!r} cannot be simulated. {refusals[0]}")
            for e, estimator in enumerate(self._first.studies):
                jobs = [
                    Job(*cohort.studies[estimator], index, drawn, int(draw_seeds[rep]))
                    for rep, (cohort, index, drawn) in ready.items()
                ]
                outcomes = fit_all(jobs, shared=self._fresh is None)
                for rep, outcome in zip(ready, outcomes, strict=True):
                    self._record((d, e, rep), ready[rep][0], outcome)
                self._note_remedies(f"design {name!r} with estimator {estimator!r}", outcomes)

    def frame(self, parameters: Sequence[int]) -> pd.DataFrame:
        """A row for each design, estimator, parameter and replication."""
        d, e, j, rep = np.indices(
            (*self.failures.shape[:2], len(parameters), self.failures.shape[2])
        ).reshape(4, -1)
        j = np.asarray(parameters)[j]
        estimate, se, truth = self._numbers[d, e, rep, :, j].T
        return pd.DataFrame(
            {
                "design": pd.Series(list(self._strategies)).to_numpy()[d],
                "estimator": pd.Series(list(self._first.studies)).to_numpy()[e],
                "parameter": np.array(self._first.names, dtype=object)[j],
                "replication": rep,
                "n": self._sizes[d, 0, rep],
                "estimate": estimate,
                "se": se,
                "truth": truth,
                "failure": self.failures[d, e, rep],
            }
        )

    def _cohort(self, rep: int, seed: int) -> Cohort | None:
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

    def _record(self, cell: tuple[int, int, int], cohort: Cohort, outcome: Outcome) -> None:
        if outcome.status:
            self.failures[cell] = FAILURES[int(outcome.status)]
            return
        covariance = outcome.phase2 + outcome.phase1 * self._both_phases
        self._numbers[cell] = outcome.coef, np.sqrt(np.diag(covariance)), cohort.truth

    def _note_remedies(self, source: str, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            if outcome.status == 0 and outcome.ridged:
                self._note(source, "The imputation model separated, and got a slight ridge.")
            if outcome.status == 0 and outcome.unfitted:
                self._note(source, "The model could not be fitted to an imputed cohort.")

    def _note(self, source: str, message: str) -> None:
        self.doubts.setdefault(source, Counter())[message] += 1

    @contextmanager
    def _noting(self, source: str) -> Iterator[None]:
        """Count the library's warnings, which would otherwise come once a replication."""
        with warnings.catch_warnings():
            show = warnings.showwarning

            def divert(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
                if issubclass(category, DesignWarning):
                    self._note(source, str(message))
                else:
                    show(message, category, *where, **more)

            warnings.simplefilter("always", DesignWarning)
            warnings.showwarning = divert
            yield


def _checked(sample: Sample, cohort: Cohort) -> Sample:
    if sample.selected.size != cohort.size:
        raise InputError(
            f"It is for {sample.selected.size:,} units, but `population` has {cohort.size:,}."
        )
    return sample

"""One analysis of a cohort whose rows lie with several processes.

Each process adds the others' drawn rows to its own rows, so that all fit the same sample. Only the
auxiliary variables involve the units that were not drawn, and those enter as sums.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..core.checks import as_groups
from ..core.cohort import CohortTable
from ..core.processes import all_sum, exchanged, failing_together, require_same, shared_groups
from ..core.types import Ints
from ..errors import InputError, message_of
from ..sampling.sample import Sample
from .drawn import fixed_groups, warnings_about
from .options import Options
from .weighting.adjustments import Variables


class Pool:
    """This process's rows, between the drawn rows of the processes before it and after it."""

    def __init__(self, table: CohortTable, sample: Sample, options: Options) -> None:
        with failing_together():
            if table.roles:
                raise InputError("A jt.Cohort needs all units in one process.")
            table.require_order(auxiliary=options.auxiliary, nonresponse=options.nonresponse)
        require_same({"the way of drawing": sample.method, "`seed`": options.seed})
        self._drawn, self._rows = sample.index, table.n_rows
        counts, me = np.array(exchanged((sample.n, table.n_rows))), jax.process_index()
        self._before, self.size = int(counts[:me, 0].sum()), int(counts[:, 1].sum())
        self.own = slice(self._before, self._before + table.n_rows)
        self.index = np.concatenate(exchanged(counts[:me, 1].sum() + sample.index))
        """The drawn units' positions in the whole cohort."""
        self.groups, self.warnings = _groups(sample), warnings_about(sample, all_sum)
        self.table = self._table(table)
        balance = None if sample.balance is None else self._joined(sample.balance)
        self.sample = Sample(
            self._joined(sample.selected),
            self._joined(sample.pi),
            method="poisson" if balance is None else "balanced",
            wave=self._joined(sample.wave),
            estimator=sample.estimator,
            balance=balance,
        )
        given = {name: getattr(options, name) for name in ("auxiliary", "nonresponse")}
        self.options = replace(options, **{name: self._argument(v) for name, v in given.items()})

    def _joined(self, own: Any) -> Any:
        is_series = isinstance(own, pd.Series)
        parts = exchanged(own.iloc[self._drawn] if is_series else own[self._drawn])
        parts[jax.process_index()] = own
        return pd.concat(parts, ignore_index=True) if is_series else np.concatenate(parts)

    def _table(self, table: CohortTable) -> CohortTable:
        """The columns that every process can read. An analysis that needs another will say so."""
        columns = {}
        for name in table.names:
            with suppress(InputError):
                columns[name] = table.column(name)
        first, *others = exchanged(list(columns))
        shared = [name for name in first if all(name in names for names in others)]
        return CohortTable({name: self._joined(columns[name]) for name in shared}, table.role)

    def _argument(self, given: Any) -> Any:
        """Names and formulas as they are, and anything with an entry per unit joined."""
        if isinstance(given, dict) or hasattr(given, "columns"):
            joined = self._table(CohortTable(given, "auxiliary"))
            return {name: joined.column(name) for name in joined.names}
        if given is None or isinstance(given, str) or not any(exchanged(len(given) == self._rows)):
            return given
        with failing_together():
            if len(given) != self._rows:
                raise InputError(f"Give an entry for each of this process's {self._rows:,} rows.")
        return self._joined(given if isinstance(given, pd.Series) else np.asarray(given))

    def pooled(self, variables: Variables) -> Variables:
        """With the whole cohort's means, and each drawn unit's values from its own process."""
        require_same({"the auxiliary variables": tuple(variables.names)})
        values, codes, index = variables.values, variables.codes, self.sample.index
        if codes is not None:
            sums = np.bincount(codes[self.own], minlength=len(values)) @ values
            return replace(variables, means=all_sum(sums) / self.size)
        values = np.array(values)
        values[index] = np.concatenate(exchanged(values[self.own][self._drawn]))
        return replace(variables, values=values, means=all_sum(values[self.own].sum(0)) / self.size)

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work that does not communicate, and that may fail in one process alone."""
        with failing_together():
            try:
                yield
            except InputError as error:
                if not self._before or not error.rows:
                    raise
                offset = f"Here the {self._before:,} drawn rows of earlier processes count first."
                raise InputError(message_of(error) + f" {offset}") from None


def _groups(sample: Sample) -> Ints:
    """`fixed_groups` over all processes. A size may be fixed in each, or only in their sum."""
    pi, index = sample.pi, sample.index
    if sample.method == "poisson" or (sample.method == "balanced" and sample.strata is None):
        return np.full(all_sum(sample.n), -1)
    if sample.method == "stratified":
        with failing_together():
            codes = fixed_groups(sample)
        apart = True
    else:
        strata = np.zeros(pi.size, int) if sample.strata is None else sample.strata
        labels, codes = shared_groups(strata, "strata", pi.size)
        excess = np.bincount(codes, sample.selected - pi, len(labels))
        apart = sample.strata is None and not all_sum(int(abs(excess[0]) > 1))
        codes = codes[index] * np.allclose(all_sum(excess), 0, atol=1e-3)
    keys = codes * jax.process_count() + jax.process_index() * apart
    return as_groups(np.concatenate(exchanged(keys)), "strata")[1]

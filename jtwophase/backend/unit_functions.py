"""Log-densities and design-model functions, `function(first, unit)`, and what they read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.cohort import CohortTable
from ..core.types import Columns, Floats, Ints
from ..core.variables import Supplied, declared_order, is_zero_or_one, read_numbers
from ..errors import InputError
from .casts import Casts, CastTrial, least_casts
from .indices import warn_of_fixed_indices
from .jaxprs import operations_of
from .tracing import Recording, explained, record, returned

_SIGNATURE = "two arguments, of which the second is a dict of one unit's values"


@dataclass(frozen=True)
class UnitFunction:
    """A user's function with the columns it reads.

    Two are equal, for `jit`, if they trace to the same program. Unlike a `Traced` it is run
    anew, since its callers differ in precision and in their kind of key. Columns are floats, but
    for those in `casts`, which the function needs as indices or flags.
    """

    function: Callable[..., Any] = field(compare=False)
    fingerprint: tuple[object, ...] = field(repr=False)
    reads: tuple[str, ...]
    casts: tuple[tuple[str, type], ...]
    operations: frozenset[str] = field(repr=False)
    positions: tuple[tuple[str, tuple[int, ...]], ...]
    """For a supplied variable that lacks some of its ordered categories, where the rest stand."""

    def __call__(self, first: Any, unit: Columns) -> Any:
        casts, unit = dict(self.casts), dict(unit)
        for name, positions in self.positions:
            unit[name] = jnp.interp(unit[name], np.arange(len(positions)), np.array(positions))
        values = {
            name: jnp.asarray(unit[name]).astype(casts.get(name, float)) for name in self.reads
        }
        return self.function(first, values)


class _StandIn(Mapping[str, Any]):
    """One unit, which loads each column when the function first asks for it."""

    def __init__(self, cohort: CohortTable, rows: Ints | None, supplied: Supplied) -> None:
        self.cohort, self.rows, self.supplied = cohort, rows, supplied
        self.columns: dict[str, Floats] = {}
        self.reads: dict[str, None] = {}
        self.casts: Casts = {}
        self.asked: list[str] = []

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self.supplied and name not in self.columns:
            self.columns[name] = read_numbers(self.cohort, name, self.rows, self.supplied)
        self.reads[name] = None
        self.asked.append(name)
        shape = self.supplied[name].shape if name in self.supplied else self.columns[name].shape[1:]
        # The barrier makes each value a variable of its own in the traced program.
        return jax.lax.optimization_barrier(jnp.zeros(shape, self.casts.get(name, float)))

    def __contains__(self, name: Any) -> bool:
        return (name in self.supplied or name in self.cohort) and self[name] is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self.cohort.names, *self.supplied]))

    def __len__(self) -> int:
        return len({*self.cohort.names, *self.supplied})

    def exact_types(self) -> Casts:
        """`bool` or `int` for each column read so far that loses nothing as one."""
        return {name: kind for name in self.reads if (kind := self._exact_type(name))}

    def positions(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        """A drawn category must get the number that it will have once it is measured."""
        for name in self.reads:
            if (variable := self.supplied.get(name)) and variable.levels and variable.is_text:
                own = declared_order(self.cohort.column(name)) if name in self.cohort else None
                order, levels = own or variable.order or (), variable.levels
                if set(levels) <= set(order) and levels != order[: len(levels)]:
                    yield name, tuple(map(order.index, levels))

    def is_flag(self, name: str) -> bool:
        """Whether the column is a single 0 or 1 for each unit."""
        if (variable := self.supplied.get(name)) is None:
            values: Any = self.columns[name]
        else:
            values = variable.points if variable.levels else variable.examples()
        # A row of integers and a row of booleans both index an array, with different meanings.
        return values.ndim == 1 and len(values) > 0 and is_zero_or_one(values)

    def _exact_type(self, name: str) -> type | None:
        if name in self.supplied:
            variable = self.supplied[name]
            flags = variable.levels and isinstance(variable.levels[0], bool | np.bool_)
            return bool if flags else int if variable.whole else None
        if (self.columns[name] != np.trunc(self.columns[name])).any():
            return None
        first = np.asarray(self.cohort.column(name))[0 if self.rows is None else self.rows[0]]
        return bool if np.asarray(first).dtype == bool else int


def trace_on_unit(
    function: Callable[..., Any],
    first: Callable[[], Any],
    cohort: CohortTable,
    rows: Ints | None,
    supplied: Supplied,
    role: str,
) -> tuple[UnitFunction, dict[str, Floats], Any]:
    """Run `function(first(), unit)` on shapes alone, which compiles nothing.

    Returns the function ready for `jit`, the given `rows` of the columns that it reads from
    `cohort`, and the shapes of its result. `role` is how messages refer to it.
    """
    unit = _StandIn(cohort, rows, supplied)

    def attempt(casts: Casts) -> CastTrial:
        unit.casts, unit.asked = casts, []
        outcome: Recording | InputError
        try:
            with explained(role, _SIGNATURE):
                outcome = record(lambda: returned(function(first(), unit)))
        except InputError as error:
            if error.__cause__ is None:  # a fault in the cohort, which no cast mends
                raise
            outcome = error
        return CastTrial(casts, tuple(unit.asked), outcome)

    trial = least_casts(attempt, unit.exact_types, unit.is_flag, role)
    if isinstance(found := trial.outcome, InputError):
        raise found
    warn_of_fixed_indices(found.program, role)
    fingerprint = (getattr(function, "__code__", type(function)), trial.asked, found.fingerprint)
    casts, operations = tuple(trial.casts.items()), operations_of(found.program)
    ready = UnitFunction(
        function, fingerprint, tuple(unit.reads), casts, operations, tuple(unit.positions())
    )
    return ready, unit.columns, found.shapes

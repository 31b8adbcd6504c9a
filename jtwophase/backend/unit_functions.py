"""Log-densities and design-model functions, `function(first, unit)`, and what they read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.cohort import CohortTable
from ..core.types import Columns, Floats, Ints
from ..core.variables import Supplied, declared_order, is_zero_or_one, read_numbers
from ..errors import InputError, warn
from .indices import warn_of_fixed_indices
from .jaxprs import aval_of, body, every_step, operations_of
from .tracing import Recording, explained, record, returned

_SIGNATURE = "two arguments, of which the second is a dict of one unit's values"


Casts = Mapping[str, type]
"""The columns that a function gets as indices (`int`) or flags (`bool`), and not as floats."""


class CastTrial(NamedTuple):
    """A function's program under some casts, or the error that it raised."""

    casts: Casts
    asked: tuple[str, ...]
    """The columns in the order in which the function asked for them."""
    outcome: Recording | InputError

    @property
    def failed(self) -> bool:
        """Whether the function could not be traced."""
        return isinstance(self.outcome, InputError)

    def uses(self, operation: str, kinds: str) -> int:
        """How often the program applies a logical operation to these kinds of dtype."""
        if isinstance(self.outcome, InputError):
            return 0
        steps = every_step(body(self.outcome.program))
        results = [aval_of(s.outvars[0]) for s in steps if s.primitive.name == operation]
        return sum(result.dtype.kind in kinds for result in results)

    @property
    def inversions(self) -> int:
        """How often `~` is applied to an integer, where it inverts the bits and not a flag."""
        return self.uses("not", "iu")

    @property
    def ors(self) -> int:
        """How often the program takes an OR, as `+` does of flags that are booleans."""
        return self.uses("or", "biu")


def _flaws(trial: CastTrial) -> tuple[bool, int, int]:
    return trial.failed, trial.inversions, trial.ors


def least_casts(
    attempt: Callable[[Casts], CastTrial],
    exact_types: Callable[[], Casts],
    is_flag: Callable[[str], bool],
    role: str,
) -> CastTrial:
    """The trial with the fewest casts, since an imputed mean may replace a whole number.

    `exact_types` are those of the columns read so far. A flag, however it is stored, becomes a
    boolean or an integer according to what the function does with it.
    """

    def flipped(casts: Casts) -> list[CastTrial]:
        """Trials with one flag, or all of them, changed between boolean and integer."""
        flags = [name for name in casts if is_flag(name)]
        changes: list[Casts] = [{name: int if casts[name] is bool else bool} for name in flags]
        changes += [dict.fromkeys(flags, kind) for kind in (bool, int) if len(flags) > 1]
        return [attempt({**casts, **change}) for change in changes]

    best = attempt({})
    while best.failed:
        # Each attempt may get further, and so read more columns.
        if (exact := exact_types()) != best.casts:
            best = attempt(exact)
            continue
        best = min([best, *flipped(exact)], key=_flaws)
        if best.failed and exact_types() == exact:
            return best
    for name in list(best.casts):
        fewer = attempt({other: kind for other, kind in best.casts.items() if other != name})
        best = best if fewer.failed else fewer
    trials = [best]
    while best.casts and (best.inversions or (best.ors and bool in best.casts.values())):
        trials += flipped(best.casts)
        if (better := min(trials, key=_flaws)) is best:
            break
        best = better
    if best.inversions and int in best.casts.values():
        warn(
            f"{role} applies `~` to a whole number, which gives -1 for 0 and -2 for 1. "
            "Write `x == 0` in place of `~x`."
        )
    if any(not trial.failed and trial.ors < best.ors for trial in trials):
        warn(f"{role} adds flags, which JAX takes as their OR. To count them, write `1 * a + b`.")
    return best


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

    def __call__(self, first: object, unit: Columns) -> Any:
        casts, unit = dict(self.casts), dict(unit)
        for name, positions in self.positions:
            unit[name] = jnp.interp(unit[name], np.arange(len(positions)), np.array(positions))
        values = {
            name: jnp.asarray(unit[name]).astype(casts.get(name, float)) for name in self.reads
        }
        return self.function(first, values)


class _StandIn(Mapping[str, jax.Array]):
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
    function: Callable[..., object],
    first: Callable[[], object],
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

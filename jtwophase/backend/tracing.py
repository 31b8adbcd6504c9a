"""Finding out what a user's function reads, and saying in the user's terms why it fails.

Log-densities and design-model functions both have the form `function(first, unit)`.
"""

import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.flags import is_zero_or_one
from ..core.tables import Table
from ..core.types import Floats, Ints
from ..core.variables import Columns, Variable
from ..errors import InputError, suggestion
from .casts import Casts, Trial, least_casts
from .jaxprs import constants_digest

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_LEAVES_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
UNMEASURED = (
    "Fill it in. If phase 2 is to measure it, give a design model that supplies it (to design), "
    "or the sample in which it was measured (to fit)."
)


def require_column(table: Table, name: str, supplied: Mapping[str, Variable]) -> None:
    """Refuse a variable that is in neither the table nor a design model."""
    if name not in table:
        raise InputError(
            f"`{table.role}` has no column {name!r}. {suggestion(name, [*table.names, *supplied])} "
            "If phase 2 measures it, give a design model that supplies it (to design), or add "
            "the column, missing outside the sample (to fit)."
        )


def read_numbers(
    table: Table, name: str, rows: Ints | None, supplied: Mapping[str, Variable]
) -> Floats:
    """Some `rows` (or all) of a column that must be numeric and complete in them."""
    require_column(table, name, supplied)
    table.require_complete([name], rows, UNMEASURED)
    try:
        values = table.numeric(name)
    except InputError as error:
        raise InputError(
            f"{error} Code it as numbers, or use a formula, which codes categories itself."
        ) from None
    return values if rows is None else values[rows]


@dataclass(frozen=True)
class UnitFunction:
    """A user's function with the columns it reads.

    Two are equal, for `jit`, if they trace to the same program: a function made anew compiles
    nothing, and one whose global or enclosed numbers have changed is never run stale.
    Columns are floats, but for those in `casts`, which the function needs as indices or flags.
    """

    function: Callable[..., Any] = field(compare=False)
    fingerprint: Any = field(repr=False)
    reads: tuple[str, ...]
    casts: tuple[tuple[str, type], ...]

    def __call__(self, first: Any, unit: Columns) -> Any:
        casts = dict(self.casts)
        return self.function(first, {name: _cast(unit[name], casts, name) for name in self.reads})


def _cast(value: Any, casts: Casts, name: str) -> jax.Array:
    return jnp.asarray(value).astype(casts.get(name, float))


class _Recorder(Mapping[str, Any]):
    """A stand-in for one unit, which loads each column when the function first asks for it."""

    def __init__(self, table: Table, rows: Ints | None, supplied: Mapping[str, Variable]) -> None:
        self.table, self.rows, self.supplied = table, rows, supplied
        self.columns: dict[str, Floats] = {}
        self.reads: dict[str, None] = {}
        self.casts: Casts = {}
        self.asked: list[str] = []

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self.supplied and name not in self.columns:
            self.columns[name] = read_numbers(self.table, name, self.rows, self.supplied)
        self.reads[name] = None
        self.asked.append(name)
        shape = self.supplied[name].shape if name in self.supplied else self.columns[name].shape[1:]
        # The barrier makes each value a variable of its own in the traced program.
        return jax.lax.optimization_barrier(jnp.zeros(shape, self.casts.get(name, float)))

    def __contains__(self, name: Any) -> bool:
        return (name in self.supplied or name in self.table) and self[name] is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self.table.names, *self.supplied]))

    def __len__(self) -> int:
        return len({*self.table.names, *self.supplied})

    def exact_types(self) -> Casts:
        """`bool` or `int` for each column read so far that loses nothing as one."""
        return {name: kind for name in self.reads if (kind := self._exact_type(name))}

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
        first = np.asarray(self.table.column(name))[0 if self.rows is None else self.rows[0]]
        return bool if np.asarray(first).dtype == bool else int


def trace(
    function: Callable[..., Any],
    first: Callable[[], Any],
    table: Table,
    rows: Ints | None,
    supplied: Mapping[str, Variable],
    role: str,
) -> tuple[UnitFunction, dict[str, Floats], Any]:
    """Run `function(first(), unit)` on shapes alone, which compiles nothing.

    Returns the function ready for `jit`, the given `rows` of the columns that it reads from
    `table`, and the shapes of its result. `role` is how messages refer to it.
    """
    unit = _Recorder(table, rows, supplied)

    def attempt(casts: Casts) -> Trial:
        unit.casts, unit.asked = casts, []
        program = jax.make_jaxpr(lambda: _checked(function(first(), unit)), return_shape=True)
        try:
            outcome = program()
        except InputError as error:
            raise InputError(f"{role} cannot be used. {error}") from None
        except Exception as error:
            outcome = error
        return Trial(casts, tuple(unit.asked), outcome)

    trial = least_casts(attempt, unit.exact_types, unit.is_flag, role)
    result = trial.outcome
    if isinstance(result, Exception):
        raise InputError(
            f"{role} {explain(result)} It is called with two arguments, of which the second is "
            "a dict of one unit's values."
        ) from result
    program, shapes = result
    identity = (getattr(function, "__code__", type(function)), str(jax.tree.structure(shapes)))
    fingerprint = (*identity, trial.asked, str(program), tuple(constants_digest(program)))
    ready = UnitFunction(function, fingerprint, tuple(unit.reads), tuple(trial.casts.items()))
    return ready, unit.columns, shapes


def _checked(result: Any) -> Any:
    if result is None:
        raise InputError("It returns nothing: is a `return` missing?")
    if isinstance(result, Mapping):
        return {name: jnp.asarray(value) for name, value in result.items()}
    return result


def explain(error: Exception) -> str:
    """Why a user's function failed under tracing, as a sentence that lacks its subject."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f for f in frames if not f.filename.startswith(_PACKAGE) and "-packages" not in f.filename
    ]
    place = f" at line {own[-1].lineno}" if own else ""
    place += f" (`{own[-1].line}`)" if own and own[-1].line else ""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            f"branches on a value{place}, with Python's `if`, `and`, `or`, `min` or `max`, which "
            "JAX cannot follow. Use jnp.where(test, a, b), `&`, `|`, jnp.minimum or jnp.maximum."
        )
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return (
            f"uses a value as a Python index or count{place}, which JAX cannot follow. "
            "Index a JAX array instead: jnp.asarray(values)[index]."
        )
    if isinstance(error, _LEAVES_JAX):
        return (
            f"hands a value to NumPy, SciPy, `math`, `float` or `int`{place}, which JAX cannot "
            "follow. Use jax.numpy and jax.scipy instead: jnp.exp for np.exp or math.exp."
        )
    reason = str(error).partition("\n")[0].rstrip(".")
    return f"fails{place} with {type(error).__name__}: {reason}."

"""Tracing a user's function, and saying in the user's terms why it fails.

A function is known by its traced program and constants, never by its identity: one made anew
then compiles nothing, and one whose global or enclosed numbers have changed is never run stale.
"""

import os
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr

from ..core.variables import STATIC, pytree
from ..errors import InputError, message_of
from .indices import warn_of_fixed_indices
from .jaxprs import body, evaluate, excerpt, fingerprint_of, operations_of, varying_if_linear

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_LEAVES_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Recording(NamedTuple):
    """A function's program, and the shapes of its result."""

    program: ClosedJaxpr
    shapes: Any

    @property
    def fingerprint(self) -> tuple[Hashable, ...]:
        """Equal for two functions that compute the same, with the same constants."""
        return str(jax.tree.structure(self.shapes)), *fingerprint_of(self.program)


def record(function: Callable[..., Any], *arguments: Any) -> Recording:
    """Run `function` on the shapes of `arguments` alone, which compiles nothing."""
    # JAX would answer for a function that it has seen from its cache, whatever has changed since.
    anew = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    return Recording(*anew(*arguments))


def operations_in(function: Callable[..., Any], *arguments: Any) -> frozenset[str]:
    """The names of the primitives that `function` runs."""
    return operations_of(record(function, *arguments).program)


@dataclass(frozen=True)
class _Program:
    jaxpr: Jaxpr = field(compare=False)
    fingerprint: Hashable


@pytree
class Traced:
    """A function with one array as its result, whose enclosed arrays pass through `jit` as data."""

    program: _Program = field(metadata=STATIC)
    constants: list[Any]

    def __call__(self, *arguments: jax.typing.ArrayLike) -> jax.Array:
        return evaluate(self.program.jaxpr, *self.constants, *arguments)[0]

    @property
    def is_affine(self) -> bool:
        """Whether every step that touches an argument is linear, which proves convexity."""
        jaxpr = self.program.jaxpr
        arguments = [k >= len(self.constants) for k in range(len(jaxpr.invars))]
        return varying_if_linear(jaxpr, arguments) is not None


def trace(function: Callable[..., jax.Array], *shapes: tuple[int, ...], role: str = "") -> Traced:
    """Trace `function` on float arrays of the given shapes. A user's function has a `role`."""
    closed = record(function, *(jax.ShapeDtypeStruct(shape, float) for shape in shapes)).program
    if role:
        warn_of_fixed_indices(closed, role)
    whole = body(closed)
    jaxpr = excerpt(whole, whole.invars, whole.eqns, whole.outvars)
    fingerprint = len(closed.consts), fingerprint_of(jaxpr)
    return Traced(_Program(jaxpr, fingerprint), list(closed.consts))


def call(function: Callable[..., Any], role: str, signature: str, *arguments: Any) -> jax.Array:
    """The array that a user's function returns, which must have a derivative."""
    with explained(role, signature):
        result = jnp.asarray(returned(function(*arguments)))
    if not jnp.issubdtype(result.dtype, jnp.floating):
        raise InputError(
            f"{role} returns {result.dtype} values, which have no derivative. "
            "Return the quantity itself, not a comparison or a count."
        )
    return result.astype(float)


def returned(result: Any) -> Any:
    """A user's function's result, with a dict's values as arrays."""
    if result is None:
        raise InputError("It returns nothing: is a `return` missing?")
    if isinstance(result, Mapping):
        return {name: jnp.asarray(value) for name, value in result.items()}
    return result


@contextmanager
def explained(role: str, signature: str) -> Iterator[None]:
    """Reword the failure of a user's function, given its `role` and what it is called with."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{role} cannot be used. " + message_of(error)) from None
    except Exception as error:
        raise InputError(f"{role} {_explain(error)} It is called with {signature}.") from error


def _explain(error: Exception) -> str:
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
    if isinstance(error, TypeError) and reason.endswith("argument: 'mask'"):
        reason += ". Only a jt.Model with `whole_unit=True` is given a mask"
    return f"fails{place} with {type(error).__name__}: {reason}."

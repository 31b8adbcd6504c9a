"""A user's criterion or constraint as a traced program: safe to cache, and open to inspection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal

from ..backend.jaxprs import body, constants_digest, evaluate, excerpt
from ..backend.tracing import explain
from ..errors import InputError

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("slice", "dynamic_slice", "gather", "scatter-add", "select_n", "pad", "concatenate"),
    *("reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "split", "stack", "unstack"),
}


@dataclass(frozen=True)
class _Program:
    jaxpr: Jaxpr = field(compare=False)
    fingerprint: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A function with one array as its result, whose enclosed arrays pass through `jit` as data.

    So a function made anew compiles nothing, and one whose numbers changed is never run stale.
    """

    program: _Program = field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, *arguments: Any) -> jax.Array:
        return evaluate(self.program.jaxpr, *self.constants, *arguments)[0]

    @property
    def is_affine(self) -> bool:
        """Whether every step that touches an argument is linear, which proves convexity."""
        jaxpr = self.program.jaxpr
        arguments = [k >= len(self.constants) for k in range(len(jaxpr.invars))]
        return _varying_outputs(jaxpr, arguments) is not None


def trace(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Traced:
    """Trace `function` on float64 arrays of the given shapes."""
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(
        *(jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    )
    whole = body(closed)
    jaxpr = excerpt(whole, whole.invars, whole.eqns, whole.outvars)
    fingerprint = (str(jaxpr), len(closed.consts), tuple(constants_digest(jaxpr)))
    return Traced(_Program(jaxpr, fingerprint), list(closed.consts))


def call(function: Callable[..., Any], role: str, signature: str, *arguments: Any) -> jax.Array:
    """Call a user's function, and explain a failure in the user's terms."""
    try:
        result = function(*arguments)
        if result is None:
            raise TypeError("It returns nothing: is a `return` missing?")
        result = jnp.asarray(result)
    except Exception as error:
        raise InputError(f"{role} {explain(error)} It is called with {signature}.") from error
    if not jnp.issubdtype(result.dtype, jnp.floating):
        raise InputError(
            f"{role} returns {result.dtype} values, which have no derivative. "
            "Return the quantity itself, not a comparison or a count."
        )
    return result.astype(float)


def _varying_outputs(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool] | None:
    """Which outputs depend on the marked inputs, or `None` if some step is not linear in them."""
    varying = {var for var, varies in zip(jaxpr.invars, inputs, strict=True) if varies}

    def marks(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(var, Literal) and var in varying for var in variables]

    for equation in jaxpr.eqns:
        name, marked = equation.primitive.name, marks(equation.invars)
        outputs: list[bool] | None = [any(marked)] * len(equation.outvars)
        if any(marked) and name == "jit":
            outputs = _varying_outputs(body(equation.params["jaxpr"]), marked)
        elif any(marked):
            scaled = name in ("mul", "dot_general") and not all(marked)
            linear = name in _LINEAR or scaled or (name == "div" and not marked[1])
            results: list[Any] = [var.aval for var in equation.outvars]
            real = all(jnp.issubdtype(result.dtype, jnp.floating) for result in results)
            outputs = outputs if linear and real else None
        if outputs is None:
            return None
        varying.update(var for var, out in zip(equation.outvars, outputs, strict=True) if out)
    return marks(jaxpr.outvars)

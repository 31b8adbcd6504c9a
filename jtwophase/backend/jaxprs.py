"""Traced programs (jaxprs), handled alike in every supported version of JAX.

JAX 0.10 wraps a `Jaxpr` in a `ClosedJaxpr` that holds its constants. By 0.12 the two are one class.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

Program = Jaxpr | ClosedJaxpr
Atom = Var | Literal

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("slice", "dynamic_slice", "gather", "scatter-add", "select_n", "pad", "concatenate"),
    *("reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "split", "stack", "unstack"),
}


def is_traced(tree: object) -> bool:
    """Whether any array in `tree` stands for a value under the caller's `jit` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def untraced() -> AbstractContextManager[None]:
    """A context in which arrays are computed at once, even under the caller's `jit`."""
    return jax.core.eval_context()


def indexes_past_end(function: Callable[..., object], *arguments: object) -> jax.Array:
    """Whether `function` reads an array out of bounds, where JAX takes the last element."""
    from jax.experimental import checkify

    faults = checkify.checkify(function, checkify.index_checks)(*arguments)[0]
    flags = [leaf for leaf in jax.tree.leaves(faults) if leaf.dtype == bool]
    return jnp.any(jnp.array(flags, dtype=bool))


def body(program: Any) -> Jaxpr:
    """The variables and steps of a program."""
    return getattr(program, "jaxpr", program)


def aval_of(atom: Atom) -> Any:
    """Its shape and dtype, which JAX's type for abstract values does not declare."""
    return atom.aval


def variables_of(atoms: Sequence[Atom]) -> list[Var]:
    """Those of a step's inputs that are not literal constants."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def reached(jaxpr: Jaxpr, sources: Sequence[Var]) -> set[Var]:
    """The `sources`, and every variable that depends on them."""
    found = set(sources)
    for step in jaxpr.eqns:
        if not found.isdisjoint(variables_of(step.invars)):
            found.update(step.outvars)
    return found


def every_step(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The steps of a program, and of the programs inside it."""
    for step in jaxpr.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from every_step(inner)


def operations_of(program: Program) -> frozenset[str]:
    """The names of all primitives in a program."""
    return frozenset(step.primitive.name for step in every_step(body(program)))


def varying_if_linear(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool] | None:
    """Which outputs depend on the marked inputs, or `None` if some step is not linear in them."""
    varying = {var for var, varies in zip(jaxpr.invars, inputs, strict=True) if varies}

    def marks(variables: Sequence[Atom]) -> list[bool]:
        return [not isinstance(var, Literal) and var in varying for var in variables]

    for step in jaxpr.eqns:
        name, marked = step.primitive.name, marks(step.invars)
        outputs: list[bool] | None = [any(marked)] * len(step.outvars)
        if any(marked) and name == "jit":
            outputs = varying_if_linear(body(step.params["jaxpr"]), marked)
        elif any(marked):
            scaled = name in ("mul", "dot_general") and not all(marked)
            linear = name in _LINEAR or scaled or (name == "div" and not marked[1])
            real = all(jnp.issubdtype(aval_of(var).dtype, jnp.floating) for var in step.outvars)
            outputs = outputs if linear and real else None
        if outputs is None:
            return None
        varying.update(var for var, out in zip(step.outvars, outputs, strict=True) if out)
    return marks(jaxpr.outvars)


def excerpt(
    program: Program, inputs: Sequence[Var], steps: Sequence[JaxprEqn], outputs: Sequence[Atom]
) -> Jaxpr:
    """Some steps of a program, as one that holds no constants: they come before its `inputs`."""
    whole = body(program)
    info = whole.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], [*whole.constvars, *inputs], outputs, steps, whole.effects, info)


def evaluate(program: Jaxpr, *arguments: object) -> list[jax.Array]:
    """Run an `excerpt` on its constants and inputs."""
    # A rule of differentiation may index these by a tracer, as that of `odeint` does its times.
    arrays = [jnp.asarray(each) if isinstance(each, np.ndarray) else each for each in arguments]
    # Functions such as jnp.var pass through NaN on their way to a proper result.
    with jax.debug_nans(False):
        return jax.core.eval_jaxpr(program, [], *arrays)


def fingerprint_of(program: Program) -> tuple[Hashable, ...]:
    """Equal for two programs that take the same steps, with the same constants."""
    return str(program), *constants_digest(program)


def constants_digest(part: Any) -> Iterator[Hashable]:
    """A digest of each array that a traced program holds, since its text leaves them out."""
    if isinstance(body(part), Jaxpr):
        yield from constants_digest(getattr(part, "consts", ()))
        for equation in body(part).eqns:
            literals = [var.val for var in equation.invars if isinstance(var, Literal)]
            yield from constants_digest([*literals, *equation.params.values()])
    elif isinstance(part, list | tuple):
        for item in part:
            yield from constants_digest(item)
    elif isinstance(part, jax.core.Tracer):  # closed over under the caller's `jit` or `grad`
        yield object()
    elif hasattr(part, "shape") and hasattr(part, "dtype") and not callable(part):
        is_key = jnp.issubdtype(part.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            values = np.asarray(jax.random.key_data(part) if is_key else part)
        yield hashlib.blake2b(values.tobytes()).digest()

"""Traced programs (jaxprs), handled alike in every supported version of JAX.

JAX 0.10 wraps a `Jaxpr` in a `ClosedJaxpr` that holds its constants. By 0.12 the two are one class.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var


def body(program: Any) -> Jaxpr:
    """The variables and steps of a program."""
    return getattr(program, "jaxpr", program)


def variables_of(atoms: Sequence[Any]) -> list[Var]:
    """Those of a step's inputs that are not literal constants."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def reached(jaxpr: Jaxpr, sources: Sequence[Var]) -> set[Var]:
    """The `sources`, and every variable that depends on them."""
    found = set(sources)
    for step in jaxpr.eqns:
        if not found.isdisjoint(variables_of(step.invars)):
            found.update(step.outvars)
    return found


def excerpt(
    program: Any, inputs: Sequence[Any], steps: Sequence[Any], outputs: Sequence[Any]
) -> Jaxpr:
    """Some steps of a program, as one that holds no constants: they come before its `inputs`."""
    whole = body(program)
    info = whole.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], [*whole.constvars, *inputs], outputs, steps, whole.effects, info)


def evaluate(program: Jaxpr, *arguments: Any) -> list[jax.Array]:
    """Run an `excerpt` on its constants and inputs."""
    # Functions such as jnp.var pass through NaN on their way to a proper result.
    with jax.debug_nans(False):
        return jax.core.eval_jaxpr(program, [], *arguments)


def constants_digest(part: Any) -> Iterator[Any]:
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

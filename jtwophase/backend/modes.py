"""Functions that JAX differentiates in one direction only.

A `custom_vjp`, such as `odeint`, has no forward mode, and a `while_loop` no reverse mode. The
library needs both, to second order. A Jacobian found in either mode serves as a rule for both.
"""

from collections.abc import Callable, Set
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def loops(operations: Set[str]) -> bool:
    """Whether a program's running time depends on its input, and may have no bound."""
    return "while" in operations


def is_one_way(operations: Set[str]) -> bool:
    """Whether a program with these operations may lack one of the modes."""
    return loops(operations) or any(name.startswith("custom_vjp") for name in operations)


def in_both_modes(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of pytrees, with derivatives of any order in either mode."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))

    def rule(primals: tuple, tangents: tuple) -> tuple[object, object]:
        changes = jax.tree.leaves(tangents)
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def with_slopes(*arguments: object) -> tuple[object, object]:
            leaves, structure = jax.tree.flatten(arguments)
            at, unravel = ravel_pytree([leaves[k] for k in moving])

            def twice(flat: jax.Array) -> tuple[object, object]:
                moved = dict(enumerate(leaves)) | dict(zip(moving, unravel(flat), strict=True))
                return (function(*jax.tree.unflatten(structure, moved.values())),) * 2

            try:
                return jax.jacrev(twice, has_aux=True)(at)
            except ValueError:  # JAX cannot run a loop of unknown length backwards
                return jax.jacfwd(twice, has_aux=True)(at)

        # The values come with the slopes, so that a Hessian compiles one program and not three.
        slopes, values = in_both_modes(with_slopes)(*primals)
        change = ravel_pytree([changes[k] for k in moving])[0]
        return values, jax.tree.map(lambda slope: slope @ change, slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped

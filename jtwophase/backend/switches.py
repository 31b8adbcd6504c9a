"""Kinks in a traced program: finding them, and replacing each `max`, `min` and `abs`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from .jaxprs import Program, aval_of, body, evaluate, every_step, excerpt, reached, variables_of
from .tracing import Traced

_SWITCHES = {
    *("abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"),
    *("lt", "le", "gt", "ge", "floor", "ceil", "round"),
}
# These compare only to stay accurate.
_SMOOTH = {"logaddexp", "softplus", "softmax", "log_softmax", "log_sigmoid", "log_ndtr", "xlogy"}


def switches_on(program: Program, sources: Sequence[Var]) -> bool:
    """Whether the result may have a kink in `sources`. It errs toward yes."""
    jaxpr = body(program)
    moving = reached(jaxpr, sources)
    for step in jaxpr.eqns:
        name, inners = step.primitive.name, list(jaxprs_in_params(step.params))
        called = (inner.debug_info.func_name.lstrip("_") for inner in inners)
        if moving.isdisjoint(variables_of(step.invars)) or _SMOOTH.intersection(called):
            continue
        if name in _SWITCHES:
            return True
        # A solver compares its errors, and `custom_vjp` says that they do not count.
        for inner in inners if "custom_vjp" not in name else ():
            inputs = inner.invars
            if name == "jit":
                pairs = zip(inputs, step.invars, strict=True)
                inputs = [var for var, outer in pairs if moving.intersection(variables_of([outer]))]
            if switches_on(inner, inputs):
                return True
    return False


Maximum: TypeAlias = Callable[[Array], Array]
"""Stands for the maximum over the last axis, which holds the pieces that meet at a kink."""

_SIGNS = {"max": 1, "reduce_max": 1, "abs": 1, "min": -1, "reduce_min": -1}


def with_maximum(function: Traced, maximum: Maximum) -> Callable[..., Array]:
    """`function`, calling `maximum` at each kink in a fixed order.

    Kinks inside a loop, a branch or a function with its own derivative stay as they are.
    """
    jaxpr = function.program.jaxpr
    if not any(map(_is_kink, every_step(jaxpr))):
        return function
    return lambda *arguments: _run(jaxpr, [*function.constants, *arguments], maximum)[0]


def _is_kink(step: JaxprEqn) -> bool:
    is_extreme = step.primitive.name in _SIGNS
    return is_extreme and jnp.issubdtype(aval_of(step.invars[0]).dtype, jnp.floating)


def _run(program: Program, arguments: Sequence[object], maximum: Maximum) -> list[Array]:
    jaxpr, constants = body(program), getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for step in jaxpr.eqns:
        if _is_kink(step):
            sign = _SIGNS[step.primitive.name]
            result = aval_of(step.outvars[0])
            found = [(sign * maximum(sign * _pieces(step, read(step.invars)))).astype(result.dtype)]
        elif step.primitive.name == "jit":
            found = _run(step.params["jaxpr"], read(step.invars), maximum)
        else:
            inputs = [
                v for v in dict.fromkeys(variables_of(step.invars)) if v not in jaxpr.constvars
            ]
            alone = excerpt(jaxpr, inputs, [step], step.outvars)
            found = evaluate(alone, *constants, *read(inputs))
        known.update(zip(step.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _pieces(step: JaxprEqn, operands: list[Array]) -> Array:
    if "axes" in step.params:
        axes = step.params["axes"]
        kept = jnp.ndim(operands[0]) - len(axes)
        moved = jnp.moveaxis(jnp.asarray(operands[0], float), axes, range(-len(axes), 0))
        return moved.reshape(*moved.shape[:kept], -1)
    if step.primitive.name == "abs":
        operands = [operands[0], -operands[0]]
    return jnp.stack(jnp.broadcast_arrays(*operands), axis=-1, dtype=float)

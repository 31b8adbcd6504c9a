"""Whether a traced program chooses between formulas by the value of an argument."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Var, jaxprs_in_params

from .jaxprs import body, reached, variables_of

_SWITCHES = {
    *("abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"),
    *("lt", "le", "gt", "ge", "floor", "ceil", "round"),
}
# These compare only to stay accurate.
_SMOOTH = {"logaddexp", "softplus", "softmax", "log_softmax", "log_sigmoid", "log_ndtr", "xlogy"}


def switches_on(program: Any, sources: Sequence[Var]) -> bool:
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

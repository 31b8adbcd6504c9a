"""Finding a fixed index past the end of an array, for which JAX takes the last element."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode

from ..errors import warn
from .jaxprs import aval_of, body, is_traced

# The steps by which JAX prepares an index. In NumPy they compile nothing.
_PREPARING: dict[str, Callable[..., object]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


def warn_of_fixed_indices(program: ClosedJaxpr, role: str) -> None:
    """Warn of `theta[3]` among three parameters, as someone who counts from 1 would write."""
    whole = body(program)
    known = {
        variable: np.asarray(value)
        for variable, value in zip(whole.constvars, program.consts, strict=True)
        if not is_traced(value) and value.dtype in (np.int32, np.int64, bool)
    }
    for step in whole.eqns:
        given = [np.asarray(a.val) if isinstance(a, Literal) else known.get(a) for a in step.invars]
        if step.primitive.name in _PREPARING and all(each is not None for each in given):
            known[step.outvars[0]] = np.asarray(_PREPARING[step.primitive.name](*given))
        for axis, starts in _starts(step, given):
            length = aval_of(step.invars[0]).shape[axis]
            if np.any((starts < 0) | (starts >= length)):
                warn(
                    f"{role} uses an index past the end of an array of {length:,}, and JAX takes "
                    f"the nearest element instead. Indices count from 0 to {length - 1:,}."
                )
                return


def _starts(step: JaxprEqn, given: list[np.ndarray | None]) -> list[tuple[int, np.ndarray]]:
    """The known indices of a step that reads from an array, by axis."""
    if step.primitive.name == "dynamic_slice":
        return [(axis, start) for axis, start in enumerate(given[1:]) if start is not None]
    if step.primitive.name == "gather" and given[1] is not None:
        axes = step.params["dimension_numbers"].start_index_map
        if len(axes) == 1 and step.params["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS:
            return [(axes[0], given[1])]
    return []

"""What `of` means: parameters by name, linear combinations, or a function of `theta`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.indices import warn_of_fixed_indices
from ..backend.jaxprs import body, operations_of
from ..backend.modes import in_both_modes, is_one_way, loops
from ..backend.switches import switches_on
from ..backend.tracing import explained, record
from ..core.checks import as_floats
from ..core.devices import in_float64
from ..core.types import Floats
from ..errors import InputError
from .parameters import all_positions

_Unflatten = Callable[[Any], object] | None


class Linearized(NamedTuple):
    """Quantities of interest, to first order in the parameters."""

    values: Floats
    jacobian: Floats
    labels: tuple[str, ...]


@dataclass(frozen=True)
class GivenNames:
    """An `of` that is settled once the names are known. A function then takes the flat `theta`."""

    settle: Callable[[Sequence[str]], Any]


def linearize(of: Any, names: Sequence[str], theta: Floats, unflatten: _Unflatten) -> Linearized:
    """The value of `of` at the flat `theta`, its (q, p) Jacobian there, and a name for each row."""
    labels: tuple[str, ...] = ()
    if isinstance(of, GivenNames):
        of, unflatten = of.settle(names), None
    of = [of] if isinstance(of, str) else of
    if callable(of):
        values, jacobian, labels = _differentiated(of, unflatten, theta)
    else:
        if isinstance(of, Sequence | np.ndarray) and any(isinstance(name, str) for name in of):
            chosen = all_positions(names, map(str, of))
            labels, of = tuple(names[j] for j in chosen), np.eye(theta.size)[chosen]
        jacobian = np.atleast_2d(as_floats(of, "of"))
        if jacobian.shape[1:] != theta.shape or not jacobian.size:
            raise InputError(
                f"`of` must have a column for each of the {theta.size} parameters, "
                f"but has shape {jacobian.shape}."
            )
        with np.errstate(invalid="ignore"):
            values = jacobian @ theta
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise InputError("`of` or its derivative is not finite at these parameters.")
    return Linearized(values, jacobian, labels or tuple(f"of[{i}]" for i in range(values.size)))


@in_float64
def kinks_near(of: object, theta: Floats, root: Floats, unflatten: _Unflatten) -> Floats | float:
    """The bias of each result of `of` that is due to kinks near `theta`, or 0 if it has none.

    `root`ᵀ `root` is the covariance of `theta`. The bias is half the sum of the second differences
    along the rows of `root`, which are taken two standard errors to either side.
    """
    if not callable(of):
        return 0.0

    flat = _flattened(of, unflatten, [])
    program = record(flat, theta).program
    if not switches_on(program, body(program).invars) or loops(operations_of(program)):
        return 0.0
    points = theta + 2 * np.vstack([0 * theta, root, -root])
    values = np.asarray(jax.jit(lambda points: jax.lax.map(flat, points))(points))
    above, below = np.split(values[1:] - values[0], 2)
    with np.errstate(invalid="ignore"):
        return np.nansum(abs(above + below), axis=0) / 8


def _flattened(function: Callable, unflatten: _Unflatten, labels: list[str]) -> Callable:
    """`function` from a flat `theta` to a flat result. A dict's keys are put in `labels`."""

    def flat(theta: jax.Array) -> jax.Array:
        result = function(theta if unflatten is None else unflatten(theta))
        if isinstance(result, dict):
            labels[:], result = map(str, result), list(result.values())
        return jnp.asarray(result, dtype=float).ravel()

    return flat


@in_float64
def _differentiated(function: Callable, unflatten: _Unflatten, theta: Floats) -> Linearized:
    labels: list[str] = []
    flat = _flattened(function, unflatten, labels)
    with explained("`of`", "`theta`, in the model's shape"):
        program = record(flat, theta).program
        ready = in_both_modes(flat) if is_one_way(operations_of(program)) else flat
        jacobian, values = jax.jit(jax.jacfwd(lambda at: (ready(at),) * 2, has_aux=True))(theta)
    warn_of_fixed_indices(program, "`of`")
    return Linearized(np.array(values), np.array(jacobian), tuple(labels))

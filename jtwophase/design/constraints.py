"""The user's own constraints on a design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.compilation import compiled
from ..backend.tracing import Traced, call, trace
from ..core.checks import as_floats
from ..core.types import Floats, Ints
from ..errors import InputError
from ..solvers.problem import Constraints

_SIGNATURE = "two arguments: the N probabilities and the (p, p) covariance"
_NUDGE = 1e-3
RELAX = "Relax these, or change the number of units."
KINKS = (
    " The solver follows derivatives, and stalls if a function has a kink, as max, min and abs do. "
    "In place of a maximum, constrain every element, and limit weights with `lower` and `upper`."
)


@dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement `lower <= function(pi, covariance) <= upper`.

    Args:
        function: A JAX function of the N inclusion probabilities and the anticipated (p, p)
            covariance, which returns a number or an array. It must hold in every scenario.
        lower: A limit, or one for each element of the result. Equal limits ask for equality.
        upper: Likewise.
        name: What to call it in messages.
    """

    function: Callable[[Any, Any], Any]
    lower: Any = None
    upper: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A constraint's `function` must be a function of {_SIGNATURE}.")
        if self.lower is None and self.upper is None:
            raise InputError("A constraint needs `lower`, `upper` or both.")


class ConstraintSet:
    """All constraints as one function of the solver's padded variables.

    Args:
        units: For each unit, its position among the solver's `length` variables.
    """

    def __init__(
        self, constraints: list[Constraint], units: Ints, length: int, shape: tuple[int, ...]
    ) -> None:
        self.labels: list[str] = []
        limits: list[Floats] = []
        in_order = np.array_equal(units, np.arange(len(units)))

        def stacked(variables: jax.Array, covariances: jax.Array) -> jax.Array:
            pi, blocks = variables[: len(units)] if in_order else variables[units], []
            for index, constraint in enumerate(constraints):
                name = _name(constraint, index)
                for covariance in covariances:
                    values = call(constraint.function, name, _SIGNATURE, pi, covariance)
                    blocks.append(values.ravel())
                    limits.append(_limits(constraint, name, values.shape))
                    elements = [f", element {i}," for i in range(values.size)]
                    self.labels += [name + e for e in elements] if values.ndim else [name]
            return jnp.concatenate(blocks)

        self.function: Traced = trace(stacked, (length,), shape)
        self.floor, self.ceiling = np.concatenate(limits, axis=1)

    def for_solver(self) -> Constraints:
        return Constraints._make((self.function, self.floor, self.ceiling))

    def broken(self, variables: Floats, covariances: Floats) -> list[str]:
        """A phrase for each constraint that these values miss by more than rounding."""
        values = self._values(variables, covariances)
        nearest = np.clip(values, self.floor, self.ceiling)
        if (values == nearest).all():
            return []
        # A limit of 0 says nothing of a constraint's scale, but its response to a nudge does.
        nudge = 1 - _NUDGE * np.random.default_rng(0).random(len(variables))
        response = self._values(variables * nudge, covariances * (1 + _NUDGE)) - values
        size = np.fmax(np.abs(nearest), np.abs(response) / _NUDGE)
        return list(
            dict.fromkeys(
                f"{self.labels[i]} reaches {values[i]:.6g} and must be "
                f"{'at least' if values[i] < nearest[i] else 'at most'} {nearest[i]:.6g}"
                for i in np.flatnonzero(~(np.abs(values - nearest) <= 1e-8 * size))
            )
        )

    def require_finite(self, variables: Floats, covariances: Floats) -> None:
        values = self._values(variables, covariances)
        if not np.isfinite(values).all():
            label = self.labels[np.argmin(np.isfinite(values))]
            raise InputError(f"{label} is not finite for an equal-probability design.")

    def _values(self, variables: Floats, covariances: Floats) -> Floats:
        return np.asarray(_evaluate(self.function, variables, covariances))


def as_constraints(given: Any) -> list[Constraint]:
    """One constraint or a list of them. A bare function must be at most 0."""
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [item if isinstance(item, Constraint) else Constraint(item, upper=0) for item in items]


def describe(constraints: list[Constraint]) -> list[str]:
    return [_name(constraint, index) for index, constraint in enumerate(constraints)]


def unmet(broken: list[str], where: str = "", advice: str = RELAX) -> InputError:
    """The error for constraints that the nearest design found still breaks."""
    more = f"; and {len(broken) - 6} more" if len(broken) > 6 else ""
    return InputError(
        f"No design{where} was found that spends the budget within the bounds and meets all "
        f"constraints. At the nearest, {'; '.join(broken[:6])}{more}. {advice}"
    )


@compiled()
def _evaluate(function: Traced, variables: jax.Array, covariances: jax.Array) -> jax.Array:
    return function(variables, covariances)


def _name(constraint: Constraint, index: int) -> str:
    name = constraint.name or getattr(constraint.function, "__name__", "<lambda>")
    return f"Constraint {index}" if name == "<lambda>" else f"Constraint {name!r}"


def _limits(constraint: Constraint, name: str, shape: tuple[int, ...]) -> Floats:
    lower = as_floats(-np.inf if constraint.lower is None else constraint.lower, "lower")
    upper = as_floats(np.inf if constraint.upper is None else constraint.upper, "upper")
    try:
        limits = np.stack([np.broadcast_to(limit, shape).ravel() for limit in (lower, upper)])
    except ValueError:
        raise InputError(f"{name} returns shape {shape}, which its limits do not fit.") from None
    if not (limits[0] <= limits[1]).all():
        raise InputError(f"{name} has a limit that is NaN, or `lower` above `upper`.")
    if np.isposinf(limits[0]).any() or np.isneginf(limits[1]).any():
        raise InputError(f"{name} has an infinite limit that no value can meet.")
    return limits

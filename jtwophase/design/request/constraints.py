"""The user's own constraints on a design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.compilation import SMALL, compiled
from ...backend.tracing import Traced, call, trace
from ...core.checks import as_floats
from ...core.types import ArrayLike, Floats
from ...errors import InputError
from ...solvers.problem import Covariances, PerRow, PerUnit

ConstraintFunction: TypeAlias = Callable[[PerUnit, Float[Array, "p p"]], ArrayLike]

_SIGNATURE = "two arguments: the N probabilities and the (p, p) covariance"
_NUDGE = 1e-3
KINKS = (
    " The solver follows derivatives. It copes with the kinks of max, min and abs, but can stall "
    "at others, such as those of sort, where, or tied eigenvalues. Weights are best limited with "
    "`lower` and `upper`."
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

    Example:
        >>> import jtwophase as jt
        >>> first_hundred = jt.Constraint(lambda pi, covariance: pi[:100].sum(), lower=25)
        >>> precise = jt.Constraint(lambda pi, covariance: covariance[1, 1], upper=0.3**2)
    """

    function: ConstraintFunction
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A constraint's `function` must be a function of {_SIGNATURE}.")
        if self.lower is None and self.upper is None:
            raise InputError("A constraint needs `lower`, `upper` or both.")


ConstraintLike: TypeAlias = Constraint | ConstraintFunction


class ConstraintSet:
    """All constraints as one function, with one vector as its result.

    A bare function must be at most 0. `shape` is that of the scenarios' covariances.
    """

    def __init__(self, given: Sequence[ConstraintLike], units: int, shape: tuple[int, ...]) -> None:
        constraints = [c if isinstance(c, Constraint) else Constraint(c, upper=0) for c in given]
        self.names = [_name(constraint, index) for index, constraint in enumerate(constraints)]
        self._labels: list[str] = []
        limits: list[Floats] = []

        def stacked(pi: PerUnit, covariances: Covariances) -> PerRow:
            blocks = []
            for constraint, name in zip(constraints, self.names, strict=True):
                for covariance in covariances:
                    values = call(constraint.function, name, _SIGNATURE, pi, covariance)
                    blocks.append(values.ravel())
                    limits.append(_limits(constraint, name, values.shape))
                    elements = [f", element {i}," for i in range(values.size)]
                    self._labels += [name + e for e in elements] if values.ndim else [name]
            return jnp.concatenate(blocks)

        self.function = trace(stacked, (units,), shape, role="A constraint")
        self.floor, self.ceiling = np.concatenate(limits, axis=1)

    def broken(self, pi: Floats, covariances: Floats) -> list[str]:
        """A phrase for each constraint that these values miss by more than rounding."""
        values = self._values(pi, covariances)
        nearest = np.clip(values, self.floor, self.ceiling)
        if (values == nearest).all():
            return []
        # A limit of 0 says nothing of a constraint's scale, but its response to a nudge does.
        nudge = 1 - _NUDGE * np.random.default_rng(0).random(len(pi))
        response = self._values(pi * nudge, covariances * (1 + _NUDGE)) - values
        size = np.fmax(np.abs(nearest), np.abs(response) / _NUDGE)
        return list(
            dict.fromkeys(
                f"{self._labels[i]} reaches {values[i]:.6g} and must be "
                f"{'at least' if values[i] < nearest[i] else 'at most'} {nearest[i]:.6g}"
                for i in np.flatnonzero(~(np.abs(values - nearest) <= 1e-8 * size))
            )
        )

    def require_finite(self, pi: Floats, covariances: Floats) -> None:
        values = self._values(pi, covariances)
        if not np.isfinite(values).all():
            label = self._labels[np.argmin(np.isfinite(values))]
            raise InputError(f"{label} is not finite for an equal-probability design.")

    def _values(self, pi: Floats, covariances: Floats) -> Floats:
        return np.asarray(_evaluate(self.function, pi, covariances))


@compiled(small=SMALL)
def _evaluate(function: Traced, pi: PerUnit, covariances: Covariances) -> PerRow:
    return function(pi, covariances)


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

"""The user's own criterion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtwophase.core.types import ArrayLike

from ...backend.compilation import SMALL, compiled
from ...backend.tracing import Traced, call, trace
from ...core.types import Floats
from ...errors import InputError


class CustomCriterion:
    """A JAX function from a covariance matrix to a number.

    Args:
        typical: A covariance for each scenario, at which the function is checked.

    Attributes:
        log_unit: `None` for a positive criterion. Any other is like a logarithm already, and this
            is its change when every variance grows by a factor e, which for log det is q.
    """

    def __init__(self, function: Callable[[Array], ArrayLike], typical: Floats) -> None:
        def scalar(covariance: Array) -> Array:
            value = call(function, "`criterion`", "one argument, a covariance matrix", covariance)
            if value.size != 1:
                raise InputError(f"`criterion` must return one number, not shape {value.shape}.")
            return value.reshape(())

        self._shape = typical.shape[1:]
        self.function = trace(scalar, self._shape, role="`criterion`")
        values, slopes = self.values_and_slopes(typical)
        growth = float(np.vdot(slopes, typical)) / len(typical)
        if not (np.isfinite(values).all() and np.isfinite(growth)):
            raise InputError("`criterion` or its derivative is not finite at the covariance.")
        if growth <= 0:
            raise InputError("`criterion` is minimized, so it must grow with the variances.")
        self.log_unit = None if values.min() > 0 else growth

    def values_and_slopes(self, covariances: Floats) -> tuple[Floats, Floats]:
        pairs = [_value_and_slope(self.function, each) for each in covariances]
        values, slopes = map(np.array, zip(*pairs, strict=True))
        return values, slopes

    def log_values(self, covariances: Floats) -> Floats:
        values = self.values_and_slopes(covariances)[0]
        return np.log(values) if self.log_unit is None else values / self.log_unit

    def for_solver(self) -> Traced:
        """`log_values` for one scenario."""
        criterion, unit = self.function, self.log_unit
        return trace(
            lambda v: jnp.log(criterion(v)) if unit is None else criterion(v) / unit, self._shape
        )

    def is_certifiable(self, covariances: Floats, convex: bool, in_logs: bool) -> bool:
        """Whether the certificate's premises hold at a design's covariances.

        `in_logs` says that the proof needs the criterion's logarithm to be convex in log π. It is
        if the tangent is not negative at V = 0.
        """
        if self.log_unit is not None or not (convex or self.function.is_affine):
            return False
        values, slopes = self.values_and_slopes(covariances)
        logs_convex = values >= np.sum(slopes * covariances, axis=(1, 2)) * (1 - 1e-9)
        return all(map(is_semidefinite, slopes, covariances)) and (not in_logs or all(logs_convex))


def is_semidefinite(slope: Floats, covariance: Floats) -> bool:
    """Whether a derivative with respect to `covariance` is ⪰ 0, whatever the parameters' scales."""
    se = np.sqrt(np.diag(covariance))
    values = np.linalg.eigvalsh((slope + slope.T) * np.outer(se, se))
    return bool(values[0] >= -1e-10 * abs(values[-1]))


@compiled(small=SMALL)
def _value_and_slope(criterion: Traced, covariance: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(criterion)(covariance)

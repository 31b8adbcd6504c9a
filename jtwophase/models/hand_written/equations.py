"""A model given by its estimating equations."""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...backend.modes import in_both_modes, is_one_way
from ...backend.split import Split
from ...backend.unit_functions import UnitFunction
from ...core.types import Columns, Floats
from ...core.variables import STATIC, pytree
from ...errors import InputError
from ..estimating import EstimatingFunction, Flat, Gather, RowWeights, Traits, without_unweighted
from ..fitting.newton import Solution
from ..fitting.roots import Terms, find_root, require_root
from ..integrands import Integrand, Profile
from ..parameters import ThetaShape
from .density import HandWrittenModel


@pytree
class UserEquations(EstimatingFunction, Integrand):
    """Hand-written equations, which need not be the gradient of anything."""

    function: UnitFunction = field(metadata=STATIC)
    layout: ThetaShape = field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return Traits(
            has_density=False,
            symmetric=False,
            dependent=True,
            hand_written=True,
            require_solved=require_root,
        )

    def of_unit(self, theta: Flat, unit: Columns) -> Flat:
        """One unit's contribution to each equation."""

        def flat(theta: Flat, unit: Columns) -> Flat:
            parts = jax.tree.leaves(self.function(self.layout(theta), unit))
            return jnp.concatenate([jnp.ravel(part).astype(theta.dtype) for part in parts])

        read = {name: unit[name] for name in self.function.reads}
        return (in_both_modes(flat) if is_one_way(self.function.operations) else flat)(theta, read)

    def __call__(self, theta: Array, unit: Columns) -> tuple[Array, Array]:
        value = _potential(self, theta, dict(unit))
        return value, jnp.zeros_like(value)

    def split(self, theta: Array | jax.ShapeDtypeStruct, unit: Columns, drawn: Columns) -> Split:
        return Split.of(None, self, theta.size)

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Array:
        return jax.vmap(self.of_unit, (None, 0), axis_size=len(weights))(theta, columns)

    def _terms(self, columns: Columns, weights: RowWeights) -> Terms:
        columns = without_unweighted(columns, weights)
        return lambda theta: weights[:, None] * self.scores(theta, columns, weights)

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        return find_root(self._terms(columns, weights), start)

    def profile(self, start: Floats, columns: Columns, gather: Gather) -> Profile:
        return Profile(self, {})

    def needs_draws(self, name: str, n_levels: int) -> bool:
        return name in dict(self.function.casts) or n_levels > 2


@jax.custom_jvp
def _potential(equations: UserEquations, theta: Array, unit: Columns) -> Array:
    """Zero where the equations are finite, and declared to have them as its gradient.

    Its second derivative is then their Jacobian, and expectations go the way of a log-density's.
    """
    return 0 * equations.of_unit(theta, unit).sum()


@_potential.defjvp
def _along_equations(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    equations, theta, unit = primals
    values = equations.of_unit(theta, unit)
    return 0 * jax.lax.stop_gradient(values).sum(), values @ tangents[1]


class Equations(HandWrittenModel):
    """A model of interest, given by one unit's contribution to its estimating equations.

    The estimate makes each equation's sum over the cohort zero. Their order, sign and scale do not
    matter, and their Jacobian, which autodiff finds, need not be symmetric.

    Args:
        function: A JAX function `(theta, unit)` that returns as many numbers as `theta` has: an
            array, or a list, tuple or dict of scalars and arrays. `unit` is as for `Model`.
        theta: The guess for design and the start for fitting, in any shape that `Model` takes.
        names: A name for each number in `theta`.

    Notes:
        There is no density by which an outcome could weight draws, so the design model must read
        every observed variable that the equations read. `learn` does so, and also finds `theta`.
        With another design model `theta` is taken as given, with a warning if the root is far off.

    Example:
        >>> import jtwophase as jt
        >>> ratio = jt.Equations(lambda theta, unit: unit["y"] - theta * unit["x"], [1.0])
        >>> jt.fit(ratio, {"x": [1, 2, 3] * 10, "y": [3, 5, 7] * 10}).coef.round(3)
        array([2.5])
    """

    _argument, _role = "function", "The estimating function"

    def __init__(
        self, function: Callable[..., Any], theta: Any, names: Sequence[str] | None = None
    ) -> None:
        if not callable(function):
            raise InputError(
                "`function` must be a function (theta, unit) that returns a number for each "
                f"parameter, not {type(function).__name__}."
            )
        super().__init__(function, theta, names)

    @property
    def function(self) -> Callable[..., Any]:
        """The function that was given."""
        return self._function

    def _estimating(self, function: UnitFunction, result: object, shapes: object) -> UserEquations:
        count, size = sum(part.size for part in jax.tree.leaves(result)), len(self._names)
        if count != size:
            advice = "Every parameter needs an equation. For a log-density, use jt.Model."
            if count > size:
                advice = (
                    "Combine them, as two-stage least squares does with several instruments: add "
                    "the first stage's equations, and use its prediction as the instrument."
                )
            raise InputError(
                f"The estimating function must return a number for each of the {size} parameters, "
                f"but returns {count}. {advice}"
            )
        return UserEquations(function, self._layout)

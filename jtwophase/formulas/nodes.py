"""Parts of a formula as JAX functions of one unit.

Each is a pytree whose leaves hold what was learned from data, so that other knots or levels of
the same shape compile nothing.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.types import Columns, Floats
from ..core.variables import STATIC, pytree

Node = Callable[[Columns], Any]


@pytree
class Given:
    """A value that the unit holds: a supplied variable, or a column worked out on the host."""

    key: str = field(metadata=STATIC)

    def __call__(self, unit: Columns) -> Any:
        return unit[self.key]


@pytree
class Constant:
    """A number from the data, such as a mean."""

    value: Floats

    def __call__(self, unit: Columns) -> Floats:
        return self.value


@pytree
class Literal:
    """A constant that the compiler should see, such as a whole exponent."""

    value: int | None = field(metadata=STATIC)

    def __call__(self, unit: Columns) -> int | None:
        return self.value


@pytree
class Apply:
    """A function of other nodes. Truth values become 0 and 1."""

    function: Callable[..., jax.typing.ArrayLike] = field(metadata=STATIC)
    arguments: tuple[Node, ...]
    options: dict[str, Node]

    def __call__(self, unit: Columns) -> jax.Array:
        arguments = (node(unit) for node in self.arguments)
        options = {name: node(unit) for name, node in self.options.items()}
        return jnp.asarray(self.function(*arguments, **options)).astype(float)


@pytree
class Lookup:
    """The row of `table` that belongs to a discrete value, and NaN for an unknown one.

    An imputed mean gets the expected row: it is a fraction between two points, or a vector with
    each point's probability.
    """

    argument: Node
    points: Float[np.ndarray, "points"]
    below: Float[np.ndarray, "points"]
    above: Float[np.ndarray, "points"]
    table: Float[np.ndarray, "points *width"]

    @classmethod
    def of(cls, argument: Node, points: Floats, table: Floats) -> "Lookup":
        """`points` may be in any order."""
        gaps = np.concatenate([[1e-9], np.diff(np.sort(points)), [1e-9]])
        rank = np.argsort(np.argsort(points))
        return cls(argument, points, 1 / gaps[rank], 1 / gaps[rank + 1], table)

    def __call__(self, unit: Columns) -> jax.Array:
        value = jnp.asarray(self.argument(unit))
        if value.ndim:
            return value @ self.table
        distance = value - self.points
        shares = jnp.maximum(1 - jnp.maximum(distance * self.above, -distance * self.below), 0.0)
        between = (shares.sum() > 1 - 1e-6) & (value != jnp.floor(value))
        return jnp.where((distance == 0).any() | between, shares @ self.table, jnp.nan)


@pytree
class Piecewise:
    """A basis of piecewise polynomials: splines, `poly`, `scale` and `center` alike."""

    argument: Node
    breaks: Float[np.ndarray, "pieces-1"]
    origins: Float[np.ndarray, "pieces"]
    widths: Float[np.ndarray, "pieces"]
    coefficients: Float[np.ndarray, "pieces powers *width"]
    """Highest power first, in (x - origin) / width."""

    @classmethod
    def of(
        cls, argument: Node, basis: Callable[[Floats], Floats], knots: Floats, degree: int
    ) -> "Piecewise":
        """Recover each polynomial of `basis` by interpolation at its piece's Chebyshev points."""
        span = knots[-1] - knots[0]
        edges = np.concatenate([[knots[0] - span], knots, [knots[-1] + span]])
        origins, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        inside = np.polynomial.chebyshev.chebpts1(degree + 1)
        values = basis((origins[:, None] + widths[:, None] * inside).ravel())
        values = values.reshape(len(origins), degree + 1, *values.shape[1:])
        coefficients = np.einsum("ij,pj...->pi...", np.linalg.inv(np.vander(inside)), values)
        breaks = np.append(knots[:-1], np.nextafter(knots[-1], np.inf))  # the last knot is inside
        return cls(argument, breaks, origins, widths, coefficients)

    def __call__(self, unit: Columns) -> jax.Array:
        x = self.argument(unit)
        piece = jnp.sum(x >= self.breaks)
        origin, width, coefficients = (
            jnp.asarray(part)[piece] for part in (self.origins, self.widths, self.coefficients)
        )
        result = coefficients[0]
        for coefficient in coefficients[1:]:
            result = result * ((x - origin) / width) + coefficient
        return result


@pytree
class OnHost:
    """A factor with no JAX form, which a callback evaluates with formulaic, batch by batch."""

    evaluate: Callable[..., Floats] = field(metadata=STATIC)
    width: int = field(metadata=STATIC)
    arguments: tuple[Node, ...]

    def __call__(self, unit: Columns) -> jax.Array:
        values = jnp.stack([jnp.asarray(node(unit), dtype=float) for node in self.arguments])
        kind = np.dtype(values.dtype)

        # Floats travel as bytes, since the callback's thread would round them to 32 bits.
        def on_host(raw: jax.Array) -> np.ndarray:
            batch = np.ascontiguousarray(raw).view(kind)[..., 0]
            result = self.evaluate(batch.reshape(-1, batch.shape[-1]).astype(np.float64))
            shaped = result.reshape(*batch.shape[:-1], self.width, 1)
            return np.ascontiguousarray(shaped, dtype=kind).view(np.uint8)

        raw = jax.pure_callback(
            on_host,
            jax.ShapeDtypeStruct((self.width, kind.itemsize), np.uint8),
            jax.lax.bitcast_convert_type(values, np.uint8),
            vmap_method="broadcast_all",
        )
        return jax.lax.bitcast_convert_type(raw, kind)

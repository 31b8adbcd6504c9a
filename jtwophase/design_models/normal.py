"""A joint normal distribution as a design model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jtwophase.core.types import Ints

from ..core.checks import as_floats, as_vector, require_each
from ..core.cohort import CohortTable
from ..core.types import ArrayLike, Columns, Floats, TableLike
from ..core.variables import STATIC, Supplied, Variable, pytree, read_numbers
from ..errors import InputError, listing
from ..formulas.summaries import weighted
from ..models.fitting.information import SINGULAR, host_spectrum
from ..sampling.sample import Sample
from .chain import BoundDesignModel, BuiltIn, Setting, example_draws
from .distribution import Distribution
from .pilot import Pilot, as_pilot


def multivariate_normal(
    variables: Sequence[str],
    pilot: TableLike | Sample | None = None,
    *,
    given: Sequence[str] = (),
    sample: Sample | None = None,
    mean: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> "MultivariateNormal":
    """A design model that draws several variables from a joint normal distribution.

    Args:
        variables: The names of what phase 2 would measure.
        pilot: A table in which they were measured. A `Sample` stands for its units in the cohort
            given to `anticipate`, weighted by 1 / pi.
        given: Numeric columns of the cohort, or earlier models' variables, to condition on. The
            draws then follow the linear regression of `variables` on these.
        sample: With the cohort as `pilot`, the `Sample` of it that was measured.
        mean: In place of a pilot, the guessed means of `variables` followed by `given`.
        covariance: Their guessed covariance matrix, in the same order.

    Example:
        >>> import jtwophase as jt
        >>> moments = {"mean": [3.0, 1.4], "covariance": [[0.8, -0.1], [-0.1, 0.2]]}
        >>> lipids = jt.multivariate_normal(["ldl", "hdl"], **moments)
    """
    drawn, known = _as_names(variables, "variables"), _as_names(given, "given")
    names = drawn + known
    if not drawn or len(set(names)) < len(names):
        raise InputError(
            "`variables` must name one or more columns, each once and none in `given`."
        )
    if pilot is None and sample is None and mean is not None and covariance is not None:
        return MultivariateNormal(drawn, known, _guessed(names, mean, covariance))
    if pilot is None or mean is not None or covariance is not None:
        raise InputError("Give either a `pilot`, or both a guessed `mean` and `covariance`.")
    if isinstance(pilot, Sample) and sample is None:
        return MultivariateNormal(drawn, known, pilot)
    return MultivariateNormal(drawn, known, _estimated(drawn, known, as_pilot(pilot, sample)))


@pytree
class JointNormal(Distribution):
    """`names` are `intercept + slopes @ given + root @ normals`."""

    names: tuple[str, ...] = field(metadata=STATIC)
    given: tuple[str, ...] = field(metadata=STATIC)
    intercept: Floats
    slopes: Floats
    root: np.ndarray

    @property
    def n_normals(self) -> int:
        return len(self.names)

    def transform(self, normals: jax.Array, unit: Columns) -> dict[str, jax.Array]:
        centre = self.intercept
        if self.given:
            centre = centre + self.slopes @ jnp.stack([unit[name] for name in self.given])
        return dict(zip(self.names, centre + self.root @ normals, strict=True))


@dataclass(frozen=True, eq=False)
class _Moments:
    mean: Floats
    covariance: Floats
    values: Floats | None = None
    weights: Floats | None = None
    """Both are the pilot's, if there is one."""


class MultivariateNormal(BuiltIn):
    """The result of `multivariate_normal`."""

    def __init__(
        self, variables: tuple[str, ...], given: tuple[str, ...], source: _Moments | Sample
    ) -> None:
        self._variables, self._given, self._source = variables, given, source

    def __repr__(self) -> str:
        given = f" given {listing(self._given)}" if self._given else ""
        return f"multivariate_normal({listing(self._variables)}{given})"

    def bind(
        self, table: CohortTable, earlier: BoundDesignModel, setting: Setting
    ) -> BoundDesignModel:
        drawn, given, moments = self._variables, self._given, self._source
        if not isinstance(moments, _Moments):
            moments = _estimated(drawn, given, as_pilot(table, moments))
        step = _conditioned(drawn, given, moments)
        supplied = earlier.variables
        if odd := [
            n for n in given if n in supplied and (supplied[n].is_text or supplied[n].shape)
        ]:
            raise InputError(f"`given` must be numbers, but {odd[0]!r} is not. Use jt.conditional.")
        columns = {n: _column(table, n, None, supplied) for n in given if n not in supplied}
        examples = example_draws((*earlier.steps, step), earlier.columns | columns, table.n_rows)

        def variable(j: int) -> Variable:
            seen = moments.values
            plain = Variable(lambda: pd.Series(examples(drawn[j]) if seen is None else seen[:, j]))
            return plain if moments.weights is None else weighted(plain, moments.weights)

        settings = {
            "kind": "multivariate_normal",
            "variables": list(drawn),
            "given": list(given),
            "mean": moments.mean.tolist(),
            "covariance": moments.covariance.tolist(),
            "pilot": None if moments.values is None else len(moments.values),
        }
        variables = {name: variable(j) for j, name in enumerate(drawn)}
        return BoundDesignModel((step,), columns, variables, (given,), (settings,))


def _as_names(names: Sequence[str], argument: str) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"`{argument}` must be a list of column names.")
    return listed


def _column(table: CohortTable, name: str, rows: Ints | None, supplied: Supplied) -> Floats:
    values = read_numbers(table, name, rows, supplied)
    if values.ndim > 1:
        raise InputError(f"{name!r} is a matrix. Use a column for each part of it.")
    require_each(np.isfinite(values), values, name, "be finite")
    return values


def _guessed(names: tuple[str, ...], mean: ArrayLike, covariance: ArrayLike) -> _Moments:
    matrix = np.atleast_2d(as_floats(covariance, "covariance")).copy()
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"`covariance` must be finite, with a row and a column for {listing(names)}."
        )
    if not np.allclose(matrix, matrix.T, rtol=1e-8, atol=0):
        raise InputError("`covariance` must be symmetric.")
    _require_definite(names, matrix, "`covariance` is not positive definite")
    return _Moments(as_vector(mean, "mean", len(names)).copy(), matrix)


def _estimated(drawn: tuple[str, ...], given: tuple[str, ...], pilot: Pilot) -> _Moments:
    """The weighted mean and covariance of the pilot, the latter scaled by n / (n − 1)."""
    names, size = drawn + given, len(pilot.weights)
    if size <= len(names):
        raise InputError(f"The pilot needs more than {len(names)} units, but has {size}.")
    values = np.column_stack([_column(pilot.table, name, pilot.rows, {}) for name in names])
    mean = np.average(values, axis=0, weights=pilot.weights)
    spread = np.atleast_2d(np.cov(values.T, aweights=pilot.weights, ddof=0)) * size / (size - 1)
    _require_definite(names, spread, "The pilot's columns are constant or collinear")
    return _Moments(mean, spread, values, pilot.weights)


def _require_definite(names: tuple[str, ...], covariance: Floats, fault: str) -> None:
    _, values, vectors = host_spectrum(covariance)
    if values[0] <= SINGULAR * len(names):
        involved = (names[j] for j in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4))
        raise InputError(f"{fault} in {listing(involved)}. Correct that, or leave one out.")


def _conditioned(drawn: tuple[str, ...], given: tuple[str, ...], moments: _Moments) -> JointNormal:
    """Slopes Σ_dg Σ_gg⁻¹ and a root of Σ_dd − Σ_dg Σ_gg⁻¹ Σ_gd, from one Cholesky factor."""
    d, g = len(drawn), len(given)
    order = np.roll(np.arange(d + g), g)
    root = np.linalg.cholesky(moments.covariance[np.ix_(order, order)])
    slopes = np.linalg.solve(root[:g, :g].T, root[g:, :g].T).T
    intercept = moments.mean[:d] - slopes @ moments.mean[d:]
    return JointNormal(drawn, given, intercept, slopes, root[g:, g:])

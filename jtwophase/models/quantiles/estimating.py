"""The estimating functions of quantiles: signs of residuals, with a density for their slope."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...backend.compilation import SMALL, compiled
from ...core.types import Columns, Floats
from ...core.variables import STATIC, pytree
from ...errors import ConvergenceError, listing
from ...formulas.matrix import Row, scalar
from ...formulas.nodes import Node
from ..estimating import EstimatingFunction, Flat, Gather, RowWeights, Traits, without_unweighted
from ..fitting.information import SINGULAR, scaled_spectrum
from ..fitting.newton import (
    CONVERGED,
    NOT_A_MAXIMUM,
    NOT_FINITE,
    STALLED,
    UNIDENTIFIED,
    Solution,
    require_converged,
)
from ..integrands import Profile
from .density import Curvature, curvature
from .expected import CheckLoss, Smoothed
from .interior_point import least_check_loss, typical_size

_TIED = 1e-8
_ROUNDING = 1e-13
_FEW_BEYOND = 5


class _Problem(NamedTuple):
    """One quantile of `y` given the rows of a matrix. The weights sum to 1."""

    matrix: Float[Array, "rows p"]
    y: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    q: Array

    def basis(self) -> tuple[Array, Array]:
        """T with Tᵀ Xᵀ |W| X T = I, and whether the columns of X are independent."""
        scale, values, vectors = scaled_spectrum((self.matrix.T * abs(self.weights)) @ self.matrix)
        least = SINGULAR * values[-1]
        return vectors / jnp.sqrt(jnp.maximum(values, least)) / scale[:, None], values[0] > least

    def residuals(self, theta: Array) -> tuple[Array, Array]:
        """The residuals, and the size below which one is zero."""
        residuals = self.y - self.matrix @ theta
        rounding = _ROUNDING * abs(self.weights) @ (abs(self.matrix) @ abs(theta))
        tolerance = _TIED * typical_size(residuals, abs(self.weights)) + rounding
        return residuals, tolerance + jnp.finfo(theta.dtype).tiny

    def signs(self, theta: Array) -> Array:
        """q above the fit and q − 1 below it. Rows on it take what balances the equations."""
        residuals, tolerance = self.residuals(theta)
        on_fit, matrix = abs(residuals) <= tolerance, self.matrix @ self.basis()[0]
        signs = jnp.where(on_fit, 0.0, self.q - (residuals < 0))
        squares = (matrix.T * (self.weights * on_fit)) @ matrix
        balance = jnp.linalg.pinv(squares, hermitian=True) @ ((self.weights * signs) @ matrix)
        return jnp.where(on_fit, -matrix @ balance, signs)

    def curvature(self, theta: Array) -> Curvature:
        return curvature(*self.residuals(theta), self.weights, self.q, theta.size)

    def information(self, theta: Array) -> Array:
        """f(0) Σ w_i k_i x_i x_iᵀ, with the density f and the kernel weights k from `curvature`."""
        pooled, by_row = self.curvature(theta)
        return (self.matrix.T * (pooled * by_row * self.weights)) @ self.matrix

    def order_statistic(self) -> Array:
        """For a constant alone: the least value with a share q of the weight at or below it."""
        order = jnp.argsort(self.y)
        reached = jnp.cumsum(self.weights[order]) >= self.q * (1 - 10 * _ROUNDING)
        return self.y[order[jnp.argmax(reached | (jnp.arange(len(order)) == len(order) - 1))]][None]

    def minimum(self) -> tuple[Array, Array]:
        """The coefficients of least check loss, and a status."""
        basis, independent = self.basis()
        convex, finite = self.weights.min() >= 0, jnp.isfinite(self.y.sum() + self.matrix.sum())
        weights = abs(self.weights) / abs(self.weights).sum()
        theta, reached = least_check_loss(self.matrix @ basis, self.y, weights, self.q)
        status = jnp.select(
            [~finite, ~convex, ~independent, ~reached],
            [NOT_FINITE, NOT_A_MAXIMUM, UNIDENTIFIED, STALLED],
            CONVERGED,
        )
        return jnp.where(independent, basis @ theta, 0.0), status


@jax.custom_jvp
def _scores(theta: Array, problem: _Problem) -> Array:
    return problem.signs(theta)[:, None] * problem.matrix


@_scores.defjvp
def _expected_slope(primals: tuple[Array, _Problem], tangents: tuple) -> tuple[Array, Array]:
    """The slope of the score's expectation, −f(0) x xᵀ, since the sign itself has none."""
    theta, problem = primals
    slope = -problem.curvature(theta).pooled * (problem.matrix @ tangents[0])
    return _scores(theta, problem), slope[:, None] * problem.matrix


class _Quantiles(EstimatingFunction):
    """Separate problems of the same size, whose coefficients follow each other in `theta`."""

    @property
    def traits(self) -> Traits:
        return Traits(has_density=False, smooth=False, require_solved=_require_minimum)

    def problems(self, columns: Columns, weights: RowWeights) -> _Problem:
        """The problems, stacked along a leading axis."""
        raise NotImplementedError

    def solve(self, problem: _Problem) -> tuple[Array, Array]:
        """The coefficients of one problem, and a status."""
        finite = jnp.isfinite(problem.y.sum())
        return problem.order_statistic(), jnp.where(finite, CONVERGED, NOT_FINITE)

    def fit(self, start: Flat, columns: Columns, weights: RowWeights) -> Solution:
        problems = self.problems(columns, weights)
        theta, status = jax.vmap(self.solve)(problems)
        blocks = weights.sum() * jax.vmap(_Problem.information)(problems, theta)
        information, zero = jax.scipy.linalg.block_diag(*blocks), jnp.zeros(())
        status = status.max().astype(jnp.int32)
        return Solution(theta.ravel(), zero, information, status, jnp.int32(0), 0 * theta.ravel())

    def scores(self, theta: Flat, columns: Columns, weights: RowWeights) -> Array:
        problems = self.problems(columns, weights)
        scores = jax.vmap(_scores, out_axes=1)(theta.reshape(len(problems.q), -1), problems)
        return scores.reshape(len(weights), -1)

    def warnings(
        self,
        theta: Floats,
        covariance: Floats,
        names: Sequence[str],
        columns: Columns,
        weights: Any,
    ) -> list[str]:
        beyond, steps, centres = jax.device_get(_support(self, theta, columns, weights))
        count, p = centres.shape
        blocks = np.einsum("aiaj->aij", covariance.reshape(count, p, count, p))
        se = np.sqrt(np.einsum("ai,aij,aj->a", centres, blocks, centres).clip(0))
        named, warnings = np.reshape(names, (count, p)), []
        if (few := (beyond < _FEW_BEYOND * p) & (se > 0)).any():
            warnings.append(
                f"Only {beyond[few].min()} measured units lie beyond the quantile, so the standard "
                f"error of {listing(named[few].ravel())} is unreliable. Measure more units, or "
                "take a `q` nearer to 0.5."
            )
        if (coarse := (steps > 2 * se) & (se > 0)).any():
            warnings.append(
                f"So many values are tied at the quantile that {listing(named[coarse].ravel())} "
                "moves in steps of over two standard errors, and the interval may be too narrow. "
                'The share below a value, such as jt.mean("x <= 3", ...), has no such trouble.'
            )
        return warnings


def _require_minimum(solution: Solution, names: Sequence[str], what: str) -> None:
    reasons = {
        NOT_A_MAXIMUM: "has negative weights, under which the check loss has many minima. "
        'Use `calibration="raking"`, or positive `bounds`',
        NOT_FINITE: "has values that are not finite. Check the data",
        STALLED: "did not reach the least check loss. Rescale or centre the variables, and "
        "look for extreme values",
    }
    if reason := reasons.get(int(solution.status)):
        raise ConvergenceError(f"{what} of a quantile {reason}.")
    require_converged(solution, names, what)


@compiled(small=SMALL)
def _support(function: _Quantiles, theta: Array, columns: Columns, weights: Array) -> tuple:
    """For each problem: the rows on its thinner side, any step past a tie, and the mean row."""

    def one(problem: _Problem, theta: Array) -> tuple[Array, Array, Array]:
        (residuals, tolerance), counted = problem.residuals(theta), weights != 0
        above, below = counted & (residuals >= -tolerance), counted & (residuals <= tolerance)
        tied = (above & below).sum() > theta.size
        step = jnp.where(above ^ below, abs(residuals), jnp.inf).min()
        beyond = jnp.minimum(above.sum(), below.sum()) - theta.size
        return beyond.clip(0), jnp.where(tied, step, 0.0), problem.weights @ problem.matrix

    problems = function.problems(columns, weights)
    return jax.vmap(one)(problems, theta.reshape(len(problems.q), -1))


@pytree
class SampleQuantiles(_Quantiles):
    """Each of the quantiles `q` of each of some values."""

    nodes: tuple[Node, ...]
    q: Floats

    @property
    def traits(self) -> Traits:
        return super().traits._replace(dependent=True)  # as are those of x and log(x)

    def problems(self, columns: Columns, weights: RowWeights) -> _Problem:
        def values(unit: Columns) -> Array:
            return jnp.concatenate([jnp.ravel(node(unit)) for node in self.nodes])

        found = jax.vmap(values, out_axes=1)(without_unweighted(columns, weights))
        y, q = jnp.repeat(found, len(self.q), axis=0), jnp.tile(self.q, len(found))
        shares = jnp.broadcast_to(weights / weights.sum(), y.shape)
        return _Problem(jnp.ones((*y.shape, 1)), y, shares, q)


@pytree
class RegressionQuantile(_Quantiles):
    """The quantile `q` of an outcome, as a linear function of a model matrix's row."""

    row: Row
    outcome: Node
    q: float
    constant: bool = field(metadata=STATIC)
    """Whether the row is an intercept alone, which makes this a sample quantile."""

    def problems(self, columns: Columns, weights: RowWeights) -> _Problem:
        def of_unit(unit: Columns) -> tuple[Array, Array]:
            return self.row(unit), scalar(self.outcome, unit) - self.row.offset(unit)

        matrix, y = jax.vmap(of_unit)(without_unweighted(columns, weights))
        problem = _Problem(matrix, y, weights / weights.sum(), jnp.asarray(self.q))
        return _Problem._make(part[None] for part in problem)

    def solve(self, problem: _Problem) -> tuple[Array, Array]:
        return super().solve(problem) if self.constant else problem.minimum()

    def profile(self, start: Floats, columns: Columns, gather: Gather) -> Profile:
        return Smoothed(CheckLoss(self.row, self.outcome, self.q), {})

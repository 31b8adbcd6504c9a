"""Calibration of weights: the pure JAX solver, words for its failures, and the public call."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...backend.compilation import SMALL, compiled
from ...core.checks import as_choice, as_floats, require_same_order
from ...core.cohort import CohortTable
from ...core.devices import in_float64
from ...core.padding import capacity
from ...core.types import Floats, Ints, TableLike
from ...errors import ConvergenceError, InputError, warn
from ...sampling.sample import Sample
from ..drawn import PerRow, as_sample, design_weights, scatter, warnings_about
from .adjustments import Auxiliary, Variables, auxiliary_variables

Method: TypeAlias = Literal["raking", "linear", "logit"]
Distance: TypeAlias = Literal[Method, "response"]

_TOLERANCE = 1e-11
"""For Newton's method: the error of a calibrated mean, in standard deviations."""
_ACCEPTED = 1e-7
"""The same for the verdict, which also covers columns set aside as redundant."""
_REDUNDANT = 1e-13
_MOST_STEPS = 100
_SHORTEST_STEP = 1e-8


class Margins(NamedTuple):
    """What weights must reproduce. The constant is implied."""

    values: Float[Any, "rows q"]
    """The auxiliary variables of the drawn units."""
    means: Float[Any, " q"]
    """Their means in the cohort."""
    size: Float[Any, ""]
    """The number of units in the cohort, or the sum of their weights."""


class Calibrated(NamedTuple):
    """Calibrated weights, and what is needed to linearize them."""

    weights: PerRow
    basis: Float[Any, "rows q+1"]
    """Columns that span the auxiliaries, zero where redundant."""
    slopes: PerRow
    """Each weight's derivative with respect to its linear predictor."""
    misses: Float[Any, " q+1"]
    """By how many standard deviations each mean is missed, the constant first."""
    measured: Bool[Any, " rows"]
    """Which rows had a weight to calibrate."""

    @property
    def met(self) -> Bool[Array, ""]:
        """Whether every margin is reproduced."""
        return (self.misses < _ACCEPTED).all()


def _bounded_logit(u: Array, bounds: Array) -> Array:
    low, high = bounds
    steepness = (high - low) / ((1 - low) * (high - 1))
    return low + (high - low) * jax.nn.sigmoid(steepness * u + jnp.log((1 - low) / (high - 1)))


RATIOS: dict[Distance, Callable[[Array, Array], Array]] = {
    "linear": lambda u, bounds: 1 + u,
    "raking": lambda u, bounds: jnp.exp(u),
    "logit": _bounded_logit,
    "response": lambda u, bounds: 1 + jnp.exp(u - 1),
}
"""New weight over old, as a function of the linear predictor (Deville and Särndal, 1992).

"response" is one over a logistic probability of response.
"""


@in_float64
def calibrate(
    sample: Sample,
    auxiliary: Auxiliary,
    method: Method = "raking",
    bounds: tuple[float, float] | None = None,
    *,
    data: TableLike | None = None,
) -> Floats:
    """The weights nearest to 1/π under which the sample reproduces the cohort's totals.

    The number of units is always among the totals. Redundant auxiliaries and their scales make
    no difference.

    Args:
        sample: The sample whose weights are to be calibrated.
        auxiliary: What is known for every unit: an (N, q) array, a table of numbers, group
            labels as text, or the right-hand side of a formula.
        method: "raking" (positive weights), "linear" (the regression estimator, whose weights
            can be negative) or "logit" (within `bounds`).
        bounds: The least and the most that a weight may be multiplied by. Bounds make "raking"
            its bounded form, "logit".
        data: The cohort, if `auxiliary` is a formula. With a `jt.Cohort` that has weights, the
            totals are weighted, and the result includes those weights.

    Returns:
        A weight for each unit of the cohort, zero outside the sample.

    Raises:
        ConvergenceError: If no such weights exist.

    Notes:
        Gaps in a category count as one more level, which joins the commonest if fewer than two of
        those units were measured. Gaps in numbers get the column's median, and an indicator of
        their own. Gaps that the sample mostly lacks are an error, since such a column was filled
        in after the draw.

    Example:
        >>> import jtwophase as jt
        >>> sample = jt.Sample([True, True, False, True, True, False, False], pi=[0.5] * 7)
        >>> jt.calibrate(sample, list("aaabbbb")).round(3)
        array([1.5, 1.5, 0. , 2. , 2. , 0. , 0. ])
    """
    distance, limits = as_distance(method, bounds, "method")
    require_same_order(data=data, auxiliary=auxiliary)
    table = None if data is None else CohortTable(data, "data")
    sample = as_sample(sample, table)
    variables = auxiliary_variables(auxiliary, table, sample, sample.index, grouped=False)
    for warning in (*warnings_about(sample), *variables.warnings):
        warn(warning)
    index, weights = design_weights(sample, capacity(sample.n))
    survey = table.survey if table else None
    margins = margins_for([variables], index, survey.weights.sum() if survey else sample.pi.size)
    weights = weights * survey.weights[index] if survey else weights
    result = jax.device_get(calibrated(weights, margins, distance, limits))
    require_met(result, [variables], index, "auxiliary", limits)
    return scatter(result.weights, sample)


def as_distance(
    method: Method, bounds: Sequence[float] | None, name: str
) -> tuple[Distance, Floats]:
    """A calibration distance, and the bounds that go with it."""
    as_choice(method, name, get_args(Method))
    if method == "logit" and bounds is None:
        raise InputError(
            f'`{name}="logit"` needs `bounds`, such as (0.5, 2): the least and the most that a '
            "weight may be multiplied by."
        )
    if method == "linear" and bounds is not None:
        raise InputError(f'`{name}="linear"` takes no `bounds`. Use `{name}="logit"`.')
    if bounds is None:
        return method, np.zeros(2)
    limits = as_floats(bounds, "bounds")
    if limits.shape != (2,) or not 0 <= limits[0] < 1 < limits[1] < np.inf:
        raise InputError(
            f"`bounds` must be two finite numbers with 0 ≤ lower < 1 < upper, not {bounds!r}. "
            "They limit the calibrated weight over the design weight."
        )
    return "logit", limits


def margins_for(parts: Sequence[Variables], rows: Ints, size: float) -> Margins:
    """What these `rows` of a cohort of `size` must reproduce: all the `parts`, side by side."""
    values = np.hstack([part.at(rows) for part in parts])
    return Margins(values, np.concatenate([part.means for part in parts]), np.float64(size))


def require_met(
    result: Calibrated,
    parts: Sequence[Variables],
    index: Ints,
    name: str,
    bounds: Floats | None = None,
) -> None:
    """Explain why the adjustment for the argument `name` missed its margins, if it did."""
    if result.met:
        return
    misses, measured = np.nan_to_num(result.misses, nan=np.inf), index[result.measured]
    if group := parts[0].empty_group(measured):
        raise InputError(
            f"Group {group} in `{name}` has units, but none of them was sampled and measured. "
            "Merge it with a similar group."
        )
    seen, means, _ = margins_for(parts, measured, 0)
    names = [name for part in parts for name in part.names]
    unseen = (np.ptp(seen, axis=0) == 0) & ~np.isclose(seen[0], means, 1e-9, 0)
    if unseen.any():
        j = int(np.argmax(unseen))
        raise InputError(
            f"Column {names[j]} of `{name}` is {seen[0, j]:g} for every measured unit "
            "but not for all others, as when a group has no unit in the sample. Merge that group "
            "with a similar one, or leave the column out."
        )
    worst = [j for j in np.argsort(-misses[1:]) if misses[1 + j] >= 0.3 * misses[1:].max()]
    totals = f" the totals of {', '.join(names[j] for j in worst[:6])}" if worst else ""
    within, remedy = "", "Use fewer or coarser variables"
    if bounds is not None and bounds.any():
        within = f" within `bounds` of {bounds[0]:g} to {bounds[1]:g} times the design weights"
        remedy = "Widen the bounds, or use fewer variables"
    raise ConvergenceError(
        f"No weights{within} reproduce{totals or ' the number of units'} in `{name}`: the "
        f"measured units differ too much from those that they stand for. {remedy}."
    )


@compiled("distance", small=SMALL)
def calibrated(
    weights: PerRow, margins: Margins, distance: Distance, bounds: Float[Array, "2"]
) -> Calibrated:
    """The weights nearest to `weights` that reproduce `margins`. A zero weight stays zero."""
    used = weights > 0
    shares = weights / margins.size
    columns = _standardized(margins, shares)
    rotation = _whitening(columns, shares)
    basis, target = columns @ rotation, rotation[0]

    def ratios(multipliers: Array) -> tuple[Array, Array]:
        u = jnp.where(used, basis @ multipliers, 0.0)
        return jax.jvp(lambda u: RATIOS[distance](u, bounds), (u,), (jnp.ones_like(u),))

    def equations(multipliers: Array) -> tuple[Array, Array]:
        ratio, slope = ratios(multipliers)
        return (shares * ratio) @ basis - target, _gram(basis, shares * slope)

    ratio, slope = ratios(_root(equations, target.size))
    reached = (shares * ratio) @ columns
    misses = jnp.abs(reached - (jnp.arange(target.size) == 0))
    return Calibrated(weights * ratio, basis, weights * slope, misses, used)


def explained(
    basis: Float[Any, "rows k"], weights: PerRow, values: Float[Array, "rows p"]
) -> Float[Array, "rows p"]:
    """The fitted values of the weighted regression of `values` on a calibration's basis."""
    shares = weights / jnp.maximum(weights.sum(), 1.0)
    return basis @ _solve(_gram(basis, shares), (basis * shares[:, None]).T @ values)


def leverages(basis: Float[Array, "rows k"], weights: PerRow) -> PerRow:
    """The diagonal of that regression's hat matrix."""
    shares = weights / jnp.maximum(weights.sum(), 1.0)
    return shares * jnp.sum(basis * _solve(_gram(basis, shares), basis.T).T, axis=1)


def _standardized(margins: Margins, shares: Array) -> Array:
    """A constant and the auxiliaries, with cohort mean 0 and unit spread in the sample."""
    centred = margins.values - margins.means
    spread = jnp.sqrt(shares @ centred**2 / shares.sum())
    # A constant column leaves only rounding error, which must not be scaled up.
    varies = spread > 1e-11 * jnp.abs(margins.means)
    scaled = centred * jnp.where(varies, 1 / jnp.where(varies, spread, 1.0), 0.0)
    return jnp.concatenate([jnp.ones_like(shares)[:, None], scaled], axis=1)


def _whitening(columns: Array, shares: Array) -> Array:
    variances, directions = jnp.linalg.eigh(_gram(columns, shares))
    kept = variances > _REDUNDANT * variances[-1]
    return directions * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, variances, 1.0)), 0.0)


def _gram(columns: Array, weights: Array) -> Array:
    return (columns * weights[:, None]).T @ columns


def _solve(gram: Array, right: Array) -> Array:
    # The basis is orthonormal, so this ridge matters only for its zero columns and for
    # directions in which all weights have reached a bound.
    ridged = gram + 1e-14 * jnp.eye(len(gram))
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(ridged), right)


class _Search(NamedTuple):
    point: Array
    error: Array
    direction: Array
    length: Array
    steps: Array


def _root(equations: Callable[[Array], tuple[Array, Array]], size: int) -> Array:
    """Newton's method, halving any step that does not reduce the error."""

    def unfinished(search: _Search) -> Array:
        moving = (search.steps < _MOST_STEPS) & (search.length > _SHORTEST_STEP)
        return (search.error > _TOLERANCE) & moving

    def step(search: _Search) -> _Search:
        trial = search.point + search.length * search.direction
        residual, jacobian = equations(trial)
        error, direction = jnp.linalg.norm(residual), -_solve(jacobian, residual)
        # Where bounds flatten the equations, a full step would land far out on the plateau.
        length = jnp.minimum(1.0, 3.0 / jnp.linalg.norm(direction))
        accepted = _Search(trial, error, direction, length, search.steps + 1)
        halved = search._replace(length=search.length / 2, steps=search.steps + 1)
        return jax.tree.map(lambda a, b: jnp.where(error < search.error, a, b), accepted, halved)

    origin = jnp.zeros(size)
    start = _Search(origin, jnp.asarray(jnp.inf), origin, jnp.asarray(1.0), jnp.asarray(0))
    return jax.lax.while_loop(unfinished, step, start).point

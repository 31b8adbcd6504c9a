"""Influence functions as a pure JAX function, for those who differentiate through a design."""

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.compilation import compiled
from ..backend.jaxprs import is_traced, untraced
from ..core.checks import as_count
from ..core.devices import own_settings
from ..core.types import Columns, TableLike, Theta
from ..design_models.binding import DesignModelLike
from ..errors import InputError, listing, warn
from ..integration.joint import join
from ..integration.quadrature import Rule
from ..integration.traced import TracedIntegrator, all_points
from ..models.bound import BoundModel
from ..models.fitting.information import equilibrated, scaled_spectrum, traced_inverse
from ..models.integrands import Profile
from ..models.means import ModelLike

# With an eigenvalue below this many roundings, the inverse of the information is off by 3% or more.
_ROUNDINGS = 30


@own_settings()
def influence(
    model: ModelLike,
    cohort: TableLike,
    design_model: DesignModelLike = None,
    *,
    theta: Theta | None = None,
    draws: int = 32,
    seed: int = 0,
    condition_on_outcome: bool | None = None,
) -> Array:
    """Every unit's influence function, as a JAX array for `optimal_pi`.

    The arguments are those of `anticipate`. The function composes with `jit`, `vmap` and `grad`
    in `theta` and in whatever the design model closes over, and follows JAX's precision setting.
    The cohort must be concrete. All draws are held at once, and the values are not checked.
    Where the information is too ill-conditioned for the precision, as with a year and its square
    in float32, a plain call works in float64, and a traced one gives NaN.

    Returns:
        (N, p) without a design model, else (N, draws, p). The plain means of h and of h hᵀ over
        draws are their expectations, which is all that a design needs. Where draws carry weights
        (nodes, enumerated values, or conditioning on the outcome), they are mixed to that end, so
        a single one is no longer the influence at any value.

    Notes:
        Nothing is estimated, and jumps in the score are not looked for. A discrete random draw,
        such as `jax.random.bernoulli`, has no derivative in its probability.

    Example:
        >>> import jtwophase as jt
        >>> model = jt.Model(lambda theta, unit: -((unit["y"] - theta[0]) ** 2), [3.0])
        >>> jt.influence(model, {"y": [1.0, 2.0, 3.0, 6.0]})[:, 0].tolist()
        [-0.5, -0.25, 0.0, 0.75]
    """
    traced = is_traced(theta)
    # Binding computes with the cohort's values, which the caller's `jit` must not trace.
    with untraced():
        guess = None if traced else theta
        joint = join(model, cohort, design_model, guess, seed, condition_on_outcome)
    if joint.table.roles:
        raise InputError(
            "jt.influence takes a plain table, since a design for a jt.Cohort needs more than each "
            "row's influence. Use jt.anticipate."
        )
    for warning in (*joint.warnings, *joint.conditioning.if_it_matters):
        warn(warning)
    bound, columns = joint.model, joint.columns
    flat = _flattened(theta, bound) if traced else bound.guess
    if flat is None:
        raise InputError("Give `theta`, such as the estimate in jt.anticipate(...).theta.")
    if joint.conditioned and bound.open_dispersion is not None:
        raise InputError("Conditioning on the outcome needs jt.glm(..., dispersion=...) here.")
    if joint.conditioned and bound.working:
        raise InputError("For this model, the design model must read the outcome here.")
    rule = joint.rule.with_draws(as_count(draws, "draws"))
    shape = (len(bound.rows), int(rule.points))
    profile = bound.estimating_function.profile(bound.start, bound.columns, lambda local: local)
    symmetric = bound.estimating_function.traits.symmetric
    arguments = shape, joint.conditioned, symmetric, profile, rule, flat, columns
    h, information, too_flat = _influence(*arguments)
    if not is_traced(h) and too_flat:
        with jax.enable_x64(True):
            precise, information, _ = jax.device_get(_influence(*arguments, 0.0))
        bound.invert(information)
        h = jnp.asarray(precise, h.dtype)
    return h if rule.steps else h[:, 0]


def _flattened(theta: Theta | None, model: BoundModel) -> Array:
    parts = [part for _, part, _ in model.unflatten.parts(theta, model.names, "theta")]
    flat = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(parts))])
    if flat.size != len(model.names):
        raise InputError(f"`theta` must hold one value for each of {listing(model.names, 12)}.")
    return flat


@compiled("shape", "conditioned", "symmetric", tuned=False)
def _influence(
    shape: tuple[int, int],
    conditioned: bool,
    symmetric: bool,
    profile: Profile,
    rule: Rule,
    theta: Array,
    columns: Columns,
    roundings: float = _ROUNDINGS,
) -> tuple[Array, Array, Array]:
    """h = score @ information⁻¹, the information, and whether that was too flat to invert.

    `shape` is (units, points), and h has the shape (units, points, p).
    """
    cohort = TracedIntegrator(columns, *all_points(rule, columns, *shape), theta, conditioned)
    profile = profile.at(cohort)
    integrand, added = profile.integrand, profile.columns
    roots = jnp.exp(cohort.log_weights(integrand, added, conditioned) / 2)
    hessian = jax.hessian(lambda at: (roots**2 * cohort.at_points(integrand, at, added)[0]).sum())
    information = profile.add_nuisance_terms(0.0, -hessian(theta).T)[1]
    scores = cohort.at_points(jax.grad(integrand, has_aux=True), theta, added)[0]
    scores = profile.corrected_scores(scores.swapaxes(0, 1)).swapaxes(0, 1)
    h = _equally_likely(scores, roots[..., None]) @ traced_inverse(information)
    fixed = jax.lax.stop_gradient(information)
    values = abs(
        scaled_spectrum(fixed)[1] if symmetric else jnp.linalg.svdvals(equilibrated(fixed)[2])
    )
    too_flat = values.min() < roundings * jnp.finfo(h.dtype).eps * values.max()
    return h * jnp.where(too_flat, jnp.nan, 1), information, too_flat


def _equally_likely(points: Array, roots: Array) -> Array:
    """As many points with the mean and covariance of these, whose weights are `roots` squared.

    Any orthogonal map of √w × points, (units, points, p), keeps their squares. The Householder
    reflection that takes √w to a constant keeps their mean too.
    """
    even = points.shape[1] ** -0.5
    scaled, both = roots * points, roots + even
    across = (both * scaled).sum(axis=1, keepdims=True) / (even * both).sum(axis=1, keepdims=True)
    return (scaled - both * across) / even + 2 * (roots * scaled).sum(axis=1, keepdims=True)

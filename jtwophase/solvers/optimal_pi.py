"""The optimal design as a pure JAX function.

Its value comes from the dual solver, in float64 whatever the caller's precision, and only with a
certificate. Its derivatives come from the optimality conditions, in the caller's precision.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Real

from ..backend.jaxprs import is_traced
from ..core.checks import as_choice
from ..core.contributions import Contributions
from ..core.devices import own_settings, require_float64
from ..errors import ConvergenceError, InputError
from .certificate import Multipliers, certify
from .dual.waterfill import fill, ideal_size
from .numerics.spectral import power
from .problem import (
    LEAST_LOWER,
    Candidate,
    Criterion,
    DesignProblem,
    Draws,
    PerUnit,
    Scalar,
    either,
)
from .sensitivity import Chart, chart_at, linearize, relative_change
from .solve import choose_solver, unfinished

_Certified: TypeAlias = tuple[PerUnit, Chart, Array]
_Polished: TypeAlias = tuple[Candidate, Chart, Scalar, Array]
_CERTIFIED = 1e-6
"""The gap within which a design is returned: the default `tol` of `optimize`."""
_SETTLED = 1e-8
"""The relative error in derivatives at which Newton steps end."""
_MOST_STEPS = 4
_WORTHLESS = 1e-8
"""The elasticity of the criterion in n that the solver cannot tell from 0."""
_ROUGH = 1e-3
"""The relative error, in h or in a derivative, beyond which it is of no use."""


@own_settings()
def optimal_pi(
    h: Real[ArrayLike, "N *draws p"],
    n: float | Scalar,
    criterion: Literal["A", "D", "E"] = "D",
) -> PerUnit:
    """The optimal inclusion probabilities for IPW, as a function that JAX can transform.

    It composes with `jit`, `vmap` and derivatives of any order, in `h` and in `n`, and follows
    JAX's precision setting. Like `optimize(Anticipation.from_influence(h), n, lower=0).pi`, it
    is proven to be within 10⁻⁶ of the best value of the criterion.

    Args:
        h: Influence functions, (N, p), or equally likely draws of them, (N, draws, p).
        n: The expected sample size.
        criterion: "A", "D" or "E".

    Returns:
        N probabilities. Under `jit` or `vmap` a value cannot raise an error, so there a bad
        `h` or `n`, or a design without that proof, gives NaN for all. So does a derivative
        that the optimality conditions do not determine.

    Notes:
        It solves in float64 whatever the setting. Derivatives are one-sided where a unit is just
        reaching 1, and are refused where the optimum is not unique or has a kink, as E has for the
        means of separate groups. In float32, a second derivative for E may keep only two digits.

    Example:
        >>> import jtwophase as jt
        >>> import jax.numpy as jnp
        >>> print(jt.optimal_pi(jnp.array([[1.0], [-1.0], [2.0], [-4.0]]), 1, "A").round(3))
        [0.125 0.125 0.25  0.5  ]
    """
    as_choice(criterion, "criterion", ("A", "D", "E"))
    require_float64()
    h = jnp.asarray(h)
    if h.ndim not in (1, 2, 3) or h.size == 0 or np.ndim(n):
        raise InputError(
            f"`h` must have shape (N, p) or (N, draws, p) and `n` must be one number, "
            f"but their shapes are {h.shape} and {np.shape(n)}."
        )
    if jnp.iscomplexobj(h):
        raise InputError("`h` must hold real numbers only, but is complex.")
    if not is_traced(n) and not 0 < n <= len(h):
        raise InputError(f"`n` is {n}, but must be positive and at most the {len(h):,} units.")
    h = h.astype(jnp.result_type(h, jnp.float32))
    h = h.reshape(len(h), -1, h.shape[-1] if h.ndim > 1 else 1)
    pi, faults = _optimal_pi(h, jnp.asarray(n, h.dtype), "A" if h.shape[-1] == 1 else criterion)
    if not is_traced(faults):
        # With known faults, a traced result means that a derivative is being taken.
        found = np.asarray(faults)[: None if is_traced(pi) else -1]
        if found.any():
            raise _refusals(h)[np.argmax(found)]
    return pi


def _refusals(h: Array) -> list[Exception]:
    """The error for each of the faults that `_certified` reports, in its order."""
    double = "" if h.dtype == np.float64 else " Give `h` in float64, under jax.enable_x64(True)."
    return [
        InputError(f"`n` must be positive and at most the {len(h):,} units."),
        InputError(
            f"There is no optimal design for this `h`: in {h.dtype} it is not finite, or is all 0. "
            "jt.Anticipation.from_influence names the row."
        ),
        InputError(
            f"There is no D-optimal design for this `h`: its columns are dependent, or too nearly "
            f"so for {h.dtype}. Leave out a redundant one, or centre the covariates.{double}"
        ),
        ConvergenceError(
            f"The solver could not prove a design to be within {_CERTIFIED:g} of the optimum. "
            "jt.optimize returns the best that it finds, with its gap."
        ),
        ConvergenceError(
            "The optimal design has no reliable derivative here: it has a kink, as E has for "
            "separate groups, or other designs are as good, or too nearly so for "
            f"{h.dtype}.{double}"
        ),
    ]


@partial(jax.jit, static_argnames="criterion")
def _optimal_pi(h: Draws, n: Scalar, criterion: Criterion) -> tuple[PerUnit, Array]:
    # The design is the same in any units (for D, of each parameter), so choose safe ones.
    largest = jnp.abs(lax.stop_gradient(h)).max(axis=(0, 1) if criterion == "D" else None)
    h = h / jnp.where(largest == 0, 1, largest)
    solve = _sealed_float64(partial(_certified, criterion=criterion))
    pi, chart, faults = solve(*lax.stop_gradient((h, n)))
    return pi + pi * relative_change(chart, h, n, criterion), faults


def _sealed_float64(function: Callable[..., _Certified]) -> Callable[..., _Certified]:
    """Let `function` work in float64 inside, even when a 32-bit caller batches its trace later."""

    @jax.custom_batching.custom_vmap
    def sealed(*arguments: Array) -> _Certified:
        with jax.enable_x64(True):
            return jax.jit(function)(*arguments)

    @sealed.def_vmap
    def batched(_: int, is_batched: list[bool], *arguments: Array) -> tuple[object, object]:
        axes = [0 if each else None for each in is_batched]
        results = _sealed_float64(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return sealed


def _certified(h: Draws, n: Scalar, criterion: Criterion) -> _Certified:
    """The design and its chart, in the precision of `h`, and which of the `_refusals` apply."""
    dtype, eps, size = h.dtype, float(jnp.finfo(h.dtype).eps), h.shape[-1]
    h, n = h.astype(float), n.astype(float)
    bad_h, bad_n = ~(jnp.isfinite(h).all() & h.any()), ~((n > 0) & (n <= len(h)))
    whitening, dependent = jnp.eye(size), jnp.array(False)
    if criterion == "D":
        whitening, dependent = _whitening(h.reshape(-1, size), eps)
        h = h @ whitening
    best, chart, error = _solve(h, n, criterion)
    rough = ~(jnp.maximum(error, eps * jnp.abs(chart.inverse).max()) <= _ROUGH)
    if criterion == "E":
        # If capped units settle the largest eigenvalue, the rest of the sample may go anywhere.
        rough |= chart.free.any() & (best.shadow_price * n < _WORTHLESS)
    faults = jnp.stack([bad_n, bad_h, dependent, ~(best.gap <= _CERTIFIED), rough])
    pi = jnp.where(faults[:-1].any(), jnp.nan, best.pi)
    inverse = jnp.where(rough, jnp.nan, chart.inverse)
    chart = chart._replace(basis=whitening @ chart.basis, inverse=inverse)
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), (pi, chart, faults))


def _whitening(rows: Float[Array, "rows p"], eps: float) -> tuple[Float[Array, "p p"], Array]:
    """T with (rows T)ᵀ(rows T) = I, by QR and SVD, and whether rounding errors swamp it.

    D has the same design in any basis, and V itself would square the columns' condition number.
    """
    size = rows.shape[1]
    triangle = jnp.linalg.qr(jnp.pad(rows, ((0, max(size - len(rows), 0)), (0, 0))), mode="r")
    lengths = jnp.linalg.norm(triangle, axis=0)
    _, values, vectors = jnp.linalg.svd(triangle / lengths)
    return vectors.T / values / lengths[:, None], ~(eps <= _ROUGH * values[-1])


def _solve(h: Draws, n: Scalar, criterion: Criterion) -> tuple[Candidate, Chart, Scalar]:
    """The best design, its chart, and the rough relative error of derivatives in that chart.

    A gap is of second order in the error of π, so Newton steps finish what the solver began. Each
    is kept only if its own certificate is as good.
    """
    (units, _, size), solver = h.shape, choose_solver("dual", criterion)
    problem = DesignProblem(
        contributions=(Contributions((h,)),),
        offset=jnp.zeros((1, size, size)),
        combinations=jnp.eye(size)[None],
        cost=jnp.ones(units),
        lower=LEAST_LOWER * n / units,
        upper=jnp.ones(()),
        budget=n,
        tol=jnp.array(1e-10 if criterion == "E" else 1e-13),
        criterion=criterion,
    )
    start = solver.start(problem, problem.covariance(problem.cost * n / units))
    go_on, step = partial(unfinished, solver, problem), partial(solver.step, problem)
    best = lax.while_loop(go_on, step, start).best
    if criterion == "A":
        return best, chart_at(problem, best), jnp.zeros(())

    def polish(carry: _Polished) -> _Polished:
        best, _, _, steps_left = carry
        chart, x = linearize(chart_at(problem, best), h, n, criterion)
        root = chart.basis @ power(chart.matrix(x), 0.5, 0.0)
        density = (root @ root.T / jnp.sum(root**2))[None]
        pi, _ = fill(problem, ideal_size(problem.traces(density), problem.cost))
        new, _ = certify(problem, pi, Multipliers(best.shadow_price[None], density))
        accepted = new.gap <= jnp.maximum(best.gap, problem.tol)
        error = jnp.abs(x).max() / chart.reach.min()
        best = either(accepted, new, best)
        return best, chart, error, jnp.where(accepted & (error > _SETTLED), steps_left - 1, 0)

    first = best, chart_at(problem, best), jnp.ones(()), jnp.array(_MOST_STEPS)
    return lax.while_loop(lambda carry: carry[-1] > 0, polish, first)[:-1]

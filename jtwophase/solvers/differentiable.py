"""The optimal design as a pure JAX function.

Its value comes from the dual solver, in float64 whatever the caller's precision, and only with a
certificate. Its derivatives come from the optimality conditions, in the caller's precision.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.jaxprs import is_traced
from ..core.checks import as_choice
from ..core.contributions import Contributions, pack
from ..errors import ConvergenceError, InputError
from .problem import LEAST_LOWER, Candidate, Problem
from .sensitivity import Linearized, chart_at, linearize, relative_change
from .solve import method_for, unfinished

_CERTIFIED = 1e-6
"""The gap within which a design is returned: the default `tol` of `optimize`."""
_SETTLED = 1e-6
"""The share of the sample that a Newton step may move, for it to be the last."""
_MOST_STEPS = 4
_WORTHLESS = 1e-8
"""The elasticity of the criterion in n that the solver cannot tell from 0."""
_ROUGH = 1e-3
"""The relative error, in h or in a derivative, beyond which it is of no use."""


class _Status(enum.IntEnum):
    FOUND = 0
    NO_DERIVATIVE = 1
    UNCERTIFIED = 2
    DEPENDENT = 3
    BAD_H = 4
    BAD_N = 5


class _Polish(NamedTuple):
    best: Candidate
    slopes: Linearized
    moved: Array
    accepted: Array
    steps: Array


def optimal_pi(h: Any, n: Any, criterion: str = "D") -> Array:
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
    """
    as_choice(criterion, "criterion", ("A", "D", "E"))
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
    pi, status = _optimal_pi(h, jnp.asarray(n, h.dtype), "A" if h.shape[-1] == 1 else criterion)
    if not is_traced(status):
        # With a known status, a traced result means that a derivative is being taken.
        harmless = _Status.FOUND if is_traced(pi) else _Status.NO_DERIVATIVE
        if int(status) > harmless:
            raise _refusal(_Status(int(status)), h)
    return pi


def _refusal(status: _Status, h: Array) -> Exception:
    double = "" if h.dtype == np.float64 else " Give `h` in float64, under jax.enable_x64(True)."
    return {
        _Status.BAD_N: InputError(f"`n` must be positive and at most the {len(h):,} units."),
        _Status.BAD_H: InputError(
            f"There is no optimal design for this `h`: in {h.dtype} it is not finite, or is all 0. "
            "jt.Anticipation.from_influence names the row."
        ),
        _Status.DEPENDENT: InputError(
            f"There is no D-optimal design for this `h`: its columns are dependent, or too nearly "
            f"so for {h.dtype}. Leave out a redundant one, or centre the covariates.{double}"
        ),
        _Status.UNCERTIFIED: ConvergenceError(
            f"The solver could not prove a design to be within {_CERTIFIED:g} of the optimum. "
            "jt.optimize returns the best that it finds, with its gap."
        ),
        _Status.NO_DERIVATIVE: ConvergenceError(
            "The optimal design has no reliable derivative here: it has a kink, as E has for "
            f"separate groups, or other designs are as good, or too nearly so for {h.dtype}. "
            f'Criterion "A" has no such points.{double}'
        ),
    }[status]


@functools.partial(jax.jit, static_argnames="criterion")
def _optimal_pi(h: Array, n: Array, criterion: str) -> tuple[Array, Array]:
    # The design is the same in any units (for D, of each parameter), so choose safe ones.
    largest = jnp.abs(lax.stop_gradient(h)).max(axis=(0, 1) if criterion == "D" else None)
    h = h / jnp.where(largest == 0, 1, largest)
    solve = _sealed_float64(functools.partial(_certified, criterion=criterion))
    pi, slopes, status = solve(*lax.stop_gradient((h, n)))
    with jax.default_matmul_precision("highest"):
        return pi + pi * relative_change(slopes, h, n, criterion), status


def _sealed_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `function` work in float64 inside, even when a 32-bit caller batches its trace later."""

    @jax.custom_batching.custom_vmap
    def sealed(*arguments: Array) -> Any:
        with jax.enable_x64(True):
            return jax.jit(function)(*arguments)

    @sealed.def_vmap
    def batched(_: int, is_batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        axes = [0 if each else None for each in is_batched]
        results = _sealed_float64(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return sealed


def _certified(h: Array, n: Array, criterion: str) -> tuple[Array, Linearized, Array]:
    """The design, what its derivatives need, and a `_Status`, all in the precision of `h`."""
    dtype, eps, size = h.dtype, float(jnp.finfo(h.dtype).eps), h.shape[-1]
    h, n = h.astype(float), n.astype(float)
    bad_h, bad_n = ~(jnp.isfinite(h).all() & h.any()), ~((n > 0) & (n <= len(h)))
    whitening, dependent = jnp.eye(size), jnp.array(False)
    if criterion == "D":
        whitening, dependent = _whitening(h.reshape(-1, size), eps)
        h = h @ whitening
    best, slopes, moved = _solve(_problem(h, n, criterion))
    rough = ~(jnp.maximum(moved, eps * jnp.abs(slopes.inverse).max()) <= _ROUGH)
    if criterion == "E":
        # If capped units settle the largest eigenvalue, the rest of the sample may go anywhere.
        rough |= slopes.chart.free.any() & (slopes.singular | (best.shadow_price * n < _WORTHLESS))
    faults = jnp.stack([rough, ~(best.gap <= _CERTIFIED), dependent, bad_h, bad_n])
    status = jnp.max(faults * jnp.arange(1, len(_Status))).astype(jnp.int32)
    slopes = slopes._replace(
        chart=slopes.chart._replace(basis=whitening @ slopes.chart.basis),
        inverse=jnp.where(rough, jnp.nan, slopes.inverse),
    )
    pi = jnp.where(status > _Status.NO_DERIVATIVE, jnp.nan, best.pi)
    pi, slopes = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), (pi, slopes))
    return pi, slopes, status


def _whitening(rows: Array, eps: float) -> tuple[Array, Array]:
    """A matrix that makes the columns orthonormal, and whether their rounding errors swamp that.

    D has the same design in any basis, and V itself would square the columns' condition number.
    """
    size = rows.shape[1]
    triangle = jnp.linalg.qr(jnp.pad(rows, ((0, max(size - len(rows), 0)), (0, 0))), mode="r")
    lengths = jnp.linalg.norm(triangle, axis=0)
    _, values, vectors = jnp.linalg.svd(triangle / lengths)
    return vectors.T / values / lengths[:, None], ~(eps <= _ROUGH * values[-1])


def _problem(h: Array, n: Array, criterion: str) -> Problem:
    units, _, size = h.shape
    return Problem(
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


def _solve(problem: Problem) -> tuple[Candidate, Linearized, Array]:
    """The best design, the slopes there, and the share of the sample that the last step moved.

    A gap is of second order in the error of π, so Newton steps finish what the solver began. Each
    is kept only if its own certificate is as good.
    """
    method, (h,) = method_for("dual", problem.criterion), problem.contributions[0].parts
    best = lax.while_loop(
        functools.partial(unfinished, problem),
        functools.partial(method.step, problem),
        method.start(problem, problem.covariance(problem.cost * problem.budget / len(h))),
    ).best
    chart, zero = chart_at(problem, best), jnp.zeros(())
    blank = jnp.diag(pack(jnp.zeros_like(chart.basis))) if problem.criterion != "A" else zero
    start = _Polish(
        best, Linearized(chart, blank, zero > 0), zero + 1, jnp.array(True), jnp.array(0)
    )
    if problem.criterion == "A":
        return best, start.slopes, zero

    def step(last: _Polish) -> _Polish:
        best = last.best
        slopes, root = linearize(chart_at(problem, best), h, problem.budget, problem.criterion)
        new = method.respond(problem, root[None])
        accepted = new.gap <= jnp.maximum(best.gap, problem.tol)
        moved = jnp.abs(new.pi - best.pi).sum() / problem.budget
        best = jax.tree.map(functools.partial(jnp.where, accepted), new, best)
        return _Polish(best, slopes, moved, accepted, last.steps + 1)

    end = lax.while_loop(
        lambda last: last.accepted & (last.moved > _SETTLED) & (last.steps < _MOST_STEPS),
        step,
        start,
    )
    return end.best, end.slopes, end.moved

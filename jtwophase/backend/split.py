"""Splitting a log-density at the place where the draws enter.

In `theta[0] + theta[1] * x + z @ theta[2:]` with x drawn, theta reaches the draws through two
numbers only, however long z is: `theta[1]` and the rest of the sum. These are its linear
predictors. The work for each draw grows with their number, which also bounds the rank of a unit's
covariance. They are found by following dependence through the traced function. Where that fails,
the parameters themselves serve, which is slower and gives the same answers.
"""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ..core.types import Columns
from .jaxprs import Atom, aval_of, body, evaluate, excerpt, operations_of, reached, variables_of
from .modes import in_both_modes, is_one_way, loops

_MOST_PREDICTORS_FOR_SOLVER = 32
_Early = Callable[[Array, Columns], Array] | None


class Split(NamedTuple):
    """`function(theta, unit | drawn)`, written as `late(early(theta, unit), unit, drawn)`."""

    early: _Early
    """`None` where the linear predictors are `theta` itself."""
    late: Callable[[Array, Columns, Columns], Any]
    n_links: int
    """The number of linear predictors."""

    @classmethod
    def of(cls, early: _Early, late: Callable[[Array, Columns], Any], n_links: int) -> "Split":
        """Given a `late` that finds the drawn values in its unit."""
        return cls(early, lambda eta, unit, drawn: late(eta, {**unit, **drawn}), n_links)


def split(
    function: Callable[[Array, Columns], Any], theta: Any, unit: Columns, drawn: Columns
) -> Split:
    """Split a function with scalar results, given the shapes of its arguments for one unit."""
    plain, shapes = Split.of(None, function, theta.size), (theta, unit, drawn)
    written = jax.make_jaxpr(plain.late)(*shapes)
    try:
        found = _at_linear_predictors(written, shapes) or plain
        if found.early:
            jax.eval_shape(lambda at, *rest: found.late(found.early(at, rest[0]), *rest), *shapes)  # type: ignore
    except Exception:  # The function itself has been traced, so this JAX has other internals.
        found = plain
    if not is_one_way(operations_of(written)):
        return found
    early, late, count = found
    linear_predictors = jax.ShapeDtypeStruct((count,), theta.dtype)
    if is_one_way(operations_of(jax.make_jaxpr(late)(linear_predictors, unit, drawn))):
        late = _with_slopes_of_value(late)
    return Split(early and in_both_modes(early), late, count)


def _with_slopes_of_value(late: Callable[..., Any]) -> Callable[..., Any]:
    """`late` with derivatives of its first result only, as each costs a reverse pass."""
    value = in_both_modes(lambda *given: late(*given)[0])
    return lambda *given: (value(*given), *late(*jax.lax.stop_gradient(given))[1:])


def _at_linear_predictors(
    written: core.ClosedJaxpr, shapes: tuple[Any, Columns, Columns]
) -> Split | None:
    """The split, if it has fewer predictors than parameters or spares each draw a solver."""
    theta, unit, _ = shapes
    traced = jax.make_jaxpr(functools.partial(_opened, written, {}))(*jax.tree.leaves(shapes))
    jaxpr, first_drawn = body(traced), 1 + len(unit)
    by_theta = reached(jaxpr, jaxpr.invars[:1])
    by_draws = reached(jaxpr, jaxpr.invars[first_drawn:])
    before = by_theta - by_draws
    solves = loops(operations_of(traced))
    before -= set() if solves else _offshoots(jaxpr, before)
    late_steps = [step for step in jaxpr.eqns if before.isdisjoint(step.outvars)]
    used = [var for step in late_steps for var in step.invars] + list(jaxpr.outvars)
    uses = Counter(variables_of(used))
    sums = _summed_together([var for var in uses if var in before], late_steps, uses)
    avals = [aval_of(group[0]) for group in sums]
    sizes = [aval.size for aval in avals]
    spared = solves and not loops(operations_of(jaxpr.replace(eqns=late_steps, outvars=[])))
    most = max(theta.size - 1, _MOST_PREDICTORS_FOR_SOLVER * spared)
    if not 0 < sum(sizes) <= most or any(aval.dtype != theta.dtype for aval in avals):
        return None
    # As many linear predictors as parameters would pass for `theta` itself.
    spare = np.zeros(int(sum(sizes) == theta.size), theta.dtype)

    linear_predictors = [var for group in sums for var in group]
    early_steps = [step for step in jaxpr.eqns if by_draws.isdisjoint(step.outvars)]
    run_early = _part(traced, jaxpr.invars[:first_drawn], early_steps, linear_predictors)
    run_late = _part(traced, linear_predictors + jaxpr.invars[1:], late_steps, jaxpr.outvars)

    def early(theta: Array, unit: Columns) -> Array:
        values = dict(zip(linear_predictors, run_early(theta, *jax.tree.leaves(unit)), strict=True))
        totals = (jnp.ravel(sum(values[var] for var in group)) for group in sums)
        return jnp.concatenate([*totals, spare])

    def late(flat: Array, unit: Columns, drawn: Columns) -> tuple[Array, ...]:
        values = []
        for group, aval, end, size in zip(sums, avals, np.cumsum(sizes), sizes, strict=True):
            values.append(flat[end - size : end].reshape(aval.shape))
            values += [jnp.zeros(aval.shape, aval.dtype)] * (len(group) - 1)
        return tuple(run_late(*values, *jax.tree.leaves((unit, drawn))))

    return Split(early, late, sum(sizes) + spare.size)


def _opened(traced: core.ClosedJaxpr, joined: dict[int, list], *arguments: Array) -> list[Array]:
    """Run a traced function with its inner `jit`s and its products of joined vectors written out.

    `jnp.array([1, x, z]) @ theta` would otherwise hide which part of theta meets the drawn x.
    `joined` keeps the pieces of each such vector.
    """
    jaxpr, primitives = body(traced), core.primitives
    known = dict(zip(jaxpr.constvars + jaxpr.invars, [*traced.consts, *arguments], strict=True))

    def read(atoms: Sequence[Atom]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for step in jaxpr.eqns:
        inputs = read(step.invars)
        vectors = all(getattr(atom.aval, "ndim", 0) == 1 for atom in step.invars)
        inner = (
            step.primitive is primitives.dot_general_p and step.params["dimension_numbers"][0][0]
        )
        if step.primitive is primitives.jit_p:
            results = _opened(step.params["jaxpr"], joined, *inputs)
        elif inner and vectors and not joined.keys().isdisjoint(map(id, inputs)):
            vector, other = inputs if id(inputs[0]) in joined else inputs[::-1]
            pieces = joined[id(vector)][1:]
            ends = np.cumsum([piece.size for piece in pieces]).tolist()
            terms = [
                (a.ravel() * other[end - a.size : end]).sum()
                for a, end in zip(pieces, ends, strict=True)
            ]
            results = [sum(terms[1:], terms[0]).astype(aval_of(step.outvars[0]).dtype)]
        else:
            results = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
            results = results if step.primitive.multiple_results else [results]
        if step.primitive.name in ("concatenate", "stack") and results[0].ndim == 1:
            joined[id(results[0])] = [results[0], *map(jnp.asarray, inputs)]
        known.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _offshoots(jaxpr: core.Jaxpr, before: set[core.Var]) -> set[core.Var]:
    """Values best computed late: several that follow from one number, such as σ and log σ."""
    origin: dict[core.Var, core.Var] = {}
    needed_late = set()
    for step in jaxpr.eqns:
        inputs = before.intersection(variables_of(step.invars))
        if before.isdisjoint(step.outvars):
            needed_late |= inputs
            continue
        origins = [origin.get(var) for var in inputs]
        for var in step.outvars:
            if origins[0] is not None and len(set(origins)) == 1:
                origin[var] = origins[0]
            elif _size(var) == 1:
                origin[var] = var
    numbers = Counter(origin[var] for var in needed_late & origin.keys() for _ in range(_size(var)))
    return {var for var, first in origin.items() if numbers[first] > 1 and var is not first}


def _size(var: core.Var) -> int:
    return getattr(var.aval, "size", 0)


def _summed_together(
    linear_predictors: list[core.Var], steps: Sequence[core.JaxprEqn], uses: Counter[core.Var]
) -> list[list[core.Var]]:
    """Group the predictors that are only terms of one sum, whose total can stand for them."""
    groups = {var: [var] for var in linear_predictors}
    carried = {var: var for var in linear_predictors}
    for step in steps:
        if step.primitive is not core.primitives.add_p:
            continue
        result = aval_of(step.outvars[0])
        terms = [
            carried[var]
            for var in variables_of(step.invars)
            if var in carried and uses[var] == 1 and getattr(var.aval, "shape", 0) == result.shape
        ]
        if terms:
            carried[step.outvars[0]] = terms[0]
        if len(terms) == 2:
            groups[terms[0]] += groups.pop(terms[1])
    return list(groups.values())


def _part(
    traced: core.ClosedJaxpr,
    inputs: Sequence[core.Var],
    steps: Sequence[core.JaxprEqn],
    outputs: Sequence[Atom],
) -> Callable[..., list[Array]]:
    return functools.partial(evaluate, excerpt(traced, inputs, steps, outputs), *traced.consts)

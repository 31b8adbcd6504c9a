"""The usual designs, to compare with."""

from typing import Any, Literal

import numpy as np

from ..core.checks import (
    as_choice,
    as_count,
    as_number,
    as_probabilities,
    as_vector,
    require_each,
)
from ..core.devices import in_float64
from ..core.types import ArrayLike, Estimator, Floats, Ints
from ..errors import InputError, listing
from ..sampling.allocation import allocate
from ..sampling.whole_numbers import best_totals
from .efficiency import evaluate
from .request.arguments import as_sample_size, total
from .request.goal import Anticipated, CriterionLike, Goal, Of
from .result import Design
from .strata.variance import Strata

# What each kind needs, and what it may also take.
_KINDS = {
    "simple": ({"n"}, set()),
    "bernoulli": ({"n"}, set()),
    "proportional": ({"n", "strata"}, set()),
    "balanced": ({"n", "strata"}, set()),
    "case_control": ({"cases"}, {"n", "strata"}),
    "case_cohort": ({"cases", "n"}, {"strata"}),
    "given": ({"pi"}, {"strata"}),
}


@in_float64
def standard_design(
    anticipated: Anticipated,
    kind: Literal[
        "simple", "bernoulli", "proportional", "balanced", "case_control", "case_cohort", "given"
    ],
    n: float | None = None,
    *,
    strata: ArrayLike | None = None,
    cases: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    criterion: CriterionLike = "D",
    of: Of = None,
    estimator: Estimator = "ipw",
) -> Design:
    """A design chosen by a rule, with its anticipated variance.

    Args:
        anticipated: As in `optimize`, like `criterion`, `of` and `estimator`.
        kind: "simple": a simple random sample of `n`. "bernoulli": each unit independently, with
            probability n/N. "proportional" and "balanced": `n` over `strata`, by size or equally.
            "case_control": all `cases`, and as many controls from each of the `strata` as it has
            cases; with `n`, the controls are scaled to fit, and so are the cases if they would
            take more than half. "case_cohort": all `cases`, and the rest of `n` as a random
            subcohort, in proportion over any `strata`. "given": your own `pi`, sampled within
            `strata` if given.
        n: The number of units.
        strata: A label per unit.
        cases: True or 1 for each case.
        pi: A probability per unit.

    Example:
        >>> import jtwophase as jt
        >>> known = jt.Anticipation.from_influence([[1.0], [-1.0], [2.0], [-4.0]], ["x"])
        >>> jt.standard_design(known, "simple", n=2).pi
        array([0.5, 0.5, 0.5, 0.5])
    """
    goal = Goal(anticipated, criterion, of, estimator)
    goal.require_informative()
    _require_arguments(kind, n=n, strata=strata, cases=cases, pi=pi)
    goal.require_same_order(strata=strata, cases=cases, pi=pi)
    if n is not None:
        as_sample_size(n, goal.units)
    settings = {"kind": kind} | ({"method": "poisson"} if kind == "bernoulli" else {})
    details: dict[str, Any] = {"gap": None, "converged": True, "history": np.empty((0, 2))}
    if kind == "simple":
        pi = np.full(goal.local_units, as_count(n, "n") / goal.units)
        goal.require_one_process("A simple random sample")
        groups = Strata.of(goal, None)
        covariance, details["codes"] = groups.covariance(np.array([n])), groups.codes
    elif kind == "bernoulli":
        pi = np.full(goal.local_units, as_number(n, "n") / goal.units)
        covariance = goal.equal_covariance(pi[0])
    elif kind == "given" and strata is None:
        pi = np.array(as_probabilities(pi, "pi", goal.local_units))
        require_each(pi > 0, pi, "pi", "be positive, or the estimate is biased")
        covariance = goal.covariance(pi)
    else:
        goal.require_one_process("A standard design with `strata`")
        groups = Strata.of(goal, strata)
        if cases is not None:
            groups, totals = _with_cases(
                groups, cases, n, strata is not None, kind == "case_cohort"
            )
        elif kind == "given":
            totals = _given_totals(groups, as_probabilities(pi, "pi", goal.units))
        else:
            sd = 1 if kind == "proportional" else 1 / groups.sizes
            totals = allocate(groups.sizes, sd, as_count(n, "n"))
        pi, covariance = (totals / groups.sizes)[groups.codes], groups.covariance(totals)
        details |= {"strata": groups.labels[groups.codes], "allocation": totals}
        details["codes"] = groups.codes
    cost = round(total(pi), 9)
    return evaluate(
        goal, pi, covariance, cost, goal.units, settings, kind=kind, solver="none", **details
    )


def _require_arguments(kind: str, **arguments: object) -> None:
    needed, optional = _KINDS[as_choice(kind, "kind", _KINDS)]
    given = {name for name, value in arguments.items() if value is not None}
    if absent := sorted(needed - given):
        raise InputError(f"A {kind!r} design needs {listing(absent)}.")
    if unused := sorted(given - needed - optional):
        raise InputError(f"A {kind!r} design has no use for {listing(unused)}.")


def _given_totals(groups: Strata, pi: Floats) -> Ints:
    totals = np.rint(np.bincount(groups.codes, pi)).astype(np.int64)
    uniform = np.isclose(pi, (totals / groups.sizes)[groups.codes], rtol=1e-9, atol=0) & (pi > 0)
    require_each(uniform, pi, "pi", "be the same whole, positive share of all a stratum's units")
    return totals


def _with_cases(
    groups: Strata, cases: ArrayLike, n: float | None, stratified: bool, subcohort: bool
) -> tuple[Strata, Ints]:
    """The strata split into cases and controls, and the number to draw from each cell."""
    cases = as_vector(cases, "cases", len(groups.codes))
    require_each((cases == 0) | (cases == 1), cases, "cases", "be true or false")
    if not 0 < cases.sum() < len(cases):
        raise InputError("`cases` must mark some units as cases, and leave some as controls.")
    names = [
        f"{role}, {label}" if stratified else role
        for label in groups.labels
        for role in ("control", "case")
    ]
    cells = Strata.of(groups.goal, np.array(names)[2 * groups.codes + cases.astype(int)])
    is_case = cells.extreme(np.maximum, cases) == 1
    matched = cells.extreme(np.maximum, np.bincount(groups.codes, cases)[groups.codes])
    fewest = np.minimum(cells.sizes, 2)
    if n is None:
        return cells, np.clip(matched.astype(np.int64), fewest, cells.sizes)
    # A subcohort's cases are measured anyway, so it counts as a random sample of the others.
    matched = cells.sizes.astype(float) if subcohort else matched
    if as_count(n, "n") >= 2 * cases.sum() or subcohort:
        fewest = np.where(is_case, cells.sizes, fewest)
    if n < fewest.sum():
        raise InputError(f"`n` is {n:,}, but these strata need at least {fewest.sum():,} units.")
    return cells, best_totals(np.maximum(matched, 0.1) ** 2, fewest, cells.sizes, n)[0]

"""The optimal design, at one size or at several."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..core.checks import as_choice, as_number, as_vector
from ..core.devices import in_float64
from ..core.processes import failing_together
from ..core.progress import progress
from ..core.types import ArrayLike, Estimator, Precision, Target
from ..errors import InputError, warn
from ..sampling.sample import Sample
from ..solvers.problem import Criterion
from ..solvers.solve import SolverName, choose_solver
from .per_unit import design_units
from .power import Effect
from .request.arguments import Request, as_bounds, as_spending, require_earlier_waves
from .request.constraints import Constraint, ConstraintLike, ConstraintSet
from .request.goal import Anticipated, CriterionLike, Goal, Of
from .request.targets import TargetSE
from .result import Design, key_figures
from .risk.second_opinion import second_opinion
from .strata.optimum import design_strata
from .strata.variance import Strata


@in_float64
def optimize(
    anticipated: Anticipated,
    n: float | None = None,
    *,
    criterion: CriterionLike = "D",
    of: Of = None,
    estimator: Estimator = "ipw",
    cost: ArrayLike | None = None,
    budget: float | None = None,
    target_se: TargetSE | None = None,
    target: Target = "population",
    lower: ArrayLike | None = None,
    upper: ArrayLike = 1.0,
    strata: ArrayLike | None = None,
    previous: Sample | None = None,
    constraints: ConstraintLike | Sequence[ConstraintLike] = (),
    convex: bool = False,
    solver: SolverName = "auto",
    tol: float = 1e-6,
    precision: Precision = "float64",
) -> Design:
    """The inclusion probabilities that minimize a criterion of the anticipated covariance.

    Args:
        anticipated: An `Anticipation`, or a list of them: scenarios, whose mean log criterion is
            minimized.
        n: The number of units still to be sampled. Give this, `budget` or `target_se`.
        criterion: "A", "D" or "E", the mean, geometric mean or largest eigenvalue of the
            covariance; or a JAX function from that matrix to a number.
        of: What is to be precise: a name, a list of names, a (q, p) matrix of linear
            combinations, or a JAX function of `theta`. By default, all parameters.
        estimator: The analysis to design for: "ipw" or "raking".
        cost: The cost of measuring each unit.
        budget: The expected cost of the new units.
        target_se: A dict from names to standard errors, or one number for all of `of`. The
            design is then the cheapest that reaches them, and `gap` is about its cost.
        target: Whose value `target_se` is for. With "cohort" it is these units' own, as in
            `Fit.for_cohort`, and only phase 2 counts. `Design.se` still covers both phases.
        lower: The least probability, for all units or for each. By default, 1% of the
            equal-probability design's, and two units in each stratum.
        upper: The greatest probability, for all units or for each.
        strata: A label per unit. The design is then a whole number of units per stratum.
        previous: The `Sample` of earlier waves. The probabilities then cover all waves.
        constraints: A list of `Constraint`s, or of functions of `(pi, covariance)` that must be
            at most 0.
        convex: Your word that your own criterion and constraints are convex, which makes `gap`
            a proof. Linear ones are recognized without it.
        solver: "dual", "auglag", or "auto" for the fastest that fits the problem.
        tol: The `gap` to reach.
        precision: "float32" runs all but the last passes in single precision, for GPUs whose
            float64 is slow. The certificate is in float64 either way.

    Notes:
        `lower=0` means 10⁻¹² of the equal probability. A unit that costs nothing is always
        measured. A target beyond what measuring everyone gives is refused. With targets,
        `criterion` only describes the result. Targets and constraints hold in each scenario.

        `n` or `budget` must be spent, so constraints that cap the sample below it are an error. In
        a later wave, constraints bind the probabilities over all waves. `convex=True` also promises
        that a function with a lower limit is concave.

        With strata, a stratum's cost is the mean over its units, and the budget is never exceeded.
        The allocation is exact for A or one quantity with `n`. Otherwise it is searched for, and
        `gap` bounds the loss from rounding. Beyond about 15 strata, expect a warning with that
        bound, and raise `tol` to accept it: with ten units to a stratum it is about 0.1%.

        A design from a regression that was fitted to a pilot is also judged by `learn`, on about
        2,000 units. There is a warning if its phase-2 variance then exceeds 1.5 times that of equal
        probabilities. Keep the outcome in the pilot for this. It is not done across processes.

    Example:
        >>> import jtwophase as jt
        >>> known = jt.Anticipation.from_influence([[1.0], [-1.0], [2.0], [-4.0]], ["x"])
        >>> design = jt.optimize(known, n=1)
        >>> design.pi.round(3)
        array([0.125, 0.125, 0.25 , 0.5  ])
        >>> round(design.efficiency, 3)
        1.375
    """
    goal = Goal(anticipated, criterion, of, estimator)
    if target_se is not None and goal.dependent():
        goal = Goal(anticipated, "A", of, estimator)  # with targets it only describes the result
    goal.require_informative()
    with failing_together():
        goal.require_same_order(cost=cost, lower=lower, upper=upper, strata=strata)
        if previous is not None:
            require_earlier_waves(goal, previous)
        lower, upper = as_bounds(goal, lower, upper)
    listed: Any = constraints if isinstance(constraints, list | tuple | None) else [constraints]
    for each in listed or ():
        if isinstance(each, Constraint):
            goal.require_same_order(lower=each.lower, upper=each.upper)
    if listed:
        goal.require_one_process("A design with `constraints`")
    costs, allowed, targets = as_spending(goal, previous, n, cost, budget, target_se, target)
    as_choice(precision, "precision", ("float64", "float32"))
    minimized: Criterion = "cost" if targets else goal.kind
    request = Request(
        goal=goal,
        cost=costs,
        priced=cost is not None,
        budget=allowed,
        targets=targets,
        lower=lower,
        upper=upper,
        strata=None if strata is None else Strata.of(goal, strata),
        previous=previous,
        constraints=ConstraintSet(listed, goal.units, goal.phase1.shape) if listed else None,
        convex=bool(convex),
        criterion=minimized,
        solver=choose_solver(solver, minimized, constrained=bool(listed)),
        tol=as_number(tol, "tol", positive=True),
        precision=precision,
    )
    design = _solve(request)
    warnings = (*design.warnings, *second_opinion(request, design, _solve))
    for warning in warnings:
        if warning not in goal.warnings:  # `anticipate` has issued those
            warn(warning)
    return replace(design, warnings=warnings)


def _solve(request: Request) -> Design:
    return design_strata(request, request.strata) if request.strata else design_units(request)


def precision_curve(
    anticipated: Anticipated,
    n: ArrayLike | None = None,
    *,
    budget: ArrayLike | None = None,
    effect: Effect | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> pd.DataFrame:
    """The precision of the optimal design at each of several sample sizes or budgets.

    Args:
        anticipated: As in `optimize`.
        n: A list of sample sizes.
        budget: Or a list of budgets, with `cost`.
        effect: Adds the power to detect it. It is as in `Design.power`, like `alpha`.
        **options: Other arguments of `optimize`.

    Returns:
        The columns of `compare`, the `gap`, and the standard errors of equal-probability samples.

    Example:
        >>> import jtwophase as jt
        >>> known = jt.Anticipation.from_influence([[1.0], [-1.0], [2.0], [-4.0]], ["x"])
        >>> jt.precision_curve(known, n=[1, 2])["se x"].round(2).tolist()
        [8.0, 5.66]
    """
    if (n is None) == (budget is None):
        raise InputError("Give a list of values for either `n` or `budget`.")
    name = "n" if budget is None else "budget"
    rows: list[dict[str, float]] = []
    amounts = as_vector(n if budget is None else budget, name)
    with progress("Precision curve") as show:
        for amount in amounts.tolist():
            show(f"{len(rows) + 1} of {len(amounts)}")
            design = optimize(anticipated, **{name: amount}, **options)
            equal = design._precision()["equal_se"].add_prefix("equal se ").to_dict()
            rows.append(key_figures(design) | {"gap": design.gap} | equal)
            if effect is not None:
                power = design.power(effect, alpha)
                rows[-1] |= power["power"].add_prefix("power ").to_dict()
                rows[-1] |= power["equal_power"].add_prefix("equal power ").to_dict()
    return pd.DataFrame(rows)

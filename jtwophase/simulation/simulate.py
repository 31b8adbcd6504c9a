"""Try designs and estimators on data whose answer is known, before spending on measurements."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import as_count, as_level, as_seed
from ..core.progress import progress
from ..core.types import Names, TableLike, Theta
from ..errors import ConvergenceError, InputError, warn
from ..estimation.batching import BATCH
from ..models.means import ModelLike, as_model
from ..models.parameters import all_positions
from ..models.subgroups import Subset, in_subgroups
from .population import Estimators, Population, as_estimators
from .replications import Replications
from .strategies import Drawable, as_strategies
from .summary import summarize_replications

_MOST_REASONS = 3
_BLOCK_UNITS = 2**20


def simulate(
    model: ModelLike,
    population: TableLike | Callable[[int], TableLike],
    designs: Drawable | Mapping[Any, Drawable],
    *,
    reps: int,
    seed: int,
    estimators: Estimators | None = None,
    subset: Subset = None,
    by: Names | None = None,
    truth: Theta | None = None,
    of: Names | None = None,
    level: float = 0.95,
    summarize: bool = True,
) -> pd.DataFrame:
    """Draw from each design and fit by each estimator, many times, and report how they did.

    Args:
        model: A `Model`, `glm` or `cox`, or column names for their means.
        population: A cohort in which everything is measured, or a function from a whole-number
            seed to such a cohort, called once a replication. With `truth` and `nonresponse` it
            may have gaps, which mark the units that cannot be measured if they are drawn.
        designs: A dict of named designs. Each is a `Design`, a probability per unit, or a function
            of `(cohort, seed)` that returns one of those or a `Sample`, after any number of waves.
        reps: The number of replications.
        seed: Fixes the cohorts and the draws.
        estimators: A dict from names to keyword arguments of `fit`; by default IPW alone.
            Here `auxiliary` and `nonresponse` may also be functions of the cohort.
        subset: As in `fit`, for every estimator.
        by: As in `mean`.
        truth: The true `theta` of generated cohorts, so that the error of both phases counts.
            Without it, errors are about the fit to the whole cohort, and only phase 2 counts.
        of: The names of the parameters to report; by default all.
        level: The level of the confidence intervals.
        summarize: `False` returns each replication's estimate, interval and failure.

    Returns:
        A frame indexed by design, estimator and parameter, with the mean sample size `n`, `bias`,
        `mse`, the empirical `se`, the mean `estimated_se`, `coverage` and the number `failed`.
        Beside each measure `x` is its Monte Carlo standard error, `x_error`. Failed fits are left
        out of the other measures, with a warning that gives the reasons.

    Notes:
        All designs see the same cohorts and seeds, and raising `reps` keeps the earlier
        replications. A fixed cohort and a `Design` are the quickest, since a function runs in
        Python each time. To simulate non-response, generate the cohorts: a fixed table loses the
        same units every time, which shows as bias.

    Example:
        >>> import jtwophase as jt
        >>> cohort = {"y": [float(k % 10) for k in range(600)]}
        >>> frame = jt.simulate("y", cohort, {"simple": [1 / 3] * 600}, reps=100, seed=1)
        >>> frame["se"].round(2).tolist()
        [0.16]
    """
    reps = as_count(reps, "reps", least=2)
    level = as_level(level)
    strategies, analyses = as_strategies(designs, population), as_estimators(estimators)
    # 31 bits suit every generator that a user might seed with them.
    seeds = np.random.SeedSequence(as_seed(seed)).generate_state(2 * reps) >> 1
    cohort_seeds, draw_seeds = seeds.reshape(reps, 2).T
    generated, within = callable(population), in_subgroups(as_model(model), subset, by)

    def cohort(seed: int) -> Population:
        data = population(seed) if callable(population) else population
        return Population(within, data, analyses, truth)

    with progress("Simulating") as show:
        first = cohort(int(cohort_seeds[0]))
        parameters = _parameters(first.names, of)
        both_phases = generated and truth is not None
        fresh = cohort if generated else None
        results = Replications(strategies, first, fresh, analyses, reps, both_phases, level)
        step = int(np.clip(_BLOCK_UNITS // first.size, 2, BATCH))
        # Even blocks leave no replication alone, which would be compiled apart.
        for block in np.array_split(range(reps), -(-reps // step)):
            show(f"replication {block[0]:,} of {reps:,}")
            results.run(block.tolist(), cohort_seeds, draw_seeds)
    _report(results, list(itertools.product(strategies, analyses)), reps)
    for name in results.designed_for_raking if estimators is None else ():
        warn(
            f"Design {name!r} was made for raking, and is poor under the plain IPW used here. Give "
            '`estimators`, such as {"raking": {"estimator": "raking", "impute": "x ~ z"}}.'
        )
    frame = results.frame(parameters)
    frame = summarize_replications(frame) if summarize else frame
    return frame.rename_axis(columns=first.modelled and f"modelling {first.modelled}")


def _parameters(names: Sequence[str], of: Names | None) -> list[int]:
    wanted = names if of is None else [of] if isinstance(of, str) else of
    if not isinstance(wanted, list | tuple) or not wanted:
        raise InputError("`of` must be the name of a parameter, or a list of names.")
    return all_positions(names, wanted)


def _report(results: Replications, cells: Sequence[tuple[Any, Any]], reps: int) -> None:
    """Say once what failed, and what was warned of, in any replication."""
    for source, counts in results.warnings.items():
        warn(f"In {reps:,} replications, {source} gave these warnings. {_commonest(counts)}")
    for (design, estimator), failures in zip(
        cells, results.failures.reshape(-1, reps), strict=True
    ):
        if not (reasons := Counter(filter(None, failures))):
            continue
        message = (
            f"{reasons.total():,} of {reps:,} fits failed for design {design!r} with estimator "
            f"{estimator!r}. {_commonest(reasons)}"
        )
        if (results.failures != "").all():
            raise ConvergenceError(message)
        warn(f"{message} The other measures describe only the rest, and may flatter the design.")


def _commonest(counts: Counter[str]) -> str:
    shown = counts.most_common(_MOST_REASONS)
    others = counts.total() - sum(count for _, count in shown)
    parts = [f"{count:,} × {text.rstrip('.')}." for text, count in shown]
    return " ".join(parts) + (f" And {others:,} more." if others else "")

"""Mean squared errors of the designs, a cohort at a time.

The paper draws one sample from each of 2,000 cohorts. We draw many from each of a few, which
spares most of the designing, and add each cohort's own variance to the squared error about its
own estimate. The two phases are uncorrelated to first order, so the sum estimates the same thing.
"""

import warnings
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

import jtwophase as jt

from . import studies

WILMS = 7
SCALE = {1: 1000, 2: 1000, 3: 1000, 4: 1000, 5: 100, WILMS: 100}
CELL = ["table", "estimator", "setting", "design"]


def analyses(study: studies.Study, table: int) -> Iterator[tuple[dict, dict]]:
    """Sets of designs, each with the estimators that it gets."""
    plans = studies.designs(study)
    yield plans, {"raking": study.raking} if table == 2 else {"IPW": {}, "raking": study.raking}
    if "impute" in study.raking:
        # The analysis that our design is made for. IF-GR gets it too, to be fair to the strata.
        best = {"estimator": "raking", "auxiliary": study.anticipated.mean}
        yield {name: plans[name] for name in ("IF-GR", "units")}, {"raking on E h": best}
    if table in (4, 5, WILMS):
        # These tables print a figure for SRS and IPW that plain IPW cannot reach.
        regrouped = {"estimator": "poststratified", "auxiliary": study.strata}
        yield {"SRS": plans["SRS"]}, {"post-stratified": regrouped}


def measure(study: studies.Study, table: int, draws: int, seed: int) -> pd.DataFrame:
    """A row per design and estimator: the simulated and the sandwich estimate of the MSE."""
    options = {"reps": draws, "seed": seed, "of": study.target, "summarize": False}
    with warnings.catch_warnings():
        # Failed fits are counted below.
        warnings.simplefilter("ignore", jt.DesignWarning)
        fits = pd.concat(
            jt.simulate(study.model, study.cohort, chosen, estimators=estimators, **options)
            for chosen, estimators in analyses(study, table)
        )
    # The Wilms table is about the full-data estimate, so phase 1 has no part in it.
    phase1 = 0 if table == WILMS else study.influence @ study.influence
    squares = fits[["design", "estimator"]].assign(
        mse=SCALE[table] * (phase1 + (fits["estimate"] - fits["truth"]) ** 2),
        sandwich=SCALE[table] * (phase1 + fits["se"] ** 2),
        failed=fits["failure"] != "",
    )
    by_cell = squares.groupby(["design", "estimator"], sort=False, as_index=False)
    return by_cell.agg({"mse": "mean", "sandwich": "mean", "failed": "sum"})


def rounds(
    tables: Collection[int],
    wilms: studies.Study | None,
    numbers: range,
    draws: int,
    seed: int,
    size4: int,
) -> Iterator[pd.DataFrame]:
    """For each number, the results of one more cohort in every setting of these tables."""
    settings = [*studies.settings(size4), (WILMS, "Wilms", lambda rng: wilms)]
    for number in numbers:
        parts = []
        for position, (table, label, make) in enumerate(settings):
            if table not in tables:
                continue
            rng = np.random.default_rng([seed, position, number])
            study = make(rng)
            # A single setting can afford more draws than a table of nine.
            count = draws * (3 if table in (2, WILMS) else 1)
            found = measure(study, table, count, rng.integers(2**31))
            parts.append(found.assign(table=table, setting=label, round=number, draws=count))
        yield pd.concat(parts)


def pooled(results: pd.DataFrame) -> pd.DataFrame:
    """A row per cell. Rounds are independent, so their spread gives the Monte Carlo error."""
    return results.groupby(CELL, sort=False).agg(
        ours=("mse", "mean"),
        error=("mse", "sem"),
        sandwich=("sandwich", "mean"),
        failed=("failed", "sum"),
        draws=("draws", "sum"),
    )

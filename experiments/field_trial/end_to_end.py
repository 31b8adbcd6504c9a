"""Whole studies, drawn and analysed: two learned waves against random and case-control samples.

All are raked on influence functions that `learn` predicts, and have corrected intervals. Errors
are about the cohort's own value, so only phase 2 counts.
"""

import numpy as np
import pandas as pd

import jtwophase as jt

from .first_order import anticipation
from .truth import Cohort

FIRST_WAVES = {150: 60, 400: 150}


def designs(cohort: Cohort, n: int, of: str) -> dict:
    study, model = cohort.study, cohort.study.model

    def two_waves(table: pd.DataFrame, seed: int) -> jt.Design:
        first = jt.draw(np.full(cohort.size, FIRST_WAVES[n] / cohort.size), seed)
        known = table.assign(**{name: table[name].where(first.selected) for name in study.hidden})
        learned = [jt.learn(formula) for formula in study.designs]
        return jt.next_wave(model, known, first, learned, n=n - first.n, of=of, estimator="raking")

    found = {"two waves": two_waves, "random": np.full(cohort.size, n / cohort.size)}
    outcome = cohort.response.split(", ")[-1]
    if study.family in ("binomial", "cox") and outcome not in study.hidden:
        strata = cohort.table[outcome]
        rare, common = (sizes := strata.value_counts(ascending=True)).index
        cases = min(n // 2, sizes[rare])
        counts = {rare: cases, common: n - cases}
        found["case-control"] = lambda table, seed: jt.draw(counts, seed, strata=strata)
    return found


def waves(cohort: Cohort, reps: int) -> pd.DataFrame:
    """A row for each size, design and replication."""
    study = cohort.study
    of = jt.fit(study.model, cohort.table).names[cohort.of]
    plans = {(name, n): plan for n in FIRST_WAVES for name, plan in designs(cohort, n, of).items()}
    impute = [jt.learn(formula) for formula in study.designs]
    return _simulated(cohort, plans, of, reps, cohort.seed >> 1, impute=impute)


def intervals(cohort: Cohort, reps: int, pilots: int) -> pd.DataFrame:
    """One wave, with the design and auxiliaries of a separate pilot: cheap to repeat very often."""
    frames = []
    for seed in range(pilots):
        anticipated = anticipation(jt.learn, cohort, cohort.pilot(150, seed))
        of = anticipated.names[cohort.of]
        plans = {
            ("one wave", n): jt.optimize(anticipated, n, of=of, estimator="raking")
            for n in FIRST_WAVES
        }
        frames.append(_simulated(cohort, plans, of, reps, seed, auxiliary=anticipated.mean))
    return pd.concat(frames)


def _simulated(cohort: Cohort, plans: dict, of: str, reps: int, seed: int, **raking):
    estimators = {"raking": {"estimator": "raking", "variance": "corrected", **raking}}
    options = {"reps": reps, "seed": seed, "estimators": estimators, "of": of}
    rows = jt.simulate(cohort.study.model, cohort.table, plans, summarize=False, **options)
    rows["design"], rows["size"] = zip(*rows["design"], strict=True)
    return rows


def by_study(rows: pd.DataFrame) -> pd.DataFrame:
    """`ratio` is the MSE over that of the random sample. Failed fits count in `failed` alone."""
    error = rows["estimate"] - rows["truth"]
    covered = rows["truth"].between(rows["lower"], rows["upper"])
    rows = rows.assign(square=error**2, covered=covered.where(error.notna()).astype(float))
    rows["width"] = rows["upper"] - rows["lower"]
    cells = rows.groupby(["design", "size", "study"], sort=False)
    table = pd.DataFrame({"fits": cells.size(), "failed": cells.size() - cells["square"].count()})
    table["coverage"], table["coverage error"] = cells["covered"].mean(), cells["covered"].sem()
    # Over the width of a normal interval that knew the true root mean squared error.
    table["width"] = cells["width"].median() / (2 * 1.96 * np.sqrt(cells["square"].mean()))
    if (rows["design"] == "random").any():
        mse, same = cells["square"].mean(), table.index.droplevel("design")
        noise = cells["square"].sem() / mse
        table["ratio"] = mse / mse["random"][same].to_numpy()
        table["relative error"] = np.hypot(noise, noise["random"][same].to_numpy())
        table["relative error"] *= table.index.get_level_values("design") != "random"
    return table


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    return by_study(rows).groupby(["size", "design"], sort=False).apply(_measures).T


def _measures(studies: pd.DataFrame) -> pd.Series:
    coverage, count = studies["coverage"], len(studies)
    found = {
        "studies": count,
        "fits": studies["fits"].sum(),
        "failed": studies["failed"].sum(),
        "mean coverage": coverage.mean(),
        "  its error": np.linalg.norm(studies["coverage error"]) / count,
        "median width over the ideal": np.exp(np.log(studies["width"]).mean()),
        "least coverage": coverage.min(),
        "studies covering 93%": (coverage >= 0.93).sum(),
        "studies covering 90%": (coverage >= 0.9).sum(),
    }
    if "ratio" in studies:
        logs, noise = np.log(studies["ratio"]), studies["relative error"]
        found |= {
            "MSE over random, geometric mean": np.exp(logs.mean()),
            "  its Monte Carlo error": np.exp(logs.mean()) * np.linalg.norm(noise) / count,
            "studies worse by two errors": (logs > 2 * noise).sum(),
        }
    return pd.Series(found)

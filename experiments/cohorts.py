"""Coverage and anticipated standard errors for repeated rows, surveys, subgroups and Cox models.

Every replication makes a new cohort and draws from it, so both phases count.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtwophase as jt

from .checks import Checks, exit_status

UNITS, STRATA, CLUSTER = 2400, 20, 60
ESTIMATORS = {"ipw": {}, "raking": {"estimator": "raking", "impute": "x ~ z + y"}}


def rows(seed: int, *, once: bool) -> jt.Cohort:
    """One to four visits. `x` belongs to the unit, or to the visit with a correlation of a half."""
    rng = np.random.default_rng(seed)
    unit = rng.permutation(np.repeat(np.arange(UNITS), np.arange(UNITS) % 4 + 1))
    z, surprise, level = rng.normal(size=(3, UNITS))[:, unit]
    t, own, noise = rng.normal(size=(3, len(unit)))
    x = z + (surprise if once else (surprise + own) / np.sqrt(2)) / 2
    y = x / 2 + t / 2 + level + noise
    return jt.Cohort({"id": unit, "z": z, "t": t, "x": x, "y": y}, unit="id")


def random_intercept(theta: Any, unit: Any, mask: Any) -> Any:
    residuals = (unit["y"] - theta[0] - theta[1] * unit["x"] - theta[2] * unit["t"]) * mask
    (between, within), size = jnp.exp(theta[3:]), mask.sum()
    whole = within + size * between
    squares = (residuals @ residuals - between / whole * residuals.sum() ** 2) / within
    return -0.5 * (squares + (size - 1) * jnp.log(within) + jnp.log(whole))


def survey(seed: int) -> jt.Cohort:
    """Two clusters in each stratum, which share a level of `z` and of the outcome."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(2 * STRATA), CLUSTER)
    shared = rng.normal(size=(2, 2 * STRATA))[:, psu] / 4
    z = shared[0] + rng.normal(size=len(psu))
    x = z + rng.normal(size=len(psu)) / 2
    table = {"psu": psu, "stratum": psu // 2, "w": rng.uniform(50, 200, len(psu)), "z": z, "x": x}
    table |= {"y": x / 2 + shared[1] + rng.normal(size=len(psu))}
    table |= {"group": rng.choice(3, len(psu), p=[0.5, 0.3, 0.2])}
    return jt.Cohort(table, weights="w", strata="stratum", cluster="psu")


def follow_up(seed: int) -> jt.Cohort:
    """Late entry at a constant hazard, which a treatment halves from a random age on."""
    rng = np.random.default_rng(seed)
    z, entry = rng.normal(size=UNITS), rng.uniform(0, 5, UNITS)
    x, switch = z + rng.normal(size=UNITS) / 2, entry + rng.uniform(0.1, 12, UNITS)
    wait, end = rng.exponential(size=UNITS) / (0.02 * np.exp(x / 2)), entry + 10
    death = entry + wait + np.maximum(wait - (switch - entry), 0)
    people = pd.DataFrame({"id": np.arange(UNITS), "z": z, "x": x})
    stop = np.minimum(death, end)
    before = people.assign(start=entry, stop=np.minimum(stop, switch), treated=0)
    after = people.assign(start=switch, stop=stop, treated=1)[switch < stop]
    table = pd.concat([before, after], ignore_index=True)
    return jt.Cohort(table.assign(y=1 * (table["stop"] == death[table["id"]])), unit="id")


def two_sites(seed: int) -> jt.Cohort:
    """One row each, with late entry. The hazard grows with age, and is twice as high at site 1."""
    rng = np.random.default_rng(seed)
    z, site = rng.normal(size=UNITS), rng.integers(2, size=UNITS)
    x, start = z + rng.normal(size=UNITS) / 2, rng.uniform(0, 5, UNITS)
    death = np.sqrt(start**2 + rng.exponential(size=UNITS) / (4e-4 * (1 + site) * np.exp(x / 2)))
    table = {"z": z, "x": x, "site": site, "start": start, "stop": np.minimum(death, start + 10)}
    return jt.Cohort(table | {"y": 1 * (death < start + 10)})


def case_cohort(cohort: jt.Cohort, seed: int) -> jt.Sample:
    """Every case, and others to make 700. The rule makes no use of what is anticipated."""
    anything = jt.Anticipation.from_influence(np.asarray(cohort.table["z"])[:, None], ["z"])
    return jt.standard_design(anything, "case_cohort", 700, cases=cohort.table["y"]).draw(seed)


def uneven(cohort: jt.Cohort, seed: int = 0) -> np.ndarray:
    """About 500 units, the more likely the larger their largest outcome."""
    table = pd.DataFrame(cohort.table)
    largest = table["y"].abs().groupby(table.get("id", table.index), sort=False).max()
    return jt.inclusion_probabilities(0.5 + largest.to_numpy(), 500)


def stratified(cohort: jt.Cohort, seed: int) -> jt.Sample:
    strata = jt.stratify(cohort, quantiles={"z": 5})
    return jt.draw(np.full(len(strata), 0.2), seed, strata=strata)


class Study(NamedTuple):
    model: Any
    cohort: Callable[[int], jt.Cohort]
    truth: list[float]
    guess: str = "x ~ z + y"
    aim: dict[str, Any] = {}  # noqa: RUF012
    design: Callable[..., Any] = uneven
    estimators: dict[str, Any] = ESTIMATORS


LINE = jt.glm("y ~ x + t")
MIXED = jt.Model(random_intercept, [0, 0.5, 0.5, 0, 0], whole_unit=True)
COX = jt.cox("x + treated", "stop", "y", entry="start")
BY_SITE = jt.cox("x + strata(site)", "stop", "y", entry="start")
ALL_WAYS = ESTIMATORS | {
    "corrected": ESTIMATORS["raking"] | {"variance": "corrected"},
    "jackknife": ESTIMATORS["raking"] | {"variance": "jackknife"},
}
STUDIES = {
    "measured once": Study(LINE, lambda seed: rows(seed, once=True), [0, 0.5, 0.5]),
    "measured by row": Study(LINE, lambda seed: rows(seed, once=False), [0, 0.5, 0.5]),
    "random intercept": Study(MIXED, lambda seed: rows(seed, once=True), [0, 0.5, 0.5, 0, 0]),
    "survey": Study(jt.glm("y ~ x"), survey, [0, 0.5], estimators=ALL_WAYS),
    "survey, stratified": Study("x", survey, [0], design=stratified, estimators=ALL_WAYS),
    "survey, subset": Study(jt.glm("y ~ x"), survey, [0, 0.5], aim={"subset": "group > 0"}),
    "survey, by group": Study("x", survey, [0, 0, 0], aim={"by": "group"}),
    "time-varying Cox": Study(COX, follow_up, [0.5, np.log(0.5)], "x ~ z"),
    "case-cohort": Study(BY_SITE, two_sites, [0.5], design=case_cohort),
}
AGES = {"start": 2, "time": 10}
PREDICTIONS = {
    "risk, time-varying": (
        "time-varying Cox",
        {"x": [0, 1], "treated": [0, 1]},
        AGES,
        1 - np.exp(-0.16 * np.array([1, np.exp(0.5) / 2])),
    ),
    "risk, case-cohort": (
        "case-cohort",
        {"x": [0, 1], "site": [0, 1]},
        AGES,
        1 - np.exp(-4e-4 * 96 * np.array([1, 2 * np.exp(0.5)])),
    ),
    "fitted mean": ("survey", {"x": [-1, 2]}, {}, np.array([-0.5, 1])),
}
"""The study, the people, their ages and the true values."""


def anticipated_se(study: Study, cohorts: int) -> dict[str, np.ndarray]:
    """The root of the mean anticipated variance, with a design model from another cohort."""
    guess = jt.conditional(study.guess, study.cohort(10**6))
    variances: dict[str, list[np.ndarray]] = {"ipw": [], "raking": []}
    for cohort in map(study.cohort, range(cohorts)):
        found = jt.anticipate(study.model, cohort, guess, theta=study.truth, **study.aim)
        drawn = study.design(cohort, 0)
        how = {"pi": getattr(drawn, "pi", drawn), "strata": getattr(drawn, "strata", None)}
        for name, each in variances.items():
            each.append(jt.standard_design(found, "given", estimator=name, **how).se ** 2)
    return {name: np.sqrt(np.mean(each, axis=0)) for name, each in variances.items()}


def measure(study: Study, reps: int) -> pd.DataFrame:
    options = {"estimators": study.estimators, "truth": study.truth, **study.aim}
    table = jt.simulate(study.model, study.cohort, study.design, reps=reps, seed=1, **options)
    # One survey's variance has only as many degrees of freedom as strata, so it takes many.
    expected = anticipated_se(study, reps // 10 + 1 if study.cohort is survey else 2)
    se = [expected["ipw" if name == "ipw" else "raking"] for name in study.estimators]
    table = table.droplevel("design").assign(anticipated=lambda t: np.concatenate(se) / t["se"])
    return table[["coverage", "coverage_error", "anticipated", "failed"]]


def predictions(name: str, reps: int) -> pd.DataFrame:
    """The coverage of `predict` under IPW, for each of some people."""
    (of, people, when, truth), covered = PREDICTIONS[name], []
    study = STUDIES[of]
    for seed in range(reps):
        cohort = study.cohort(seed)
        drawn = study.design(cohort, seed + reps)
        sample = drawn if isinstance(drawn, jt.Sample) else jt.draw(drawn, seed + reps)
        lower, upper = jt.fit(study.model, cohort, sample).predict(people, **when).confint().T
        covered.append((lower < truth) & (truth < upper))
    index = pd.MultiIndex.from_product([["ipw"], range(len(truth))])
    errors = np.std(covered, axis=0) / np.sqrt(reps)
    return pd.DataFrame({"coverage": np.mean(covered, axis=0), "coverage_error": errors}, index)


def checks(table: pd.DataFrame, slack: float) -> Checks:
    yield "no fit fails", not table["failed"].any()
    yield "coverage is 93–97%", bool((abs(table["coverage"] - 0.95) <= 0.02 * slack + 1e-9).all())
    off = abs(table["anticipated"].dropna() - 1)
    yield "anticipated standard errors are within 10%", bool((off <= 0.1 * slack).all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    every = [*STUDIES, *PREDICTIONS]
    parser.add_argument("--only", nargs="+", choices=every, default=every)
    parser.add_argument("--quick", action="store_true", help="one study, briefly")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jt.DesignWarning)
    names, reps, parts = arguments.only, arguments.reps, {}
    if arguments.quick:
        names, reps = ["survey, by group"], 96
        STUDIES[names[0]] = STUDIES[names[0]]._replace(estimators={"ipw": {}})
    for name in names:
        parts[name] = measure(STUDIES[name], reps) if name in STUDIES else predictions(name, reps)
        print(name, parts[name].round(3).to_string(header=len(parts) == 1), sep="\n", flush=True)
    table = pd.concat(parts.values()).reindex(columns=["coverage", "anticipated", "failed"])
    return exit_status(checks(table, 3 if arguments.quick else 1))


if __name__ == "__main__":
    raise SystemExit(main())

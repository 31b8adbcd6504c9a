"""How often 95% intervals cover, for each estimator and variance under each way of drawing.

Every replication makes a new cohort, so both phases count. `--student` instead takes a
Student-t regression from its log-density through anticipate, optimize, draw and fit.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtwophase as jt

from .checks import Checks, exit_status

SIZE, N_SAMPLED = 2_500, 550
LOGISTIC, COX = jt.glm("y ~ x + w", family="binomial"), jt.cox("x + w", "time", "event")
TRUTH = {LOGISTIC: [-1.2, 0.8, 0.5], COX: [0.5, -0.4], "mean": [0.0]}
RAKED = {"estimator": "raking", "auxiliary": "y * z + y * w"}
IMPUTED = {"estimator": "raking", "impute": "x ~ z + w"}

ANALYSES = {
    "IPW": (LOGISTIC, {}),
    "post-stratified": (LOGISTIC, {"estimator": "poststratified", "auxiliary": "cell"}),
    "raking": (LOGISTIC, RAKED),
    "linear": (LOGISTIC, RAKED | {"calibration": "linear"}),
    "bounded": (LOGISTIC, RAKED | {"bounds": (0.3, 3)}),
    "imputed": (LOGISTIC, IMPUTED),
    "multiply imputed": (LOGISTIC, IMPUTED | {"impute": "x ~ z + w + y", "imputations": 5}),
    "Cox, IPW": (COX, {}),
    "Cox, imputed": (COX, IMPUTED),
    "mean, raking": ("mean", RAKED),
    "lost in groups": (LOGISTIC, {"nonresponse": "C(stratum)"}),
    "lost by a model, imputed": (LOGISTIC, IMPUTED | {"nonresponse": "y + z"}),
    "bootstrap, raking": (LOGISTIC, RAKED | {"variance": "bootstrap", "replicates": 100}),
    "jackknife, raking": (LOGISTIC, RAKED | {"variance": "jackknife"}),
}


def make_cohort(random: np.random.Generator) -> dict[str, np.ndarray]:
    """`x` is the phase-2 variable and `z` its proxy."""
    z, noise = random.standard_normal((2, SIZE))
    x, w = 0.8 * z + 0.6 * noise, random.integers(2, size=SIZE)
    y = 1 * (random.logistic(size=SIZE) < np.dot(TRUTH[LOGISTIC], [np.ones(SIZE), x, w]))
    failure = random.exponential(np.exp(-np.dot(TRUTH[COX], [x, w])))
    censoring = random.uniform(0, 1.5, SIZE)
    stratum = 2 * y + (z > 0)
    times = {"time": np.minimum(failure, censoring), "event": failure < censoring}
    return {"x": x, "z": z, "w": w, "y": y, "stratum": stratum, "cell": 2 * stratum + w, **times}


def _size(cohort: dict) -> np.ndarray:
    return (1 + cohort["y"]) * (1 + np.abs(cohort["z"]))


def _unit_level(method: str) -> Callable[[dict, int], jt.Sample]:
    return lambda cohort, seed: jt.draw(
        jt.inclusion_probabilities(_size(cohort), N_SAMPLED), seed, method
    )


def _stratified(cohort: dict, seed: int, n: int = N_SAMPLED) -> jt.Sample:
    sizes, random = np.bincount(cohort["stratum"]), np.random.default_rng(seed)
    selected = np.zeros(SIZE, dtype=bool)
    for stratum, count in enumerate(jt.allocate(sizes, [1, 1.3, 3, 2], n)):
        selected[random.choice(np.flatnonzero(cohort["stratum"] == stratum), count, False)] = True
    return jt.Sample(selected, strata=cohort["stratum"])


def _two_waves(cohort: dict, seed: int) -> jt.Sample:
    """A stratified wave, then single units."""
    first, anticipated = _stratified(cohort, seed, 200), jt.Anticipation.from_influence
    design = jt.optimize(anticipated(_size(cohort)[:, None]), N_SAMPLED - 200, previous=first)
    return design.draw(seed + 1)


DRAWS = {
    "Poisson": _unit_level("poisson"),
    "fixed size": _unit_level("conditional_poisson"),
    "stratified": _stratified,
    "two waves": _two_waves,
}


def analyse(name: str, cohort: dict, sample: jt.Sample, random: np.random.Generator) -> jt.Fit:
    """Hide what was not measured, and fit."""
    model, options = ANALYSES[name]
    measured = sample.selected
    if "nonresponse" in options:
        slope = cohort["z"] if "z" in options["nonresponse"] else cohort["z"] > 0
        measured = measured & (random.logistic(size=SIZE) < 1.0 + 0.6 * cohort["y"] + 0.5 * slope)
    data = cohort | {"x": np.where(measured, cohort["x"], np.nan)}
    estimate, target = (jt.mean, "x") if model == "mean" else (jt.fit, model)
    return estimate(target, data, sample, seed=int(random.integers(2**31)), **options)


def coverage(analyses: Iterable[str], draws: Iterable[str], reps: int) -> pd.DataFrame:
    """A row per analysis, way of drawing and parameter. Failed and doubted fits are counted."""
    fits, failed, warned = defaultdict(list), defaultdict(int), defaultdict(int)
    for rep in range(reps):
        cohort = make_cohort(np.random.default_rng([0, rep]))
        for draw in draws:
            sample = DRAWS[draw](cohort, 2 * rep)
            for name in analyses:
                try:
                    fit = analyse(name, cohort, sample, np.random.default_rng([1, rep]))
                except jt.ConvergenceError:
                    failed[name, draw] += 1
                    continue
                warned[name, draw] += bool(fit.warnings)
                fits[name, draw].append((fit.coef, fit.se))
    frames = {
        key: summarize(found, TRUTH[ANALYSES[key[0]][0]]).assign(
            failed=failed[key], warned=warned[key]
        )
        for key, found in fits.items()
    }
    return pd.concat(frames, names=["analysis", "draw", "parameter"])


def summarize(fits: list, truth: Iterable[float]) -> pd.DataFrame:
    """A row per parameter, from pairs of estimates and standard errors."""
    coef, se = np.array(fits).transpose(1, 0, 2)
    return pd.DataFrame(
        {
            "coverage": np.mean(np.abs(coef - truth) < 1.959964 * se, axis=0),
            "observed se": coef.std(axis=0, ddof=1),
            "estimated se": np.sqrt(np.mean(se**2, axis=0)),
            "bias": coef.mean(axis=0) - truth,
        }
    )


def student_log_density(theta: dict, unit: dict) -> jax.Array:
    """A regression with Student-t errors on four degrees of freedom, and an unknown scale."""
    mean = theta["intercept"] + theta["slope"] * unit["x"]
    return jax.scipy.stats.t.logpdf(unit["y"], 4, mean, jnp.exp(theta["log_scale"]))


def student_design_model(key: jax.Array, unit: dict) -> dict:
    """`x` given its proxy, ignoring the outcome."""
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


STUDENT = jt.Model(student_log_density, {"intercept": 1.0, "slope": 1.0, "log_scale": 0.0})


def make_student_cohort(random: np.random.Generator) -> dict[str, np.ndarray]:
    """A cohort that follows `STUDENT` and `student_design_model`."""
    z, noise = random.standard_normal((2, SIZE))
    x = 0.8 * z + 0.6 * noise
    return {"z": z, "x": x, "y": 1 + x + random.standard_t(4, SIZE)}


def student_design(cohort: dict) -> jt.Design:
    """The D-optimal design for 500 units, from what phase 1 shows."""
    known = {"z": cohort["z"], "y": cohort["y"]}
    anticipated = jt.anticipate(STUDENT, known, student_design_model, condition_on_outcome=True)
    return jt.optimize(anticipated, n=500)


def student(reps: int) -> pd.DataFrame:
    """Design anew for each cohort, and compare anticipated standard errors with observed ones."""
    fits, anticipated_se = [], []
    for rep in range(reps):
        cohort = make_student_cohort(np.random.default_rng([2, rep]))
        design = student_design(cohort)
        sample = design.draw(seed=rep)
        measured = cohort | {"x": np.where(sample.selected, cohort["x"], np.nan)}
        fit = jt.fit(STUDENT, measured, sample)
        fits.append((fit.coef, fit.se))
        anticipated_se.append(design.se)
    table = summarize(fits, list(STUDENT.theta.values())).set_axis(STUDENT.names)
    return table.assign(**{"anticipated se": np.mean(anticipated_se, axis=0)})


def checks(name: str, table: pd.DataFrame, reps: int) -> Checks:
    """Margins are 3 or 4 Monte Carlo errors. One row says little, so the rows are pooled."""
    fits = reps * len(table)
    ratio = np.sqrt(np.mean((table["observed se"] / table["estimated se"]) ** 2))
    yield f"{name}: observed over estimated se is near 1", abs(ratio - 1) < 3 / np.sqrt(2 * fits)
    shortfall = 0.95 - table["coverage"].mean()
    yield f"{name}: coverage is near 95%", shortfall < 3 * np.sqrt(0.95 * 0.05 / fits)
    bias = table["bias"].abs() / table["observed se"]
    yield f"{name}: no bias shows", bias.max() < 4 / np.sqrt(reps)
    yield f"{name}: no fit fails or warns", not table.filter(["failed", "warned"]).any(axis=None)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check two analyses in a short run")
    parser.add_argument("--student", action="store_true")
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--analyses", nargs="+", choices=ANALYSES, default=list(ANALYSES))
    parser.add_argument("--draws", nargs="+", choices=DRAWS, default=list(DRAWS))
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.reps, arguments.analyses = 20, ["IPW", "raking"]
    reps = arguments.reps
    print(f"{reps:,} replications: a coverage has an error of {np.sqrt(0.95 * 0.05 / reps):.1%}.")
    if arguments.student:
        print((table := student(reps)).round(4).to_string())
        return exit_status(checks("Student", table, reps)) if arguments.quick else 0
    warnings.simplefilter("ignore", jt.DesignWarning)  # counted in the table
    table = coverage(arguments.analyses, arguments.draws, reps)
    print(table.round(4).to_string(), end="\n\n")
    cells = table.coverage.groupby(level=[0, 1], sort=False)
    print(cells.agg(lambda c: f"{100 * c.min():.1f}–{100 * c.max():.1f}").unstack(sort=False))
    if not arguments.quick:
        return 0
    return exit_status(
        c for name in arguments.analyses for c in checks(name, table.loc[name], reps)
    )


if __name__ == "__main__":
    sys.exit(main())

"""Balanced draws: their frequencies, their cost, and the coverage of their intervals.

Measuring a unit costs a log-normal amount. The outcome of the regression is unrelated to it, and
`errors`, whose total is estimated, is nearly proportional to it, so that balance matters much.
Each has a design of its own. The last case takes the total from the regression's design, whose
weights make it very skewed.

    python -m experiments.balanced [--quick] [--reps 1500]
"""

import argparse
import sys
import time
import warnings
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
from scipy import stats

import jtwophase as jt

from .checks import Checks, exit_status

SIZE, BUDGET = 2000, 400.0
SKEWED = "total, skewed"
THETA = [-1.5, 1.0]
MODEL = jt.glm("y ~ x", "binomial", theta=THETA)
GUESS = jt.conditional("x ~ z", coef=[0.0, 0.8], sd=0.6)


def make_cohort():
    rng = np.random.default_rng(0)
    z, cost = rng.normal(size=SIZE), rng.lognormal(0, 1, SIZE)
    x = 0.8 * z + 0.6 * rng.normal(size=SIZE)
    y = 1 * (rng.logistic(size=SIZE) < THETA[0] + THETA[1] * x)
    errors = cost * rng.gamma(10, 0.1, SIZE)
    return pd.DataFrame({"z": z, "x": x, "y": y, "cost": cost, "errors": errors})


def make_cases(cohort):
    """Each case's name, what it estimates, and a function from a seed to its last design."""
    anticipations = {
        "slope": (jt.anticipate(MODEL, cohort, GUESS), {"of": "x"}),
        "total": (jt.Anticipation.from_influence(cohort[["cost"]].to_numpy()), {}),
    }
    strata, by_unit = jt.stratify(cohort, "y", quantiles={"z": 3}), {}
    for aim, (anticipated, of) in anticipations.items():
        optimize = partial(jt.optimize, anticipated, cost=cohort["cost"], **of)
        by_unit[aim] = optimize(budget=BUDGET)
        yield f"{aim}, by unit", aim, always(by_unit[aim])
        yield f"{aim}, strata", aim, always(optimize(budget=BUDGET, strata=strata))
        yield f"{aim}, two waves", aim, partial(second_wave, optimize)
    yield SKEWED, "total", always(by_unit["slope"])


def always(design):
    return lambda seed: design


def second_wave(optimize, seed):
    return optimize(budget=BUDGET / 2, previous=jt.draw(np.full(SIZE, 0.05), seed))


def estimate(aim, cohort, sample):
    """Of the cohort's own value, so that the interval rests on the draw's variance alone."""
    if aim == "total":
        return jt.total("errors", cohort, sample)
    return jt.fit(MODEL, cohort, sample).for_cohort()


def measure(cohort, aim, design_for, reps):
    truth, rows = estimate(aim, cohort, None).coef[-1], {"balanced": [], "ordinary": []}
    excess, variance, predicted = np.zeros(SIZE), np.zeros(SIZE), 0
    for seed in range(reps):
        design = design_for(seed)
        chances = design._chances()
        for name, method in (("ordinary", None), ("balanced", "balanced")):
            sample = design.draw(seed, method)
            new, fit = sample.wave == sample.wave.max(), estimate(aim, cohort, sample)
            overspent = 100 * (cohort["cost"][new].sum() / design.cost - 1)
            rows[name].append((overspent, fit.coef[-1] - truth, fit.se[-1]))
        excess, variance = excess + new - chances, variance + chances * (1 - chances)
        predicted += 100 * design.cost_sd / design.cost / reps
    squares = excess[variance > 0] ** 2 / variance[variance > 0]
    found = {
        "frequencies: mean z²": squares.mean(),
        "frequencies: p": stats.chi2.sf(squares.sum(), squares.size),
        "cost_sd %": predicted,
    }
    for name, draws in rows.items():
        overspent, error, se = np.array(draws).T
        found |= {
            f"{name}: cost SD %": overspent.std(),
            f"{name}: worst cost %": np.abs(overspent).max(),
            f"{name}: coverage %": 100 * np.mean(np.abs(error) < stats.norm.ppf(0.975) * se),
            f"{name}: se / true": np.sqrt(np.mean(se**2) / np.mean(error**2)),
            f"{name}: true se": np.sqrt(np.mean(error**2)),
        }
    return found


def timings(sizes):
    """Seconds of processor time for a draw of a tenth of the cohort, by each method."""
    rows = {}
    for size in sizes:
        rng = np.random.default_rng(0)
        pi = jt.inclusion_probabilities(rng.lognormal(size=size), size // 10)
        for name, cost in (("balanced", rng.lognormal(size=size)), ("ordinary", None)):
            start = time.process_time()
            jt.draw(pi, 1, cost=cost)
            rows.setdefault(size, {})[name] = time.process_time() - start
    return pd.DataFrame(rows).T.rename_axis("N")


def checks(table, quick) -> Checks:
    yield "units have the asked frequencies", (table.loc["frequencies: p"] > 1e-3).all()
    gain = table.loc["ordinary: cost SD %"] / table.loc["balanced: cost SD %"]
    yield "the cost strays a third as far, or less", (gain > 3).all()
    ratios = table.loc["balanced: se / true"]
    yield "standard errors are of the right size", (abs(ratios - 1) < (0.4 if quick else 0.1)).all()
    if not quick:
        coverage = table.loc["balanced: coverage %"].drop(SKEWED)
        yield "intervals for a design's own aim cover 93 to 97%", coverage.between(93, 97).all()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="check one case, with 40 draws")
    parser.add_argument("--reps", type=int, default=1500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jt.DesignWarning)
    cohort, reps = make_cohort(), 40 if options.quick else options.reps
    cases = islice(make_cases(cohort), 1 if options.quick else None)
    table = pd.DataFrame({name: measure(cohort, *case, reps) for name, *case in cases})
    print(f"N = {SIZE:,}, budget {BUDGET:g}, {reps:,} draws")
    print(table.to_string(float_format="{:.3f}".format))
    print(timings([10**4] if options.quick else [10**4, 10**5, 10**6, 4 * 10**6]).round(3))
    return exit_status(checks(table, options.quick))


if __name__ == "__main__":
    sys.exit(main())

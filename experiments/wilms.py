"""Designs for the histology coefficient in the Wilms tumour cohort of Chen and Lumley (2022).

Every design measures central histology in 1,338 of the 3,915 children. The studies are:

  designs     one-wave designs that use full-data parameters, as the paper's do
  redrawn     the anticipated variance, with histology redrawn from the design model
  waves       two-wave designs that use only phase-1 data and their own first wave
  learned     two waves with jt.learn, which may use any phase-1 column
  cohorts     both phases together, in cohorts resampled from this one
  robustness  the cost of a wrong design model, and what `lower` or strata buy back

Exits with status 1 if a run misses a target.
"""

import argparse
import os
import sys
import warnings

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy.special import expit
from scipy.stats import bernoulli

import jtwophase as jt

from .checks import Checks, exit_status

N = 1338
QUICK_REPS = 4
OUTCOME = "relaps ~ histol + infancy + childhood + late * tumdiam"
MODEL = jt.glm(OUTCOME, family="binomial")
IMPUTATION = "histol ~ instit + over_ten + fourth_study * stage_four"
RAKING = {"estimator": "raking", "impute": IMPUTATION}
# Chosen on this cohort, as the best of 15 sets of predictors.
LEARNED = jt.learn(
    f"{IMPUTATION} + dead + dead:log(tsur) + relaps:log(trel)"
    " + instit:(relaps + dead + fourth_study + late + age)"
)
# Units from the strata of relapse by local histology, in the sorted order of their labels.
FIRST_WAVES = {600: (320, 70, 160, 50), 400: (213, 47, 107, 33)}
# Formulas and guessed coefficients for the log odds of unfavourable histology.
GUESSES = {
    "about right": ("histol ~ instit", (-3.4, 5.2)),
    "too doubtful": ("histol ~ instit", (-2.0, 2.0)),
    "too trusting": ("histol ~ instit", (-7.0, 14.0)),
    "trusts one study": ("histol ~ instit * fourth_study", (-3.4, 5.2, -6.0, 12.0)),
}


def read_cohort(path: str) -> pd.DataFrame:
    """The cohort, with the paper's derived covariates and strata."""
    raw = pd.read_csv(path, sep=" ")
    return raw[["relaps", "histol", "instit", "tumdiam", "dead", "tsur", "trel", "age"]].assign(
        infancy=raw["age"].clip(upper=1),
        childhood=raw["age"].clip(lower=1),
        late=1 * (raw["stage"] > 2),
        over_ten=1 * (raw["age"] > 10),
        fourth_study=1 * (raw["study"] == 4),
        stage_four=1 * (raw["stage"] > 3),
        stratum=jt.stratify(raw, ["relaps", "instit"]),
    )


def anticipated(cohort: pd.DataFrame, guess=None, **options) -> jt.Anticipation:
    """With the full-data `theta` and, unless another is given, the full-data design model."""
    guess = guess or jt.conditional(IMPUTATION, cohort)
    return jt.anticipate(MODEL, cohort, guess, theta=jt.fit(MODEL, cohort).coef, **options)


def for_raking(anticipation: jt.Anticipation, **options) -> jt.Design:
    return jt.optimize(anticipation, N, of="histol", estimator="raking", **options)


def two_waves(first: int, guess=IMPUTATION):
    """A stratified first wave, then a unit-level one that sees no other central histology."""

    def strategy(cohort: pd.DataFrame, seed: int) -> jt.Design:
        counts = dict(zip(sorted(cohort["stratum"].unique()), FIRST_WAVES[first], strict=True))
        sample = jt.draw(counts, seed, strata=cohort["stratum"])
        known = cohort.assign(histol=cohort["histol"].where(sample.selected))
        options = {"of": "histol", "estimator": "raking", "ridge": 0.1}
        return jt.next_wave(MODEL, known, sample, guess, n=N - first, **options)

    return strategy


def simulated(population, designs: dict, reps: int, estimator="raking", **options) -> pd.DataFrame:
    """A row per design, with squared errors times 100."""
    estimators = {estimator: RAKING if estimator == "raking" else {}}
    frame = jt.simulate(
        MODEL, population, designs, reps=reps, seed=1, estimators=estimators, of="histol", **options
    ).droplevel(["estimator", "parameter"])
    frame[["mse", "mse_error"]] *= 100
    frame["variance"] = 100 * frame["se"] ** 2
    frame["sandwich"] = 100 * frame["estimated_se"] ** 2
    shown = ["mse", "mse_error", "variance", "sandwich", "bias", "bias_error", "coverage", "failed"]
    return frame[shown]


def promised(design: jt.Design, phase1: bool = False) -> float:
    """The anticipated variance times 100. A fixed cohort shows only its phase-2 part."""
    j = design.names.index("histol")
    return 100 * (design.covariance - (0 if phase1 else design.phase1))[j, j]


def show(title: str, frame: pd.DataFrame) -> None:
    print(f"\n{title}\n{frame.to_string(float_format='{:.4f}'.format)}", flush=True)


def designs(cohort: pd.DataFrame, reps: int) -> Checks:
    guessed, strata = anticipated(cohort), cohort["stratum"]
    plans = {
        "strata, Neyman": jt.optimize(jt.anticipate(MODEL, cohort), N, of="histol", strata=strata),
        "strata, for raking": for_raking(guessed, strata=strata),
        "units, for IPW": jt.optimize(guessed, N, of="histol"),
        "units, outcome ignored": for_raking(anticipated(cohort, condition_on_outcome=False)),
        "units, for raking": for_raking(guessed),
    }
    for estimator in ("ipw", "raking"):
        frame = simulated(cohort, plans, reps, estimator)
        fitting = {name: plan for name, plan in plans.items() if plan.estimator == estimator}
        frame["anticipated"] = pd.Series({name: promised(plan) for name, plan in fitting.items()})
        show(f"One wave, analysed by {estimator} (squares × 100)", frame)
    best = frame.loc["units, for raking"]
    yield "unit-level raking design: MSE × 100 at most 0.57", best["mse"] <= 0.57
    yield (
        "anticipated phase-2 variance within 10%, on the real cohort",
        abs(best["anticipated"] / best["variance"] - 1) < 0.1,
    )


def redrawn(cohort: pd.DataFrame, reps: int) -> Checks:
    """The anticipation is a mean over draws of histology. The real cohort is at best one."""

    def chance(formula: str, data: pd.DataFrame) -> np.ndarray:
        coef = jt.fit(jt.glm(formula, family="binomial"), cohort).coef
        return expit(model_matrix(formula.split("~")[1], data).to_numpy() @ coef)

    def joint(histol: int) -> np.ndarray:
        relapse = chance(OUTCOME, cohort.assign(histol=histol))
        prior = bernoulli.pmf(histol, chance(IMPUTATION, cohort))
        return prior * bernoulli.pmf(cohort["relaps"], relapse)

    unfavourable, design = joint(1) / (joint(0) + joint(1)), for_raking(anticipated(cohort))

    def population(seed: int) -> pd.DataFrame:
        return cohort.assign(histol=np.random.default_rng(seed).binomial(1, unfavourable))

    frame = simulated(population, {"units, for raking": design}, reps)
    frame["anticipated"] = promised(design)
    show("Histology redrawn from the design model, analysed by raking (squares × 100)", frame)
    ratio = promised(design) / frame["variance"].iloc[0]
    yield "anticipated phase-2 variance within 10%, with histology redrawn", abs(ratio - 1) < 0.1


def waves(cohort: pd.DataFrame, reps: int) -> Checks:
    frame = simulated(cohort, {f"first wave of {n}": two_waves(n) for n in FIRST_WAVES}, reps)
    show("Two waves, analysed by raking (squares × 100)", frame)
    if reps > QUICK_REPS:
        yield "two waves: MSE × 100 at most 0.60", frame["mse"].iloc[0] <= 0.60
    # Unlike the MSE, the sandwich estimate of it is steady from one sample to the next.
    yield "two waves: sandwich × 100 from 0.40 to 0.60", frame["sandwich"].between(0.4, 0.6).all()
    errors = frame["bias"].abs() / np.sqrt(frame["sandwich"] / 100)
    yield "two waves: no bias shows", (errors < 0.2 + 3 / np.sqrt(reps)).all()
    yield "two waves: no fit fails", not frame["failed"].any()


def chance_in_square(
    strata: pd.Series, sample: jt.Sample, residual: np.ndarray, usual_pi: np.ndarray
) -> float:
    """The square of a linear stand-in for a two-wave sample's error, less its expectation.

    This has mean zero if `residual` and `usual_pi` owe nothing to the sample.
    """
    first = pd.Series(sample.wave == 1, strata.index)
    fraction = first.groupby(strata).transform("mean")
    early = residual * (1 - usual_pi) / (1 - fraction) / usual_pi
    variance = (early.groupby(strata).transform("var") * fraction * (1 - fraction)).sum()
    # Given the first wave, the second has a fixed size, and Hájek's variance.
    entry, late = ~first * (sample.pi - fraction) / (1 - fraction), residual / sample.pi
    chance = entry * (1 - entry)
    variance += chance @ (late - np.average(late, weights=chance)) ** 2
    return (early @ (first - fraction) + late @ ((sample.wave == 2) - entry)) ** 2 - variance


def learned(cohort: pd.DataFrame, reps: int) -> Checks:
    """The MSE, also with a control variate that removes most of its Monte Carlo error.

    Its first-order value is Σ r²(1/π − 1), where r is the residual of the true influence function
    on the fit's cross-fitted auxiliaries.
    """
    whole = jt.fit(MODEL, cohort)
    j, x = whole.names.index("histol"), model_matrix(OUTCOME, cohort).rhs[list(whole.names)].values
    chance = expit(x @ whole.coef)
    inverse = np.linalg.inv(x.T * (chance * (1 - chance)) @ x)
    influence = (cohort["relaps"].to_numpy() - chance) * (x @ inverse[j])

    def replicate(seed: int) -> tuple[jt.Sample, jt.Fit, np.ndarray]:
        sample = two_waves(600, LEARNED)(cohort, seed).draw(seed)
        known = cohort.assign(histol=cohort["histol"].where(sample.selected))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jt.DesignWarning)
            fit = jt.fit(MODEL, known, sample, estimator="raking", impute=LEARNED)
        auxiliaries = np.column_stack([np.ones(len(x)), fit._auxiliaries])
        return sample, fit, influence - auxiliaries @ np.linalg.lstsq(auxiliaries, influence)[0]

    others = [replicate(reps + seed) for seed in range(10)]
    usual = np.mean([(residual, sample.pi) for sample, _, residual in others], axis=0)
    rows = []
    for sample, fit, residual in map(replicate, range(reps)):
        square = (fit.coef[j] - whole.coef[j]) ** 2
        controlled = square - chance_in_square(cohort["stratum"], sample, *usual)
        squares = 100 * np.array([square, controlled, residual**2 @ (1 / sample.pi - 1)])
        rows.append((*squares, square <= 1.96**2 * fit.phase2[j, j]))
    frame = pd.DataFrame(rows, columns=["mse", "controlled", "first order", "coverage"])
    frame = frame.agg(["mean", "sem"])
    show("Two waves and raking, both with jt.learn (squares × 100)", frame)
    yield "learned: MSE × 100 at most 0.54", frame["controlled"]["mean"] <= 0.54


def cohorts(cohort: pd.DataFrame, reps: int) -> Checks:
    design = for_raking(anticipated(cohort))
    planned = cohort.assign(pi=design.pi)

    def population(seed: int) -> pd.DataFrame:
        return planned.sample(frac=1, replace=True, random_state=seed, ignore_index=True)

    plans = {
        "one wave": lambda cohort, seed: jt.inclusion_probabilities(cohort["pi"], N),
        "two waves": two_waves(600),
    }
    frame = simulated(population, plans, reps, truth=jt.fit(MODEL, cohort).coef)
    frame["anticipated"] = pd.Series({"one wave": promised(design, phase1=True)})
    show("Resampled cohorts, both phases, analysed by raking (squares × 100)", frame)
    yield "coverage from 93% to 97%", frame["coverage"].between(0.93, 0.97).all()
    standard_errors = np.sqrt(frame["variance"] / 100)
    yield (
        "bias below a fifth of the standard error",
        (frame["bias"].abs() < standard_errors / 5).all(),
    )
    ratio = (frame["anticipated"] / frame["variance"])["one wave"]
    yield "anticipated variance of both phases within 10%", abs(ratio - 1) < 0.1


def robustness(cohort: pd.DataFrame, reps: int) -> Checks:
    plans = {}
    for name, (formula, coef) in GUESSES.items():
        guess = anticipated(cohort, jt.conditional(formula, family="binomial", coef=coef))
        plans[f"{name}: default lower"] = for_raking(guess)
        for lower in (0.1, 0.2):
            plans[f"{name}: lower={lower}"] = for_raking(guess, lower=lower)
        plans[f"{name}: strata"] = for_raking(guess, strata=cohort["stratum"])
    frame = simulated(cohort, plans, reps)
    frame["anticipated"] = pd.Series({name: promised(plan) for name, plan in plans.items()})
    show("Guessed design models, analysed by raking (squares × 100)", frame)
    yield from ()


STUDIES = {
    study.__name__: study for study in (designs, redrawn, waves, learned, cohorts, robustness)
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", default=os.environ.get("JTWOPHASE_NWTS"), help="path of nwts.txt")
    studies = parser.add_mutually_exclusive_group()
    studies.add_argument("--only", nargs="+", choices=STUDIES, help="the studies to run")
    studies.add_argument("--quick", action="store_true", help="a few replications of 'waves'")
    parser.add_argument("--reps", type=int, default=2000)
    arguments = parser.parse_args()
    if not arguments.data:
        print("Skipped: give --data, or set JTWOPHASE_NWTS to the path of nwts.txt.")
        return 0
    cohort, reps = read_cohort(arguments.data), QUICK_REPS if arguments.quick else arguments.reps
    names = arguments.only or (["waves"] if arguments.quick else STUDIES)
    return exit_status(check for name in names for check in STUDIES[name](cohort, reps))


if __name__ == "__main__":
    sys.exit(main())

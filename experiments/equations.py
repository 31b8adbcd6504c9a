"""Coverage, anticipated standard errors and gains for estimating equations and quantiles.

Each study has a large made-up population, whose own fit is the truth. Designs are made once, for
the whole of it, from a pilot. Every replication takes a new cohort from it, with replacement, and
draws from that with the same probabilities, so the error of both phases counts.

A design's standard error is anticipated twice. `conditional` is a regression fitted to the whole
population, which tests the method. `learn` made the design, and shares the error of the pilot.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jtwophase as jt

from .checks import Checks, exit_status

POPULATION, COHORT, SAMPLE, PILOT = 30_000, 2_500, 400, 500
_FLOOR = 0.02


def instrumental(theta: Any, unit: Any) -> Any:
    error = unit["y"] - theta["intercept"] - theta["effect"] * unit["x"]
    return error, error * unit["instrument"]


def doubly_robust(theta: Any, unit: Any) -> Any:
    row, treated, y = jnp.array([1.0, unit["age"], unit["x"]]), unit["treated"], unit["y"]
    chance = jax.nn.sigmoid(row @ theta["propensity"])
    error = y - row @ theta["outcome"] - theta["shift"] * treated
    balance = treated / chance - (1 - treated) / (1 - chance)
    effect = theta["shift"] + balance * error - theta["effect"]
    return effect, row * (treated - chance), row * error, treated * error


def population(name: str, size: int) -> pd.DataFrame:
    """x is expensive in every study, and `proxy` stands for it in phase 1."""
    rng = np.random.default_rng(list(STUDIES).index(name))
    proxy, age, instrument, hidden, noise, error = rng.normal(size=(6, size))
    x = 0.8 * proxy + 0.6 * noise
    treated = rng.binomial(1, expit(-2 + 0.3 * age + 0.5 * x))
    if name == "instrument":
        x = x + 0.7 * instrument + 0.5 * hidden
        y = 1 + 0.5 * x + hidden + 0.5 * error
    elif name == "doubly robust":
        y = 1 + 0.5 * treated + 0.3 * age + x + error
    else:
        y = 1 + x + 0.5 * age + error
    x = np.exp(0.5 * x) if name == "quantile" else x
    columns = {"proxy": proxy, "age": age, "instrument": instrument, "treated": treated}
    return pd.DataFrame({**columns, "x": x, "y": y})


class Study(NamedTuple):
    model: Any
    of: str
    regression: str
    """For x, with the form that suits the population. `learn` is told only of the proxy."""


STUDIES = {
    "instrument": Study(
        jt.Equations(instrumental, {"intercept": 0.0, "effect": 0.0}),
        "effect",
        "x ~ proxy + instrument + y",
    ),
    "doubly robust": Study(
        jt.Equations(
            doubly_robust,
            {"effect": 0.0, "propensity": np.zeros(3), "outcome": np.zeros(3), "shift": 0.0},
        ),
        "effect",
        "x ~ proxy + age + treated + y",
    ),
    "quantile": Study(jt.quantreg("x ~ 1", 0.9), "Intercept", "log(x) ~ proxy"),
    "quantile regression": Study(jt.quantreg("y ~ x + age", 0.75), "x", "x ~ proxy + age + y"),
}


def run(name: str, reps: int, size: int, estimators: tuple[str, ...]) -> pd.DataFrame:
    """A row for each estimator: its optimal design, against equal probabilities."""
    (model, of, regression), everyone = STUDIES[name], population(name, size)
    pilot, known = everyone[:PILOT], everyone.drop(columns="x")
    truth = jt.fit(model, everyone)
    learned = jt.anticipate(model, known, jt.learn("x ~ proxy", pilot))
    fitted = jt.anticipate(model, known, jt.conditional(regression, everyone), theta=truth.coef)
    j, share, rows = truth.names.index(of), SAMPLE / COHORT, {}
    for estimator in estimators:
        design = jt.optimize(learned, share * size, of=of, estimator=estimator, lower=_FLOOR)
        options = {"estimator": "raking", "impute": regression} if estimator == "raking" else {}
        found = jt.simulate(
            model,
            _cohorts(everyone.assign(pi=design.pi)),
            {"optimal": lambda cohort, _: cohort["pi"], "random": np.full(COHORT, share)},
            reps=reps,
            seed=1,
            estimators={estimator: options},
            truth=truth.coef,
            of=of,
        )
        optimal, random = (row for _, row in found.iterrows())
        expected = [each.covariance(design.pi, estimator)[j, j] for each in (learned, fitted)]
        ratios = np.sqrt(np.array(expected) * size / COHORT / optimal["mse"])
        gain, errors = random["mse"] / optimal["mse"], found["mse_error"] / found["mse"]
        rows[name, estimator] = {
            "rmse": np.sqrt(optimal["mse"]),
            "coverage": optimal["coverage"],
            "coverage error": optimal["coverage_error"],
            "random coverage": random["coverage"],
            "estimated": optimal["estimated_se"] / np.sqrt(optimal["mse"]),
            "learn": ratios[0],
            "conditional": ratios[1],
            "ratio error": ratios[1] * errors.iloc[0] / 2,
            "gain": gain,
            "gain error": gain * np.linalg.norm(errors),
            "failed": optimal["failed"] + random["failed"],
        }
    return pd.DataFrame(rows).T


def _cohorts(everyone: pd.DataFrame) -> Callable[[int], pd.DataFrame]:
    return lambda seed: everyone.sample(COHORT, replace=True, random_state=seed, ignore_index=True)


def checks(table: pd.DataFrame, quick: bool) -> Checks:
    yield "no fit fails", not table["failed"].any()
    anticipated = table["conditional"].to_numpy()
    coverage, slack = table[["coverage", "random coverage"]].to_numpy(), 3 if quick else 1
    covered = abs(coverage - 0.95) <= 0.02 * slack + 1e-9
    yield f"coverage is within {2 * slack} points of 95%", bool(covered.all())
    close = abs(anticipated - 1) <= 0.1 * slack
    yield f"anticipated errors are within {10 * slack}%", bool(close.all())
    yield "every design beats a random sample", bool((table["gain"] > 1).all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--only", choices=list(STUDIES), action="append")
    parser.add_argument("--quick", action="store_true", help="a smoke test of one study")
    given = parser.parse_args()
    print("`estimated`, `learn` and `conditional` are standard errors over the simulated RMSE.")
    print("The columns named `error` are Monte Carlo errors.")
    names, how = given.only or list(STUDIES), (given.reps, POPULATION, ("ipw", "raking"))
    if given.quick:
        names, how = ["instrument"], (64, COHORT, ("ipw",))
    parts = []
    for name in names:
        parts.append(run(name, *how))
        print(parts[-1].round(3).to_string(), flush=True)
    return exit_status(checks(pd.concat(parts), given.quick))


if __name__ == "__main__":
    sys.exit(main())

"""How much efficiency a design loses to the draws of `anticipate`, and what it reports itself.

Each design model is written twice: as a function, which is sampled, and as a built-in, which is
integrated (almost) exactly. Designs made from the first are judged under the second.

    python -m experiments.draws [--quick]
"""

import argparse
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtwophase as jt

from .checks import Checks, exit_status


def logistic(theta, unit):
    eta = theta[0] + theta[1] * unit["x"] + theta[2] * unit["w"]
    return unit["y"] * eta - jnp.logaddexp(0.0, eta)


def linear(theta, unit):
    return -0.5 * ((unit["y"] - theta[0] - theta[1] * unit["x"] - theta[2] * unit["w"]) / 0.3) ** 2


def normal_x(key, unit):
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


def rare_x(key, unit):
    return {"x": jax.random.bernoulli(key, jax.nn.sigmoid(unit["z"] - 3))}


def normal_x_and_w(key, unit):
    x, w = jax.random.normal(key, (2,))
    return {"x": 0.8 * unit["z"] + 0.6 * x, "w": w}


THETA = [-1.0, 1.0, 0.5]
NORMAL_X = jt.conditional("x ~ z", coef=[0.0, 0.8], sd=0.6)
CASES = {
    "logistic, normal x": (logistic, normal_x, NORMAL_X),
    "logistic, two normals": (
        logistic,
        normal_x_and_w,
        [NORMAL_X, jt.conditional("w ~ 1", coef=[0.0], sd=1.0)],
    ),
    "logistic, rare binary x": (
        logistic,
        rare_x,
        jt.conditional("x ~ z", coef=[-3.0, 1.0], family="binomial"),
    ),
    "linear, sharp outcome": (linear, normal_x, NORMAL_X),
}


def make_cohort(size, log_density, design_model):
    rng = np.random.default_rng(0)
    cohort = {"z": rng.normal(size=size), "w": rng.normal(size=size)}
    drawn = jax.vmap(design_model)(jax.random.split(jax.random.key(0), size), cohort)
    cohort |= {name: np.asarray(values, float) for name, values in drawn.items()}
    eta = THETA[0] + THETA[1] * cohort["x"] + THETA[2] * cohort["w"]
    if log_density is linear:
        return cohort | {"y": eta + 0.3 * rng.normal(size=size)}
    return cohort | {"y": 1.0 * (rng.logistic(size=size) < eta)}


def measure(case, size, counts):
    """For each number of draws, the percentage of efficiency that is lost."""
    log_density, sampled, built_in = CASES[case]
    model = jt.Model(log_density, THETA, names=["intercept", "x", "w"])
    cohort = make_cohort(size, log_density, sampled)
    exact = jt.anticipate(model, cohort, built_in, draws=1024, condition_on_outcome=True)

    def variance(anticipated, estimator):
        pi = jt.optimize(anticipated, n=size // 10, of="x", estimator=estimator).pi
        return exact.covariance(pi, estimator)[1, 1]

    best = {estimator: variance(exact, estimator) for estimator in ("ipw", "raking")}
    for draws in counts:
        with warnings.catch_warnings(record=True, action="always") as caught:
            rough = jt.anticipate(model, cohort, sampled, draws=draws, condition_on_outcome=True)
        yield {
            "case": case,
            "draws": str(draws or f"default ({rough.draws})"),
            **{name: 100 * (1 - least / variance(rough, name)) for name, least in best.items()},
            "reported": 100 * rough.monte_carlo_error,
            "warns": any(warning.category is jt.DesignWarning for warning in caught),
        }


def checks(table) -> Checks:
    few, default = (row for _, row in table.iterrows())
    yield "the default draws lose under 0.5%", max(default["ipw"], default["raking"]) < 0.5
    ratio = table["reported"] / table["raking"]
    yield "the reported loss is that of raking, within a third", ratio.between(2 / 3, 4 / 3).all()
    yield "8 draws get a warning, and the default none", few["warns"] and not default["warns"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="check one case, on a small cohort")
    quick = parser.parse_args().quick
    cases, size = (list(CASES)[:1], 1000) if quick else (CASES, 4000)
    counts = (8, None) if quick else (8, 16, 32, 64, 128, 256, 1024, None)
    table = pd.DataFrame([row for case in cases for row in measure(case, size, counts)])
    print(f"Percentage of efficiency lost for the coefficient of x; N = {size:,}, n = {size // 10}")
    print(table.set_index(["case", "draws"]).to_string(float_format="{:.3f}".format))
    return exit_status(checks(table)) if quick else 0


if __name__ == "__main__":
    sys.exit(main())

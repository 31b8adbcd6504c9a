"""Coverage, anticipated standard errors and gain for counts, levels and hand-written programs.

Each study is one made-up cohort. A design is made for one parameter, from a design model
fitted to a separate pilot. It and a random sample of the same size are then drawn many times and
fitted with weights, so errors are about the fit to the whole cohort.

Usage: python -m experiments.families [--quick] [--reps N] [--only WORD]
"""

import argparse
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental.ode import odeint
from scipy.special import expit, wrightomega

import jtwophase as jt

from .checks import Checks, exit_status

UNITS, MEASURED, PILOT, REPS = 8000, 800, 2000, 1000
GRADES = ["none", "mild", "moderate", "severe"]
HOURS = np.array([0.0, 1.0, 2.0, 4.0])


def network(theta: Any, unit: Any) -> jax.Array:
    """Two inputs, two hidden units and a normal error."""
    hidden = jnp.tanh(
        theta["hidden"]["w"] @ jnp.array([unit["x"], unit["age"]]) + theta["hidden"]["b"]
    )
    return -2 * (unit["score"] - theta["out"]["w"] @ hidden - theta["out"]["b"]) ** 2


def elimination(theta: Any, unit: Any) -> jax.Array:
    """Three concentrations under saturable elimination, in proportion to exp(effect × x)."""
    rate = jnp.exp(theta["log_rate"])
    curve = odeint(lambda c, _, rate: -rate * c / (1 + c), 2.0, HOURS, rate)[1:]
    seen = jnp.array([unit["c1"], unit["c2"], unit["c3"]])
    return -8 * jnp.sum((seen - curve * jnp.exp(theta["effect"] * unit["x"])) ** 2)


def change_point(theta: Any, unit: Any) -> jax.Array:
    """A line whose slope in x changes at an unknown place."""
    bend = theta["change"] * jnp.maximum(unit["x"] - theta["place"], 0)
    return -0.5 * (unit["bent"] - theta["level"] - theta["slope"] * unit["x"] - bend) ** 2


WEIGHTS = {
    "hidden": {"w": np.array([[1.5, 0.0], [-0.5, 1.5]]), "b": np.array([0.5, -0.5])},
    "out": {"w": np.array([2.0, 2.0]), "b": 0.0},
}
KINK = {"level": 0.0, "slope": 0.0, "change": 2.0, "place": 0.0}


def cohort(size: int, seed: int) -> pd.DataFrame:
    """A covariate x with a proxy z, and an outcome for each kind of model."""
    random = np.random.default_rng(seed)
    z, age, noise, *errors = random.normal(size=(10, size))
    x = 0.7 * z + 0.7 * noise
    eta, tried = 0.8 * x + 0.3 * age, random.integers(1, 12, size)
    latent = eta + random.logistic(size=size)
    utilities = np.array([0 * x, eta - 1, -0.6 * x - 1.5]) + random.gumbel(size=(3, size))
    hidden = np.tanh(np.column_stack([x, age]) @ WEIGHTS["hidden"]["w"].T + WEIGHTS["hidden"]["b"])
    # Its solution is c + log c = 2 + log 2 - hours.
    curve = wrightomega(2 + np.log(2) - HOURS[1:])
    columns = {
        "x": x,
        "z": z,
        "age": age,
        "visits": random.poisson(np.exp(eta) * random.gamma(2, 0.5, size)),
        "grade": pd.cut(latent, [-np.inf, 1, 2, 3, np.inf], labels=GRADES),
        "kind": np.array(["a", "b", "c"])[utilities.argmax(axis=0)],
        "tried": tried,
        "hits": random.binomial(tried, expit(eta - 2)),
        "score": hidden @ WEIGHTS["out"]["w"] + 0.5 * errors[0],
        "bent": 2 * np.maximum(x, 0) + errors[1],
    }
    for j in range(3):
        columns[f"c{j + 1}"] = curve[j] * np.exp(0.3 * x) + 0.25 * errors[2 + j]
    return pd.DataFrame(columns)


class Study(NamedTuple):
    name: str
    model: Any
    of: str
    hidden: str = "x ~ z"
    """The design model's formula, whose left side is what phase 2 measures."""
    options: Mapping[str, Any] = {}
    """The design model's other arguments."""
    units: int = UNITS


def studies() -> Iterator[Study]:
    """Each family with a covariate and with its outcome to measure, and then the programs."""
    for y, family, trials, of, own in [
        ("visits", "negative_binomial", None, "x", {"family": "negative_binomial"}),
        ("grade", "ordinal", None, "x", {}),
        ("kind", "multinomial", None, "x[c]", {}),
        ("hits", "binomial", "tried", "x", {"trials": "tried"}),
    ]:
        model = jt.glm(f"{y} ~ x + age", family, trials=trials)
        name = "trials" if trials else family.replace("_", " ")
        yield Study(f"{name}, covariate", model, of)
        yield Study(f"{name}, outcome", model, of, f"{y} ~ x + age", own)
    yield Study("network", jt.Model(network, WEIGHTS), "hidden[w][0,0]")
    yield Study("odeint", jt.Model(elimination, {"log_rate": 0.0, "effect": 0.3}), "effect")
    yield Study("change point", jt.Model(change_point, KINK), "place")
    # A cohort's own fit rests on a chance peak, which its samples share if they are much of it.
    yield Study("change point, large cohort", jt.Model(change_point, KINK), "place", units=80_000)


def run(study: Study, reps: int) -> dict[str, Any]:
    """One row of the table."""
    complete, variable = cohort(study.units, 0), study.hidden.partition(" ")[0]
    guess = jt.conditional(study.hidden, cohort(PILOT, 1), **study.options)
    known, conditioned = complete.drop(columns=variable), variable == "x"
    anticipated = jt.anticipate(study.model, known, guess, condition_on_outcome=conditioned)
    design = jt.optimize(anticipated, n=MEASURED, of=study.of)
    designs = {"optimal": design, "random": np.full(study.units, MEASURED / study.units)}
    table = jt.simulate(study.model, complete, designs, reps=reps, seed=1).droplevel("estimator")
    optimal, place = table.loc["optimal"], list(anticipated.names).index(study.of)
    expected = anticipated.covariance(design.pi) - anticipated.covariance(1.0)
    aimed = table.xs(study.of, level="parameter")
    gain, errors = aimed.mse["random"] / aimed.mse["optimal"], aimed.mse_error / aimed.mse
    ratio = np.sqrt(expected[place, place]) / aimed.se["optimal"]
    return {
        "study": study.name,
        "coverage": aimed.coverage["optimal"],
        "coverage error": aimed.coverage_error["optimal"],
        "random": aimed.coverage["random"],
        "lowest": optimal.coverage.min(),
        "highest": optimal.coverage.max(),
        "anticipated / simulated se": ratio,
        "ratio error": ratio * aimed.se_error["optimal"] / aimed.se["optimal"],
        "gain": gain,
        "gain error": gain * np.linalg.norm(errors),
        "failed": aimed.failed.sum(),
    }


def checks(table: pd.DataFrame, reps: int) -> Checks:
    """With few replications, each limit widens by what chance then adds."""
    chance = max(reps**-0.5 - REPS**-0.5, 0)
    covered = (table.coverage - 0.95).abs() <= 0.02 + 0.6 * chance
    accurate = (table["anticipated / simulated se"] - 1).abs() <= 0.1 + 2 * chance
    yield "intervals cover 93 to 97%", covered.all()
    yield "anticipated standard errors are within 10%", accurate.all()
    yield "each design beats a random sample", (table.gain > 1).all()
    yield "no fit fails", not table.failed.any()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one study, and few replications")
    parser.add_argument("--reps", type=int, default=REPS)
    parser.add_argument("--only", default="", help="the studies whose names hold this")
    arguments = parser.parse_args()
    reps, only = (128, "trials, outcome") if arguments.quick else (arguments.reps, arguments.only)
    chosen = [study for study in studies() if only in study.name]
    if not chosen:
        parser.error(f"No study's name holds {only!r}.")
    print("Errors are Monte Carlo errors. `random` is the coverage in a random sample, and")
    print("`lowest` and `highest` are coverages over all parameters.")
    rows = []
    for study in chosen:
        rows.append(run(study, reps))
        row = pd.DataFrame(rows[-1:]).set_index("study").rename_axis(index=None)
        print(row.to_string(float_format="{:.3f}".format), flush=True)
    return exit_status(checks(pd.DataFrame(rows), reps))


if __name__ == "__main__":
    sys.exit(main())

"""A made-up study. The cases share its size and its models, and so their compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtwophase as jt

N = 400


def population(seed):
    # NumPy promises that this generator's streams never change.
    random = np.random.RandomState(seed % 2**32)
    z, age, noise, other = random.standard_normal((4, N))
    x = 0.8 * z + 0.6 * noise
    failure, censoring = random.exponential(np.exp(-0.5 * x)), random.uniform(0.1, 2, N)
    columns = {
        "z": z,
        "age": age,
        "site": random.choice(["east", "north", "west"], N, p=[0.5, 0.3, 0.2]),
        "price": random.choice([1.0, 2.5], N),
        "x": x,
        "w": 0.4 * x + other,
        "flag": 1 * (random.logistic(size=N) < 1.5 * z - 0.5),
        "grade": np.array(["a", "b", "c"])[np.digitize(z + random.logistic(size=N), [-0.7, 0.7])],
        "count": random.poisson(np.exp(0.3 + 0.3 * z)),
        "dose": np.exp(0.4 * z + 0.3 * other),
        "y": 1 * (random.logistic(size=N) < -1 + 0.8 * x + 0.4 * age),
        "rare": 1 * (random.uniform(size=N) < np.exp(-1.7 + 0.15 * x)),
        "score": 5 + 0.7 * x + 0.3 * age + random.standard_normal(N),
        "visits": random.poisson(6 + 0.8 * x),
        "stay": random.gamma(5, np.exp(0.15 * x) / 5),
        "time": np.ceil(20 * np.minimum(failure, censoring)),  # with ties
        "event": 1 * (failure < censoring),
    }
    return pd.DataFrame(columns)


PHASE_2 = ["x", "w", "flag", "grade", "count", "dose"]
TRUTH, PILOT = population(1), population(2)[:200]
COHORT = TRUTH.drop(columns=PHASE_2)
STRATA = (2 * TRUTH["y"] + (TRUTH["z"] > 0)).to_numpy()
PI = 0.25 + 0.3 * TRUTH["y"].to_numpy() + 0.05 * np.abs(TRUTH["z"].to_numpy())
THETA = [-1.0, 0.8, 0.4]

LOGISTIC = jt.glm("y ~ x + age", family="binomial")
COX = jt.cox("x + age", time="time", event="event")


def log_density(theta, unit):
    """A regression with Student-t errors and an unknown scale."""
    mean = theta["level"] + theta["slopes"] @ jnp.array([unit["x"], unit["age"]])
    error = (unit["score"] - mean) * jnp.exp(-theta["log_scale"])
    return -theta["log_scale"] - 4.5 * jnp.log1p(error**2 / 8)


STUDENT = jt.Model(log_density, {"slopes": [0.7, 0.3], "level": 5.0, "log_scale": 0.0})


def draw_x(key, unit):
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


def guess_x(slope=0.8):
    return jt.conditional("x ~ z", coef=[0.0, slope], sd=(1 - slope**2) ** 0.5)


def anticipated(slope=0.8):
    return jt.anticipate(LOGISTIC, COHORT, guess_x(slope), theta=THETA)


def first_wave():
    return jt.draw({0: 30, 1: 30, 2: 20, 3: 30}, seed=1, strata=STRATA)


def measured(selected):
    return TRUTH.assign(**{name: TRUTH[name].where(selected) for name in PHASE_2})


def two_stage():
    """Twenty clusters, of which eight are visited, and the units measured in those."""
    random = np.random.RandomState(3)
    x, visited = random.randint(40, 200, 20), np.arange(20) < 8
    size = np.where(visited, np.rint(random.normal(1.1 * x, np.sqrt(x))), np.nan)
    labels = np.repeat(np.arange(8), random.randint(4, 10, 8))
    units = {"cluster": labels, "y": random.normal(random.uniform(3, 6, 8)[labels])}
    return pd.DataFrame({"cluster": range(20), "x": x, "size": size}), pd.DataFrame(units)


ROLES = {"weights": "weight", "strata": "region", "cluster": "town"}
PERSON = np.repeat(np.arange(160), [1, 2, 3, 4] * 40)


def surveyed(table):
    """Thirty-two towns in four regions. The rows of a person in `VISITS` share all three roles."""
    return table.assign(weight=1.0 + PERSON % 3, region=PERSON // 40, town=PERSON // 5)


VISITS = surveyed(TRUTH).assign(person=PERSON)


def scored(table):
    """With a middling classifier's probability that `flag` is 1."""
    return table.assign(chance=(1 / (1 + np.exp(0.5 - 1.5 * table["z"]))).round(3))

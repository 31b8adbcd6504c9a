"""Results built without a solver, so that every number in a picture is known beforehand."""

import numpy as np
import pandas as pd

import jtwophase as jt

NAMES = ("Intercept", "histology", "age")
SHAPE = np.array([[4.0, -1.0, -0.5], [-1.0, 9.0, 1.5], [-0.5, 1.5, 1.0]]) / 400


def cohort(size=600):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(size).astype(str),
            "age": rng.gamma(3, 1.5, size),
            "stage": rng.choice(["I", "II", "III", "IV"], size),
            "relapse": (rng.random(size) < 0.2).astype(float),
            "noise": rng.normal(size=size),
        }
    )


def design(data, **changes):
    """A sixth of the units, favouring those who relapsed and those of unusual age."""
    size = (1 + 3 * data["relapse"]) * np.hypot(1, data["age"] - 4)
    fields = {
        "pi": jt.inclusion_probabilities(size, len(data) // 6),
        "names": NAMES,
        "covariance": SHAPE,
        "phase1": SHAPE / 4,
        "equal_covariance": SHAPE * 2.25,
        "value": 0.0225,
        "efficiency": 2.25,
        "equivalent_n": 1.8 * (len(data) // 6),
        "cost": len(data) // 6,
        "gap": 4e-7,
        "converged": True,
        "solver": "dual",
        "criterion": "A",
        "estimator": "ipw",
        "history": np.array([[1, 0.3], [2, 0.02], [3, 1e-4], [5, 4e-7]]),
        "settings": {
            "model": {"formula": "relapse ~ histology + age", "family": "binomial"},
            "theta": {"Intercept": -2.0, "histology": 1.5, "age": 0.125},
            "of": ["histology"],
            "budget": None,
            "tol": 1e-6,
        },
    }
    return jt.Design(**{**fields, **changes})


def stratified(data, strata, allocation, previous=None):
    codes = np.unique(strata, return_inverse=True)[1]
    earlier = 0 if previous is None else np.bincount(codes, previous.selected)
    pi = ((earlier + np.array(allocation)) / np.bincount(codes))[codes]
    changes = {"strata": np.asarray(strata), "allocation": np.array(allocation)}
    return design(data, pi=pi, previous=previous, cost=np.sum(allocation), **changes)


def fit(pi):
    rng = np.random.default_rng(1)
    before = (rng.random(pi.size) < pi) / pi
    after = before * rng.lognormal(0, 0.2, pi.size)
    return jt.Fit(np.array([-2.0, 1.5, 0.1]), NAMES, SHAPE / 4, SHAPE, after, before, "raking")


def curve():
    n = np.array([200.0, 50, 100, 400])
    frame = pd.DataFrame({"n": n, "cost": n, "value": 2.25 / n, "efficiency": 2.25, "gap": 0.0})
    for name, variance in zip(NAMES, np.diag(SHAPE), strict=True):
        frame[f"se {name}"] = np.sqrt(100 * variance / n)
        frame[f"equal se {name}"] = 1.5 * frame[f"se {name}"]
    return frame


def comparison(names=("optimal", "balanced", "case-control", "simple")):
    efficiency = np.linspace(2.25, 1, len(names))
    frame = pd.DataFrame({"n": 100.0, "efficiency": efficiency}, pd.Index(names, name="name"))
    for power, name in enumerate(NAMES):
        frame[f"se {name}"] = 0.2 / efficiency ** (power / 2)
    return frame

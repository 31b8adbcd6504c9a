"""The whole job, stage by stage: anticipate, optimize, draw, and a raking fit."""

import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import jtwophase as jt

from .measuring import timed

OTHERS = [f"w{j}" for j in range(8)]
TERMS = " + ".join(["x", *OTHERS])
MODELS = {
    "logistic": (jt.glm(f"y ~ {TERMS}", "binomial"), "x ~ z + y"),
    "Cox": (jt.cox(f"{TERMS} + v", "time", "event"), "x ~ z + event"),
}


def cohort_of(size, seed=0):
    """Ten coefficients, of which that of the hidden normal `x` is wanted. `z` predicts it."""
    rng = np.random.default_rng(seed)
    table = {name: rng.normal(size=size) for name in ["z", "v", *OTHERS]}
    table["x"] = 0.8 * table["z"] + 0.6 * rng.normal(size=size)
    predictor = 0.7 * table["x"] + 0.1 * sum(table[name] for name in OTHERS)
    table["y"] = 1.0 * (rng.random(size) < expit(predictor - 2))
    failure, end = rng.exponential(size=size) * 50 / np.exp(predictor), rng.uniform(0, 10, size)
    table |= {"time": np.minimum(failure, end), "event": 1.0 * (failure < end)}
    return pd.DataFrame(table, copy=False)


def job(kind, complete, learned=False):
    """The seconds of each stage, and the result."""
    (model, imputation), pilot = MODELS[kind], cohort_of(500, seed=1)
    phase1, clock = complete.drop(columns="x"), [time.perf_counter()]

    def lap(result):
        clock.append(time.perf_counter())
        return result

    guess = (jt.learn if learned else jt.conditional)("x ~ z", pilot)
    anticipated = lap(jt.anticipate(model, phase1, guess))
    design = lap(
        jt.optimize(anticipated, n=min(5000, len(phase1) // 5), of="x", estimator="raking")
    )
    del anticipated
    sample = lap(design.draw(0))
    measured = phase1.assign(x=complete["x"].where(sample.selected))
    impute = jt.learn("x ~ z") if learned else imputation
    found = lap(jt.fit(model, measured, sample, estimator="raking", impute=impute, imputations=20))
    x = found.names.index("x")
    assert abs(found.coef[x] - 0.7) < 4 * found.se[x] < 8 * design.se[x]
    return np.diff(clock), found.se[x]


def _row(kind, complete, learned, repeats, peer, peer_s, target):
    runs = [job(kind, complete, learned) for _ in range(repeats)]
    stages, se = min(runs, key=lambda run: run[0].sum())
    return {
        "work": f"whole {kind} job{' with jt.learn' * learned}, N = {len(complete):,}",
        "peer": peer,
        "ours_s": stages.sum(),
        "first_call_s": runs[0][0].sum(),
        "peer_s": peer_s,
        "target": target,
        "note": "anticipate {:.2f}, optimize {:.2f}, draw {:.2f}, fit {:.2f}; se {:.4f}".format(
            *stages, se
        ),
    }


def run(quick):
    warnings.simplefilter("ignore", jt.DesignWarning)
    rows = []
    for size in [2000] if quick else [200_000, 10**6]:
        complete, repeats = cohort_of(size), 1 if quick else 2
        matrix = sm.add_constant(complete[["x", *OTHERS]].to_numpy())
        peer = sm.GLM(complete["y"].to_numpy(), matrix, sm.families.Binomial())
        peer_s = min(timed(peer.fit, repeats)[1])
        for kind, most in [("logistic", 1.5), ("Cox", 5)][: 1 if quick else 2]:
            rows.append(
                _row(kind, complete, False, repeats, "one statsmodels GLM", peer_s, 1 / most)
            )
            if size == 10**6:
                plain = rows[-1]["ours_s"]
                rows.append(
                    _row(kind, complete, True, repeats, "with jt.conditional", plain, 1 / 2)
                )
    return rows


def at_ten_million(quick):
    if quick:
        return [{"work": "whole job, N = 10⁷", "note": "skipped: it needs the full size"}]
    warnings.simplefilter("ignore", jt.DesignWarning)
    rows = []
    for kind in MODELS:
        small = _row(kind, cohort_of(10**6), False, 2, None, None, None)["ours_s"]
        rows.append(_row(kind, cohort_of(10**7), False, 2, "N = 10⁶", small, 1 / 12))
    return [row | {"most_gb": 8} for row in rows]

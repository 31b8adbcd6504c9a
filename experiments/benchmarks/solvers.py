"""The solvers, from a NumPy array of influence functions to a `Design`, with n = N/20."""

import jax
import numpy as np

import jtwophase as jt

from . import peers
from .measuring import peak_gigabytes, timed

KINDS = ("normal", "heavy-tailed", "rare outcome")
_ROWS = 2**13


def influence(kind, units, size=10):
    """Those of a logistic fit, built in place so that the peak memory is the solver's."""
    rng = np.random.default_rng(0)
    theta = np.full(size, 1 / np.sqrt(size))
    theta[0] = -5 if kind == "rare outcome" else 0
    h, information = np.empty((units, size)), np.zeros((size, size))
    blocks = [h[start : start + _ROWS] for start in range(0, units, _ROWS)]
    for block in blocks:
        x = (
            rng.standard_t(3, block.shape)
            if kind == "heavy-tailed"
            else rng.normal(size=block.shape)
        )
        x[:, 0] = 1
        risk = 0.5 + 0.5 * np.tanh(x @ theta / 2)
        block[:] = x * ((rng.random(len(x)) < risk) - risk)[:, None]
        information += (x.T * (risk * (1 - risk))) @ x
    inverse = np.linalg.inv(information)
    for block in blocks:
        block[:] = block @ inverse
    return h


def solve(h, criterion, solver="auto"):
    anticipated = jt.Anticipation.from_influence(h)
    design = jt.optimize(anticipated, len(h) // 20, criterion=criterion, solver=solver)
    if not design.converged:
        raise RuntimeError(f"{criterion} by {solver} stopped at a gap of {design.gap}.")
    return design


def measure(h, kind, criterion, solver="auto", repeats=7):
    """A row of the table, without its peer, and the design's value."""
    jax.clear_caches()
    design, seconds = timed(lambda: solve(h, criterion, solver), repeats + 1)
    row = {
        "work": f"{criterion}, {solver}, N = {len(h):,}, p = {h.shape[1]}, {kind}",
        "ours_s": min(seconds[1:]),
        "first_call_s": seconds[0],
        "passes": int(design.history[-1, 0]),
        "peak_gb": peak_gigabytes(),
    }
    return row, design.value


def against(row, ours, peer, theirs, seconds, target):
    difference = abs(theirs / ours - 1)
    if difference > 1e-5:
        raise RuntimeError(f"{row['work']}: {peer} reaches {theirs}, and we {ours}.")
    note = f"values agree to {difference:.0e}"
    return row | {"peer": peer, "peer_s": seconds, "target": target, "note": note}


def cohorts(quick, units):
    """Yield each kind of data, or one small one."""
    for kind in KINDS[:1] if quick else KINDS:
        yield kind, influence(kind, 2000 if quick else units)


def d_optimal(quick):
    rows = []
    for kind, h in cohorts(quick, 10**6):
        row, value = measure(h, kind, "D", repeats=15)
        (theirs, passes), seconds = timed(lambda h=h: peers.fixed_point(h, len(h) // 20), 15)
        rows.append(against(row, value, f"NumPy, {passes} passes", theirs, min(seconds), 2))
    return rows


def e_optimal(quick):
    targets = {"auto": 500} if quick else {"auto": 500, "auglag": 50}
    ours = [
        (h, [measure(h, kind, "E", solver) for solver in targets])
        for kind, h in cohorts(quick, 50_000)
    ]
    rows = []
    for h, measured in ours:
        theirs, seconds = timed(lambda h=h: peers.by_cvxpy(h, len(h) // 20), 1)
        for (row, value), target in zip(measured, targets.values(), strict=True):
            rows.append(against(row, value, "cvxpy, Clarabel", theirs, seconds[0], target))
    return rows


def auglag_at_scale(quick):
    rows = []
    for kind, h in cohorts(quick, 10**6):
        for criterion, slower in [("D", 5)] if quick else [("D", 5), ("E", 15)]:
            auto, theirs = measure(h, kind, criterion)
            row, value = measure(h, kind, criterion, "auglag", repeats=2)
            peer = f"auto, {auto['passes']} passes"
            rows.append(against(row, value, peer, theirs, auto["ours_s"], 1 / slower))
    return rows


def many_parameters(quick):
    """From observed data, through `anticipate`."""
    units, size = (2000, 20) if quick else (44_000, 176)
    rng = np.random.default_rng(0)
    x, theta = rng.normal(size=(units, size)), np.full(size, 1 / np.sqrt(size))
    cohort = {"x": x, "y": rng.logistic(size=units) < x @ theta}

    def log_density(theta, unit):
        eta = unit["x"] @ theta
        return unit["y"] * eta - jax.nn.softplus(eta)

    def job(criterion):
        anticipated = jt.anticipate(jt.Model(log_density, theta), cohort)
        return jt.optimize(anticipated, units // 20, criterion=criterion)

    rows = []
    for criterion in "D" if quick else "DE":
        design, seconds = timed(lambda criterion=criterion: job(criterion), 2)
        if not design.converged:
            raise RuntimeError(f"{criterion} stopped at a gap of {design.gap}.")
        row = {"work": f"anticipate and {criterion}, N = {units:,}, p = {size}", "most_gb": 1.5}
        row |= {"ours_s": seconds[1], "first_call_s": seconds[0], "peak_gb": peak_gigabytes()}
        rows.append(row | {"passes": int(design.history[-1, 0]), "note": f"gap {design.gap:.0e}"})
    return rows


def many_units(quick):
    units = 500 if quick else 10**6
    small, _ = measure(influence("normal", units), "normal", "D")
    large, _ = measure(influence("normal", 10 * units), "normal", "D", repeats=3)
    peer = {"peer": f"N = {units:,}", "peer_s": small["ours_s"], "target": 1 / 12}
    return [large | peer | {"most_gb": 3}]


def fixed_size_draw(quick):
    rows = []
    for kind, h in cohorts(quick, 10**6):
        design, solving = timed(lambda h=h: solve(h, "E"), 4)
        sample, drawing = timed(lambda design=design: design.draw(seed=1), 5)
        if sample.selected.sum() != len(h) // 20:
            raise RuntimeError("The draw has the wrong size.")
        row = {"work": f"draw {len(h) // 20:,} of {len(h):,}, {kind}", "peer": "the E solve"}
        rows.append(row | {"ours_s": min(drawing), "peer_s": min(solving), "target": 1})
    return rows

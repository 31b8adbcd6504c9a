"""Intervals cover in ordinary studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jtwophase as jt
from experiments.coverage import ordinary
from experiments.coverage.cell import run

SIZE = 2500


def assert_covers(coverage, reps):
    """On average 93–97%, and each parameter within chance of 95%."""
    assert 0.93 <= coverage.mean() <= 0.97
    assert_allclose(coverage, 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / reps))


def test_intervals_cover_under_each_way_of_drawing():
    draws = "Poisson", "fixed size", "stratified"
    names = [f"{analysis}, {draw}" for analysis in ("IPW", "raking") for draw in draws]
    table = pd.concat(run(cell, 250, "sandwich") for cell in ordinary.cells() if cell.name in names)
    assert len(table) == 18
    assert_covers(table.coverage / 100, 250)
    assert not table.warned.any()


def student_log_density(theta, unit):
    mean = theta["intercept"] + theta["slope"] * unit["x"]
    return jax.scipy.stats.t.logpdf(unit["y"], 4, mean, jnp.exp(theta["log_scale"]))


def given_the_proxy(key, unit):
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


def test_a_student_t_regression_runs_from_its_log_density_alone():
    # Cohorts are resampled from the one designed for, each unit with its probability, so that
    # one's own fit is the truth.
    model = jt.Model(student_log_density, {"intercept": 1.0, "slope": 1.0, "log_scale": 0.0})
    random = np.random.default_rng(0)
    z, noise = random.standard_normal((2, SIZE))
    x = 0.8 * z + 0.6 * noise
    known = {"z": z, "y": 1 + x + random.standard_t(4, SIZE)}
    plan = jt.anticipate(model, known, given_the_proxy, condition_on_outcome=True)
    design, source = jt.optimize(plan, n=500), known | {"x": x}
    fits = []
    for rep in range(600):
        rows = random.integers(SIZE, size=SIZE)
        sample = jt.draw(jt.inclusion_probabilities(design.pi[rows], 500), seed=rep)
        fit = jt.fit(model, {name: v[rows] for name, v in source.items()}, sample)
        fits.append((fit.coef, fit.se))
    coef, se = np.array(fits).transpose(1, 0, 2)
    assert_covers(np.mean(abs(coef - jt.fit(model, source).coef) < 1.959964 * se, axis=0), 600)
    assert_allclose(design.se, coef.std(axis=0, ddof=1), rtol=0.1)

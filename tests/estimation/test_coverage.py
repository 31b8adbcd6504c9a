"""Short runs of experiments/coverage.py."""

import numpy as np
from numpy.testing import assert_allclose

import jtwophase as jt
from experiments import coverage


def assert_covers(table, reps):
    """On average 93–97%, and each parameter within chance of 95%."""
    assert 0.93 <= table.coverage.mean() <= 0.97
    assert_allclose(table.coverage, 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / reps))


def test_intervals_cover_under_each_way_of_drawing():
    table = coverage.coverage(["IPW", "raking"], ["Poisson", "fixed size", "stratified"], reps=250)
    assert_covers(table, 250)
    assert not table.failed.any()


def test_a_student_t_regression_runs_from_its_log_density_alone():
    # Designing for each cohort, as the experiment does, is slow. Here cohorts are resampled from
    # the one designed for, each unit with its probability, so that one's own fit is the truth.
    random = np.random.default_rng(0)
    source = coverage.make_student_cohort(random)
    design, truth = coverage.student_design(source), jt.fit(coverage.STUDENT, source).coef
    fits = []
    for rep in range(600):
        rows = random.integers(coverage.SIZE, size=coverage.SIZE)
        sample = jt.draw(jt.inclusion_probabilities(design.pi[rows], 500), seed=rep)
        fit = jt.fit(coverage.STUDENT, {name: v[rows] for name, v in source.items()}, sample)
        fits.append((fit.coef, fit.se))
    table = coverage.summarize(fits, truth)
    assert_covers(table, 600)
    assert_allclose(design.se, table["observed se"], rtol=0.1)

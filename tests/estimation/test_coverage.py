"""Short runs of experiments/coverage.py."""

import numpy as np
from numpy.testing import assert_allclose

from experiments import coverage


def assert_covers(table, reps):
    """On average 93–97%, and each parameter within chance of 95%."""
    assert 0.93 <= table.coverage.mean() <= 0.97
    assert_allclose(table.coverage, 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / reps))


def test_intervals_cover_under_each_way_of_drawing():
    table = coverage.coverage(["IPW", "raking"], ["Poisson", "fixed size", "stratified"], reps=300)
    assert_covers(table, 300)
    assert not table.failed.any()


def test_a_student_t_regression_runs_from_its_log_density_alone():
    table = coverage.student(reps=400)
    assert_covers(table, 400)
    assert_allclose(table["anticipated se"], table["observed se"], rtol=0.1)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.estimation import pipeline
from jtwophase.estimation.drawn import as_sample, fixed_groups
from jtwophase.estimation.estimate import estimate
from jtwophase.estimation.options import Options
from jtwophase.models.fitting.newton import DIVERGED

from .conftest import LOGISTIC

RAKING = {"estimator": "raking", "impute": "x ~ z + case"}


@pytest.fixture
def analysis(full):
    with jax.enable_x64(True):
        yield pipeline.Analysis(
            LOGISTIC, CohortTable(full), as_sample(None, CohortTable(full)), Options(**RAKING), ""
        )


def estimated(analysis, samples):
    batch = [pipeline.Estimation(analysis, s, fixed_groups(s), 0, 640) for s in samples]
    pipeline.estimate_all(batch)
    return batch


def test_a_batch_equals_single_fits_and_flags_failures(analysis, full, sample):
    separated = jt.Sample(full.poisson & ~((full.group == "c") & full.case), full.pi)
    failed, *others = estimated(analysis, [separated, jt.Sample(full.poisson, full.pi), sample])
    assert failed.found.solution.status == DIVERGED
    for each in others:
        found, single = each.result(True), jt.fit(LOGISTIC, full, each.sample, **RAKING)
        assert_allclose(found.coef, single.coef, rtol=1e-8)
        assert_allclose(found.covariance, single.covariance, rtol=1e-7)


def test_the_compiled_steps_lower_for_cuda(analysis, sample):
    (each,) = estimated(analysis, [sample])
    leaves, structure = jax.tree.flatten((each.inputs, each.imputing(analysis.imputer)))

    def both(*leaves):
        inputs, imputing = structure.unflatten(leaves)
        return jax.tree.leaves((estimate(inputs, "raking", True), pipeline._impute(*imputing)))

    batches = [np.stack([leaf, leaf]) for leaf in leaves]
    module = jax.export.export(jax.jit(jax.vmap(both)), platforms=["cuda"])(*batches).mlir_module()
    assert "cusolver" in module and "callback" not in module

"""A cohort that was sorted between the draw and the analysis."""

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

SAMPLE = jt.draw(np.full(400, 0.25), seed=1)
AGE = np.random.default_rng(0).normal(size=400)
COHORT = pd.DataFrame({"age": AGE, "x": np.where(SAMPLE.selected, AGE, np.nan)})


def test_reordered_rows_do_not_pass_for_non_response():
    moved = COHORT.sort_values("age")
    with pytest.warns(jt.DesignWarning, match="reordered"), pytest.raises(jt.InputError):
        jt.mean("x", moved, SAMPLE)
    with pytest.warns(jt.DesignWarning, match="reordered"):
        jt.mean("x", moved, SAMPLE, nonresponse=np.zeros(400))


@pytest.mark.parametrize("column", ["x", "age"])
def test_plain_gaps_raise_no_such_doubt(column):
    lost = COHORT.mask(COHORT.age > 0)
    with pytest.raises(jt.InputError, match="nonresponse"):
        jt.mean(column, lost, SAMPLE)

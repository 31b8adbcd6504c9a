from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

SURVEY = Path(__file__).parent / "survey"
LOGISTIC = jt.glm("case ~ x + group", family="binomial")
MARGINS = "z * case + group"


@pytest.fixture
def full():
    """The synthetic cohort behind R survey's answers, with everything measured."""
    return pd.read_csv(SURVEY / "cohort.csv")


@pytest.fixture
def sample(full):
    return jt.Sample(full.stratified, strata=full.stratum)


@pytest.fixture
def cohort(full, sample):
    """The same, with `x` and `marker` known only in the stratified sample."""
    return full.assign(x=full.x.where(sample.selected), marker=full.marker.where(sample.selected))


@pytest.fixture
def margins(full):
    """The columns of `MARGINS`."""
    z, case = full.z, full.case
    return np.column_stack([z, case, z * case, full.group == "b", full.group == "c"])

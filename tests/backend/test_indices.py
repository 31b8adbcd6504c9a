"""JAX answers an index past the end with the last element, which every entry point warns of."""

import numpy as np
import pytest

import jtwophase as jt

TABLE = {"y": np.sin(np.arange(200.0)), "x": np.cos(np.arange(200.0) ** 2)}


def fit(index):
    model = jt.Model(lambda t, u: -((u["y"] - t[0] - t[index] * u["x"]) ** 2), [0.0, 0.0])
    return jt.fit(model, TABLE)


def design(**options):
    return jt.optimize(jt.anticipate(["y", "x"], TABLE), 50, **options)


USES = {
    "density": fit,
    "transform": lambda index: fit(1).transform(lambda b: b[index]),
    "several": lambda index: fit(1).transform(lambda b: b[np.array([0, index])]),
    "criterion": lambda index: design(criterion=lambda v: v[index, index]),
    "constraint": lambda index: design(constraints=[lambda pi, v: v[index, index] - 1]),
}


@pytest.mark.parametrize("use", USES)
def test_a_fixed_index_past_the_end(use):
    USES[use](-1)  # a warning would be an error
    with pytest.warns(jt.DesignWarning, match="past the end of an array of 2.*from 0 to 1"):
        USES[use](2)

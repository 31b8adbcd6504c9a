"""A GPU rounds the factors of a float32 product to 10 bits, unless it is asked not to."""

import jax
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.backend.jaxprs import body, every_step
from jtwophase.core.contributions import Contributions

H = np.ones((8, 3), np.float32)


def a_pass(h):
    contributions = Contributions((h[:, None].astype(float),)).in_float32(np.ones(3))
    return contributions.traces(contributions.weighted_sum(np.ones(8)))


@pytest.mark.parametrize(
    "function", [a_pass, jax.grad(lambda h: (jt.optimal_pi(h, 2.0, "E") ** 2).sum())]
)
def test_float32_products_ask_for_full_precision(function):
    with jax.enable_x64(True):
        steps = every_step(body(jax.make_jaxpr(function)(H)))
    precisions = {
        step.params["precision"]
        for step in steps
        if step.primitive.name == "dot_general" and step.outvars[0].aval.dtype == np.float32
    }
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}

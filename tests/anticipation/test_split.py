"""However a log-density is written, splitting it changes no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jtwophase.backend.split import split


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def reused(t, u):
    rest = u["z"] @ t[2:]
    return jnp.tanh(t[0] + t[1] * u["x"] + rest) * rest


WAYS = {
    "matrix column": (2, lambda t, u: jnp.tanh(t[0] + t[1] * u["x"] + u["z"] @ t[2:])),
    "term by term": (2, lambda t, u: jnp.tanh(sum(t[2:] * u["z"], t[0] + t[1] * u["x"]))),
    "joined": (2, lambda t, u: jnp.tanh(jnp.concatenate([u["x"][None], u["z"], jnp.ones(1)]) @ t)),
    "listed": (2, lambda t, u: jnp.tanh(t @ jnp.array([1.0, u["x"], *u["z"]]))),
    "jitted": (2, jax.jit(lambda t, u: jnp.tanh(t[1] * u["x"] + u["z"] @ t[2:]))),
    "subtracted": (3, lambda t, u: jnp.tanh(1.0 - t[0] - t[1] * u["x"] - u["z"] @ t[2:])),
    "scale": (2, lambda t, u: jax.scipy.stats.norm.logpdf(u["x"], u["z"] @ t[2:], jnp.exp(t[0]))),
    "term used twice": (3, reused),
    "no draw": (1, lambda t, u: jnp.tanh(u["z"] @ t[2:])),
    "comparison": (6, lambda t, u: jnp.where(t[0] > t[1], u["x"], 2.0) * t[2] ** 2),
    "entangled": (6, lambda t, u: jnp.tanh(t * u["x"]).sum()),
    "custom_vjp": (2, lambda t, u: cube(t[1] * u["x"] + u["z"] @ t[2:])),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_parts_make_the_whole(way):
    links, function = WAYS[way]
    theta = np.array([0.3, -0.2, 0.1, 0.4, -0.5, 0.2])
    unit, drawn = {"z": np.array([1.0, -2.0, 0.5, 0.7])}, {"x": np.array(0.9)}
    with jax.enable_x64(True):
        early, late, n_links = split(lambda t, u: (function(t, u),) * 2, theta, unit, drawn)

        def joined(t):
            return late(early(t, unit) if early else t, unit, drawn)[0]

        def whole(t):
            return function(t, unit | drawn)

        def compare(t):
            ours = (joined(t), jax.jacfwd(jax.jacfwd(joined))(t))
            return ours, (whole(t), jax.jacrev(jax.grad(whole))(t))

        found, expected = jax.jit(compare, compiler_options={"xla_backend_optimization_level": 0})(
            theta
        )
    assert n_links == links
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-13)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-11, atol=1e-14)

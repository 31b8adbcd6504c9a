"""Stratified keys give every sampler its exact distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jtwophase.backend.keys import draw_key, seed_words


@pytest.fixture(scope="module")
def drawn():
    def sample(position, number):
        key = draw_key(jnp.asarray(seed_words(1)), position, number, stratified=True)
        first, second, third = jax.random.split(key, 3)
        return {
            "uniform": jnp.hstack(
                [
                    jax.random.uniform(first, (2,)),
                    jax.random.uniform(second),
                    jax.random.uniform(jax.random.fold_in(key, 0), dtype=jnp.float32),
                ]
            ),
            "gamma": jax.random.gamma(third, 0.7),
            "die": jax.random.randint(third, (), 0, 6),
        }

    with jax.enable_x64(True):
        grid = jax.jit(jax.vmap(jax.vmap(sample, (None, 0)), (0, None)))
        return jax.device_get(grid(np.arange(4000), np.arange(32)))


def test_each_half_has_one_draw_in_each_interval(drawn):
    for half in (0, 1):
        cells = np.sort((drawn["uniform"][:, half::2] * 16).astype(int), axis=1)
        assert (cells == np.arange(16)[:, None]).all()


@pytest.mark.parametrize("number", [0, 5, 31])
def test_any_one_draw_has_the_exact_distribution(drawn, number):
    assert stats.kstest(drawn["gamma"][:, number], stats.gamma(0.7).cdf).pvalue > 1e-3
    assert stats.chisquare(np.bincount(drawn["die"][:, number])).pvalue > 1e-3
    cells = np.histogramdd(drawn["uniform"][:, number], bins=4, range=[(0, 1)] * 4)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_streams_are_shuffled_apart_and_halves_are_independent(drawn):
    centred = drawn["uniform"] - 0.5
    products = (centred[:, :, 0] * centred[:, :, 1]).mean(axis=1)
    # Draws come in opposite pairs, which can at most double the variance of independent ones.
    assert products.var() < 2 / (144 * 32)
    errors = [centred[:, half::2, 0].mean(axis=1) for half in (0, 1)]
    assert abs(np.corrcoef(*errors)[0, 1]) < 0.05

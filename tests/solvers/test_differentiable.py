import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt
from tests.peers import influence

H = influence("isotropic", 40, 3)


@pytest.mark.parametrize("criterion", "ADE")
def test_matches_optimize_and_finite_differences(criterion):
    rng = np.random.default_rng(1)
    weights, direction = rng.normal(size=40), 0.1 * rng.normal(size=H.shape)

    def score(h, n):
        pi = jt.optimal_pi(h, n, criterion)
        return weights @ pi, pi

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(score, argnums=(0, 1), has_aux=True))
        # The first has a multiple largest eigenvalue under E, the second a simple one.
        for h, n in [(H, 26.0), (H * [4, 1, 1], 22.0)]:
            (_, pi), (by_h, by_n) = jax.device_get(both(h, n))
            anticipated = jt.Anticipation.from_influence(h)
            design = jt.optimize(anticipated, n, criterion=criterion, lower=0, tol=1e-10)
            np.testing.assert_allclose(pi, design.pi, atol=2e-5)
            assert (pi == 1).any()
            step = 1e-6
            up, down = (float(both(h + s * direction, n + s)[0][0]) for s in (step, -step))
            assert np.vdot(by_h, direction) + by_n == pytest.approx((up - down) / (2 * step), 1e-5)


@pytest.mark.parametrize("criterion", "DE")
def test_vmap_in_single_precision(criterion):
    draws = np.stack([influence("normal", 80, 3, seed).reshape(40, 2, 3) for seed in range(3)])
    draws[2, 0] = np.nan
    pi = jax.vmap(lambda h, n: jt.optimal_pi(h, n, criterion))(1e-12 * draws, jnp.array([8, 20, 8]))
    assert pi.dtype == np.float32 and np.isnan(pi[2]).all()
    for h, n, found in zip(draws[:2], (8, 20), pi, strict=False):
        design = jt.optimize(jt.Anticipation.from_influence(h), n, criterion=criterion, lower=0)
        np.testing.assert_allclose(found, design.pi, atol=1e-3)


def test_zero_rows_have_finite_gradients():
    h = np.vstack([H, np.zeros(3)])
    assert np.isfinite(jax.grad(lambda h: jnp.sum(jt.optimal_pi(h, 10, "A") ** 2))(h)).all()


@pytest.mark.parametrize(
    ("h", "n", "message"),
    [(H, 41, "at most the 40"), (0 * H, 5, "all 0"), (H, [1, 2], "one number")],
)
def test_bad_input(h, n, message):
    with pytest.raises(jt.InputError, match=message):
        jt.optimal_pi(h, n, "A")

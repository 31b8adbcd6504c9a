import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize, stats

import jtwophase as jt
from jtwophase.models.fitting.information import invert_information
from jtwophase.models.fitting.newton import CONVERGED, DIVERGED, maximize, require_converged

NAMES = ["one", "x", "rare"]


@jax.jit
def logistic(matrix, y, weights, start=(0.0, 0.0, 0.0)):
    def objective(theta):
        eta = matrix @ theta
        return weights @ (y * eta - jnp.logaddexp(0.0, eta))

    return maximize(objective, jnp.array(start))


def problem(seed, size=200):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(size), rng.normal(size=size), np.arange(size) < 6])
    y = (rng.logistic(size=size) < matrix[:, 1] - 1) * 1.0
    y[:2] = 0, 1
    return matrix, y, np.ones(size)


@given(st.integers(0, 999), st.integers(-8, 8), st.integers(-8, 8))
def test_units_of_covariates_and_weights_do_not_matter(seed, power, weight_power):
    matrix, y, weights = problem(seed)
    scales = np.array([1, 10.0**power, 1])
    solution = logistic(matrix * scales, y, weights * 10.0**weight_power)
    assert solution.status == CONVERGED
    residual = y - 1 / (1 + np.exp(-matrix @ (np.asarray(solution.theta) * scales)))
    np.testing.assert_allclose(residual @ matrix, 0, atol=1e-8)


@given(st.integers(0, 10**6))
@example(100)
def test_separation_is_found_exactly_when_a_linear_program_finds_it(seed):
    rng = np.random.default_rng(seed)
    matrix, y, weights = (part[:12] for part in problem(seed))
    y = (rng.logistic(size=12) < 2 * matrix[:, 1]) * 1.0
    signed = matrix * (2 * y - 1)[:, None]
    best = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(12), bounds=(-1, 1))
    solution = logistic(matrix, y, weights)
    if best.fun < -1e-9:
        assert solution.status == DIVERGED
    else:
        # A finite maximum can lie so far out that the last gains, below 1e-9, count as none.
        hidden = np.linalg.eigvalsh(solution.information)[0] < 1e-9
        assert solution.status == CONVERGED or (hidden and solution.status == DIVERGED)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_separation_names_the_coefficient(scale):
    matrix, y, weights = problem(0)
    matrix[:, 2] *= scale
    y[:6] = 1
    with pytest.raises(jt.ConvergenceError, match="estimate of 'rare':"):
        require_converged(logistic(matrix, y, weights), NAMES)
    with pytest.raises(jt.ConvergenceError, match="estimate of 'x'"):
        require_converged(logistic(matrix, (matrix[:, 1] > 0) * 1.0, weights), NAMES)


@pytest.mark.parametrize("start", [(800, 0, 0), (0, 1e8, 0), (-30, 50, 9)])
def test_a_start_at_which_probabilities_round_off_is_left_quickly(start):
    solution = logistic(*problem(0), np.array(start, dtype=float))
    assert solution.status == CONVERGED
    assert solution.evaluations < 40
    np.testing.assert_allclose(solution.theta, logistic(*problem(0)).theta, rtol=1e-8)


def test_a_year_and_its_square_converge_despite_rounding():
    matrix, y, weights = problem(0)
    matrix[:, 1] = 1990 + np.arange(200) % 20
    matrix[:, 2] = matrix[:, 1] ** 2
    solution = logistic(matrix, y, weights)
    assert solution.status == CONVERGED
    assert solution.evaluations < 10


def test_unidentified_parameters_are_named():
    matrix, y, weights = problem(0)
    matrix[:, 2] = 1e8 * matrix[:, 1]
    with pytest.raises(jt.InputError, match="identify 'x', 'rare':"):
        require_converged(logistic(matrix, y, weights), NAMES)
    matrix[:, 2] = 0
    with pytest.raises(jt.InputError, match="identify 'rare':"):
        require_converged(logistic(matrix, y, weights), NAMES)


def test_a_likelihood_that_is_not_concave_is_climbed_from_afar():
    y = 50 + 3 * np.random.default_rng(2).standard_t(4, 300)

    def objective(theta):
        return jax.scipy.stats.t.logpdf(y, 4, theta[0], jnp.exp(theta[1])).sum()

    solution = jax.jit(lambda start: maximize(objective, start))(np.zeros(2))
    require_converged(solution, ["centre", "log_scale"])
    _, centre, scale = stats.t.fit(y, fdf=4)
    np.testing.assert_allclose(solution.theta, [centre, np.log(scale)], rtol=1e-4)


@jax.jit
def least_squares(matrix, y):
    return maximize(lambda theta: -jnp.sum((y - matrix @ theta) ** 2), jnp.zeros(3))


@pytest.mark.parametrize(("size", "noise"), [(1, 0), (1e9, 0), (1e9, 1), (1e-9, 1e-9), (0, 0)])
def test_exact_and_badly_scaled_fits_converge(size, noise):
    matrix, y, _ = problem(1)
    y = size * (matrix @ [1.1, 2.3, 3.7]) + noise * y
    solution = least_squares(matrix, y)
    assert solution.status == CONVERGED
    np.testing.assert_allclose(solution.theta, np.linalg.lstsq(matrix, y)[0], rtol=1e-10)


def test_a_saddle_is_no_maximum():
    solution = maximize(lambda t: t[0] ** 2 - t[0] ** 4 - (t[1] - 1) ** 2, jnp.zeros(2))
    with pytest.raises(jt.ConvergenceError, match="not at a maximum"):
        require_converged(solution, ["a", "b"])


def test_information_is_inverted_across_scales_and_refused_if_indefinite():
    plain = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    scales = np.outer(*[[1e-8, 1, 1e8]] * 2)
    inverse = invert_information(plain * scales, NAMES)
    np.testing.assert_allclose(inverse, np.linalg.inv(plain) / scales, rtol=1e-12)
    with pytest.raises(jt.InputError, match="curves upward in 'x',"):
        invert_information(np.diag([1.0, -1, 1]), NAMES)

"""`jt.influence` as a JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt

from .cases import BINARY, MODEL, NORMAL, THETA, assert_close, cohort, noisy

DATA = cohort(50)


def test_it_agrees_with_anticipate():
    options = {"draws": 64, "seed": 3, "condition_on_outcome": True}
    anticipated = jt.anticipate(MODEL, DATA, noisy, **options)
    with jax.enable_x64(True):
        h = np.asarray(jt.influence(MODEL, DATA, noisy, **options))
    assert h.shape == (50, 64, 4)
    assert_close(np.einsum("kdi,kdj->ij", h, h) / 64, anticipated.covariance(1.0), 1e-10)


def test_it_follows_the_callers_precision_under_jit():
    h = jax.jit(lambda theta: jt.influence(MODEL, DATA, theta=theta))(THETA)
    assert h.dtype == jnp.float32
    assert_close(h, jt.anticipate(MODEL, DATA).mean, 1e-5)


def test_gradients_in_theta_and_in_the_design_model_match_finite_differences():
    def variance(parameters):
        def design_model(key, unit):
            return {"x": 0.8 * unit["z"] + parameters[4] * jax.random.normal(key)}

        theta = dict(zip(MODEL.names, parameters[:4], strict=True))
        h = jt.influence(MODEL, DATA, design_model, theta=theta, draws=4, condition_on_outcome=True)
        return jnp.sqrt((h**2).mean(axis=(1, 2))).sum() ** 2  # that of the A-optimal design

    at = np.append(THETA, 0.6)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(variance))
        slopes = [
            float(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(5)
        ]
        assert_close(both(at)[1], slopes, 1e-7)


def test_what_it_cannot_estimate_is_asked_for():
    with pytest.raises(jt.InputError, match="Give `theta`"):
        jt.influence(jt.glm("y ~ x"), DATA)
    with pytest.raises(jt.InputError, match="dispersion"):
        jt.influence(jt.glm("y ~ x", theta=[0, 1]), DATA, noisy, condition_on_outcome=True)
    with pytest.raises(jt.InputError, match="one value for each"):
        jax.jit(lambda theta: jt.influence(MODEL, DATA, theta=theta))(np.zeros(3))


def test_a_formula_works_while_the_design_model_is_traced():
    def size(formula, design_model):
        model = jt.glm(formula, family="binomial")
        return jt.influence(
            model,
            DATA.drop(columns="x"),
            design_model,
            theta=THETA,
            condition_on_outcome=False,
            draws=2,
        )

    def scaled(sd):
        return lambda key, unit: {"x": 0.8 * unit["z"] + sd * jax.random.normal(key)}

    found = jax.jit(lambda sd: size("y ~ x + a + b", scaled(sd)))(0.6)
    assert_close(found, jax.jit(lambda: size("y ~ x + a + b", noisy))(), 1e-5)
    with pytest.raises(jt.InputError, match="typical values"):
        jax.jit(lambda sd: size("y ~ center(x) + a + b", scaled(sd)))(0.6)


def test_a_year_and_its_square_are_right_or_not_a_number_in_single_precision():
    rng = np.random.default_rng(0)
    data = {"year": rng.integers(2000, 2021, 500), "y": rng.random(500) < 0.3}
    model = jt.glm("y ~ year + I(year**2)", "binomial")
    expected = jt.anticipate(model, data)
    with jax.enable_x64(False):
        found = jt.influence(model, data, theta=expected.theta)
        traced = jax.jit(lambda at: jt.influence(model, data, theta=at))(expected.theta)
    assert found.dtype == np.float32
    np.testing.assert_allclose(*(np.linalg.norm(h, axis=0) for h in (found, expected.mean)), 1e-3)
    assert np.isnan(traced).all()


@pytest.mark.parametrize("design_model", [noisy, NORMAL, BINARY])
def test_weighted_draws_serve_raking_too(design_model):
    options = {"draws": 32, "condition_on_outcome": True}
    expected = jt.anticipate(MODEL, DATA, design_model, **options)
    with jax.enable_x64(True):
        found = jt.Anticipation.from_influence(jt.influence(MODEL, DATA, design_model, **options))
    assert_close(found.mean, expected.mean, 1e-9)
    assert_close(found.covariance(0.2, "raking"), expected.covariance(0.2, "raking"), 1e-9)

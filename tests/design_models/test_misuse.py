"""Design models that do not do what was meant are named, and sound ones stay quiet."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt

from ..anticipation.cases import MODEL, NORMAL, cohort, noisy

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "noise",
    [
        lambda key: RNG.normal(),
        lambda key: 1.0 * (random.random() < 0.5) + 0.0,
        lambda key: jax.random.normal(jax.random.key(1)),
        lambda key: jax.random.normal(key) + RNG.normal(),
    ],
    ids=["numpy", "coin", "own key", "beside the key"],
)
def test_frozen_random_numbers_are_named(noise):
    random.seed(1)
    with pytest.warns(jt.DesignWarning, match="do not come from its `key`"):
        jax.eval_shape(
            lambda: jt.influence(
                MODEL,
                cohort(),
                lambda key, u: {"x": u["z"] + noise(key)},
                condition_on_outcome=False,
            )
        )


def test_a_generator_seeded_inside_is_named_in_an_imputation():
    def seeded(key, unit):
        return {"x": unit["z"] + np.random.default_rng(0).normal()}

    sample = jt.draw(np.full(300, 0.5), seed=0)
    with pytest.warns(jt.DesignWarning, match="'seeded' takes random numbers"):
        jt.fit(MODEL, cohort(), sample, estimator="raking", impute=seeded, imputations=2)


def test_one_key_for_two_variables_is_named_but_not_for_two_branches():
    def twice(key, unit):
        return {"x": jax.random.normal(key), "a": jax.random.normal(key)}

    def branches(key, unit):
        return {"x": jnp.where(unit["z"] > 0, jax.random.normal(key), jax.random.laplace(key))}

    def traced(guess):
        jax.eval_shape(lambda: jt.influence(MODEL, cohort(), guess, condition_on_outcome=False))

    traced(branches)
    with pytest.warns(jt.DesignWarning, match="'a', 'x' with the same key"):
        traced(twice)


def linear(theta, unit):
    residual = unit["level"] - theta[0] - theta[1] * unit["x"] - theta[2] * unit["a"]
    return jax.scipy.stats.norm.logpdf(residual, scale=theta[3])


def with_outcome(key, unit):
    first, second = jax.random.split(key)
    x = noisy(first, unit)["x"]
    return {"x": x, "level": 2 * x + 0.7 * jax.random.normal(second)}


def from_outcome(key, unit):
    return {"x": 0.4 * unit["level"] + 0.3 * jax.random.normal(key)}


LINEAR = jt.Model(linear, [0.0, 2.0, 0.1, 0.7])


@pytest.fixture
def sharp():
    data = cohort()
    noise = np.random.default_rng(1).normal(size=len(data))
    return data.assign(level=2 * data.x + 0.7 * noise).drop(columns="x")


def test_an_ignored_outcome_is_named_and_the_advice_mends_it(sharp):
    rough = jt.Model(linear, [0.0, 2.0, 0.1, 1.0])
    with pytest.warns(jt.DesignWarning, match="ignores the outcome 'level'.*=True"):
        jt.anticipate(rough, sharp, NORMAL)
    formula = jt.glm("level ~ x + a", theta=[0.0, 2.0, 0.1], dispersion=0.49)
    with pytest.warns(jt.DesignWarning, match="ignores the outcome 'level'"):
        ignoring = jt.anticipate(formula, sharp, noisy)
    mended = jt.anticipate(formula, sharp, noisy, condition_on_outcome=True)
    truth = 0.7**2 / len(sharp)  # x has variance 1
    assert mended.covariance(1.0)[1, 1] == pytest.approx(truth, rel=0.3)
    assert ignoring.covariance(1.0)[1, 1] > 4 * truth


def test_an_outcome_that_says_nothing_may_be_ignored():
    model = jt.Model(MODEL.log_density, [-0.5, 0.0, 0.3, -0.4])
    assert jt.anticipate(model, cohort(), noisy).draws


@pytest.mark.parametrize(("guess", "verb"), [(with_outcome, "draws"), (from_outcome, "reads")])
def test_an_outcome_counted_twice_is_named(guess, verb, sharp):
    jt.influence(LINEAR, sharp, guess, draws=2)
    with pytest.warns(jt.DesignWarning, match=f"already {verb} the outcome 'level'"):
        jt.influence(LINEAR, sharp, guess, draws=2, condition_on_outcome=True)


def test_influence_warns_as_anticipate_does():
    with pytest.warns(jt.DesignWarning, match="supplies 'X', which the model does not read"):
        jt.influence(MODEL, cohort(), lambda key, unit: {"X": jax.random.normal(key)}, draws=2)


def test_a_category_predicted_as_a_count_is_named_and_the_advice_mends_it():
    data = cohort(600).assign(stage=lambda d: 1 + np.digitize(d.x, [-0.5, 0.5]))
    model, sample = jt.glm("y ~ C(stage)", "binomial"), jt.draw(np.full(600, 0.5), seed=0)
    advice = r'Predict it with "C\(stage\) ~ \.\.\."'
    with pytest.raises(jt.InputError, match=advice):
        jt.anticipate(model, data, jt.conditional("stage ~ z", data, "poisson"))
    with pytest.raises(jt.ConvergenceError, match=advice):
        jt.fit(model, data, sample, estimator="raking", impute="stage ~ z")
    mended = jt.fit(model, data, sample, estimator="raking", impute="C(stage) ~ z")
    assert (mended.se < jt.fit(model, data, sample).se).all()


@pytest.mark.parametrize("built_in", [False, True])
def test_a_drawn_index_past_the_end_is_named(built_in):
    def anticipate(first):
        def drawn(key, unit):
            return {"g": first + jax.random.randint(key, (), 0, 3)}

        levels = [first, first + 1, first + 2]
        listed = jt.conditional("g ~ 1", coef=[[0], [0]], levels=levels)
        return jt.anticipate(model, {"z": np.zeros(600)}, listed if built_in else drawn)

    model = jt.Model(lambda t, u: jax.nn.log_softmax(jnp.append(0, t))[u["g"]], [0.0, 0.0])
    np.testing.assert_allclose(600 * anticipate(0).covariance(1.0), [[6, 3], [3, 6]], rtol=0.02)
    with pytest.warns(jt.DesignWarning, match=r"past the end.*design model draws \(g = 3\)"):
        anticipate(1)


def test_a_sampler_that_is_a_primitive_is_not_taken_for_numpys():
    def design_model(key, unit):
        return {"x": jax.random.gamma(key, 2.0)}

    found = jt.anticipate("x", {"z": np.arange(50.0)}, design_model, draws=512)  # with no warning
    assert found.theta[0] == pytest.approx(2, abs=0.05)

"""Each kind of model under each kind of design model."""

import jax
import numpy as np

import jtwophase as jt

from ..summaries import attributes
from . import study
from .study import COHORT, COX, LOGISTIC, PI, PILOT, STUDENT, THETA, TRUTH, draw_x, guess_x


def _anticipate(*arguments, **options):
    """`mean` does not show the spread about it, which the covariances do."""
    found = jt.anticipate(*arguments, **options)
    covariances = {"ipw": found.covariance(PI), "raking": found.covariance(PI, "raking")}
    return attributes(found, "names theta mean information draws monte_carlo_error") | covariances


def conditioning():
    yield "all observed", _anticipate(LOGISTIC, TRUTH)
    yield "conditioned by default", _anticipate(LOGISTIC, COHORT, guess_x(), theta=THETA)
    yield "theta estimated", _anticipate(LOGISTIC, COHORT, jt.conditional("x ~ z", PILOT))
    yield "reads the outcome", _anticipate(LOGISTIC, COHORT, jt.conditional("x ~ z + y", PILOT))
    chain = [guess_x(), jt.conditional("y ~ x + age", family="binomial", coef=THETA)]
    yield "draws the outcome", _anticipate(LOGISTIC, COHORT[["z", "age"]], chain, theta=THETA)


def other_families():
    yield "gaussian", _anticipate(jt.glm("score ~ x + age"), COHORT, guess_x())
    gamma = jt.glm("stay ~ log(dose)", "gamma", [0.0, 0.2], dispersion=0.2)
    yield "gamma, log-normal", _anticipate(gamma, COHORT, jt.conditional("log(dose) ~ z", PILOT))


def cox():
    yield "all observed", _anticipate(COX, TRUTH)
    yield "conditioned", _anticipate(COX, COHORT, guess_x())


def several_variables():
    model = jt.glm("y ~ x + w", "binomial", THETA)
    joint = jt.multivariate_normal(["x", "w"], PILOT, given=["z"])
    yield "joint, from a pilot", _anticipate(model, COHORT, joint)
    model = jt.glm("y ~ flag + grade + x", "binomial", [-1.0, 0.3, 0.2, 0.4, 0.6], link="probit")
    chain = [jt.conditional(f, PILOT) for f in ("flag ~ z", "grade ~ z + flag")]
    yield (
        "discrete, then a function",
        _anticipate(model, COHORT, [*chain, draw_x], draws=32, condition_on_outcome=True),
    )


def design_models():
    wave = study.first_wave()
    for label, guess in {
        "gaussian": jt.conditional("x ~ z + site", PILOT),
        "weighted": jt.conditional("x ~ z", study.measured(wave.selected), sample=wave),
        "ridge": jt.conditional("flag ~ z", PILOT, "binomial", ridge=2.0),
    }.items():
        yield label, attributes(guess, "coef sd")
    guess = jt.conditional("grade ~ z", levels=["a", "b", "c"], coef={"b": [0, 1], "c": [-1, 2]})
    yield "guessed levels", _anticipate(jt.glm("y ~ grade", "binomial", THETA), COHORT, guess)


def written_by_hand():
    conditioned = {"condition_on_outcome": True}
    yield "random draws", _anticipate(STUDENT, COHORT, draw_x, **conditioned)
    yield "nodes", _anticipate(STUDENT, COHORT, guess_x(), **conditioned)


def influence():
    def variance(sd):
        def noisy(key, unit):
            return {"x": 0.8 * unit["z"] + sd * jax.random.normal(key)}

        h = jt.influence(STUDENT, COHORT, noisy, draws=8, seed=1, condition_on_outcome=True)
        return (h**2).sum(), h

    with jax.enable_x64(True):
        observed = np.asarray(jt.influence(LOGISTIC, TRUTH, theta=THETA))
        (_, drawn), slope = jax.jit(jax.value_and_grad(variance, has_aux=True))(0.6)
    yield "observed", observed
    yield "drawn", drawn
    yield "derivative", slope
    yield "an anticipation of it", jt.Anticipation.from_influence(observed, ["a", "b", "c"])
    yield "of draws", jt.Anticipation.from_influence(np.asarray(drawn)).covariance(PI, "raking")


def single_precision():
    found = jt.anticipate(LOGISTIC, COHORT, guess_x(), theta=THETA, precision="float32")
    yield "anticipate", attributes(found, "mean information")
    yield "optimize", jt.optimize(found, 100, criterion="A", precision="float32", tol=1e-4)

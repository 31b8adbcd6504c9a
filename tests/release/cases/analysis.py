"""Models, estimators, variances and simulation."""

import jax.numpy as jnp
import numpy as np

import jtwophase as jt

from ..summaries import attributes
from . import study
from .study import COX, LOGISTIC, PI, STRATA, STUDENT, TRUTH, N, measured

SAMPLE = jt.draw(PI, seed=1)
DATA = measured(SAMPLE.selected)
RAKING = {"estimator": "raking", "auxiliary": "y + z + age"}
LINKS = {
    ("gaussian", "score"): [None],
    ("binomial", "rare"): ["cloglog", "log"],
    ("poisson", "visits"): [None, "identity"],
    ("gamma", "stay"): [None, "inverse"],
}


def families():
    for (family, outcome), links in LINKS.items():
        for link in links:
            model = jt.glm(f"{outcome} ~ x", family, link=link)
            yield f"{family}, {link or 'default'} link", jt.fit(model, DATA, SAMPLE)


def formulas():
    for formula, family in [
        ("score ~ bs(z, df=4) + center(age) * C(site, contr.treatment('north'))", "gaussian"),
        ("visits ~ grade + poly(z, 2) + I(x > 0) + log(dose) + offset(log(price))", "poisson"),
    ]:
        yield formula, jt.fit(jt.glm(formula, family), DATA, SAMPLE)
    words = DATA.assign(y=np.where(DATA["y"], "yes", "no"))
    yield "an outcome of two words", jt.fit(LOGISTIC, words, SAMPLE)
    yield "a dict of arrays", jt.fit(LOGISTIC, {n: DATA[n].to_numpy() for n in DATA}, SAMPLE)
    yield "everyone measured", jt.fit(LOGISTIC, TRUTH)


def estimators():
    for label, options in {
        "ipw": {},
        "poststratified by labels": {"estimator": "poststratified", "auxiliary": STRATA},
        "poststratified by a column": {"estimator": "poststratified", "auxiliary": "site"},
        "raking on a formula": RAKING,
        "raking on names": RAKING | {"auxiliary": ["y", "z", "score"]},
        "raking on an array": RAKING | {"auxiliary": TRUTH[["y", "z", "visits"]].to_numpy()},
        "linear": RAKING | {"calibration": "linear"},
        "logit": RAKING | {"calibration": "logit", "bounds": (0.6, 1.6)},
        "bounds alone": RAKING | {"bounds": (0.5, 2)},
    }.items():
        yield label, jt.fit(LOGISTIC, DATA, SAMPLE, **options)
    for sample in (jt.draw(PI, 1, "poisson"), study.first_wave()):
        yield sample.method, jt.fit(LOGISTIC, measured(sample.selected), sample, **RAKING)
    for method, bounds in {"raking": None, "linear": None, "logit": (0.6, 1.6)}.items():
        yield f"calibrate, {method}", jt.calibrate(SAMPLE, "y + z + age", method, bounds, data=DATA)


def imputation():
    for label, options in {
        "a formula": {"impute": "x ~ z"},
        "several times": {"impute": "x ~ z + y", "imputations": 3, "seed": 2},
        "a function": {"impute": study.draw_x, "imputations": 3},
    }.items():
        yield label, jt.fit(LOGISTIC, DATA, SAMPLE, estimator="raking", **options)
    model, impute = jt.glm("w ~ flag + grade"), ["flag ~ z", "grade ~ z", "w ~ z + score"]
    yield "a list, with the outcome", jt.fit(model, DATA, SAMPLE, estimator="raking", impute=impute)


def nonresponse_and_replicates():
    lost = measured(SAMPLE.selected & (np.arange(N) % 9 > 0))
    yield "lost in groups", jt.fit(LOGISTIC, lost, SAMPLE, nonresponse=TRUTH["y"])
    both = RAKING | {"nonresponse": "y + age"}
    yield "lost by a model, and raked", jt.fit(LOGISTIC, lost, SAMPLE, **both)
    for variance, options in {"jackknife": {}, "bootstrap": {"replicates": 30, "seed": 3}}.items():
        fit = jt.fit(LOGISTIC, lost, SAMPLE, variance=variance, **both, **options)
        yield variance, fit
        yield (
            f"{variance} replicates",
            attributes(fit.replicates, "index weights scales phase coef"),
        )


def other_models():
    yield "Cox", jt.fit(COX, DATA, SAMPLE)
    yield "Cox, imputed", jt.fit(COX, DATA, SAMPLE, estimator="raking", impute="x ~ z")
    yield "Student", jt.fit(STUDENT, DATA, SAMPLE)
    yield "a dict as theta", jt.fit(STUDENT, DATA, SAMPLE).theta
    yield "a model", attributes(STUDENT, "names theta")


def means_and_totals():
    wave = study.first_wave()
    for name, estimate in {"mean": jt.mean, "total": jt.total}.items():
        yield name, estimate(["x", "grade"], DATA, SAMPLE)
        options = RAKING | {"calibration": "logit", "bounds": (0.5, 2), "variance": "jackknife"}
        yield f"{name}, raked, jackknife", estimate("x", measured(wave.selected), wave, **options)
    lost = measured(SAMPLE.selected & (np.arange(N) % 9 > 0))
    options = {"nonresponse": "y", "variance": "bootstrap", "replicates": 20, "seed": 1}
    yield "mean, lost, bootstrap", jt.mean("x", lost, SAMPLE, **options)


def methods_of_a_fit():
    fit = jt.fit(LOGISTIC, DATA, SAMPLE, **RAKING)
    yield "attributes", attributes(fit, "theta covariance design_weights replicates")
    yield "warnings", type(fit.warnings).__name__
    yield "summary", fit.summary(0.9)
    yield "confint", fit.confint()
    # Where the outline starts, and which way it turns, follow the signs of eigenvectors.
    yield "ellipse", np.sort(fit.ellipse(["x", "age"], 0.9)[:-1], axis=0)
    yield "wald", attributes(fit.wald(["x", "age"], [0.5, 0.5]), "statistic df p_value")
    yield "wald, unpacked", tuple(fit.wald("x"))
    yield "a name", fit.transform("x")
    yield "a contrast", fit.transform(np.array([[0, 1, -1]]), ["x - age"])
    yield "a function", fit.transform(lambda theta: {"shift": theta[1] * jnp.tanh(theta[2])})


def simulation():
    designs = {
        "fixed": PI,
        "a function": lambda cohort, seed: jt.draw(PI, seed, "poisson"),
        "a design": jt.standard_design(study.anticipated(), "balanced", 140, strata=STRATA),
    }
    analyses = {"ipw": {}, "imputed": {"estimator": "raking", "impute": "x ~ z"}}
    yield (
        "one cohort",
        jt.simulate(LOGISTIC, TRUTH, designs, reps=6, seed=1, estimators=analyses, of="x"),
    )
    options = {"reps": 6, "seed": 2, "truth": study.THETA, "level": 0.8}
    yield "new cohorts", jt.simulate(LOGISTIC, study.population, {"fixed": PI}, **options)
    yield (
        "each replication",
        jt.simulate(LOGISTIC, TRUTH, {"fixed": PI}, reps=3, seed=1, summarize=False),
    )

import json

import jax
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.design_models.binding import bind_design
from jtwophase.design_models.distribution import draw_in_turn
from jtwophase.design_models.regression.binding import UnfittedRegression

QUANTILES = special.ndtri((np.arange(4000) + 0.5) / 4000)
support = jax.jit(jax.vmap(lambda step, unit: step.support(unit), (None, 0)))
mean = jax.jit(jax.vmap(lambda step, unit: step.mean(unit), (None, 0)))
transform = jax.jit(jax.vmap(lambda step, z, unit: step.transform(z, unit), (None, 0, None)))


def only_step(model, cohort):
    design = bind_design(model, CohortTable(cohort))
    json.dumps(design.settings)
    return design.steps[0], design.columns


def first_row(columns):
    return {name: column[0] for name, column in columns.items()}


def test_each_family_follows_the_column_and_agrees_with_statsmodels(data):
    gaussian, wanted = jt.conditional("x ~ z + site", data), smf.ols("x ~ site + z", data).fit()
    np.testing.assert_allclose(gaussian.coef[wanted.params.index], wanted.params)
    assert gaussian.sd == pytest.approx(np.sqrt(wanted.scale))
    counts = smf.poisson("visits ~ z", data).fit(disp=False)
    np.testing.assert_allclose(jt.conditional("visits ~ z", data).coef, counts.params, rtol=1e-7)
    for name in ("kind", "grade"):
        wanted = sm.MNLogit(data[name].astype("category").cat.codes, sm.add_constant(data.z))
        step, columns = only_step(jt.conditional(f"{name} ~ z", data), data[["z"]])
        probabilities = np.exp(support(step, columns)[1])
        np.testing.assert_allclose(probabilities, wanted.fit(disp=False).predict(), rtol=1e-7)


def test_a_sample_is_weighted_in_both_ways_of_giving_it(data):
    pi = np.where(data.y == 1, 0.9, 0.3)
    sample = jt.Sample(np.random.default_rng(3).random(400) < pi, pi)
    cohort = data.assign(kind=data.kind.where(sample.selected))
    measured = data[sample.selected]
    peer = sm.GLM(measured.kind == "good", sm.add_constant(measured.z), sm.families.Binomial(),
                  var_weights=1 / pi[sample.selected])  # fmt: skip
    for model in (
        jt.conditional("kind ~ z", cohort, sample=sample),
        jt.conditional("kind ~ z", sample),
    ):
        np.testing.assert_allclose(only_step(model, cohort)[0].coef, peer.fit().params, rtol=1e-7)
    with pytest.raises(jt.InputError, match="drawn from 400 units"):
        only_step(jt.conditional("kind ~ z", sample), cohort[:100])
    with pytest.raises(jt.InputError, match=r"'kind'.*missing in row \d"):
        jt.conditional("kind ~ z", cohort)


def test_the_pilots_state_is_carried_to_a_wider_cohort(data):
    pilot = data[data.z.abs() < 1]
    model = jt.conditional("x ~ I(z - z.mean()) + site", pilot)
    step, columns = only_step(model, data)
    wanted = smf.ols("x ~ z + site", pilot).fit().predict(data)
    np.testing.assert_allclose(mean(step, columns)["x"], wanted)
    with pytest.raises(jt.InputError, match="`site` is 'south' in row 8"):
        only_step(model, data.assign(site=data.site.mask(data.index == 8, "south")))


def test_separation_gets_a_ridge_and_never_in_silence(data):
    data = data.assign(kind=data.kind.mask(data.flag == 1, "good"))
    with pytest.warns(jt.DesignWarning, match="separates.*'flag'.*ridge=0.1"):
        rescued = jt.conditional("kind ~ flag", data)
    np.testing.assert_array_equal(rescued.coef, jt.conditional("kind ~ flag", data, ridge=0.1).coef)
    residual = (data.kind == "good") - special.expit(rescued.coef @ [np.ones(400), data.flag])
    scores = [residual.sum(), residual @ data.flag]
    np.testing.assert_allclose(scores, [0, 0.1 * rescued.coef["flag"]], atol=1e-8)
    with pytest.raises(jt.ConvergenceError, match="'flag'"):
        jt.conditional("kind ~ flag", data, ridge=0)


def test_whole_numbers_that_are_no_count_are_doubted(data):
    data = data.assign(visits=(120 + 3 * data.x).round())
    with pytest.warns(jt.DesignWarning, match="taken for a count"):
        jt.conditional("visits ~ z", data)


@pytest.mark.parametrize("rate", [0.01, 3.0, 60.0, 5000.0])
def test_counts_are_enumerated_and_drawn_as_poisson(rate):
    model = jt.conditional("k ~ 1", family="poisson", coef=[np.log(rate)])
    step, columns = only_step(model, {"z": np.zeros(1)})
    values, log_probabilities = support(step, columns)
    counts, probabilities = np.asarray(values["k"][0]), np.exp(log_probabilities[0])
    assert probabilities @ counts == pytest.approx(rate, rel=1e-7)
    assert probabilities @ (counts - rate) ** 2 == pytest.approx(rate, rel=1e-6)
    if rate < 100:
        np.testing.assert_allclose(probabilities, stats.poisson.pmf(counts, rate), atol=1e-9)
    drawn = transform(step, QUANTILES[:, None], first_row(columns))["k"]
    assert np.mean(np.asarray(drawn) != stats.poisson.ppf(special.ndtr(QUANTILES), rate)) < 1e-3


def test_guessed_models_are_chained():
    chain = [
        jt.conditional("grade ~ 1", levels=["lo", "mid", "hi"],
                       coef={"hi": [0], "mid": [np.log(2)]}),
        jt.conditional("log(x) ~ grade + z", sd=0.1,
                       coef={"Intercept": 0, "z": 1, "grade[T.mid]": 2, "grade[T.hi]": 4}),
    ]  # fmt: skip
    design = bind_design(chain, CohortTable({"z": np.full(4000, 0.5)}))
    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = jax.jit(jax.vmap(draw_in_turn, (None, 0, 0)))(design.steps, keys, design.columns)
    grade = np.asarray(drawn["grade"]).astype(int)
    np.testing.assert_allclose(np.bincount(grade) / 4000, [0.25, 0.5, 0.25], atol=0.025)
    residual = np.log(drawn["x"]) - 2 * grade - 0.5
    np.testing.assert_allclose([residual.mean(), residual.std()], [0, 0.1], atol=0.006)


def test_imputation_models_refit_under_vmap_with_gaps(data):
    rows = np.arange(200)
    table = CohortTable(data.assign(x=data.x[:200]))
    bound = bind_design(UnfittedRegression("x ~ z", rows), table)
    weights = np.stack([np.arange(400) < 100, np.arange(400) < 200]) * data.w.to_numpy()
    response = bound.variables["x"].encode(table, "x")
    coef = jax.jit(jax.vmap(lambda w: bound.steps[0].fit(bound.columns, response, w)[0].coef))(
        weights
    )
    wanted = [smf.wls("x ~ z", data, weights=w).fit().params for w in weights]
    np.testing.assert_allclose(coef, wanted)


def test_a_fitted_normal_is_the_multivariate_regression(data):
    step, columns = only_step(
        jt.multivariate_normal(["x", "level"], data, given=["z"]), data[["z"]]
    )
    drawn = transform(step, np.vstack([np.zeros(2), np.eye(2)]), first_row(columns))
    drawn = np.column_stack([drawn["x"], drawn["level"]])
    fits = [smf.ols(f"{name} ~ z", data).fit() for name in ("x", "level")]
    np.testing.assert_allclose(drawn[0], [fit.fittedvalues[0] for fit in fits])
    root = drawn[1:] - drawn[0]
    np.testing.assert_allclose(root.T @ root, np.cov([fit.resid for fit in fits]))


def test_a_guessed_normal_is_conditioned():
    model = jt.multivariate_normal("x", given="z", mean=[1, 2], covariance=[[4, 1.2], [1.2, 1]])
    step, columns = only_step(model, {"z": np.array([3.0])})
    drawn = transform(step, np.array([[0.0], [1.0]]), first_row(columns))["x"]
    np.testing.assert_allclose(drawn, [2.2, 2.2 + 1.6])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: jt.conditional("x ~ z"), "either a `pilot`"),
        (lambda d: jt.conditional("x ~ z", d, sd=1), "`sd` has no use"),
        (lambda d: jt.conditional("x ~ z", d, ridge=-1), "0 or more"),
        (lambda d: jt.conditional("x ~ z", d[:2]), "more than 2 units"),
        (lambda d: jt.conditional("x ~ z + x", d), "both sides"),
        (lambda d: jt.conditional("I(x + 1) ~ z", d), "left side"),
        (lambda d: jt.conditional("log(x) ~ z", d), "positive"),
        (lambda d: jt.conditional("x ~ z", d, "poisson"), "count"),
        (lambda d: jt.conditional("site ~ z", d, "binomial"), "two levels"),
        (lambda d: jt.conditional("flag ~ z", d.assign(flag=0)), "two levels"),
        (lambda d: jt.conditional("x ~ z", coef=[0, 1]), "give the `family`"),
        (lambda d: jt.conditional("x ~ z", coef=[0], sd=1), "`coef` has 1 values"),
        (lambda d: jt.conditional("x ~ z", coef=[0, 1, 2], levels="abc"), "`levels` must"),
        (lambda d: jt.conditional("x ~ z", coef={"z": 1}, levels=[1, 2, 3]), "each of 2, 3"),
        (lambda d: jt.multivariate_normal(["x"], mean=[0]), "both a guessed"),
        (lambda d: jt.multivariate_normal(["x"], d, given=["x"]), "none in `given`"),
        (
            lambda d: jt.multivariate_normal(["x", "z"], d.assign(z=2 * d.x)),
            "collinear in 'x', 'z'",
        ),
        (
            lambda d: jt.multivariate_normal(["a", "b"], mean=0, covariance=[[1, 2], [2, 1]]),
            "definite",
        ),
    ],
)
def test_bad_input(make, message, data):
    with pytest.raises(jt.InputError, match=message):
        bind_design(make(data), CohortTable(data))

"""`jt.learn` against cohorts whose truth is known."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import jtwophase as jt
from jtwophase.core.cohort import CohortTable
from jtwophase.design_models.binding import bind_design, bind_provisionally, parts_of
from jtwophase.design_models.chain import Setting
from jtwophase.design_models.learning.continuous import fit_continuous
from jtwophase.design_models.learning.mixture import learn_distribution
from jtwophase.models.cox.follow_up import cumulative_hazard

N = 3000
MEAN = jt.glm("amount ~ 1")
LOGISTIC = jt.glm("y ~ flag + age", "binomial")


@pytest.fixture(scope="module")
def full():
    rng = np.random.default_rng(3)
    z, age, junk = rng.normal(size=(3, N))
    flag = rng.random(N) < expit(2.5 * z + 0.5 * age - 1)
    time = rng.exponential(np.exp(-1.0 * flag))
    columns = {
        "flag": 1 * flag,
        "y": 1 * (rng.random(N) < expit(-2 + 1.5 * flag + 0.5 * age)),
        "amount": z**2 + np.exp(0.8 * z) * rng.normal(size=N),
        "stage": np.digitize(z + rng.normal(size=N), [-0.5, 0.8]) + 1,
        "time": np.minimum(time, 0.4),
        "event": time < 0.4,
    }
    return pd.DataFrame({"z": z, "age": age, "junk": junk, **columns})


class Memorizer:
    """Predicts the value of the nearest unit that it has seen."""

    def fit(self, X, y):
        self.X, self.y = X, y

    def predict(self, X):
        return self.y[np.abs(X[:, None] - self.X).sum(axis=2).argmin(axis=1)]


def measured(full, sample, *names):
    return full.assign(**{name: full[name].where(sample.selected) for name in names})


def test_it_learns_a_curve_and_a_spread_and_claims_no_more_than_it_gives(full):
    true, claims = np.exp(1.6 * full.z), []
    best = jt.inclusion_probabilities(np.sqrt(true), 300)
    for start in range(0, 1500, 300):
        pilot = full[start : start + 300]
        learned = jt.anticipate(MEAN, full[["z"]], jt.learn("amount ~ z", pilot))
        design = jt.optimize(learned, 300, estimator="raking")
        assert np.corrcoef(learned.mean[:, 0], full.z**2)[0, 1] > 0.8
        variance, least, equal = (true @ (1 / pi - 1) for pi in (design.pi, best, np.full(N, 0.1)))
        assert equal - variance > 2 / 3 * (equal - least)  # the hedge gives up the rest
        claims.append((design.covariance - design.phase1).item() * N**2 / variance)
    # With tails as long as these, the claim is cautious by design.
    assert 1 / 1.5 < min(claims) <= np.median(claims) < 2.5
    assert design.gap < 1e-6
    assert json.loads(json.dumps(design.settings))["hedge"]["share"] > 0


def test_theta_is_the_cohorts_for_a_formula_and_for_a_density(full):
    def log_density(theta, unit):
        eta = theta[0] + theta[1] * unit["flag"] + theta[2] * unit["age"]
        return unit["y"] * eta - jnp.logaddexp(0.0, eta)

    cohort, learned = full.drop(columns="flag"), jt.learn("flag ~ z", full[:1500])
    formula = jt.anticipate(LOGISTIC, cohort, learned)
    assert_allclose(formula.theta, jt.fit(LOGISTIC, full).coef, atol=0.2)
    density = jt.Model(log_density, [0.0, 0.0, 0.0])
    assert_allclose(jt.anticipate(density, cohort, learned).theta, formula.theta, atol=0.02)
    assert (jt.anticipate(density, cohort, learned, theta=[-1, 1, 0]).theta == [-1, 1, 0]).all()


def test_a_pilot_without_the_outcome_is_conditioned_on_it(full):
    found = jt.anticipate(LOGISTIC, full, jt.learn("flag ~ z + age", full[:1500].drop(columns="y")))
    assert found._settings["condition_on_outcome"]
    assert_allclose(found.theta, jt.fit(LOGISTIC, full).coef, atol=0.3)


def test_a_cox_model_lends_its_event_and_its_hazard(full):
    model = jt.cox("flag + age", "time", "event")
    found = jt.anticipate(model, full.drop(columns="flag"), jt.learn("flag ~ 1", full[:1500]))
    assert_allclose(found.theta, jt.fit(model, full).coef, atol=0.15)
    time, event = np.array([3.0, 1, 2, 2, 4]), np.array([0.0, 1, 1, 1, 1])
    assert_allclose(cumulative_hazard(time, event, np.array([0, 0, 0, 0, 2]), 3), 1 / 4 + 2 / 3)
    hazard = cumulative_hazard(time, event, None, np.array([0.5, 1, 3, 9]))
    assert_allclose(hazard, [0, 1 / 5, 1 / 5 + 2 / 4, 1 / 5 + 2 / 4 + 1])


def test_a_learner_that_memorizes_fools_neither_design_nor_variance(full):
    learned = jt.learn("amount ~ junk", full[:1500], learner=Memorizer())
    found = jt.anticipate(MEAN, full[["junk"]], learned)
    assert np.corrcoef(found.mean[:1500, 0], full.amount[:1500])[0, 1] < 0.15
    assert jt.optimize(found, 300, estimator="raking").efficiency < 1.1
    sample = jt.draw(np.full(N, 0.2), seed=1)
    data, impute = measured(full, sample, "amount"), jt.learn("amount ~ junk", learner=Memorizer())
    raked = jt.fit(MEAN, data, sample, estimator="raking", impute=impute)
    assert raked.se == pytest.approx(jt.fit(MEAN, data, sample).se, rel=0.03)


def test_a_learner_finds_what_no_sum_of_curves_can(full):
    data = full.assign(amount=np.sign(full.z * full.age) + 0.1 * full.junk)

    def se(learner):
        learned = jt.learn("amount ~ z + age", data[:600], learner=learner)
        return jt.optimize(jt.anticipate(MEAN, data, learned), 300, estimator="raking").se

    assert se(Memorizer()) < 0.8 * se(None)


def test_waves_treat_like_units_alike_and_raking_gains(full):
    twins = pd.concat([full[: N // 2]] * 2, ignore_index=True)
    first = jt.draw(np.full(N, 0.05), seed=2)
    learned = jt.learn("flag ~ z")
    design = jt.next_wave(
        LOGISTIC, measured(twins, first, "flag"), first, learned, n=300, of="flag"
    )
    assert_allclose(design.pi[: N // 2], design.pi[N // 2 :])
    sample = design.draw(seed=3)
    data = measured(twins, sample, "flag")
    raked = jt.fit(LOGISTIC, data, sample, estimator="raking", impute=learned)
    assert raked.se[2] < 0.7 * jt.fit(LOGISTIC, data, sample).se[2]
    assert (abs(raked.coef - jt.fit(LOGISTIC, twins).coef) < 3 * raked.se).all()


def test_simulate_learns_from_each_sample_alone(full):
    samples = []

    def drawn(cohort, seed):
        samples.append(jt.draw(np.full(N, 0.1), seed))
        return samples[-1]

    options = {"estimator": "raking", "impute": jt.learn("flag ~ z")}
    found = jt.simulate(
        LOGISTIC, full, drawn, reps=2, seed=0, estimators={"r": options}, summarize=False
    )
    single = [jt.fit(LOGISTIC, measured(full, s, "flag"), s, **options).coef for s in samples]
    assert_allclose(np.sort(found.estimate), np.sort(np.ravel(single)), rtol=1e-6)


@pytest.mark.parametrize("first", ["learned", "regression"])
def test_later_variables_follow_earlier_draws(full, first):
    data = full.assign(amount=3 * full.flag + full.junk)
    model, pilot = jt.glm("amount ~ flag"), data[:600]
    chain = jt.learn("flag + amount ~ z", pilot)
    if first == "regression":
        chain = [jt.conditional("flag ~ z", pilot), jt.learn("amount ~ z", pilot)]
    assert_allclose(jt.anticipate(model, data[["z"]], chain).theta, [0, 3], atol=0.25)


def bound(model, cohort, learned):
    table, parts = CohortTable(cohort), parts_of(learned)
    _, setting = bind_provisionally(
        parts, table, Setting(), lambda design: model.bind(table, None, design.variables)
    )
    return bind_design(parts, table, setting)


def test_levels_keep_their_own_probabilities(full):
    text = full.stage.map({1: "low", 2: "mid", 3: "high"})
    for model, values, levels in [
        (jt.glm("y ~ C(stage)", "binomial"), full.stage, (1, 2, 3)),
        (jt.glm("y ~ stage", "binomial"), text, ("high", "low", "mid")),
    ]:
        design = bound(model, full[["y", "z"]], jt.learn("stage ~ z", full.assign(stage=values)))
        assert design.variables["stage"].levels == levels
        chances = design.columns["(probabilities of stage)"][full.z > 1].mean(axis=0)
        assert_allclose(chances, [(values[full.z > 1] == k).mean() for k in levels], atol=0.04)


def test_gaps_a_single_class_and_unseen_categories_are_no_obstacle(full):
    data = full.assign(z=full.z.mask(full.index % 4 == 0), site=(full.index // 100).astype(str))
    learned = jt.learn("flag ~ z + site + z:age", data[data.flag == 0][:40])
    chances = bound(LOGISTIC, data.drop(columns="flag"), learned).columns["(probabilities of flag)"]
    assert 0 < chances[:, 1].min() < chances[:, 1].max() < 0.3


@given(st.integers(0, 10**6), st.integers(5, 60), st.sampled_from(range(6)))
def test_any_small_pilot_gives_a_tame_distribution(seed, size, kind):
    rng = np.random.default_rng(seed)
    cohort = rng.standard_cauchy((300, 2)) * [1e-6, 1e6]
    cohort[rng.random(cohort.shape) < 0.2] = np.nan
    noise = rng.normal(size=size)
    kinds = [noise, np.exp(3 * noise), rng.poisson(0.3, size), noise.clip(1) - 1, expit(noise)]
    values = 1.0 * [*kinds, np.full(size, 7)][kind]
    learned = learn_distribution(values, cohort[:size], rng.uniform(1, 50, size), cohort, seed=seed)
    points, chances = learned.distribution.support(cohort)
    assert_allclose(chances.sum(axis=1), 1)
    assert (chances > 0).all()
    reach = max(np.ptp(values), abs(values[0]), 1)
    assert values.min() - reach <= points.min() <= points.max() <= values.max() + reach
    assert np.sign(points.min()) >= np.sign(values.min())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: jt.learn("flag ~ z", d[:3]), "at least 5 units.*has 3"),
        (lambda d: jt.learn("flag ~ z"), "`cohort` has 0"),
        (lambda d: jt.learn("flg ~ z", d), "Did you mean 'flag'"),
        (lambda d: jt.learn("flag ~ zz", d), "no column 'zz'"),
        (lambda d: jt.learn("flag ~ z", d.drop(columns="z")), "`pilot` has no column 'z'"),
        (lambda d: jt.learn("flag ~ z", d, learner=Memorizer), "must be an object with `fit`"),
        (lambda d: jt.learn("flag + amount ~ amount", d), "change the order"),
        (lambda d: jt.learn("flag", d), "needs an outcome"),
    ],
)
def test_refusals(full, make, message):
    with pytest.raises(jt.InputError, match=message):
        jt.anticipate(LOGISTIC, full.drop(columns="flag"), make(full))


def test_a_predictor_from_phase_two_is_refused(full):
    data = measured(full, jt.draw(np.full(N, 0.1), seed=1), "flag", "z")
    with pytest.raises(jt.InputError, match="phase 2 seems to measure it"):
        jt.anticipate(LOGISTIC, data, jt.learn("flag ~ z"))


def test_a_regression_takes_theta_from_its_pilot_where_phase_one_has_none(full):
    with pytest.warns(jt.DesignWarning, match="from the pilot and the cohort together"):
        found = jt.anticipate(LOGISTIC, full, jt.conditional("flag ~ 1", full[:1500]))
    assert_allclose(found.theta, jt.fit(LOGISTIC, full).coef, atol=0.3)


def test_a_regression_that_would_overflow_is_held_to_its_pilot(full):
    pilot = full.assign(amount=np.round(np.exp(1 + full.z)))[:200]
    cohort = {"z": np.append(full.z, 900)}
    with pytest.warns(jt.DesignWarning, match="is held to that"):
        found = jt.anticipate(MEAN, cohort, jt.conditional("amount ~ z", pilot, "poisson"))
    assert found.theta + (N + 1) * found.mean[-1] == pytest.approx(pilot.amount.max())


def test_scikit_learns_estimators_serve_for_flags_classes_and_numbers(full):
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.linear_model import LogisticRegression

    pilot = full.assign(flag=full.flag == 1)[:300]
    for name, learner in [
        ("flag", LogisticRegression()),
        ("flag", RandomForestRegressor(5, random_state=0)),
        ("stage", RandomForestClassifier(5, random_state=0)),
    ]:
        found = jt.anticipate(name, full[["z"]], jt.learn(f"{name} ~ z", pilot, learner=learner))
        assert found.theta == pytest.approx(full[name].mean(), rel=0.1)
        assert np.corrcoef(found.mean[:, 0], full[name])[0, 1] > 0.55
    with pytest.raises(jt.InputError, match="Give a regressor"):
        jt.anticipate(MEAN, full, jt.learn("amount ~ z", pilot, learner=LogisticRegression()))


def test_rounding_does_not_break_ties_between_equal_predictors():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 3, (200, 2)).astype(float)
    x, weights = z.sum(axis=1) + (1 + z[:, 0]) * rng.normal(size=200), np.ones(200)
    lines = np.zeros(2, int), np.arange(2), np.array([-np.inf, np.inf])
    exact, rounded = (
        fit_continuous(x, columns, weights, *lines, None, 16)[0].points(z)
        for columns in (z, z * (1 + 1e-14 * rng.normal(size=z.shape)))
    )
    assert_allclose(rounded, exact, atol=1e-6)

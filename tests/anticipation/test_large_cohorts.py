"""The route for large cohorts, at a size where the plain route can check it."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jtwophase as jt
from experiments.benchmarks.job import cohort_of
from jtwophase.anticipation import result, subsample
from jtwophase.estimation.weighting import imputation_models
from jtwophase.integration import sweep

from .cases import spread_of

SIZE = 20_000
COMPLETE = cohort_of(SIZE).assign(
    entry=lambda table: table["time"] * (table["v"] > 1) / 2,
    site=lambda table: 1 * (table["w7"] > 0),
    weight=lambda table: 1 + 3 * (table["w6"] > 0),
    grade=lambda table: np.digitize(table["x"] + table["w4"], [-1, 1]),
    level=lambda table: table["x"] + table["w0"] + table["w5"],
)
COHORT, PILOT = COMPLETE.drop(columns="x"), COMPLETE[:400]
GUESS = jt.conditional("x ~ z", PILOT)
LOGISTIC = jt.glm("y ~ x + w0", "binomial")


@pytest.fixture
def as_if_large(monkeypatch):
    def anticipate(*arguments, units=subsample._UNITS, **options):
        with monkeypatch.context() as patch:
            patch.setattr(sweep, "LARGE", SIZE // 4)
            patch.setattr(subsample, "_UNITS", units)
            return jt.anticipate(*arguments, **options)

    return anticipate


def test_at_the_same_theta_every_units_moments_are_those_of_the_plain_route(as_if_large):
    survey = jt.Cohort(COHORT, weights="weight")
    options = {"theta": [-2, 0.7, 0.1], "subset": "v > -0.5", "draws": 8}
    quick, plain = (f(LOGISTIC, survey, GUESS, **options) for f in (as_if_large, jt.anticipate))
    assert quick._mean_part.on_device and not plain._mean_part.on_device
    np.testing.assert_allclose(quick.information, plain.information, rtol=1e-9)
    np.testing.assert_allclose(quick.mean, plain.mean, atol=1e-12)
    np.testing.assert_allclose(spread_of(quick), spread_of(plain), atol=1e-14)
    pi = np.linspace(0.1, 1, SIZE)
    np.testing.assert_allclose(quick.covariance(pi), plain.covariance(pi), rtol=1e-8)
    designs = [jt.optimize(each, 500, of="x") for each in (quick, plain)]
    np.testing.assert_allclose(designs[0].pi, designs[1].pi, rtol=1e-5)
    assert designs[0].summary().shape == designs[1].summary().shape


@pytest.mark.parametrize(
    ("model", "guess", "options"),
    [
        (LOGISTIC, GUESS, {"precision": "float32"}),
        (jt.glm("level ~ x + w0"), jt.learn("x ~ z", PILOT), {}),
        (jt.cox("x + w0 + strata(site)", "time", "event", entry="entry"), GUESS, {}),
    ],
    ids=["float32", "hedged", "Cox"],
)
def test_a_design_from_a_part_loses_next_to_nothing(as_if_large, model, guess, options):
    quick, plain = as_if_large(model, COHORT, guess, **options), jt.anticipate(model, COHORT, guess)
    assert quick._mean_part.on_device
    ours, best = (jt.optimize(each, 500, of="x", estimator="raking") for each in (quick, plain))
    j = ours.names.index("x")
    assert plain.covariance(ours.pi, "raking")[j, j] < 1.002 * best.covariance[j, j]
    assert 0 < quick.monte_carlo_error < 2e-3
    np.testing.assert_allclose(ours.se, best.se, rtol=0.04)


def test_a_poor_first_estimate_is_improved_with_the_whole_cohort(as_if_large, monkeypatch):
    monkeypatch.setattr(subsample, "_TOLERATED_LOSS", 1e-7)
    quick, plain = as_if_large(LOGISTIC, COHORT, GUESS), jt.anticipate(LOGISTIC, COHORT, GUESS)
    assert quick._mean_part.on_device
    np.testing.assert_allclose(quick.theta, plain.theta, atol=2e-3)


def test_the_part_keeps_rare_events(as_if_large, monkeypatch):
    parts, part_of = [], subsample._part_of
    monkeypatch.setattr(
        subsample, "_part_of", lambda whole, units: parts.append(units) or part_of(whole, units)
    )
    rare = COHORT.assign(y=COHORT["y"] * (np.arange(SIZE) % 40 == 0))
    assert rare["y"].sum() < 100
    quick = as_if_large(LOGISTIC, rare, GUESS, units=4000)
    assert quick._mean_part.on_device
    assert len(parts[0].rows) < SIZE / 8
    assert rare["y"].iloc[parts[0].rows].sum() == rare["y"].sum()


def test_matched_sets_are_too_small_for_a_part_to_give_their_baselines(as_if_large):
    model, sets = jt.cox("x + w0 + strata(site)", "time", "event", entry="entry"), np.arange(SIZE)
    found = as_if_large(model, COHORT.assign(site=sets // 40), GUESS, theta=[0.7, 0.1])
    assert not found._mean_part.on_device


def test_a_row_at_fault_is_named_even_if_the_part_misses_it(as_if_large):
    model = jt.glm("y ~ log(x * w0)", "binomial")
    table = COHORT.assign(w0=np.where(np.arange(SIZE) == 7, -1.0, 5 * np.tanh(COHORT["w0"]) + 5.1))
    guess = jt.conditional("log(x) ~ z", PILOT.assign(x=np.exp(PILOT["x"])))
    with pytest.raises(jt.InputError, match="row 7"):
        as_if_large(model, table, guess, theta=[-2, 0.5])


@pytest.mark.parametrize("shape", [(700, 3), (700, 2, 3), (700, 5, 3)])
def test_influence_functions_on_a_device_stay_there(monkeypatch, shape):
    monkeypatch.setattr(result, "LARGE", 100)
    h = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    held, plain = map(jt.Anticipation.from_influence, (jnp.asarray(h), h))
    assert held._mean_part.on_device
    for each in (held, pickle.loads(pickle.dumps(held))):
        np.testing.assert_allclose(each.mean, plain.mean, atol=1e-14)
        np.testing.assert_allclose(spread_of(each), spread_of(plain), atol=1e-13)
    with pytest.raises(jt.InputError, match="row 9"):
        jt.Anticipation.from_influence(jnp.asarray(h).at[9].set(jnp.nan))


def _ratio(theta, unit):
    return jnp.array([1, unit["z"]]) * (unit["level"] - theta[0] - theta[1] * unit["x"])


KINDS = {
    "quantile regression": (jt.quantreg("level ~ x", q=0.7), {}),
    "equations": (jt.Equations(_ratio, [0.0, 1.0]), {}),
    "ordinal": (jt.glm("grade ~ x", "ordinal"), {}),
    "groups": ("x", {"by": "site", "subset": "v > -1"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_takes_both_routes_for_large_cohorts(as_if_large, monkeypatch, kind):
    (model, options), guess = KINDS[kind], jt.learn("x ~ z", PILOT)
    quick, plain = (f(model, COHORT, guess, **options) for f in (as_if_large, jt.anticipate))
    assert quick._mean_part.on_device
    ours, best = (jt.optimize(each, 1000, estimator="raking") for each in (quick, plain))
    np.testing.assert_allclose(ours.se, best.se, rtol=0.06)
    assert np.trace(plain.covariance(ours.pi, "raking")) < 1.01 * np.trace(best.covariance)

    fit, fits = jt.mean if options else jt.fit, []
    for large in (10**9, 0):
        monkeypatch.setattr(imputation_models, "LARGE", large)
        raking = {"estimator": "raking", "impute": jt.learn("x ~ z")}
        fits.append(fit(model, COMPLETE, best.draw(1), **raking, **options))
    np.testing.assert_allclose(fits[1].se, fits[0].se, rtol=0.1)
    assert (abs(fits[1].coef - fits[0].coef) < fits[0].se / 2).all()

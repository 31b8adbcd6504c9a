"""The warning about a design that trusts a fitted regression too far."""

import re

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

SIZE = 3000
MODEL = jt.glm("visits ~ x", "poisson")


def make_cohort(overdispersed):
    rng = np.random.default_rng(0)
    z = rng.normal(size=SIZE)
    x = 1 * (rng.logistic(size=SIZE) < 0.5 * z)
    frailty = rng.gamma(1.0, size=SIZE) if overdispersed else 1
    visits = rng.poisson(np.exp(1.5 + x) * frailty)
    return pd.DataFrame({"z": z, "x": x, "visits": visits, "price": 1 + (z > 0)})


# A Poisson density takes an overdispersed count for near proof of x, and so leaves such units out.
FULL = make_cohort(overdispersed=True)
COHORT, PILOT = FULL.drop(columns="x"), FULL[:200]
FIRST = jt.draw(np.full(SIZE, 0.01), seed=0)
RAKING = {"estimator": "raking", "of": "x"}


def anticipation(full, design_model=jt.conditional, **options):
    return jt.anticipate(
        MODEL, full.drop(columns="x"), design_model("x ~ z", full[:200]), **options
    )


@pytest.fixture(scope="module")
def trusting():
    return anticipation(FULL)


@pytest.fixture(scope="module")
def squared_residuals():
    """Of the true influence on the slope, about its mean for each number of visits."""
    rows = np.column_stack([np.ones(SIZE), FULL.x])
    mean = FULL.groupby("x").visits.transform("mean").to_numpy()
    h = (FULL.visits - mean) * (rows @ np.linalg.inv(rows.T * mean @ rows))[:, 1]
    return (h - h.groupby(FULL.visits.clip(upper=30)).transform("mean")) ** 2


def true_loss(design, squares):
    earlier = 0 if design.previous is None else design.previous.pi
    equal = earlier + design.settings["equal_probability"] * (1 - earlier)
    return np.sum(squares * (1 / design.pi - 1)) / np.sum(squares * (1 / equal - 1))


def warned(call, *arguments, **options):
    """The design, the loss that its one warning gives, and the `lower` that it advises."""
    with pytest.warns(jt.DesignWarning, match="worse than a random.*jt.learn") as caught:
        design = call(*arguments, **options)
    (message,) = design.warnings
    assert [str(each.message) for each in caught] == [message]
    loss, lower = re.search(r"is ([\d.,]+) times.*`lower=([\d.]+)`", message).groups()
    return design, float(loss.replace(",", "")), float(lower)


@pytest.mark.parametrize(
    "options",
    [
        {"n": 300},
        {"n": 300, "strata": COHORT.visits.clip(upper=16) // 4},
        {"budget": 450, "cost": COHORT.price},
        {"target_se": {"x": 0.06}},
        {"n": 270, "previous": FIRST},
        {"n": 300, "of": None, "criterion": "D"},
        {"n": 300, "of": None, "criterion": "E"},
    ],
    ids=lambda options: "-".join(options),
)
def test_either_piece_of_advice_mends_the_design(trusting, squared_residuals, options):
    options = RAKING | options
    design, loss, lower = warned(jt.optimize, trusting, **options)
    assert min(loss, true_loss(design, squared_residuals)) > 1.5
    floored = jt.optimize(trusting, lower=lower, **options)
    assert true_loss(floored, squared_residuals) < 1.2
    learned = jt.optimize(anticipation(FULL, jt.learn), **options)
    assert true_loss(learned, squared_residuals) < 1


def test_the_figure_is_the_learned_models_own(trusting):
    design, loss, _ = warned(jt.optimize, trusting, 300, **RAKING)
    learned = anticipation(FULL, jt.learn)
    own, equal, everyone = (
        learned.covariance(pi, "raking")[1, 1] for pi in (design.pi, np.full(SIZE, 0.1), 1)
    )
    assert loss == pytest.approx((own - everyone) / (equal - everyone), rel=0.15)


def test_scenarios_and_the_formulas_of_a_later_wave_get_one_warning(trusting):
    scenarios = [trusting, anticipation(FULL, theta=1.1 * trusting.theta)]
    jt.optimize(scenarios, 300, lower=warned(jt.optimize, scenarios, 300, **RAKING)[2], **RAKING)
    first = jt.draw(np.full(SIZE, 0.02), seed=0)
    known = FULL.assign(x=FULL.x.where(first.selected))
    wave = (MODEL, known, first, "x ~ z")
    jt.next_wave(*wave, n=600, lower=warned(jt.next_wave, *wave, n=600, **RAKING)[2], **RAKING)


def test_ipw_is_judged_by_the_means_too():
    rng = np.random.default_rng(1)
    z = rng.normal(size=SIZE)
    pilot = {"z": z[:200], "x": rng.poisson(900 * np.exp(0.4 * z[:200]) * rng.gamma(1, size=200))}
    counts = jt.anticipate(jt.glm("x ~ 1"), {"z": z}, jt.conditional("x ~ z", pilot, "poisson"))
    jt.optimize(counts, 300, lower=warned(jt.optimize, counts, 300)[2])


@pytest.mark.parametrize("estimator", ["ipw", "raking"])
def test_a_right_model_gets_no_warning(estimator):
    design = jt.optimize(anticipation(make_cohort(False)), 300, of="x", estimator=estimator)
    assert design.warnings == ()
    assert design.efficiency > 1.1

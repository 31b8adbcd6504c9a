import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

SIZE = 600
MODEL = jt.glm("y ~ x", family="binomial")


def make_cohort(seed):
    rng = np.random.default_rng(seed)
    x = 1 * (rng.random(SIZE) < 0.3)
    z = np.where(rng.random(SIZE) < 0.85, x, 1 - x)
    y = 1 * (rng.random(SIZE) < 1 / (1 + np.exp(1.5 - x)))
    return pd.DataFrame({"x": x, "y": y, "z": z, "cell": 2 * y + z})


COHORT = make_cohort(0)
FIRST = jt.draw(dict.fromkeys(range(4), 20), 0, strata=COHORT["cell"])


def known(sample, cohort=COHORT):
    return cohort.assign(x=cohort["x"].where(sample.selected))


def second(cohort, sample=FIRST, **options):
    return jt.next_wave(MODEL, cohort, sample, "x ~ z", **{"n": 100, "of": "x", **options})


def test_the_one_call_equals_its_steps():
    guess = jt.conditional("x ~ z", known(FIRST), sample=FIRST)
    theta = jt.fit(MODEL, known(FIRST), FIRST).coef
    anticipated = jt.anticipate(MODEL, known(FIRST), guess, theta=theta)
    expected = jt.optimize(anticipated, 100, of="x", estimator="raking", previous=FIRST)
    np.testing.assert_allclose(second(known(FIRST), estimator="raking").pi, expected.pi, rtol=1e-8)


def test_probabilities_depend_on_phase_1_data_alone():
    design = second(known(FIRST), estimator="raking")
    assert pd.Series(design.pi).groupby(COHORT["cell"]).std().max() < 1e-9
    np.testing.assert_array_equal(second(COHORT, estimator="raking").pi, design.pi)


@pytest.mark.parametrize("strata", [None, COHORT["cell"]])
def test_any_number_of_waves_add_exactly_n_units_each(strata):
    sample = second(known(FIRST), n=40, strata=strata, estimator="raking").draw(0)
    for n in (30, 50):
        sample = second(known(sample), sample, n=n, strata=strata).draw(0)
    assert np.bincount(sample.wave).tolist() == [400, 80, 40, 30, 50]
    assert sample.estimator == "raking"
    assert sample.method == ("conditional_poisson" if strata is None else "stratified")


def test_a_separating_design_model_gets_a_ridge_and_says_so():
    perfect = known(FIRST, COHORT.assign(x=COHORT["z"]))
    with pytest.warns(jt.DesignWarning, match="separates"):
        design = second(perfect, estimator="raking")
    assert design.draw(0).n == 180
    np.testing.assert_allclose(second(perfect, estimator="raking", ridge=0.1).pi, design.pi)


def test_a_separating_model_of_interest_falls_back_and_says_so():
    with pytest.warns(jt.DesignWarning, match="no estimate of `theta`"):
        design = jt.next_wave(
            jt.glm("y ~ x", family="binomial", theta=[-1, 1]),
            known(FIRST, COHORT.assign(x=COHORT["y"])),
            FIRST,
            "x ~ z",
            n=100,
        )
    assert "no estimate of `theta`" in design.warnings[0]
    assert design.draw(0).n == 180


def test_a_category_that_the_first_wave_missed_is_survived():
    cohort = known(FIRST).assign(rare=1 * (~FIRST.selected & (np.arange(SIZE) < 30)))
    model = jt.glm("y ~ x + rare", family="binomial", theta=[-1, 1, 0])
    with pytest.warns(jt.DesignWarning, match="cannot identify 'rare'") as caught:
        design = jt.next_wave(model, cohort, FIRST, "x ~ z + rare", n=100)
    assert len(caught) == len(design.warnings) == 2
    assert design.draw(0).n == 180


def test_units_that_could_not_be_measured_are_not_drawn_again():
    cohort = known(FIRST)
    cohort.loc[FIRST.index[:5], "x"] = np.nan
    with pytest.warns(jt.DesignWarning, match="5 of the 80 units drawn lack"):
        sample = second(cohort).draw(0)
    assert (sample.wave[FIRST.index[:5]] == 1).all()
    assert sample.n == 180


def test_two_waves_give_a_consistent_estimate_with_honest_errors():
    def strategy(cohort, seed):
        first = jt.draw(dict.fromkeys(range(4), 30), seed, strata=cohort["cell"])
        return second(known(first, cohort), first, n=150, ridge=0.1)

    row = jt.simulate(MODEL, COHORT, strategy, reps=120, seed=1, of="x").iloc[0]
    assert abs(row["bias"]) < 3 * row["bias_error"]
    assert abs(row["se"] - row["estimated_se"]) < 3 * row["se_error"]
    assert (row["n"], row["failed"]) == (270, 0)


def test_simulating_a_fixed_later_wave_warns():
    with pytest.warns(jt.DesignWarning, match="shares its earlier waves"):
        jt.simulate(MODEL, COHORT, second(known(FIRST)), reps=2, seed=0)


def test_bad_input():
    with pytest.raises(jt.InputError, match="No unit of wave 2"):
        second(known(FIRST), second(known(FIRST)).draw(0))
    with pytest.raises(jt.InputError, match="'zz'"):
        jt.next_wave(MODEL, known(FIRST), FIRST, "x ~ zz", n=10)
    with pytest.raises(jt.InputError, match="must be the Sample"):
        second(COHORT, FIRST.selected)
    with pytest.raises(jt.InputError, match="Leave out `previous`"):
        second(COHORT, previous=FIRST)
    with pytest.raises(jt.InputError, match="'x'"):
        jt.next_wave(MODEL, known(FIRST), FIRST, n=10)

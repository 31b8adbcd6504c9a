import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtwophase as jt

from .conftest import LOGISTIC

BINARY = jt.glm("case ~ marker", family="binomial")


def raked(model, cohort, sample, impute, **options):
    return jt.fit(model, cohort, sample, estimator="raking", impute=impute, **options)


def by_level(theta, unit):
    return -0.5 * (unit["level"] - theta[unit["marker"]]) ** 2


def test_values_outside_the_sample_are_never_used(full, cohort, sample):
    fit = raked(LOGISTIC, cohort, sample, "x ~ z + case")
    assert_allclose(raked(LOGISTIC, full, sample, "x ~ z + case").coef, fit.coef)


def test_a_conditional_fitted_to_the_sample_equals_its_formula(cohort, sample):
    fitted = jt.conditional("x ~ z + case", cohort, sample=sample)
    expected = raked(LOGISTIC, cohort, sample, "x ~ z + case").coef
    assert_allclose(raked(LOGISTIC, cohort, sample, fitted).coef, expected, rtol=1e-7)


def test_a_perfect_imputation_gives_the_full_data_fit(full, cohort, sample):
    def copy(key, unit):
        return {"x": unit["twin"]}

    fit = raked(LOGISTIC, cohort.assign(twin=full.x), sample, copy, imputations=2)
    assert_allclose(fit.coef, jt.fit(LOGISTIC, full).coef, rtol=1e-8)
    assert np.abs(fit.phase2).max() < 1e-15


def test_many_imputations_approach_raking_on_the_expected_score(cohort, sample):
    # The marker is an index here, so it has no usable mean and is drawn by default.
    model, impute = jt.Model(by_level, [0.0, 0.0]), "marker ~ C(stratum)"
    chance = cohort.marker.groupby(cohort.stratum).transform("mean").to_numpy()
    shares, level = np.column_stack([1 - chance, chance]), cohort.level.to_numpy()[:, None]
    scores = shares * (level - (shares * level).sum(axis=0) / shares.sum(axis=0))
    expected = jt.fit(model, cohort, sample, estimator="raking", auxiliary=scores)
    many = raked(model, cohort, sample, impute, imputations=300)
    assert np.abs((many.coef - expected.coef) / expected.se).max() < 0.02
    assert_allclose(many.se, expected.se, rtol=0.005)

    first, again, other = (raked(model, cohort, sample, impute, seed=s).coef for s in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    with pytest.raises(jt.InputError, match="'marker' has no mean"):
        raked(model, cohort, sample, impute, imputations=1)


def test_several_variables_in_turn_with_text_categories(full, cohort, sample):
    grade = np.select([full.x < -0.4, full.x < 0.4], ["low", "middle"], "high")
    cohort["grade"] = np.where(sample.selected, grade, None)
    model = jt.glm("level ~ grade + marker")
    fit = raked(model, cohort, sample, ["grade ~ z + case", "marker ~ z + grade"])
    plain = jt.fit(model, cohort, sample)
    assert fit.names == plain.names
    assert np.trace(fit.phase2) < 0.85 * np.trace(plain.phase2)


def test_given_auxiliaries_join_the_imputed_ones(cohort, sample):
    fit = raked(LOGISTIC, cohort, sample, "x ~ z + case", auxiliary="time")
    assert fit.weights @ cohort.time == pytest.approx(cohort.time.sum())
    assert fit.se[2] < 0.8 * jt.fit(LOGISTIC, cohort, sample).se[2]


def test_a_separated_imputation_model_is_ridged_and_says_so(full, cohort, sample):
    cohort["z"] = np.abs(full.z) * (2 * full.marker - 1) + full.marker
    with pytest.warns(jt.DesignWarning, match="'marker' .* slight ridge"):
        fit = raked(BINARY, cohort, sample, "marker ~ z + case")
    assert_allclose(fit.coef, jt.fit(BINARY, full).coef, atol=0.01)


@pytest.mark.parametrize("impute", ["x ~ z", "x ~ z + level"])
def test_an_imputed_cohort_without_a_proper_fit_says_so(impute, cohort, sample):
    model = jt.glm("level ~ x + z")
    with pytest.warns(jt.DesignWarning, match="taken at the IPW estimate"):
        fit = raked(model, cohort, sample, impute)
    assert np.trace(fit.phase2) < 0.8 * np.trace(jt.fit(model, cohort, sample).phase2)


@pytest.mark.parametrize(
    ("impute", "message"),
    [
        ("marker ~ z", "predicts 'marker', but the model reads"),
        ("x ~ marker", r"'marker' .* missing .* earlier entry"),
        (["x ~ level", "level ~ z"], "uses 'level' before imputing it"),
        (3, "must be a formula"),
    ],
)
def test_bad_imputation_models(impute, message, cohort, sample):
    with pytest.raises(jt.InputError, match=message):
        raked(LOGISTIC, cohort, sample, impute)


def test_a_second_fit_compiles_nothing(cohort, sample, caplog):
    raked(LOGISTIC, cohort, sample, "x ~ z + case")
    shorter = cohort.head(1150)
    other = jt.Sample(shorter.stratified, strata=shorter.stratum)
    with jax.log_compiles():
        raked(jt.glm("case ~ x + group", family="binomial"), shorter, other, "x ~ z + case")
    assert not [record for record in caplog.records if "Compiling" in record.message]

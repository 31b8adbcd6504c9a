"""`subset` and `by`, against the same estimates written as ratios or on a table of their own."""

import numpy as np
import pandas as pd
import pytest

import jtwophase as jt

pytestmark = pytest.mark.filterwarnings("ignore:.*of the variance of")


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    z, site = rng.normal(size=1500), rng.choice([*"cab"], 1500, p=[0.1, 0.6, 0.3])
    x = z + rng.normal(size=1500) / 2
    return pd.DataFrame({"z": z, "x": x, "y": x + rng.normal(size=1500), "site": site})


@pytest.fixture(scope="module")
def sample(people):
    return jt.draw(np.full(1500, 0.3), 1)


def test_a_domain_mean_is_a_ratio(people, sample):
    groups = jt.mean("x", people, sample, by="site")
    assert groups.names == ("x:site[a]", "x:site[b]", "x:site[c]")
    table = people.assign(b=1 * (people["site"] == "b"))
    ratio = jt.mean(["x * b", "b"], table, sample).transform(lambda means: means[0] / means[1])
    # Nothing is needed of the units outside it.
    table["x"] = table["x"].where(table["b"] == 1)
    by_flags = jt.mean("x", table, sample, subset=table["b"] == 1)
    for each in (groups.transform("x:site[b]"), by_flags, jt.mean("x", table, sample, subset="b")):
        np.testing.assert_allclose([each.coef, each.se], [ratio.coef, ratio.se])
    whole = jt.total("x", people, sample, by="site").transform(np.ones(3))
    np.testing.assert_allclose(whole.se, jt.total("x", people, sample).se)


def test_a_subset_keeps_only_its_own_levels(people):
    model = jt.glm("y ~ x + site")
    ours, theirs = (
        jt.fit(model, people, subset="site != 'a'"),
        jt.fit(model, people.query("site != 'a'")),
    )
    assert ours.names == theirs.names
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.coef, theirs.se])


@pytest.mark.parametrize("options", [{}, {"impute": "x ~ z"}, {"variance": "jackknife"}])
def test_a_group_with_nothing_sampled_does_not_stop_the_others(people, sample, options):
    table = people.assign(site=people["site"].mask(~sample.selected & (people.index < 9), "b2"))
    with pytest.warns(jt.DesignWarning, match=r"no estimate of 'x:site\[b2\]'"):
        found = jt.mean("x", table, sample, by="site", **options)
    assert np.isnan(found.confint()).all(axis=1).tolist() == [False, False, True, False]
    assert found.summary()["p_value"].notna().sum() == 3
    assert np.isfinite(found.wald([1, -1, 0, 0]).p_value)
    with pytest.raises(jt.InputError, match="no unit was sampled"):
        found.transform([1, 0, -1, 0])


def test_imputation_helps_in_a_subgroup(people, sample):
    table = people.assign(x=people["x"].where(sample.selected))
    plain = jt.mean("x", table, sample, subset="site == 'b'").for_cohort()
    raked = jt.mean("x", table, sample, subset="site == 'b'", impute="x ~ z").for_cohort()
    assert raked.se < 0.55 * plain.se
    assert abs(raked.coef - people.query("site == 'b'")["x"].mean()) < 3 * raked.se


def test_response_is_that_within_the_subset(people, sample):
    table = people.assign(one=1.0).assign(one=lambda t: t["one"].where(t["y"] > 0))
    found = jt.total("one", table, sample, subset="site == 'b'", nonresponse=np.zeros(1500))
    assert found.coef[0] == pytest.approx((sample.selected & (people["site"] == "b")).sum() / 0.3)


def test_a_design_for_a_subgroup_is_that_of_its_own_table(people):
    model, guess = jt.glm("y ~ x"), jt.conditional("x ~ z + y", people[:200])
    inside, cohort = people["site"] == "b", people.drop(columns="x")
    ours, theirs = (
        jt.anticipate(model, cohort, guess, subset=inside),
        jt.anticipate(model, cohort[inside], guess),
    )
    np.testing.assert_allclose(ours.mean[inside], theirs.mean, atol=1e-9)
    np.testing.assert_allclose(ours.covariance(0.2, "raking"), theirs.covariance(0.2, "raking"))
    assert not ours.mean[~inside].any()


def test_a_design_reaches_a_precision_in_every_group(people):
    guess = jt.learn("x ~ z", people[:200])
    anticipated = jt.anticipate("x", people.drop(columns="x"), guess, by="site")
    design = jt.optimize(anticipated, target_se=0.12, estimator="raking")
    np.testing.assert_allclose(design.se, 0.12, rtol=1e-4)
    assert pd.Series(design.pi).groupby(people["site"]).mean().is_monotonic_increasing
    truth = jt.Anticipation.from_influence(jt.anticipate("x", people, by="site").mean)
    np.testing.assert_allclose(np.diag(truth.covariance(1)), np.diag(design.phase1), rtol=0.3)


def test_what_cannot_work_is_refused(people, sample):
    gappy = people.assign(z=people["z"].mask(people.index == sample.index[0]))
    for table, options, message in [
        (people, {"subset": "z > 99"}, "No row is in"),
        (people, {"subset": ~sample.selected}, "No measured row"),
        (people, {"subset": "z"}, "True or False"),
        (people, {"subset": [True, False]}, "each of the 1,500 rows"),
        (gappy, {"subset": "z > 0"}, "'z' of `data` is missing"),
        (people, {"subset": "x > 0", "impute": "x ~ z"}, "cannot be drawn or imputed"),
        (people, {"by": "place"}, "no column 'place'"),
        (people, {"by": people["site"]}, "name of a column"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.mean("x", table, sample, **options)


def test_a_fit_that_forgets_the_designs_subgroup_or_survey_is_warned(people):
    survey = jt.Cohort(people.assign(w=2.0), weights="w")
    sample = jt.optimize(jt.anticipate("x", survey, subset="site == 'a'"), 200).draw(1)
    with pytest.warns(jt.DesignWarning, match="designed for a subgroup"):
        jt.mean("x", survey, sample)
    with pytest.warns(jt.DesignWarning, match=r"Fit to jt.Cohort\(table, weights='w'\)"):
        jt.total("x", people, sample, subset="site == 'a'")
    within = jt.mean("x", survey, sample, subset="(site == 'a') & (z > -1)")
    assert "subgroup" not in str(within.warnings)


@pytest.mark.parametrize(
    ("subset", "advice"),
    [
        ("site == 'a' and z > 0", "with &"),
        ("site in ['a', 'b']", "isin"),
        ("0 < z < 1", "two tests"),
        ("z.raw > 0", "backticks"),
        ("site = 'a'", "written =="),
    ],
)
def test_a_subset_that_cannot_be_tested_gets_advice(people, subset, advice):
    table = people if "raw" not in subset else people.rename(columns={"z": "z.raw"})
    with pytest.raises(jt.InputError, match=advice):
        jt.mean("x", table, subset=subset)


@pytest.mark.parametrize("subset", ["site != 1", "site != (z > 0)"])
def test_text_that_is_compared_with_a_number_is_doubted(people, subset):
    with pytest.warns(jt.DesignWarning, match="compares text with a number"):
        jt.mean("x", people, subset=subset)

"""Estimates that rest on fewer clusters or units than the table seems to have."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit

import jtwophase as jt


def surveyed(seed=0, **columns):
    """Twelve strata of three clusters. A region is four strata, and a town is one cluster."""
    random, cluster = np.random.default_rng(seed), np.repeat(range(36), 30)
    table = pd.DataFrame({"cluster": cluster, "stratum": cluster // 3, "region": cluster // 12})
    table = table.assign(w=random.uniform(1, 9, 1080), x=random.normal(size=1080))
    table = table.assign(y=table.x + random.normal(size=1080), age=random.normal(size=1080))
    return jt.Cohort(table.assign(**columns), weights="w", strata="stratum", cluster="cluster")


@pytest.mark.parametrize("variance", ["sandwich", "corrected", "jackknife"])
def test_a_subgroup_has_its_clusters_less_its_strata(variance):
    means = jt.mean("y", surveyed(), by="region", variance=variance)
    assert_allclose(means.df, 8)
    assert_allclose(means.transform([1, -1, 0]).df, 16)
    if variance != "corrected":
        assert_allclose(means.confint()[:, 1], means.coef + stats.t.ppf(0.975, 8) * means.se)


def test_so_has_every_other_estimate_of_it():
    survey = surveyed(rare=lambda d: 1.0 * (d.cluster == 0))
    within = {"subset": "region == 0"}
    assert_allclose(jt.total("rare", survey, **within).df, 8)
    assert_allclose(jt.quantile("y", survey, **within).df, 8)
    assert_allclose(jt.fit(jt.glm("y ~ x"), survey, **within).df, 8)
    fit = jt.fit(jt.glm("y ~ C(region)"), survey)
    assert_allclose(fit.df, [8, 16, 16])
    assert_allclose(fit.predict({"region": [0, 1, 2]}).df, 8)
    assert_allclose(jt.mean("y", survey, subset="age > 0").df, 24)


def test_one_cluster_in_each_stratum_still_gives_an_interval():
    assert_allclose(jt.mean("y", surveyed(), subset="cluster % 3 == 0").df, 4)


@pytest.mark.parametrize("model", ["y", "y > 0", jt.glm("y ~ x")])
def test_a_subgroup_in_one_cluster_has_no_interval(model):
    sample = jt.draw(np.full(1080, 0.9), seed=0)
    with pytest.warns(jt.DesignWarning, match="all lie in one cluster"):
        fit = jt.fit(model, surveyed(), sample, subset="cluster == 4")
    assert fit.summary()[["lower", "upper", "p_value"]].isna().all(axis=None)
    assert (np.diff(fit.for_cohort().confint()) > 0.01).all()


def test_recoding_other_covariates_leaves_a_corrected_error():
    model, sample = jt.glm("y ~ x + age"), jt.draw(np.full(1080, 0.15), seed=0)
    for seed in range(5):
        plain, recoded = surveyed(seed), surveyed(seed, age=lambda d: 50 + 10 * d.age)
        one, other = (
            jt.fit(model, each, sample, variance="corrected") for each in (plain, recoded)
        )
        assert one.se[1] == pytest.approx(other.se[1], rel=1e-6)


def test_the_sandwich_warns_of_few_units_behind_many_rows():
    random, unit = np.random.default_rng(0), np.repeat(range(10), 20)
    table = pd.DataFrame({"unit": unit, "pair": np.arange(200) // 2, "x": random.normal(size=200)})
    table["y"] = random.normal(size=200)
    advice = r'.*variance="corrected"'
    with pytest.warns(jt.DesignWarning, match="only 10 units" + advice):
        jt.mean("y", jt.Cohort(table, unit="unit"))
    with pytest.warns(jt.DesignWarning, match=r"'y:small\[True\]' rests on only 12 units" + advice):
        jt.mean("y", table.assign(small=table.pair < 6, y=table.index % 4), by="small")
    assert not jt.mean("y", jt.Cohort(table, unit="unit"), variance="corrected").warnings


def test_a_kink_near_the_estimate_is_named():
    random = np.random.default_rng(0)
    fit = jt.mean(["near", "far"], {"near": random.normal(size=400), "far": 1 + random.random(400)})
    for kinked in (lambda m: jnp.abs(m).sum(), lambda m: jnp.maximum(m[0], 0) + m[1]):
        with pytest.warns(jt.DesignWarning, match="has a kink"):
            fit.transform(kinked)
    assert not fit.transform(lambda m: jnp.abs(m[1]) + m[0]).warnings
    assert not fit.transform(jnp.exp).warnings


def test_matched_sets_are_told_to_be_units():
    case, random = np.tile([1, 0, 0], 500), np.random.default_rng(0)
    table = pd.DataFrame({"set": np.arange(1500) // 3, "case": case, "time": 1.0})
    table["x"], model = random.normal(0.2 * case), jt.cox("x + strata(set)", "time", "case")
    with pytest.warns(jt.DesignWarning, match='about 3 units each.*unit="set"'):
        jt.fit(model, table)
    theirs = ConditionalLogit(table.case, table[["x"]], groups=table.set).fit(disp=0)
    assert_allclose(jt.fit(model, jt.Cohort(table, unit="set")).se, theirs.bse, rtol=0.05)

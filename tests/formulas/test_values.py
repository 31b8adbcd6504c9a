"""The same values give the same answer, in any container, storage type and row order."""

from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jtwophase as jt

N = 400
rng = np.random.default_rng(12)
X, AGE = rng.normal(size=N), rng.integers(20, 80, N)
DATA = pd.DataFrame(
    {
        "x": X,
        "age": AGE,
        "smoker": rng.random(N) < 0.4,
        "old": AGE > 50,
        "site": rng.choice(["north", "east", "west"], N),
        "sick": np.where(rng.logistic(size=N) < X, "yes", "no"),
        "y": X + 0.02 * AGE + rng.normal(size=N),
        "time": np.ceil(rng.exponential(3 * np.exp(-0.5 * X))).clip(max=5),
    }
)
PI = np.where(DATA.sick == "yes", 0.6, 0.4)
SAMPLE = jt.draw(PI, seed=1, method="poisson")
TEXT = ["site", "sick"]

CONTAINERS = {
    "pandas": lambda d: d,
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow types": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda d: d.astype(dict.fromkeys(TEXT, "category")),
    "lists": lambda d: d.to_dict("list"),
    "series": lambda d: dict(d.items()),
    "masked": lambda d: {k: np.ma.array(v.to_numpy(), mask=v.isna()) for k, v in d.items()},
    "polars": lambda d: pl.from_pandas(d),
    "polars categories": lambda d: pl.from_pandas(d).cast(dict.fromkeys(TEXT, pl.Categorical)),
    "arrow": lambda d: pa.table(d),
    "arrow dictionaries": lambda d: {
        k: pa.array(v).dictionary_encode() if k in TEXT else pa.array(v) for k, v in d.items()
    },
}


def coef(formula, data=DATA):
    return jt.fit(jt.glm(formula), data).coef


def least_squares(column):
    return np.polynomial.polynomial.polyfit(np.asarray(column, float), DATA.y, 1)


@pytest.mark.parametrize("seed, container", list(enumerate(CONTAINERS)))
def test_a_fit_depends_on_neither_container_nor_row_order(seed, container):
    d = DATA
    matrix = np.column_stack(
        [np.ones(N), d.x, d.site == "north", d.site == "west", 1 * d.smoker + d.old]
    )
    drawn = SAMPLE.selected
    peer = sm.GLM(
        1 * (d.sick == "yes")[drawn],
        matrix[drawn],
        sm.families.Binomial(),
        var_weights=1 / PI[drawn],
    )
    order = np.random.default_rng(seed).permutation(N)
    gaps = {name: d[name].where(drawn) for name in ("x", "site", "smoker")}
    cohort = CONTAINERS[container](d.assign(**gaps).iloc[order])
    model = jt.glm("sick ~ x + site + I(smoker + old)", "binomial")
    fit = jt.fit(model, cohort, jt.Sample(drawn[order], PI[order]))
    assert fit.names[2:4] == ("site[T.north]", "site[T.west]")
    assert_allclose(fit.coef, peer.fit().params, rtol=1e-6)


@pytest.mark.parametrize("seed, container", list(enumerate(CONTAINERS)))
def test_strata_depend_on_neither_container_nor_row_order(seed, container):
    order = np.random.default_rng(seed).permutation(N)
    labels = jt.stratify(CONTAINERS[container](DATA.iloc[order]), ["site", "old"], cuts={"x": 0})
    side = np.where(DATA.x <= 0, "x#1 <=0", "x#2 >0")
    expected = [
        f"site={a}, old={b}, {c}" for a, b, c in zip(DATA.site, DATA.old, side, strict=True)
    ]
    assert_array_equal(labels, np.array(expected)[order])


@pytest.mark.parametrize(
    "container", ["objects", "nullable", "lists", "polars categories", "arrow"]
)
def test_a_prediction_depends_on_neither_container_nor_row_order(container):
    sites = [f"site {k}" for k in range(8)]
    sizes = [90, 70, 120, 80, 100, 95, np.nan, np.nan]
    clusters = pd.DataFrame({"site": sites, "sick": "no", "x": np.arange(8) + 9, "size": sizes})
    units = DATA.assign(site=[sites[k % 6] for k in range(N)])
    shuffled = [CONTAINERS[container](d.sample(frac=1, random_state=3)) for d in (clusters, units)]
    plain, other = (jt.predict_total(*d, cluster="site") for d in ((clusters, units), shuffled))
    assert_allclose([other.total, other.variance()], [plain.total, plain.variance()], rtol=1e-9)


def test_an_ordered_category_keeps_its_order():
    levels = pl.Enum(["west", "north", "east"])
    fit = jt.fit(jt.glm("y ~ site"), pl.from_pandas(DATA).cast({"site": levels}))
    assert fit.names[1:] == ("site[T.north]", "site[T.east]")


@pytest.mark.parametrize("storage", [bool, np.int8, float, object, "boolean"])
@pytest.mark.parametrize(
    "code, meaning",
    [
        ("smoker + old", lambda a, b: a + b),
        ("smoker - old", lambda a, b: a - b),
        ("-smoker", lambda a, b: -a),
        ("~smoker", lambda a, b: 1 - a),
        ("smoker | old", np.maximum),
        ("smoker & ~old", lambda a, b: a * (1 - b)),
        ("np.exp(smoker)", lambda a, b: np.exp(a)),
        ("smoker + old + (age > 50) >= 2", lambda a, b: b),
    ],
)
def test_flags_in_a_formula_are_zero_and_one(code, meaning, storage):
    stored = DATA.astype({"smoker": storage, "old": storage})
    expected = least_squares(meaning(1.0 * DATA.smoker, 1.0 * DATA.old))
    assert_allclose(coef(f"y ~ I({code})", stored), expected, rtol=1e-7)


@pytest.mark.parametrize("storage", [bool, int, float])
def test_a_density_negates_a_flag_however_it_is_stored(storage):
    model = jt.Model(lambda t, u: -0.5 * (u["y"] - t[0] - t[1] * ~u["smoker"]) ** 2, [0.0, 1.0])
    fit = jt.fit(model, DATA.astype({"smoker": storage}))
    assert_allclose(fit.coef, least_squares(~DATA.smoker), rtol=1e-7)


def test_a_density_indexes_by_a_boolean_flag():
    model = jt.Model(lambda t, u: -0.5 * (u["y"] - t[u["smoker"]]) ** 2, [0.0, 1.0])
    assert_allclose(jt.fit(model, DATA).coef, DATA.groupby("smoker").y.mean(), rtol=1e-7)


def test_a_density_that_both_negates_and_adds_flags_is_doubted():
    def density(theta, unit):
        score = ~unit["smoker"] + ~unit["old"]
        return -0.5 * jnp.square(unit["y"] - theta[0] - theta[1] * score)

    with pytest.warns(jt.DesignWarning, match="adds flags"):
        jt.fit(jt.Model(density, [0.0, 1.0]), DATA)


@pytest.mark.parametrize(
    "formula, advice",
    [
        ("y ~ age + age**2", r"I\(age\*\*2\)"),
        ("y ~ age^3", r"I\(age\*\*3\)"),
        ("y ~ age*age", r"I\(age\*\*2\)"),
        ("y ~ age - x", r"I\(a - b\)"),
    ],
)
def test_a_term_that_vanishes_is_named(formula, advice):
    with pytest.warns(jt.DesignWarning, match=advice):
        coef(formula)


def test_the_algebra_of_terms_passes_where_it_does_something():
    assert_allclose(coef("y ~ (x + age)**2 - x:age - age"), least_squares(X), rtol=1e-7)


@pytest.mark.parametrize(
    "formula, cause",
    [
        ("y ~ age-dx", "backticks"),
        ("y ~ I(age^2)", "no power"),
        ("y ~ I(age > 50 & smoker)", "brackets"),
        ("y ~ I(~age)", "needs a flag"),
        ("y ~ stay", "duration"),
    ],
)
def test_a_slip_is_refused_with_its_cause(formula, cause):
    data = DATA.assign(**{"age-dx": X}, stay=pd.to_timedelta(AGE, unit="D"))
    with pytest.raises(jt.InputError, match=cause):
        coef(formula, data)


def test_advice_on_a_duration_mends_it():
    data = DATA.assign(stay=pd.to_timedelta(AGE, unit="D"))
    assert_allclose(coef("y ~ I(stay / np.timedelta64(1, 'D'))", data), least_squares(AGE))


def test_decimals_are_numbers():
    data = DATA.assign(age=[Decimal(int(age)) for age in AGE])
    assert_allclose(coef("y ~ age", data), least_squares(AGE))


@pytest.mark.parametrize("storage", [object, str])
def test_a_detection_limit_among_numbers_is_named(storage):
    marker = pd.Series(X.round(1) + 4).astype(storage).mask(X < -1.5, "<2.5")
    with pytest.raises(jt.DesignWarning, match=r"numbers as text, perhaps because of '<2\.5'"):
        coef("y ~ marker", DATA.assign(marker=marker))


@pytest.mark.parametrize("time", ["exit - entry", "stay", "left - came"])
def test_cox_times_may_be_differences_or_durations(time):
    entry = np.random.default_rng(1).uniform(40, 70, N).round(1)
    stay, came = pd.to_timedelta(DATA.time, unit="D"), pd.to_datetime(AGE, unit="D")
    data = DATA.assign(entry=entry, exit=(entry + DATA.time).round(1), stay=stay, came=came)
    fit = jt.fit(jt.cox("x", time, "time < 5"), data.assign(left=came + stay))
    peer = sm.PHReg(DATA.time, DATA[["x"]], status=DATA.time < 5, ties="efron").fit()
    assert_allclose(fit.coef, peer.params, rtol=1e-6)


LABELLED = DATA.assign(pi=PI, drawn=SAMPLE.selected).set_axis([f"id{k}" for k in range(N)])
SORTED = LABELLED.sort_values("x")


@pytest.mark.parametrize(
    "call",
    [
        lambda: jt.Sample(SORTED.drawn, LABELLED.pi),
        lambda: jt.Sample(SORTED.drawn, strata=LABELLED.sick),
        lambda: jt.draw(SORTED.pi, 1, "poisson", strata=LABELLED.sick),
        lambda: coef("y ~ x", {"y": LABELLED.y, "x": SORTED.x}),
        lambda: jt.optimize(
            jt.anticipate(jt.glm("y ~ x"), DATA), 100, lower=SORTED.pi / 9, upper=LABELLED.pi
        ),
        lambda: jt.prediction_coverage(
            SORTED.age, LABELLED.age, mu=1, tau2=1, rho=0.1, beta=1, sigma2=1
        ),
    ],
)
def test_series_in_different_orders_are_refused(call):
    with pytest.raises(jt.InputError, match="same index labels in different orders"):
        call()


def test_a_default_index_in_another_order_is_doubted():
    with pytest.warns(jt.DesignWarning, match="different orders"):
        jt.Sample(DATA.old.sort_values(), pd.Series(PI))


def test_pi_and_wave_may_be_missing_outside_the_sample():
    drawn = SAMPLE.selected
    sample = jt.Sample(drawn, np.where(drawn, PI, np.nan), wave=np.where(drawn, 1, np.nan))
    model = jt.glm("y ~ x")
    assert_allclose(jt.fit(model, DATA, sample).se, jt.fit(model, DATA, SAMPLE).se)
    with pytest.raises(jt.InputError, match="finite"):
        jt.Sample(drawn, np.where(drawn, np.nan, PI))


@pytest.mark.parametrize("kind", ["int64", "uint64", "Int64"])
def test_codes_of_eighteen_digits_stay_apart(kind):
    first, ward = 987_000_000_000_000_001, np.arange(90) % 3
    table = pd.DataFrame({"home": pd.array(first + ward, kind), "v": ward + np.tile([0, 1], 45)})
    for test in (
        f"home == {first}",
        f"home.isin([{first}])",
        "home % 10 == 1",
        f"home < {first + 1}",
    ):
        assert jt.mean("v", table, None, subset=test).coef == pytest.approx(0.5)
        assert jt.mean(f"v * ({test})", table, None).coef == pytest.approx(0.5 / 3)
    groups = jt.mean("v", table, None, subset=f"home > {first}", by="home")
    assert groups.coef == pytest.approx([1.5, 2.5])
    assert jt.mean("v * (home * 100)", table, None).coef == pytest.approx(150.0 * first)

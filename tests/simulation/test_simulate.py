import jax
import numpy as np
import pandas as pd
import pytest

import jtwophase as jt
from jtwophase.simulation.summary import summarize_replications

SIZE = 600
PI = np.full(SIZE, 0.25)
MEAN = jt.Model(lambda theta, unit: -0.5 * (unit["x"] - theta[0]) ** 2, [0.0], names=["mean"])
LOGISTIC = jt.glm("y ~ x", family="binomial")


def make_cohort(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=SIZE)
    x = 0.8 * z + 0.6 * rng.normal(size=SIZE)
    return {"z": z, "x": 1 + x, "y": 1 * (rng.random(SIZE) < 1 / (1 + np.exp(1 - x)))}


COHORT = make_cohort(0)


def within_error(row, measure, expected):
    return abs(row[measure] - expected) < 3.5 * row[f"{measure}_error"]


def test_a_fixed_cohort_shows_the_textbook_phase_2_variances():
    strata = COHORT["z"] > 0
    designs = {
        "simple": PI,
        "stratified": lambda cohort, seed: jt.draw({False: 50, True: 100}, seed, strata=strata),
    }
    estimators = {"ipw": {}, "raking": {"estimator": "raking", "auxiliary": lambda c: c["z"]}}
    frame = jt.simulate(MEAN, COHORT, designs, reps=800, seed=1, estimators=estimators)
    x = COHORT["x"]
    simple = 0.75 * x.var(ddof=1) / 150
    parts = [(x[~strata], 50), (x[strata], 100)]
    expected = {
        ("simple", "ipw"): simple,
        ("simple", "raking"): simple * (1 - np.corrcoef(x, COHORT["z"])[0, 1] ** 2),
        ("stratified", "ipw"): sum(
            (part.size / SIZE) ** 2 * (1 / n - 1 / part.size) * part.var(ddof=1)
            for part, n in parts
        ),
    }
    for key, variance in expected.items():
        row = frame.loc[(*key, "mean")]
        assert within_error(row, "mse", variance)
        assert within_error(row, "bias", 0)
        assert within_error(row, "coverage", 0.95)
        assert row["estimated_se"] == pytest.approx(np.sqrt(variance), rel=0.02)
        assert (row["n"], row["failed"]) == (150, 0)


@pytest.mark.parametrize(("truth", "variance"), [([1.0], 1 / 150), (None, 0.75 / 150)])
def test_generated_cohorts_count_phase_1_only_against_a_stated_truth(truth, variance):
    row = jt.simulate(MEAN, make_cohort, PI, reps=300, seed=2, truth=truth, level=0.8).iloc[0]
    assert row["estimated_se"] == pytest.approx(np.sqrt(variance), rel=0.02)
    assert within_error(row, "se", np.sqrt(variance))
    assert within_error(row, "coverage", 0.8)


def losing(seed):
    cohort = make_cohort(seed)
    lost = np.random.default_rng(seed + 1).random(SIZE) < 0.1 + 0.2 * cohort["y"]
    return cohort | {"x": np.where(lost, np.nan, cohort["x"])}


@pytest.mark.parametrize(
    ("population", "options"),
    [
        (make_cohort, {"estimator": "raking", "impute": "x ~ z + y"}),
        (make_cohort, {"estimator": "poststratified", "auxiliary": "y", "variance": "jackknife"}),
        (make_cohort, {"variance": "bootstrap", "replicates": 10, "seed": 5}),
        (losing, {"nonresponse": "y + z", "estimator": "raking", "impute": "x ~ z + y"}),
        (losing, {"nonresponse": lambda cohort: cohort["y"], "variance": "corrected"}),
    ],
)
def test_each_replication_equals_a_call_of_fit(population, options):
    seen = []

    def design(cohort, seed):
        seen.append((cohort, jt.draw(0.2 + 0.3 * cohort["y"], seed, "poisson")))
        return seen[-1][1]

    frame = jt.simulate(
        LOGISTIC, population, design, reps=3, seed=3, estimators={"it": options},
        truth=[-2, 1], of="x", summarize=False,
    )  # fmt: skip
    for (cohort, sample), row in zip(seen, frame.itertuples(), strict=True):
        given = {key: value(cohort) if callable(value) else value for key, value in options.items()}
        found = jt.fit(LOGISTIC, cohort, sample, **given)
        assert (row.estimate, row.se) == pytest.approx((found.coef[1], found.se[1]), rel=1e-6)
        assert (row.lower, row.upper) == pytest.approx(found.confint()[1], rel=1e-5)
        assert (row.n, row.truth) == (sample.n, 1)
        assert getattr(row, "df", np.inf) == pytest.approx(found.df[1])


def test_a_population_with_gaps_needs_its_truth():
    with pytest.raises(jt.InputError, match="give `truth`"):
        jt.simulate(MEAN, losing, PI, reps=2, seed=0, estimators={"it": {"nonresponse": "y"}})


def test_monte_carlo_errors_match_the_spread_between_simulations():
    rng, runs, reps = np.random.default_rng(0), 400, 300
    replications = pd.DataFrame(
        {
            "design": np.repeat(range(runs), reps),
            "estimate": rng.standard_t(8, runs * reps),
            "se": rng.uniform(0.8, 1.2, runs * reps),
            "failure": np.where(rng.random(runs * reps) < 0.1, "failed", ""),
        }
    ).assign(estimator="ipw", parameter="x", truth=0.0, n=9)
    limits = "lower = estimate - 1.6 * se\nupper = estimate + 1.6 * se"
    frame = summarize_replications(replications.eval(limits))
    for measure in ("bias", "mse", "se", "estimated_se", "coverage", "failed"):
        assert frame[f"{measure}_error"].mean() == pytest.approx(frame[measure].std(), rel=0.12)


def test_failed_fits_are_counted_and_explained():
    with pytest.warns(jt.DesignWarning, match=r"of 64 fits failed .*separation"):
        frame = jt.simulate(LOGISTIC, COHORT, PI / 18.75, reps=64, seed=4, of="x", summarize=False)
    failed = frame["failure"] != ""
    assert 0 < failed.sum() < 64
    assert (frame["estimate"].isna() == failed).all()


def test_a_strategy_that_warns_or_fails_is_reported_once():
    def fragile(cohort, seed):
        if seed % 4 == 0:
            raise jt.ConvergenceError("No luck.")
        return jt.Sample(jt.draw(PI, seed).selected)

    with pytest.warns(jt.DesignWarning) as caught:
        row = jt.simulate(MEAN, COHORT, fragile, reps=40, seed=5).iloc[0]
    doubt, failure = (str(warning.message) for warning in caught)
    assert f"{40 - row['failed']:.0f} × With neither" in doubt
    assert f"{row['failed']:.0f} × no usable sample: No luck." in failure


def test_it_is_an_error_if_every_fit_fails():
    separated = {"x": COHORT["x"], "y": 1 * (COHORT["x"] > 1)}
    with pytest.raises(jt.ConvergenceError, match="4 of 4 fits failed"):
        jt.simulate(LOGISTIC, separated, PI, reps=4, seed=0, truth=[0, 1])


def test_results_depend_on_the_seed_alone_and_compile_once(caplog):
    def run(designs, reps, seed):
        frame = jt.simulate(MEAN, COHORT, designs, reps=reps, seed=seed, summarize=False)
        return frame.query("design == 'a'")["estimate"].to_numpy()

    first = run({"a": PI}, 5, 6)
    with jax.log_compiles():
        np.testing.assert_allclose(run({"b": 2 * PI, "a": PI}, 21, 6)[:5], first, rtol=1e-12)
        assert not np.allclose(run({"a": PI}, 5, 7), first)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 1}, "`reps`"),
        ({"level": 95}, "`level`"),
        ({"of": "maen"}, "Did you mean 'mean'"),
        ({"truth": [1, 2]}, "`truth` has 2 values"),
        ({"designs": {}}, "dict of named designs"),
        ({"designs": {"a": PI[:8]}}, "for 8 units, but `population` has 600"),
        ({"designs": {"a": jt.draw(PI, 0)}}, "already drawn"),
        ({"designs": {"a": lambda cohort, seed: None}}, "must return a Design"),
        ({"estimators": {"estimator": "raking"}}, "dict from names"),
        ({"estimators": {"a": {"imput": "x ~ z"}}}, "Did you mean 'impute'"),
        ({"population": {"x": np.r_[np.nan, COHORT["x"][1:]]}}, "missing in row 0"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.simulate(MEAN, **{"population": COHORT, "designs": PI, "reps": 4, "seed": 0, **options})

"""From a classifier's scores to a mean: the design, the estimate and its interval."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.stats.proportion import proportion_confint

import jtwophase as jt

N = 3000
SCORED = jt.predicted("label", "score")
COUNTS = ["label * guess", "label", "guess"]


@pytest.fixture(scope="module")
def items():
    rng = np.random.default_rng(5)
    score = expit(3 * rng.normal(size=N) - 1)
    label, guess = 1 * (rng.random(N) < score), 1 * (score > 0.5)
    topic = np.array(["art", "law", "sport"])[label + (rng.random(N) < 0.3)]
    length = 10 * score + (0.2 + score) * rng.normal(size=N)
    columns = {"score": score, "label": label, "guess": guess, "topic": topic, "length": length}
    return pd.DataFrame(columns | {"noise": rng.random(N)})


@pytest.fixture(scope="module")
def sample():
    return jt.draw(np.full(N, 0.1), seed=1)


def labelled(items, sample):
    return items.assign(
        **{k: items[k].where(sample.selected) for k in ("label", "topic", "length")}
    )


def metrics(m):
    return {"precision": m[0] / m[2], "recall": m[0] / m[1], "F1": 2 * m[0] / (m[1] + m[2])}


def test_the_anticipation_of_a_mean_has_its_closed_form(items):
    found = jt.anticipate("label", items[["score"]], SCORED)
    p = 0.9 * items.score + 0.1 * (items.score.sum() + 0.5) / (N + 1)
    assert_allclose(found.theta, p.mean())
    assert_allclose(N * found.mean[:, 0], p - p.mean(), atol=1e-9)
    spread = np.sqrt(p * (1 - p) + 0.1 * np.sqrt(p * (1 - p)).mean() ** 2)
    design = jt.optimize(found, 300, estimator="raking")
    assert_allclose(design.pi, jt.inclusion_probabilities(spread, 300), rtol=1e-6)
    needed = jt.optimize(found, target_se={"label": design.se[0]}, estimator="raking")
    assert needed.n == pytest.approx(300, abs=1)


def test_scores_of_zero_and_one_are_not_believed(items):
    certain = items.assign(score=np.where(items.noise < 0.1, 0.5, items.guess))
    pi = jt.optimize(jt.anticipate("label", certain, SCORED), 300, estimator="raking").pi
    assert np.mean(1 / pi) < 1.15 * 10


def test_a_predicted_number_is_sampled_in_proportion_to_its_error(items):
    table = {"fitted": 10 * items.score, "sd": 0.2 + items.score}
    found = jt.anticipate("length", table, jt.predicted("length", "fitted", sd="sd"))
    spread = np.sqrt(table["sd"] ** 2 + 0.1 * table["sd"].mean() ** 2)
    pi = jt.optimize(found, 300, estimator="raking").pi
    assert_allclose(pi, jt.inclusion_probabilities(spread, 300), rtol=1e-6)


def test_the_proportions_of_a_category_and_their_difference(items, sample):
    learned, data = jt.learn("topic ~ score"), labelled(items, sample)
    design = jt.next_wave("topic", data, sample, learned, n=100, estimator="raking")
    assert design.names == ("topic[art]", "topic[law]", "topic[sport]")
    aimed = jt.next_wave("topic", data, sample, learned, n=100, of=[[1, 0, -1]], estimator="raking")
    assert aimed.value <= (np.array([1, 0, -1]) @ design.covariance @ [1, 0, -1]) * (1 + 1e-6)
    raked, plain = jt.mean("topic", data, sample, impute=learned), jt.mean("topic", data, sample)
    assert raked.coef.sum() == pytest.approx(1)
    linear = jt.mean("topic", data, sample, estimator="raking", auxiliary=["score"])
    assert_allclose(raked.se, linear.se, rtol=0.03)
    assert (raked.se < plain.se).all()
    assert (abs(raked.coef - jt.mean("topic", items).coef) < 3 * raked.se).all()


@pytest.mark.parametrize("estimate", [jt.mean, jt.total])
def test_imputing_a_prediction_is_raking_on_it(estimate, items, sample):
    data = labelled(items, sample)
    found = estimate("label", data, sample, impute=SCORED)
    expected = estimate("label", data, sample, estimator="raking", auxiliary=["score"])
    assert_allclose(found.coef, expected.coef, rtol=1e-7)
    assert_allclose(found.se, expected.se, rtol=1e-7)


@pytest.mark.parametrize(
    "impute", [jt.predicted("label", "noise"), jt.learn("label ~ noise"), "label ~ noise"]
)
def test_a_useless_prediction_costs_next_to_nothing(impute, items, sample):
    data = labelled(items, sample)
    found, alone = jt.mean("label", data, sample, impute=impute), jt.mean("label", data, sample)
    assert found.se == pytest.approx(alone.se, rel=0.02)
    assert abs(found.coef - alone.coef) < 0.3 * alone.se


def test_a_constant_prediction_changes_nothing(items, sample):
    data = labelled(items, sample).assign(score=0.5)
    assert_allclose(
        jt.mean("label", data, sample, impute=SCORED).se, jt.mean("label", data, sample).se
    )


def test_a_classifiers_metrics_and_a_design_for_one(items, sample):
    hits = (items.label * items.guess).sum()
    truth = metrics([hits, items.label.sum(), items.guess.sum()])
    everyone = jt.mean(COUNTS, items).transform(metrics, proportions=True)
    assert_allclose(everyone.coef, list(truth.values()))
    assert jt.mean("label == guess", items).coef == pytest.approx(
        (items.label == items.guess).mean()
    )
    found = jt.mean(COUNTS, labelled(items, sample), sample, impute=SCORED).for_cohort()
    lower, upper = found.transform(metrics, proportions=True).confint(0.999).T
    assert ((lower < everyone.coef) & (everyone.coef < upper) & (upper <= 1)).all()
    anticipated = jt.anticipate(COUNTS, items.drop(columns="label"), SCORED)
    design = jt.optimize(anticipated, 300, of=lambda m: m[0] / m[2], estimator="raking")
    assert design.pi[items.guess == 1].sum() > 200


@pytest.mark.filterwarnings("ignore::jtwophase.errors.DesignWarning")
@pytest.mark.parametrize("positives", [0, 1, 5, 100, 297, 300])
def test_a_rare_proportion_gets_wilsons_interval(positives, sample):
    flag = np.zeros(N)
    flag[np.flatnonzero(sample.selected)[:positives]] = 1
    found = jt.mean("flag", {"flag": flag}, sample)
    method = "normal" if positives == 100 else "wilson"
    assert_allclose(
        found.confint()[0], proportion_confint(positives, 300, method=method), atol=2e-4
    )
    own = proportion_confint(positives / 0.9, 300 / 0.9, method=method)
    assert_allclose(found.for_cohort().confint()[0], own, atol=2e-4)


def test_a_perfect_precision_has_an_interval(items, sample):
    data = labelled(items.assign(label=items.label | items.guess), sample)
    with pytest.warns(jt.DesignWarning, match="Its interval is Wilson's"):
        found = jt.mean(COUNTS, data, sample).transform(lambda m: m[0] / m[2], proportions=True)
    guessed = items.guess[sample.selected].sum()
    assert_allclose(found.confint()[0], proportion_confint(guessed, guessed, method="wilson"))


@pytest.mark.parametrize("variance", ["sandwich", "corrected", "jackknife"])
def test_the_cohorts_own_value_has_the_variance_of_a_finite_population(variance, items, sample):
    found = jt.mean("length", labelled(items, sample), sample, variance=variance)
    own, expected = found.for_cohort(), items.length[sample.selected].var() / 300
    assert (found.se**2, own.se**2) == pytest.approx((expected, 0.9 * expected), rel=0.01)
    assert (found.target, own.target) == ("population", "cohort")
    assert [fit.summary().columns.name for fit in (found, own)] == [
        "population value",
        "cohort value",
    ]
    assert np.ptp(jt.mean("label", items).for_cohort().confint()) == 0


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("label", ("label", "length"), "be a probability"),
        ("label", ("label", "scor"), "Did you mean 'score'"),
        ("topic", ("topic", "score"), "Code it as 0 and 1"),
        ("label", ("label", "label"), "another name"),
        ("lable", ("label", "score"), "Did you mean 'label'"),
        ("label ~ guess", ("label", "score"), "jt.glm"),
    ],
)
def test_refusals(model, arguments, message, items):
    with pytest.raises(jt.InputError, match=message):
        jt.anticipate(model, items, jt.predicted(*arguments))


@pytest.mark.parametrize("by", [None, "guess"])
def test_a_target_for_the_cohorts_own_value_counts_only_phase_2(by, items):
    found = jt.anticipate("label", items[["score"]], SCORED)
    options = {"target_se": 0.005, "estimator": "raking", "strata": by and items[by]}
    with pytest.raises(jt.InputError, match="even measuring everyone"):
        jt.optimize(found, **options)
    design = jt.optimize(found, target="cohort", **options)
    assert np.sqrt(design.covariance - design.phase1).item() == pytest.approx(0.005, rel=2e-3)
    assert design.settings["target"] == "cohort"


def test_refusals_of_a_target_for_the_cohort(items):
    found = jt.anticipate("label", items[["score"]], SCORED)
    reached = np.sqrt(found.covariance(0.1) - found.covariance(1.0)).item()
    with pytest.raises(jt.InputError, match=f"allows gives {reached:.6g}"):
        jt.optimize(found, target_se=0.005, target="cohort", upper=0.1)
    with pytest.raises(jt.InputError, match="no effect without"):
        jt.optimize(found, 300, target="cohort")
    with pytest.raises(jt.InputError, match="'population'"):
        jt.optimize(found, target_se=0.02, target="sample")


def test_a_simulation_judges_the_intervals_that_a_fit_gives():
    rare, drawn = {"flag": 1.0 * (np.arange(N) < 10)}, []

    def design(cohort, seed):
        drawn.append(jt.draw(np.full(N, 0.1), seed))
        return drawn[-1]

    frame = jt.simulate("flag", rare, design, reps=8, seed=0, level=0.9, summarize=False)
    positives = np.array([each.selected[:10].sum() for each in drawn])
    assert positives.min() == 0 < positives.max()
    expected = proportion_confint(positives / 0.9, 300 / 0.9, alpha=0.1, method="wilson")
    assert_allclose(frame[["lower", "upper"]].T, expected, atol=2e-4)

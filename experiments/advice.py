"""The manual's recipes for two tiers of labels and for validated survival outcomes.

Each study has a new cohort. Errors are about the mean of all items' gold labels, or about the log
hazard ratio that made the data. The rows marked "wrong" fill in gaps, and show why not to.

    python -m experiments.advice [--quick] [--reps 500]
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jtwophase as jt

from .checks import Checks, exit_status

SIZE, EFFECT = 3000, 0.5


def tiers(rng, seed):
    """Each recipe's name, its fit and the truth. Crowd labels are right 90% of the time."""
    score = rng.beta(1, 2, SIZE)
    gold = 1.0 * (rng.random(SIZE) < score)
    crowd = np.where(rng.random(SIZE) < 0.9, gold, 1 - gold)
    band = np.digitize(score, [0.2, 0.5])
    first = jt.draw(dict.fromkeys(range(3), 400), seed, strata=band)
    items = pd.DataFrame({"score": score, "band": band, "weight": 1 / first.pi})
    items["crowd"] = np.where(first.selected, crowd, np.nan)
    second = jt.draw(np.full(first.n, 200 / first.n), seed + 1)
    items["gold"] = pd.Series(gold)[first.index[second.selected]]

    def mean(data, sample, formula):
        return jt.mean("gold", data, sample, impute=jt.learn(formula), variance="corrected")

    labelled = jt.Cohort(items[first.selected], weights="weight", strata="band")
    yield (
        "the first tier as the cohort",
        mean(labelled, second, "gold ~ score + crowd"),
        gold.mean(),
    )
    both = jt.Sample(items.gold.notna(), first.pi * 200 / first.n)
    yield "without the crowd", mean(items, both, "gold ~ score").for_cohort(), gold.mean()
    filled = items.assign(crowd=items.crowd.fillna(0), gap=items.crowd.isna())
    wrong = mean(filled, both, "gold ~ score + crowd + gap").for_cohort()
    yield "wrong: crowd filled with 0", wrong, gold.mean()
    apart = jt.draw(np.full(SIZE, 200 / SIZE), seed + 1)
    found = mean(
        items.assign(gold=np.where(apart.selected, gold, np.nan)), apart, "gold ~ score + crowd"
    )
    yield "gold drawn from all items", found.for_cohort(), gold.mean()


def validated(rng, seed):
    """The same for a Cox model. The records are noisy, and 10% of their events are wrong."""
    x, site = rng.normal(size=SIZE), rng.integers(2, size=SIZE)
    wait, end = rng.exponential(np.exp(-EFFECT * x)), rng.uniform(0.2, 1, SIZE)
    true = pd.DataFrame({"x": x, "time": np.minimum(wait, end), "event": 1.0 * (wait < end)})
    records = pd.DataFrame({"ehr_x": x + rng.normal(0, 0.3, SIZE), "site": site})
    records["ehr_time"] = true.time * rng.lognormal(0, 0.2, SIZE)
    records["ehr_event"] = abs(true.event - (rng.random(SIZE) < 0.1))
    rough = jt.anticipate(jt.cox("ehr_x", "ehr_time", "ehr_event"), records)
    sample = jt.optimize(rough, 600, lower=0.1).draw(seed)
    data, model = records.join(true[sample.selected]), jt.cox("x", "time", "event")
    fit = partial(jt.fit, sample=sample, variance="corrected")
    rake = partial(fit, estimator="raking")
    impute = ["x ~ ehr_x", "event ~ ehr_event + ehr_x", "log(time) ~ log(ehr_time)"]
    yield "Cox: weights alone", fit(model, data), EFFECT
    yield "Cox: impute", rake(model, data, impute=impute), EFFECT
    by_site = jt.cox("x + strata(site)", "time", "event")
    yield "Cox with strata: auxiliary", rake(by_site, data, auxiliary=rough.mean), EFFECT
    filled = data.fillna({"time": data.ehr_time, "event": data.ehr_event})
    yield "wrong: Cox filled from the records", rake(model, filled, impute=impute[0]), EFFECT


def measure(reps):
    rows = []
    for rep in range(reps):
        for study in (tiers, validated):
            for name, fit, truth in study(np.random.default_rng(rep), 2 * rep):
                low, high = fit.confint()[0]
                rows.append((name, fit.coef[0] - truth, fit.se[0], 100 * (low <= truth <= high)))
    found = pd.DataFrame(rows, columns=["recipe", "bias", "se", "coverage %"])
    by_recipe = found.groupby("recipe", sort=False)
    return by_recipe.mean().assign(sd=by_recipe.bias.std())


def checks(table, reps) -> Checks:
    right = table[~table.index.str.startswith("wrong")]
    yield "the recipes show no bias", (abs(right.bias) < 3.5 * right.sd / np.sqrt(reps)).all()
    least = 95 - 300 * np.sqrt(0.95 * 0.05 / reps)
    yield f"their intervals cover at least {least:.0f}%", (right["coverage %"] >= least).all()
    raked = table.se[["Cox: impute", "Cox with strata: auxiliary"]]
    yield "raking on the records helps", (raked < table.se["Cox: weights alone"]).all()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="make 20 studies of each kind")
    parser.add_argument("--reps", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jt.DesignWarning)
    table = measure(reps := 20 if options.quick else options.reps)
    print(table.to_string(float_format="{:.4f}".format))
    return exit_status(checks(table, reps))


if __name__ == "__main__":
    sys.exit(main())

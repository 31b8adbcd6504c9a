"""Labels alone, ppi_py, the usual active rule and jtwophase, side by side on three real data sets.

Each file stands for a population. A replication draws its items from the file with replacement, and
every method aims at the file's own value. `--quick` estimates one mean in made-up data.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

import jtwophase as jt

from .checks import Checks, exit_status

ITEMS = 10_000
SIZES = (200, 500, 1000)
MOST_LABELS = 3000
"""ppi_py is run with so many too, to find how many it needs for a narrower interval."""
Z = ndtri(0.975)

# From each file's columns: the label, the model's probability of a 1, and the covariate.
FILES = {
    "politeness": lambda d: (
        d.human,
        d.confidence.where(d.model_says == "polite", 1 - d.confidence),
        d.confidence,
    ),
    "alphafold": lambda d: (d.Y, d.Yhat, d.phosphorylated),
    "nhanes": lambda d: (d.bmi >= 30, expit(d.bmi_self - 30), d.age),
}
MODELS = {"mean": "label", "slope": jt.glm("label ~ x", "binomial")}
CELL = ["data", "estimand", "labels"]


def read_population(path: Path) -> pd.DataFrame:
    label, score, x = FILES[path.stem](pd.read_csv(path))
    return pd.DataFrame({"label": label, "score": score, "x": x}, dtype=float)


def made_up_population() -> pd.DataFrame:
    random = np.random.default_rng(0)
    score, x = random.beta(0.1, 0.2, ITEMS), random.normal(size=ITEMS)
    return pd.DataFrame({"label": 1.0 * (random.random(ITEMS) < score), "score": score, "x": x})


def with_intercept(items: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(items)), items.x])


def wald_interval(estimand: str, items: pd.DataFrame, outcome: np.ndarray) -> np.ndarray:
    """For the mean of `outcome`, or its logistic slope. It need not lie within 0 and 1."""
    if estimand == "mean":
        return outcome.mean() + Z * outcome.std(ddof=1) / len(outcome) ** 0.5 * np.array([-1, 1])
    x, theta = with_intercept(items), np.zeros(2)
    with suppress(np.linalg.LinAlgError):  # outcomes beyond 0 and 1 can leave no finite root
        for _ in range(50):
            p = expit(x @ theta)
            influence = (outcome - p)[:, None] * x @ np.linalg.inv(x.T * (p * (1 - p)) @ x)
            theta += influence.sum(axis=0)
            if abs(influence.sum(axis=0)).max() < 1e-8:
                return theta[1] + Z * np.linalg.norm(influence[:, 1]) * np.array([-1, 1])
    return np.full(2, np.nan)


def labels_alone(estimand: str, items: pd.DataFrame, n: int) -> np.ndarray:
    # The items are in random order, so the first n are a uniform sample.
    return wald_interval(estimand, items[:n], items.label[:n].to_numpy())


def ppi(estimand: str, items: pd.DataFrame, n: int) -> np.ndarray:
    """Power-tuned for the one estimand, on the same uniform sample."""
    import ppi_py

    label, score, x = items.label.to_numpy(), items.score.to_numpy(), with_intercept(items)
    if estimand == "mean":
        return np.ravel(ppi_py.ppi_mean_ci(label[:n], score[:n], score[n:], alpha=0.05))
    arrays = x[:n], label[:n], score[:n], x[n:], score[n:]
    try:
        return np.array(ppi_py.ppi_logistic_ci(*arrays, alpha=0.05, coord=1))[:, 1]
    except np.linalg.LinAlgError:
        return np.full(2, np.nan)


def active(estimand: str, items: pd.DataFrame, n: int, seed: int) -> np.ndarray:
    """Independent draws, and each score corrected by its error over the chance of seeing that."""
    label, score = items.label.to_numpy(), items.score.to_numpy()
    doubt = np.sqrt(score * (1 - score))
    pi = np.minimum(n * (doubt / doubt.sum() + 1 / len(items)) / 2, 1)
    drawn = np.random.default_rng([seed, n]).random(len(items)) < pi
    return wald_interval(estimand, items, score + (label - score) * drawn / pi)


def ours(
    estimand: str, items: pd.DataFrame, sizes: Sequence[int], seed: int
) -> Iterator[tuple[tuple[str, int], np.ndarray]]:
    """The manual's two batches, for each size. No label is seen before it is drawn."""
    model, of = MODELS[estimand], "x" if estimand == "slope" else None
    data = items.drop(columns="label").assign(log_odds=logit(items.score.clip(0.001, 0.999)))
    plan = jt.anticipate(model, data, jt.predicted("label", "score"))
    learned = jt.learn("label ~ log_odds")
    for n in sizes:
        sample = jt.optimize(plan, n // 2, of=of, estimator="raking").draw(seed + n)
        data["label"] = items.label.where(sample.selected)
        sample = jt.next_wave(model, data, sample, learned, n=n // 2, of=of).draw(seed + n)
        data["label"] = items.label.where(sample.selected)
        fit = jt.fit(model, data, sample, estimator="raking", impute=learned, variance="corrected")
        yield ("ours", n), fit.confint()[-1]


def replicate(
    population: pd.DataFrame, estimand: str, sizes: Sequence[int], rep: int
) -> pd.DataFrame:
    """Each method's interval at each number of labels, in one fresh set of items."""
    seed = int(np.random.SeedSequence(rep).generate_state(1)[0] >> 2)
    items = population.sample(ITEMS, replace=True, random_state=seed, ignore_index=True)
    limits = {("labels alone", n): labels_alone(estimand, items, n) for n in sizes}
    if find_spec("ppi_py"):
        limits |= {("ppi_py", n): ppi(estimand, items, n) for n in (*sizes, MOST_LABELS)}
    limits |= {("active", n): active(estimand, items, n, seed) for n in sizes}
    limits |= dict(ours(estimand, items, sizes, seed))
    truth = wald_interval(estimand, population, population.label.to_numpy()).mean()
    rows = [(*key, high - low, low <= truth <= high) for key, (low, high) in limits.items()]
    frame = pd.DataFrame(rows, columns=["method", "labels", "width", "covered"])
    return frame.assign(estimand=estimand, rep=rep)


def labels_saved(width: pd.DataFrame) -> pd.Series:
    """The share saved of the labels that ppi_py needs for our width, interpolated in logarithms."""
    saved = []
    for (data, estimand, labels), own in width["ours"].dropna().items():
        curve = width["ppi_py"][data, estimand].sort_values()
        saved.append(
            1 - labels / np.exp(np.interp(np.log(own), np.log(curve), np.log(curve.index)))
        )
    return pd.Series(saved, width["ours"].dropna().index)


def measures(results: pd.DataFrame) -> pd.DataFrame:
    """A row per data set, estimand and number of labels."""
    means = results.pivot_table(["width", "covered"], CELL, "method")
    width = means["width"]
    best = width.drop(columns="ours").min(axis=1)
    own = {"width over the best other": width["ours"] / best}
    if "ppi_py" in width:
        own["labels saved"] = labels_saved(width)
    parts = {
        "width over labels alone": width.div(width["labels alone"], axis=0),
        "coverage": means["covered"],
        "ours": pd.DataFrame(own),
    }
    return pd.concat(parts, axis=1).drop(index=MOST_LABELS, level="labels", errors="ignore")


def report(results: pd.DataFrame, resamples: int) -> pd.DataFrame:
    """Print the measures, and their Monte Carlo errors from resampling the replications."""

    def with_mean(frame: pd.DataFrame) -> pd.DataFrame:
        table = measures(frame)
        return pd.concat([table, table.mean().to_frame(("mean", "", "")).T])

    by_rep, random = results.set_index("rep"), np.random.default_rng(0)
    reps = results.rep.unique()
    again = [with_mean(by_rep.loc[random.choice(reps, reps.size)]) for _ in range(resamples)]
    table = with_mean(results)
    print(f"{reps.size} replications, in which {results.width.isna().sum()} intervals failed")
    print(table.round(3).to_string(), "\n\nMonte Carlo errors")
    print(pd.DataFrame(np.std(again, 0, ddof=1), table.index, table.columns).round(3).to_string())
    return table.iloc[:-1]


def checks(table: pd.DataFrame, reps: int, quick: bool) -> Checks:
    coverage, excess = table["coverage", "ours"], table["ours", "width over the best other"]
    slack = 2.5 * np.sqrt(0.95 * 0.05 / reps)
    yield (
        "ours covers 93-97%, to within Monte Carlo error",
        (abs(coverage - 0.95) <= 0.02 + slack).all(),
    )
    most = 0.1 if quick else 0.02
    yield f"ours is never over {most:.0%} wider than the best other", (excess <= 1 + most).all()
    if "labels saved" in table["ours"]:
        yield (
            "ours needs a fifth fewer labels than ppi_py",
            table["ours", "labels saved"].mean() >= 0.2,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JTWOPHASE_DATA"),
        help="the folder with the files",
    )
    parser.add_argument("--reps", type=int, default=150)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if arguments.quick:
        populations, estimands, sizes, reps = {"made up": made_up_population()}, ["mean"], [1000], 6
    else:
        paths = [Path(arguments.data or "", f"{name}.csv") for name in FILES]
        if absent := [path.name for path in paths if not path.exists()]:
            print(f"Skipped: give --data, or set JTWOPHASE_DATA, to the folder with {absent[0]}.")
            return 0
        populations = {path.stem: read_population(path) for path in paths}
        estimands, sizes, reps = MODELS, SIZES, arguments.reps
    if not find_spec("ppi_py"):
        print("ppi_py is left out, since it is not installed. It comes with the extra `peers`.")
    warnings.simplefilter("ignore", jt.DesignWarning)
    results = pd.concat(
        replicate(populations[name], estimand, sizes, rep).assign(data=name)
        for name, estimand, rep in product(populations, estimands, range(reps))
    )
    table = report(results, resamples=10 if arguments.quick else 200)
    return exit_status(checks(table, reps, arguments.quick))


if __name__ == "__main__":
    sys.exit(main())

"""Reproduce Bjørnstad's simulation of the coverage of two-stage prediction intervals.

Ten clusters, the first six sampled, v(x) = x, nominal level 0.95. The paper leaves some things
open. Here sigma = 1, mu = 100 in case II, and pooled results weight their settings equally.
Exits with status 1 if a figure is further from the paper's than the tolerance.
"""

import argparse
import itertools
import sys
import time
import tracemalloc
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import jtwophase as jt

X = np.array([50, 50, 50, 30, 30, 100, 100, 100, 50, 50])
SAMPLED = np.arange(10) < 6
RATIOS = (0.75, 1, 1.5, 2, 3)
SPREADS = ((0.01, (10, 400)), (0.05, (10, 400)), (0.20, (10,)), (0.20, (400,)))

# Published coverage per 1,000, for k = 2, 4 and 5. Keys are rho; lists follow RATIOS or SPREADS.
CASE_IA = (924, 973, 992)
TABLE_1 = {
    0.1: [(929, 971, 990), (936, 973, 991), (932, 962, 984), (937, 961, 980), (927, 948, 967)],
    0.5: [(930, 967, 989), (921, 959, 981), (913, 943, 971), (899, 927, 958), (891, 905, 930)],
    0.9: [(920, 961, 986), (923, 952, 978), (899, 930, 958), (895, 919, 948), (889, 904, 922)],
}
TABLE_2 = {
    0.01: [(923, 974, 994), (936, 970, 989), (940, 944, 951), (926, 949, 975)],
    0.10: [(923, 973, 994), (929, 961, 982), (920, 923, 928), (874, 889, 911)],
    0.50: [(929, 971, 994), (896, 922, 951), (870, 872, 876), (864, 866, 873)],
}
TOLERANCE = {"Case Ia": 0.003, "Table 1": 0.015, "Table 2": 0.015}


class Setting(NamedTuple):
    x_scale: int
    count: int
    mu: float
    tau: float
    rho: float
    beta: float


def cells() -> Iterator[tuple[str, str, list[Setting], tuple[int, ...]]]:
    """Each published result: its table, its label, the settings it pools, and its figures."""
    grid = itertools.product((3, 10), [100], (1, 5), TABLE_1, RATIOS)
    yield "Case Ia", "all 60 settings", [Setting(1, *values) for values in grid], CASE_IA
    for rho, row in TABLE_1.items():
        for ratio, published in zip(RATIOS, row, strict=True):
            settings = [Setting(1, count, 5, 1, rho, ratio) for count in (3, 10)]
            yield "Table 1", f"rho {rho}, beta/sigma {ratio}", settings, published
    for rho, row in TABLE_2.items():
        for (spread, counts), published in zip(SPREADS, row, strict=True):
            settings = [Setting(100, count, 100, 100 * spread, rho, 1) for count in counts]
            label = f"rho {rho}, tau/mu {spread}, c {' and '.join(map(str, counts))}"
            yield "Table 2", label, settings, published


def simulate(setting: Setting, reps: int, seed: int) -> pd.DataFrame:
    return jt.prediction_coverage(
        setting.x_scale * X,
        setting.count * SAMPLED,
        mu=setting.mu,
        tau2=setting.tau**2,
        rho=setting.rho,
        beta=setting.beta,
        sigma2=1.0,
        reps=reps,
        seed=seed,
    )


def run(reps: int, seed: int) -> pd.DataFrame:
    """A row per published figure, with ours and its Monte Carlo standard error."""
    seeds = itertools.count(1000 * seed)
    rows = []
    for table, label, settings, published in cells():
        runs = [simulate(setting, reps, next(seeds)) for setting in settings]
        ours = sum(each["coverage"] for each in runs) / len(runs)
        error = np.sqrt(sum(each["coverage_error"] ** 2 for each in runs)) / len(runs)
        for k, figure in zip(ours.index, published, strict=True):
            rows.append((table, label, k, figure / 1000, ours[k], error[k]))
    results = pd.DataFrame(rows, columns=["table", "setting", "k", "paper", "ours", "error"])
    return results.assign(difference=results["ours"] - results["paper"])


def cost_at_scale(clusters: int) -> str:
    """The time and peak memory of one prediction, with half the clusters sampled."""
    rng = np.random.default_rng(0)
    x, sampled = rng.uniform(100, 300, clusters), np.arange(clusters) % 2 == 0
    size = np.where(sampled, np.rint(rng.normal(x, np.sqrt(x))), np.nan)
    membership = np.repeat(np.arange(clusters), sampled * rng.integers(1, 40, clusters))
    y = rng.normal(10, 1, clusters)[membership] + rng.normal(0, 2, membership.size)
    frame = pd.DataFrame({"cluster": np.arange(clusters), "x": x, "size": size})
    sample = pd.DataFrame({"cluster": membership, "y": y})
    start = time.perf_counter()
    jt.predict_total(frame, sample)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    jt.predict_total(frame, sample)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return f"{clusters:,} clusters, {y.size:,} units: {seconds:.3f} s, {megabytes:.0f} MB"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="10,000 draws per setting, not 100,000"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    results = run(10_000 if arguments.quick else 100_000, arguments.seed)
    failed = False
    for table, part in results.groupby("table"):
        distance = part["difference"].abs()
        # The tolerances are set for the full run; a short one is also allowed its own noise.
        allowed = TOLERANCE[table] + (3 * part["error"] if arguments.quick else 0)
        beyond = int((distance > allowed).sum())
        failed |= beyond > 0
        print(f"\n{table}")
        print(part.drop(columns="table").to_string(index=False, float_format="{:.4f}".format))
        print(
            f"{table}: largest difference {distance.max():.4f}, mean {distance.mean():.4f}; "
            f"{beyond} of {len(part)} beyond {TOLERANCE[table]}"
            + (" plus 3 Monte Carlo errors" if arguments.quick else "")
        )
    print("\nCost of predict_total")
    for clusters in (10**4, 10**5) if arguments.quick else (10**4, 10**5, 10**6):
        print(cost_at_scale(clusters))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

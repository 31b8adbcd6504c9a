"""How often 95% intervals cover, over a seeded grid of studies that includes the hardest ones.

A parameter passes if it covers at least 92% of the time, within Monte Carlo error, or if most of
its fits warn. To compare two versions, run one with `--out` and the other with `--against`.
"""

import argparse
import sys

import numpy as np
import pandas as pd

from ..checks import Checks, exit_status
from . import grid, ordinary, skewed
from .cell import run

MARK, NOMINAL = 92, 95
_ERRORS = 2.5
"""The Monte Carlo errors allowed. With hundreds of parameters, a few would miss by two."""
_KEYS = ["family", "cell", "parameter"]


def falls_short(table: pd.DataFrame) -> pd.Series:
    return table.coverage < MARK - _ERRORS * np.sqrt(MARK * (100 - MARK) / table.intervals)


def by_family(table: pd.DataFrame) -> pd.DataFrame:
    families = table.assign(short=falls_short(table)).groupby("family", sort=False)
    return families.agg(
        parameters=("coverage", "size"),
        lowest=("coverage", "min"),
        median=("coverage", "median"),
        short=("short", "sum"),
        warned=("warned", "median"),
    )


def checks(table: pd.DataFrame) -> Checks:
    silent = falls_short(table) & (table.warned < 50)
    yield f"each parameter covers {MARK}%, or most of its fits warn", not silent.any()
    yield "no interval is without width", not table["no width"].any()


def compared(table: pd.DataFrame, earlier: pd.DataFrame) -> Checks:
    """Print the parameters whose intervals already covered, and have grown by over a tenth."""
    earlier, table = earlier.align(table, join="inner", axis=0)
    sound = (earlier.coverage >= NOMINAL - 1) & (earlier["no width"] == 0)
    both = table.assign(before=earlier.coverage, growth=table.width / earlier.width)[sound]
    print(f"\n{falls_short(earlier).sum()} fell short before, and {sound.sum()} covered.")
    print(both[both.growth > 1.1].round(2).to_string())
    yield "intervals that covered grow by at most 10%", bool((both.growth <= 1.1).all())
    yield "they warn little more often", (both.warned - earlier.warned[sound]).mean() < 1


def main() -> int:
    everything = [*grid.cells(), *skewed.cells(), *ordinary.cells()]
    families = list(dict.fromkeys(cell.family for cell in everything))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three cells, briefly")
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--variance", choices=["corrected", "sandwich"], default="corrected")
    parser.add_argument("--families", nargs="+", choices=families, default=families)
    parser.add_argument("--out", help="a CSV file for every parameter's figures")
    parser.add_argument("--against", help="such a file from another version")
    arguments = parser.parse_args()
    cells = [cell for cell in everything if cell.family in arguments.families]
    if arguments.quick:
        hard = "errors 0.005, n 200", "clusters 30, domain region, n 200", "spending, n 150, ipw"
        cells = [next(cell for cell in everything if part in cell.name) for part in hard]
        arguments.reps = 100
    found = {cell[:2]: run(cell, arguments.reps, arguments.variance) for cell in cells}
    table = pd.concat(found, names=_KEYS)
    if arguments.out:
        table.to_csv(arguments.out)
    print(by_family(table).round(1).to_string(), end="\n\n")
    print(table.nsmallest(max(10, falls_short(table).sum()), "coverage").round(2).to_string())
    expected = [*checks(table)]
    if arguments.against:
        expected += compared(table, pd.read_csv(arguments.against, index_col=_KEYS))
    return exit_status(expected)


if __name__ == "__main__":
    sys.exit(main())

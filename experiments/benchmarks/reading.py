"""`read_table` on a clean CSV file, beside pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jtwophase as jt

from .measuring import timed


def make_cohort(size):
    """Whole numbers, words, decimals, and a column that is measured for few."""
    rng = np.random.default_rng(0)
    columns = {
        "id": np.arange(size),
        "y": rng.integers(0, 2, size),
        "site": rng.choice(["north", "south", "east", "west"], size),
        "age": rng.integers(18, 90, size),
        "x": np.where(rng.random(size) < 0.05, rng.normal(size=size).round(3), np.nan),
    }
    return pd.DataFrame(columns | {f"z{j}": rng.normal(size=size).round(4) for j in range(5)})


def run(quick):
    size, repeats = (2000, 1) if quick else (10**6, 5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        make_cohort(size).to_csv(path, index=False)
        ours, ours_s = timed(lambda: jt.read_table(path), repeats)
        theirs, peer_s = timed(lambda: pd.read_csv(path), repeats)
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    row = {"work": f"read_table, CSV of {size:,} rows and 10 columns", "peer": "pandas.read_csv"}
    return [row | {"ours_s": min(ours_s), "peer_s": min(peer_s), "target": 1 / 1.5}]

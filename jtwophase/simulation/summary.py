"""From the estimates of every replication to measures of performance and their errors."""

import numpy as np
import pandas as pd

from ..core.types import Floats

KEYS = ["design", "estimator", "parameter"]


def summarize_replications(replications: pd.DataFrame) -> pd.DataFrame:
    """A row per design, estimator and parameter. `x_error` is the Monte Carlo error of `x`."""
    rows = {key: _measures(group) for key, group in replications.groupby(KEYS, sort=False)}
    # Levels in order of appearance let pandas look up leading keys without sorting the rows.
    codes, levels = zip(*(pd.factorize(pd.Series(k)) for k in zip(*rows, strict=True)), strict=True)
    return pd.DataFrame(list(rows.values()), pd.MultiIndex(levels, codes, names=KEYS))


def _measures(group: pd.DataFrame) -> dict[str, float]:
    failed = (group["failure"] != "").to_numpy()
    good = group[~failed]
    errors, se = (good["estimate"] - good["truth"]).to_numpy(), good["se"].to_numpy()
    bias = _mean(errors)
    variance, variance_error = _mean((errors - bias[0]) ** 2 * len(good) / max(len(good) - 1, 1))
    lower, truth, upper = good[["lower", "truth", "upper"]].to_numpy().T
    # Rounding error must not count as a miss where the sample is the whole cohort.
    covered = np.maximum(lower - truth, truth - upper) <= 1e-9 * np.abs(truth)
    measures = {
        "bias": bias,
        "mse": _mean(errors**2),
        "se": (np.sqrt(variance), variance_error / (2 * np.sqrt(variance) or 1.0)),
        "estimated_se": _mean(se),
        "coverage": _mean(covered),
        "failed": (int(failed.sum()), _mean(failed)[1] * failed.size),
    }
    row = {"n": good["n"].mean()}
    for name, (value, error) in measures.items():
        row |= {name: value, f"{name}_error": error}
    return row


def _mean(values: Floats) -> tuple[float, float]:
    """The mean and its standard error; NaN if nearly every fit failed, which is warned of."""
    if values.size < 2:
        return np.nan, np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(values.size)

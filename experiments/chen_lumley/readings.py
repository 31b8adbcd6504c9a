"""Which reading of the paper gives its Table 4? First-order variances, without the library.

The text and the authors' script both say that N = 4,000. The printed figures are too low for that,
most of all where phase 1 has a large share of the variance, and fit a cohort of about 8,000.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from . import published
from .studies import COHORT, SAMPLE

POPULATION = 200_000
AS_STATED = {"size": COHORT, "power": 1.0, "cut": 0.25, "outcome": False}
READINGS = {
    "as stated": {},
    "the imputation reads the outcome": {"outcome": True},
    "σ is the error's variance": {"power": 0.5},
    "σ² is the error's standard deviation": {"power": 2.0},
    "strata cut at 20% and 80%, as in Table 3": {"cut": 0.2},
    "strata cut at the tertiles": {"cut": 1 / 3},
    **{f"N = {size:,}": {"size": size} for size in (6000, 8000, 10_000)},
}


def _influence(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of a logistic regression, on the scale of one unit."""
    coef = np.zeros(matrix.shape[1])
    for _ in range(6):
        p = expit(matrix @ coef)
        information = (matrix.T * (p * (1 - p))) @ matrix / y.size
        influence = (matrix * (y - p)[:, None]) @ np.linalg.inv(information)
        coef += influence.mean(axis=0)
    return influence


def _residual(values: np.ndarray, on: np.ndarray) -> np.ndarray:
    return values - on @ np.linalg.solve(on.T @ on, on.T @ values)


def _row(sigma: float, beta: float, size: int, power: float, cut: float, outcome: bool) -> list:
    """A row of the table: IPW under the five designs, and then raking."""
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, POPULATION))
    one, z, w = np.ones(POPULATION), np.arange(POPULATION) % 2, x + sigma**power * error
    y = 1.0 * (rng.logistic(size=POPULATION) < -1.5 + beta * x + z)
    h = _influence(np.c_[one, x, z], y)[:, 1]
    imputed = x - _residual(x, np.c_[one, w, z, y] if outcome else np.c_[one, w, z])
    raked = _residual(h, np.c_[one, _influence(np.c_[one, imputed, z], y)])
    strata = 3 * y + np.digitize(w, np.quantile(w, [cut, 1 - cut]))
    groups = pd.DataFrame({"ipw": h, "raking": raked}).groupby(strata)
    share, variances = groups.size().to_numpy() / POPULATION, groups.var().to_numpy().T
    # The paper's simple random sample is post-stratified, which makes it a proportional one.
    allocations = (share, np.ones_like(share), share, *(share * np.sqrt(variances)))
    return [
        h.var() / size + (share**2 * a.sum() / (SAMPLE * a) - share / size) @ within
        for within, a in product(variances, allocations)
    ]


def misfits() -> pd.DataFrame:
    """For each reading, its 90 variances against the printed ones, as percentages."""
    printed, rows = published.mean_squared_errors()[4].to_numpy().reshape(9, 10), {}
    for name, changes in READINGS.items():
        settings = product((0.5, 0.75, 1), (0, 0.5, 1))
        ours = 1000 * np.array([_row(*setting, **AS_STATED | changes) for setting in settings])
        excess = 100 * np.log(ours / printed)
        rows[name] = (excess[:, :5].mean(), excess[:, 5:].mean(), np.sqrt(np.mean(excess**2)))
    columns = ["mean excess, IPW", "mean excess, raking", "root mean square"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

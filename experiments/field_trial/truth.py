"""The studies' models in NumPy, so that the truth owes nothing to the library.

They are fitted to points with masses for each row, which serves known values and guesses alike.
"""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from .studies import Study

Columns = dict[str, np.ndarray]


def term_columns(terms: str, columns: Columns, table: pd.DataFrame) -> list[np.ndarray]:
    """The columns of a sum of names, `log(name)` and `C(name)`."""
    found = []
    for term in terms.split(" + "):
        if term.startswith("C("):
            name = term[2:-1]
            found += [1.0 * (columns[name] == k) for k in np.unique(table[name])[1:]]
        elif term.startswith("log("):
            found.append(np.log(columns[term[4:-1]]))
        elif term != "1":
            found.append(columns[term])
    return found


class Cohort:
    """A study's table, with its full-data influence functions."""

    def __init__(self, study: Study, table: pd.DataFrame) -> None:
        self.study, self.table, self.size = study, table, len(table)
        self.seed = zlib.crc32(study.name.encode())
        self.columns = {name: table[name].to_numpy(float) for name in table}
        self.response, self.terms = study.formula.split(" ~ ")
        self.is_cox = study.family == "cox"
        self.of = 0 if study.family in ("cox", "mean") else 1
        if self.is_cox:
            time, self.event = (self.columns[name] for name in self.response.split(", "))
            self.moment = np.unique(time, return_inverse=True)[1]
            self.deaths = np.bincount(self.moment, self.event)
        self.truth = {name: self.columns[name][:, None] for name in study.hidden}
        self.model = self.fit(self.truth, np.ones((self.size, 1)))
        self.influence = self.model.influence(self.truth)[:, 0]

    def pilot(self, size: int, seed: int) -> np.ndarray:
        """The rows of a random pilot."""
        return np.random.default_rng([seed, size, self.seed]).choice(self.size, size, replace=False)

    def squared_residuals(self, *auxiliaries: np.ndarray) -> np.ndarray:
        """What raking on these leaves of the influence function for the coefficient of interest."""
        columns = np.column_stack([np.ones(self.size), *auxiliaries])
        columns /= np.abs(columns).max(0) + 1e-300
        truth = self.influence[:, self.of]
        return (truth - columns @ np.linalg.lstsq(columns, truth, rcond=1e-8)[0]) ** 2

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(self.moment, values)[::-1])[::-1]

    def outcome_features(self) -> list[np.ndarray]:
        if self.is_cox:
            hazard = np.cumsum(self.deaths / self.at_risk(np.ones(self.size)))
            return [self.event, hazard[self.moment]]
        if self.response in self.study.hidden:
            return []
        outcome = self.columns[self.response]
        return [{"poisson": np.log1p, "gamma": np.log}.get(self.study.family, np.asarray)(outcome)]

    def predictors(self, design: str) -> np.ndarray:
        given = term_columns(design.split(" ~ ")[1], self.columns, self.table)
        return np.column_stack(given + self.outcome_features())

    def matrices(self, points: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The model matrix (rows, points, p) and the response at every point."""
        columns = {name: values[:, None] for name, values in self.columns.items()} | points
        ones = np.ones(next(iter(points.values())).shape)
        terms = [ones] * (not self.is_cox) + term_columns(self.terms, columns, self.table)
        response = self.event[:, None] if self.is_cox else columns[self.response]
        return np.stack(np.broadcast_arrays(*terms), axis=-1), response * ones

    def fit(self, points: Columns, mass: np.ndarray) -> "Fitted":
        """Newton's method on the expected log-likelihood."""
        x, y = self.matrices(points)
        flat = x.reshape(-1, x.shape[-1])
        theta = np.zeros(x.shape[-1])
        if self.study.family in ("poisson", "gamma"):
            theta[0] = np.log((mass * y).sum() / self.size)
        for _ in range(60):
            model = Fitted(self, theta)
            eta = (flat @ theta).reshape(mass.shape)
            if self.is_cox:
                risk = mass * np.exp(eta)
                total = self.at_risk(risk.sum(1))
                sums = (risk[:, None] @ x)[:, 0]
                model.centre = np.column_stack([self.at_risk(c) for c in sums.T]) / total[:, None]
                model.hazard = np.cumsum(self.deaths / total)
                model.drift = np.cumsum(model.centre * (self.deaths / total)[:, None], axis=0)
            residual, slope = model.residual(y, eta)
            information = flat.T @ (flat * (mass * slope).reshape(-1, 1))
            if self.is_cox:
                information -= model.centre.T @ (model.centre * self.deaths[:, None])
            model.inverse = np.linalg.inv(information)
            score = (mass * residual).ravel() @ flat
            step = model.inverse @ score
            if step @ score < 1e-6:
                return model
            linear = self.study.family in ("gaussian", "mean")
            theta = theta + step / (1 if linear else max(1, np.abs(flat @ step).max() / 4))
        raise ArithmeticError(f"The model of {self.study.name} did not converge.")


@dataclass
class Fitted:
    cohort: Cohort
    theta: np.ndarray
    inverse: np.ndarray = None
    centre: np.ndarray = None
    hazard: np.ndarray = None
    drift: np.ndarray = None

    def residual(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's derivative in the linear predictor, and minus its second."""
        family = self.cohort.study.family
        if family in ("gaussian", "mean"):
            return y - eta, np.ones_like(eta)
        if family == "binomial":
            return y - (chance := expit(eta)), chance * (1 - chance)
        if family == "gamma":
            return (ratio := y / np.exp(eta)) - 1, ratio
        exposure = self.hazard[self.cohort.moment, None] if family == "cox" else 1
        return y - (rate := exposure * np.exp(eta)), rate

    def influence(self, points: Columns) -> np.ndarray:
        x, y = self.cohort.matrices(points)
        eta = x @ self.theta
        score = x * self.residual(y, eta)[0][..., None]
        if self.cohort.is_cox:
            moment = self.cohort.moment
            score += np.exp(eta)[..., None] * self.drift[moment, None]
            score -= y[..., None] * self.centre[moment, None]
        return score @ self.inverse

    def moments(self, points: Columns, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each row's influence on each coefficient."""
        influence = self.influence(points)
        mean = mass[:, None] @ influence
        return mean[:, 0], (mass[:, None] @ (influence - mean) ** 2)[:, 0]

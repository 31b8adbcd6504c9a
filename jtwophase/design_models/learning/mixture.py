"""The distribution of one variable given its predictors, learned from the measured units."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .basis import Expansion, expand, layout
from .continuous import Continuous, fit_continuous
from .cross_fitting import CrossFitted, Learner, cross_fit
from .shrinkage import Posterior, regress

FOLDS = 5
REFERENCE_ROWS = 5000
# The smallest or the largest value gets a probability of its own if it has this share of the units.
ATOM_SHARE = 0.15
# Prior variances of a standardized coefficient on the logit scale, for a line and a curve.
LOGIT_PRIOR = np.array([0.5, 0.05])

Support = tuple[np.ndarray, np.ndarray]


class Mixture(NamedTuple):
    """Single values (atoms), each taking a share of the probability that is left, then the rest.

    The rest averages the quantiles of the continuous parts or, if there are none, is the last atom.
    This is a tree of arrays, so JAX can trace it.
    """

    basis: tuple[Expansion, ...]
    atoms: np.ndarray
    logits: tuple[Posterior, ...]
    parts: tuple[Continuous, ...]
    whole: bool

    def support(self, predictors: Any, xp: ModuleType = np) -> Support:
        """Each row's points and their probabilities, both of shape (rows, K)."""
        columns = expand(self.basis, predictors, xp)
        left = xp.ones((len(predictors), 1))
        points, probabilities = [left * self.atoms], []
        for logit in self.logits:
            mean, variance = logit.predict(columns, xp)
            # The probit approximation to the chance, averaged over the posterior.
            odds = xp.exp(xp.clip(mean / xp.sqrt(1 + np.pi / 8 * variance), -12, 12))[:, None]
            probabilities.append(left * odds / (1 + odds))
            left = left / (1 + odds)
        if self.parts:
            values = sum(part.points(columns, xp) for part in self.parts) / len(self.parts)
            points.append(xp.where(self.whole, xp.round(values), values))
            left = left * self.parts[0].probabilities
        probabilities.append(left)
        return xp.concatenate(points, axis=1), xp.concatenate(probabilities, axis=1)


class Learned(NamedTuple):
    """`held_out` is each measured unit's support, from a fit that did not see it.

    `doubt` is the relative standard error of the held-out mean squared error. It is large where a
    few units make most of that error, a sign of worse ones unmeasured. Categories have none.
    """

    distribution: Mixture
    held_out: Support
    doubt: float
    without: list[Mixture]
    """For each fold, the fit to the others."""
    folds: np.ndarray
    learner: CrossFitted | None
    seen: np.ndarray
    """The predictors that the learner sees."""
    seed: int

    def inputs(self, predictors: np.ndarray, fold: int) -> np.ndarray:
        """What `support` takes for units of a fold: the predictors, then the learner's columns."""
        if self.learner is None:
            return predictors
        return np.column_stack([predictors, self.learner.columns(predictors[:, self.seen], fold)])

    def folds_of(
        self, cohort: np.ndarray, measured: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray:
        """A random fold for each unit of a cohort, in which the measured ones keep their own.

        Unless their `rows` are known, they are recognized by their predictors.
        """
        folds = np.random.default_rng([self.seed, 1]).integers(FOLDS, size=len(cohort))
        if rows is not None:
            folds[rows] = self.folds
        elif self.learner is not None:
            ours, theirs = (
                pd.util.hash_pandas_object(pd.DataFrame(each[:, self.seen]), index=False)
                for each in (cohort, measured)
            )
            same = ours.map(dict(zip(theirs, self.folds, strict=True))).to_numpy()
            folds = np.where(np.isnan(same), folds, same).astype(int)
        return folds


def learn_distribution(
    values: np.ndarray,
    predictors: np.ndarray,
    weights: np.ndarray,
    reference: np.ndarray,
    *,
    levels: int | None = None,
    learner: Learner | None = None,
    hidden: np.ndarray | None = None,
    points: int = 16,
    seed: int = 0,
) -> Learned:
    """Learn from measured `values`: numbers, or codes from 0 to `levels` - 1.

    `reference` holds the cohort's predictors. NaN marks a gap there and in `predictors`. An earlier
    variable of a chain is a gap in the reference wherever it was not measured.
    """
    rng = np.random.default_rng(seed)
    values = np.asarray(values, float)
    atoms, all_atoms = _atoms(values, levels)
    folds = _folds(values, rng)
    seen = np.ones(predictors.shape[1], bool) if hidden is None else ~hidden
    if len(reference) > REFERENCE_ROWS:
        reference = reference[rng.choice(len(reference), REFERENCE_ROWS, replace=False)]
    reference, cross_fitted = np.vstack([reference, predictors]), None
    if learner is not None:
        classes = np.sort(atoms) if all_atoms else None
        cross_fitted, predicted = cross_fit(learner, values, predictors[:, seen], folds, classes)
        predictors = np.column_stack([predictors, predicted])
        unseen = np.full((len(reference) - len(values), predicted.shape[1]), np.nan)
        reference = np.column_stack([reference, np.vstack([unseen, predicted])])

    basis = tuple(Expansion.of(column) for column in reference.T)
    columns, (kinds, groups) = expand(basis, predictors), layout(basis)
    # Selection on phase-1 data hardly biases a regression on them, and full weights add noise.
    weights = np.sqrt(weights) / np.sqrt(weights).mean()
    bounds, whole = _bounds(values, atoms), bool((values == values.round()).all())

    def continuous(rows: np.ndarray, unit: np.ndarray | None) -> tuple[Continuous, float]:
        rows = rows & ~np.isin(values, atoms)
        return fit_continuous(
            values[rows], columns[rows], weights[rows], kinds, groups, bounds, unit, points
        )

    def fit(rows: np.ndarray, units: list) -> Mixture:
        logits, prior = [], LOGIT_PRIOR[kinds]
        for k, atom in enumerate(atoms[:-1] if all_atoms else atoms):
            left = rows & ~np.isin(values, atoms[:k])
            hit = 1.0 * (values[left] == atom)
            logits.append(regress("binomial", hit, columns[left], weights[left], prior, groups)[0])
        parts = tuple(continuous(rows, unit)[0] for unit in units)
        return Mixture(basis, atoms, tuple(logits), parts, whole)

    everyone = np.ones(len(values), bool)
    units: list[np.ndarray | None] = []
    if not all_atoms:
        sizes = np.abs(values[(values != 0) & ~np.isin(values, atoms)])
        scales = [None, np.sqrt(np.mean(sizes**2)), np.quantile(sizes, 0.25) / 2]
        best = max(scales, key=lambda unit: continuous(everyone, unit)[1])
        # A logarithm that fits the bulk can misjudge the tails, so the plain scale always stays.
        units = [None] if best is None else [None, best]
    without = [fit(folds != k, units) for k in range(FOLDS)]
    by_fold = [each.support(predictors[folds == k]) for k, each in enumerate(without)]
    position = np.argsort(np.argsort(folds, kind="stable"))
    listed, probabilities = (np.vstack(pieces)[position] for pieces in zip(*by_fold, strict=True))
    squares = weights * (values - (listed * probabilities).sum(1)) ** 2
    doubt = squares.std() / squares.mean() / np.sqrt(len(values)) if units and squares.any() else 0
    return Learned(
        fit(everyone, units),
        (listed, probabilities),
        float(doubt),
        without,
        folds,
        cross_fitted,
        seen,
        seed,
    )


def _atoms(values: np.ndarray, levels: int | None) -> tuple[np.ndarray, bool]:
    """The values with a probability of their own, rarest first, and whether that is all."""
    distinct, counts = np.unique(values, return_counts=True)
    if levels is not None:
        distinct = np.arange(levels, dtype=float)
    elif len(distinct) == 1:
        # A single value says nothing of the scale, and a flag is the likeliest explanation.
        distinct = np.array([0.0, 1.0]) if values[0] in (0, 1) else values[0] * np.array([0.5, 1])
    else:
        ends = distinct[[0, -1]][counts[[0, -1]] >= max(2, ATOM_SHARE * len(values))]
        if len(distinct) - len(ends) >= 3:
            return ends, False
    return distinct[np.argsort((values == distinct[:, None]).sum(1), kind="stable")], True


def _bounds(values: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Half the range past the measured values, but not across zero, nor past 1 for proportions."""
    least, most = values.min(), values.max()
    low, high = least - (most - least) / 2, most + (most - least) / 2
    if least >= 0:
        low, high = max(low, least / 2), min(high, 1) if most <= 1 else high
    if (values == values.round()).all():
        low, high = np.ceil(low), np.floor(high)
    return np.array([least if least in atoms else low, most if most in atoms else high])


def _folds(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Folds dealt out in order of value, so that each leaves rare values to learn from."""
    order = np.lexsort([rng.random(len(values)), values])
    deals = rng.permuted(np.tile(np.arange(FOLDS), (len(values) // FOLDS + 1, 1)), axis=1)
    return deals.ravel()[np.argsort(order)]

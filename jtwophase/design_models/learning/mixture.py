"""The distribution of one variable given its predictors, learned from the measured units."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.types import ArrayLike, Bools, Floats, Ints
from ...core.units import Units
from .basis import Expansion, expand, layout
from .continuous import Continuous, fit_continuous
from .cross_fitting import FOLDS, CrossFitted, Learner, Tables, cross_fit, deal_folds
from .shrinkage import Posterior, regress

_REFERENCE_ROWS = 5000
# The smallest or the largest value gets a probability of its own if it has this share of the units.
_ATOM_SHARE = 0.15
# Prior variances of a standardized coefficient on the logit scale, for a line and a curve.
_LOGIT_PRIOR = np.array([0.5, 0.05])

Support = tuple[Floats, Floats]


class Mixture(NamedTuple):
    """Point masses (atoms) with continuation-ratio logits, and then a continuous remainder.

    The rest averages the quantiles of the continuous parts or, if there are none, is the last atom.
    This is a tree of arrays, so JAX can trace it.
    """

    basis: tuple[Expansion, ...]
    atoms: Floats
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
            points.append(
                values if self.whole is False else xp.where(self.whole, xp.round(values), values)
            )
            left = left * self.parts[0].probabilities
        probabilities.append(left)
        return xp.concatenate(points, axis=1), xp.concatenate(probabilities, axis=1)


class Learned(NamedTuple):
    """A fitted `Mixture`. `held_out` is each measured unit's support from a fit without it.

    `relative_se` is that of the held-out mean squared error. It is large where a
    few units make most of that error, a sign of worse ones unmeasured. Categories have none.
    """

    distribution: Mixture
    held_out: Support
    relative_se: float
    without: list[Mixture]
    """For each fold, the fit to the others."""
    folds: Ints
    learner: CrossFitted | None
    seen: Bools
    """The predictors that the learner sees."""
    seed: int

    def inputs(self, predictors: Floats, rows: Ints, fold: int) -> Floats:
        """What `support` takes for `rows` of a fold: their predictors, then the learner's."""
        if self.learner is None:
            return predictors
        return np.column_stack(
            [predictors, self.learner.columns(predictors[:, self.seen], rows, fold)]
        )

    def folds_of(self, cohort: Floats, measured: Floats, rows: Ints | None) -> Ints:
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
    values: ArrayLike,
    predictors: Floats,
    weights: Floats,
    reference: Floats,
    *,
    levels: int | None = None,
    learner: Learner | None = None,
    tables: Tables | None = None,
    hidden: Bools | None = None,
    points: int = 16,
    seed: int = 0,
    units: Units | None = None,
) -> Learned:
    """Learn from measured `values`: numbers, or codes from 0 to `levels` - 1.

    `reference` holds the cohort's predictors. NaN marks a gap there and in `predictors`. An earlier
    variable of a chain is a gap in the reference wherever it was not measured. The learner
    does not see the predictors marked `hidden`. A number gets `points` points, beside its atoms.
    The rows of one of the `units` share a fold.
    """
    rng = np.random.default_rng(seed)
    values = np.asarray(values, float)
    atoms, all_atoms = _atoms(values, levels)
    units = units or Units(len(values))
    folds = units.by_row(deal_folds(units.means(values), rng))
    seen = np.ones(predictors.shape[1], bool) if hidden is None else ~hidden
    if len(reference) > _REFERENCE_ROWS:
        reference = reference[rng.choice(len(reference), _REFERENCE_ROWS, replace=False)]
    reference, cross_fitted = np.vstack([reference, predictors]), None
    if learner is not None:
        classes = np.sort(atoms) if all_atoms else None
        cross_fitted, predicted = cross_fit(
            learner, values, predictors[:, seen], folds, classes, seed, tables
        )
        predictors = np.column_stack([predictors, predicted])
        unseen = np.full((len(reference) - len(values), predicted.shape[1]), np.nan)
        reference = np.column_stack([reference, np.vstack([unseen, predicted])])

    basis = tuple(Expansion.of(column) for column in reference.T)
    # Selection on phase-1 data hardly biases a regression on them, and full weights add noise.
    weights = np.sqrt(weights) / np.sqrt(weights).mean()
    fitter = _Fitter(values, expand(basis, predictors), weights, basis, atoms, points)
    parts = () if all_atoms else fitter.best_scales()
    without = [fitter.mixture(folds != k, fitter.refit(parts, folds != k)) for k in range(FOLDS)]
    held_out = _held_out(without, predictors, folds)
    relative_se = _relative_se(values, weights, held_out) if parts else 0.0
    distribution = fitter.mixture(np.ones(len(values), bool), parts)
    return Learned(distribution, held_out, relative_se, without, folds, cross_fitted, seen, seed)


@dataclass
class _Fitter:
    """The measured units, to any of whose rows a mixture of the same form can be fitted."""

    values: Floats
    columns: Floats
    weights: Floats
    basis: tuple[Expansion, ...]
    atoms: Floats
    points: int

    def __post_init__(self) -> None:
        self._kinds, self._groups = layout(self.basis)
        self._bounds = _bounds(self.values, self.atoms)
        self._others = ~np.isin(self.values, self.atoms)

    def best_scales(self) -> tuple[Continuous, ...]:
        """The fit to all rows on the plain scale and, if one does better, on a logarithmic one."""
        sizes = np.abs(self.values[(self.values != 0) & self._others])
        units = [None, np.sqrt(np.mean(sizes**2)), np.quantile(sizes, 0.25) / 2]
        fits = [self._continuous(self._others, unit) for unit in units]
        plain, best = fits[0][0], max(fits, key=lambda fit: fit[1])[0]
        # A logarithm that fits the bulk can misjudge the tails, so the plain scale always stays.
        return (plain,) if best is plain else (plain, best)

    def refit(self, parts: tuple[Continuous, ...], rows: Bools) -> tuple[Continuous, ...]:
        return tuple(self._continuous(rows & self._others, part.scale.unit)[0] for part in parts)

    def mixture(self, rows: Bools, parts: tuple[Continuous, ...]) -> Mixture:
        logits, prior = [], _LOGIT_PRIOR[self._kinds]
        for atom in self.atoms if parts else self.atoms[:-1]:
            hit = self.values == atom
            data = 1.0 * hit[rows], self.columns[rows], self.weights[rows]
            logits.append(regress("binomial", *data, prior, self._groups)[0])
            rows = rows & ~hit
        whole = bool((self.values == self.values.round()).all())
        return Mixture(self.basis, self.atoms, tuple(logits), parts, whole)

    def _continuous(self, rows: Bools, unit: float | None) -> tuple[Continuous, float]:
        data = self.values[rows], self.columns[rows], self.weights[rows]
        return fit_continuous(*data, self._kinds, self._groups, self._bounds, unit, self.points)


def _held_out(without: list[Mixture], predictors: Floats, folds: Ints) -> Support:
    """Each measured unit's support from the fit without its fold, in the units' order."""
    by_fold = [each.support(predictors[folds == k]) for k, each in enumerate(without)]
    position = np.argsort(np.argsort(folds, kind="stable"))
    points, probabilities = (np.vstack(pieces)[position] for pieces in zip(*by_fold, strict=True))
    return points, probabilities


def _relative_se(values: Floats, weights: Floats, held_out: Support) -> float:
    """sd(s) / (mean(s) √n) for the weighted squared errors s of the held-out means."""
    squares = weights * (values - np.vecdot(*held_out)) ** 2
    return float(squares.std() / squares.mean() / np.sqrt(len(values))) if squares.any() else 0.0


def _atoms(values: Floats, levels: int | None) -> tuple[Floats, bool]:
    """The values with a probability of their own, rarest first, and whether that is all."""
    distinct, counts = np.unique(values, return_counts=True)
    if levels is not None:
        distinct = np.arange(levels, dtype=float)
    elif len(distinct) == 1:
        # A single value says nothing of the scale, and a flag is the likeliest explanation.
        distinct = np.array([0.0, 1.0]) if values[0] in (0, 1) else values[0] * np.array([0.5, 1])
    else:
        ends = distinct[[0, -1]][counts[[0, -1]] >= max(2, _ATOM_SHARE * len(values))]
        if len(distinct) - len(ends) >= 3:
            return ends, False
    return distinct[np.argsort((values == distinct[:, None]).sum(1), kind="stable")], True


def _bounds(values: Floats, atoms: Floats) -> Floats:
    """Limits for draws: half the range past the data, but not across 0, nor past 1 for shares."""
    least, most = values.min(), values.max()
    low, high = least - (most - least) / 2, most + (most - least) / 2
    if least >= 0:
        low, high = max(low, least / 2), min(high, 1) if most <= 1 else high
    if (values == values.round()).all():
        low, high = np.ceil(low), np.floor(high)
    return np.array([least if least in atoms else low, most if most in atoms else high])

"""Influence functions of the kinds that strain a solver, all of one shape."""

import numpy as np

UNITS, SIZE = 400, 4


def rare_outcome(rng, units=UNITS, size=SIZE):
    x = np.column_stack([np.ones(units), rng.normal(size=(units, size - 1))])
    risk = 1 / (1 + np.exp(3.5 - x[:, 1:] @ rng.normal(0, 0.5, size - 1)))
    residual = (rng.random(units) < risk) - risk
    return residual[:, None] * x @ np.linalg.inv((x.T * risk * (1 - risk)) @ x)


def heavy_tails(rng, units=UNITS, size=SIZE):
    return rng.standard_t(1.5, (units, size)) * rng.standard_t(3, (units, 1))


def group_means(rng, units=UNITS, size=SIZE):
    shares = 0.5 ** np.arange(size)
    group = np.append(np.arange(size), rng.choice(size, units - size, p=shares / shares.sum()))
    return np.eye(size)[group] * rng.normal(size=(units, 1)) / np.bincount(group)


def raw_scales(rng, units=UNITS, size=SIZE):
    x = (3 + rng.normal(size=(units, size))) * 10 ** rng.uniform(-3, 4, size)
    x[:, 0] = 1
    return rng.normal(size=(units, 1)) * np.linalg.pinv(x).T


KINDS = [rare_outcome, heavy_tails, group_means, raw_scales]

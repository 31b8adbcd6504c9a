"""Small two-stage surveys, and answers for them from full covariance matrices."""

import itertools

import numpy as np
from scipy.linalg import block_diag


def tables(groups, sizes=None, unsampled=(20.0, 35.0)):
    """The two tables for the values of each sampled cluster, and x of the unsampled ones."""
    count = len(groups)
    sizes = [len(values) + 3 + i % 3 for i, values in enumerate(groups)] if sizes is None else sizes
    clusters = {
        "cluster": list(range(count + len(unsampled))),
        "x": [4.0 + 3 * i for i in range(count)] + list(unsampled),
        "size": list(sizes) + [None] * len(unsampled),
    }
    membership = np.repeat(np.arange(count), [len(values) for values in groups])
    return clusters, {"cluster": membership, "y": np.concatenate(groups)}


def random_groups(counts, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    return [10 + spread * rng.normal() + rng.normal(size=count) for count in counts]


def correlation_matrix(sizes, rho):
    return block_diag(*[(1 - rho) * np.eye(size) + rho for size in sizes])


def dense_fit(groups, rho):
    """The log-likelihood, mu and tau² at one rho, by generalized least squares."""
    y = np.concatenate(groups)
    matrix = correlation_matrix([len(values) for values in groups], rho)
    inverse = np.linalg.inv(matrix)
    mu = np.sum(inverse @ y) / inverse.sum()
    tau2 = (y - mu) @ inverse @ (y - mu) / y.size
    return -(y.size * np.log(tau2) + np.linalg.slogdet(matrix)[1]) / 2, mu, tau2


def kriging(groups, sizes, rho, tau2):
    """The best linear unbiased predictor of the total, and its error variance, for known sizes."""
    counts = [len(values) for values in groups] + [0] * (len(sizes) - len(groups))
    seen = np.concatenate([np.arange(m) < n for m, n in zip(sizes, counts, strict=True)])
    covariance = tau2 * correlation_matrix(sizes, rho)
    ones = np.ones((seen.sum(), 1))
    system = np.block([[covariance[seen][:, seen], ones], [ones.T, 0]])
    weights = np.linalg.solve(system, np.append(covariance[seen].sum(axis=1), seen.size))[:-1]
    error = np.ones(seen.size)
    error[seen] -= weights
    return weights @ np.concatenate(groups), error @ covariance @ error


def expected_quadratic(function, mean, covariance):
    """The expectation of a quadratic, whose coefficients are found from whole-number arguments."""
    points = np.array(list(itertools.product((1, 2, 3), repeat=mean.size)))
    padded = np.column_stack([np.ones(len(points)), points])
    monomials = np.einsum("ki,kj->kij", padded, padded).reshape(len(points), -1)
    coefficients = np.linalg.lstsq(monomials, [function(point) for point in points])[0]
    moments = np.outer(np.append(1, mean), np.append(1, mean)) + block_diag(0, covariance)
    return coefficients @ moments.ravel()

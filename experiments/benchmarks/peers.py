"""Other ways to the D- and E-optimal designs, with the same bounds and tolerance."""

import numpy as np

_BLOCK = 4096


def fixed_point(h, n, tol=1e-6):
    """Imberg, Axelson-Fisk and Jonasson's iteration: the D value, and the passes it took.

    It works in blocks that fit the cache, finds the water level without sorting, and stops on
    the product's certificate, to which it gives the product's short cuts too.
    """
    units, size = h.shape
    blocks = [slice(start, start + _BLOCK) for start in range(0, units, _BLOCK)]
    lower, pi, traces = 0.01 * n / units, np.full(units, n / units), np.empty(units)
    for passes in range(1, 200):
        covariance = sum((h[rows].T / pi[rows]) @ h[rows] for rows in blocks)
        root = np.linalg.inv(np.linalg.cholesky(covariance)).T / np.sqrt(size)
        for rows in blocks:
            whitened = h[rows] @ root
            np.einsum("ij,ij->i", whitened, whitened, out=traces[rows])
        if passes > 1 and _gap(pi, traces, lower) <= tol:
            return np.exp(np.linalg.slogdet(covariance)[1] / size), passes
        pi = _fill(np.sqrt(traces), n, lower)
    raise RuntimeError("The fixed-point iteration did not converge.")


def _fill(size, n, lower):
    level = n / size.sum()
    while True:
        pi = np.clip(level * size, lower, 1)
        if abs(excess := pi.sum() - n) <= 1e-12 * n:
            return pi
        level -= excess / (size @ ((pi > lower) & (pi < 1)))


def _gap(pi, traces, lower):
    slope, free = traces / pi, (pi > lower) & (pi < 1)
    price = (slope @ free) / (pi @ free)
    ideal = np.clip(slope / price, lower, 1)
    return slope @ np.log(ideal / pi) - price * (ideal.sum() - pi.sum())


def by_cvxpy(h, n):
    """The E value from cvxpy and Clarabel, in units that keep the problem well scaled."""
    import cvxpy as cp

    units, size = h.shape
    equal, scale = n / units, np.linalg.eigvalsh(h.T @ h)[-1] / units
    products = (h[:, :, None] * h[:, None, :]).reshape(units, -1).T / scale
    relative, weight, largest = cp.Variable(units), cp.Variable(units), cp.Variable()
    covariance = cp.reshape(products @ weight, (size, size), order="C")
    rules = [cp.sum(relative) == units, relative >= 0.01, relative <= 1 / equal]
    rules += [weight >= cp.inv_pos(relative), largest * np.eye(size) >> covariance]
    cp.Problem(cp.Minimize(largest), rules).solve(solver="CLARABEL", tol_gap_rel=1e-6)
    pi = np.clip(relative.value * equal, 0.01 * equal, 1)
    return np.linalg.eigvalsh((h.T / pi) @ h)[-1]

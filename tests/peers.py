"""Independent answers to design problems, from cvxpy and plain NumPy."""

import cvxpy as cp
import numpy as np


def influence(kind, units, size, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "heavy":
        return rng.standard_t(1.5, (units, size))
    h = rng.normal(size=(units, size))
    if kind == "isotropic":
        return np.linalg.qr(h)[0]
    return h @ (np.eye(size) + 0.3 * rng.normal(size=(size, size)) / np.sqrt(size))


def outer(h):
    return h[:, :, None] * h[:, None, :]


def value(covariance, criterion):
    eigenvalues = np.linalg.eigvalsh(covariance)
    return {"A": np.mean, "D": lambda v: np.exp(np.log(v).mean()), "E": np.max}[criterion](
        eigenvalues
    )


def value_of(pi, h, criterion):
    return value((h / pi[:, None]).T @ h, criterion)


def solved(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status.startswith("optimal")
    return problem.value


def best_value(h, criterion, budget, cost=1.0, lower=0.0, upper=1.0, extra=None, offset=None):
    """The least criterion of offset' offset + sum h h' / pi, and the pi that gives it.

    `extra(pi)` gives further constraints.
    """
    units, size = h.shape
    offset = np.zeros((0, size)) if offset is None else offset
    pi = cp.Variable(units)
    rules = [cp.sum(cp.multiply(cost, pi)) == budget, pi >= lower, pi <= upper]
    rules += extra(pi) if extra else []
    if criterion == "D":
        # W <= V^-1 exactly when H W H' <= diag(pi), which makes the problem a convex one.
        basis, triangle = np.linalg.qr(np.vstack([h, offset]))
        inverse = cp.Variable((size, size), PSD=True)
        weights = cp.hstack([pi, np.ones(len(offset))]) if len(offset) else pi
        best = solved(
            cp.Maximize(cp.log_det(inverse)),
            [*rules, cp.diag(weights) >> basis @ inverse @ basis.T],
        )
        return np.exp((2 * np.log(np.abs(np.diag(triangle))).sum() - best) / size), pi.value
    scale = value(h.T @ h, criterion)
    weights = cp.Variable(units)
    total = cp.reshape(outer(h).reshape(units, -1).T @ weights, (size, size), order="C")
    covariance = (total + offset.T @ offset) / scale
    goal = cp.trace(covariance) / size if criterion == "A" else cp.lambda_max(covariance)
    return scale * solved(cp.Minimize(goal), [*rules, weights >= cp.inv_pos(pi)]), pi.value

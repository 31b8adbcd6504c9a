"""`anticipate` for a logistic model with one unmeasured covariate, beside hand-derived NumPy."""

import jax
import jax.numpy as jnp
import numpy as np

import jtwophase as jt

from .measuring import timed

DRAWS, PARAMETERS = 64, 10
_CHUNK = 256


def log_density(theta, unit):
    eta = theta[0] + theta[1] * unit["x"] + unit["others"] @ theta[2:]
    return unit["y"] * eta - jnp.logaddexp(0.0, eta)


def design_model(key, unit):
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


def make_cohort(size):
    rng = np.random.default_rng(0)
    theta = np.concatenate([[-1.0, 1.0], rng.normal(0, 0.3, PARAMETERS - 2)])
    z, others = rng.normal(size=size), rng.normal(size=(size, PARAMETERS - 2))
    eta = theta[0] + theta[1] * (0.8 * z + 0.6 * rng.normal(size=size)) + others @ theta[2:]
    return theta, {"z": z, "others": others, "y": 1.0 * (rng.logistic(size=size) < eta)}


def weighted_draws(theta, cohort):
    """For each chunk that fits the cache: rows, known covariates, x, weights, residuals, slopes."""
    rng = np.random.default_rng(1)
    for start in range(0, len(cohort["y"]), _CHUNK):
        rows = slice(start, start + _CHUNK)
        y = cohort["y"][rows, None]
        known = np.column_stack([np.ones_like(y), np.zeros_like(y), cohort["others"][rows]])
        x = 0.8 * cohort["z"][rows, None] + 0.6 * rng.standard_normal((len(y), DRAWS))
        risk = 1 / (1 + np.exp(-(known @ theta)[:, None] - theta[1] * x))
        residual = y - risk
        weights = 1 - np.abs(residual)
        weights /= weights.sum(axis=1, keepdims=True)
        yield rows, known, x, weights, residual, risk * (1 - risk)


def numpy_scores(theta, cohort):
    """The hand-derived score of every draw, and its moments by matrix products."""
    size, (i, j) = len(cohort["y"]), np.triu_indices(PARAMETERS)
    mean, second = np.empty((size, PARAMETERS)), np.empty((size, PARAMETERS, PARAMETERS))
    information = np.zeros((PARAMETERS, PARAMETERS))
    for rows, known, x, weights, residual, slope in weighted_draws(theta, cohort):
        design = np.repeat(known[:, :, None], DRAWS, axis=2)
        design[:, 1] = x
        mean[rows] = (design @ (weights * residual)[..., None])[..., 0]
        transposed = design.swapaxes(1, 2)
        second[rows] = (design * (weights * residual**2)[:, None]) @ transposed
        information += ((design * (weights * slope)[:, None]) @ transposed).sum(axis=0)
    inverse = np.linalg.inv(information)
    mean = mean @ inverse
    return mean, (inverse @ second @ inverse)[:, i, j] - mean[:, i] * mean[:, j]


def numpy_by_algebra(theta, cohort):
    """The same from eight scalar moments a unit: algebra that suits this one model only."""
    size, unit = len(cohort["y"]), np.eye(PARAMETERS)[1]
    mean, factor = np.empty((size, PARAMETERS)), np.empty((size, 2, PARAMETERS))
    information = np.zeros((PARAMETERS, PARAMETERS))
    for rows, known, x, weights, residual, slope in weighted_draws(theta, cohort):
        weighted, weighted_x, bent = weights * residual, weights * residual * x, weights * slope
        m0, m1 = weighted.sum(axis=1), weighted_x.sum(axis=1)
        first = np.sqrt(np.vecdot(weighted, residual) - m0**2)
        cross = (np.vecdot(weighted_x, residual) - m0 * m1) / first
        last = np.sqrt(np.maximum(np.vecdot(weighted_x, residual * x) - m1**2 - cross**2, 0))
        mean[rows] = m0[:, None] * known + m1[:, None] * unit
        factor[rows, 0] = first[:, None] * known + cross[:, None] * unit
        factor[rows, 1] = last[:, None] * unit
        mixed = np.outer(np.vecdot(bent, x) @ known, unit)
        information += (known.T * bent.sum(axis=1)) @ known + mixed + mixed.T
        information[1, 1] += np.vdot(bent * x, x)
    inverse = np.linalg.inv(information)
    return mean @ inverse, (factor.reshape(-1, PARAMETERS) @ inverse).reshape(factor.shape)


def variances(mean, spread):
    """The variance of each estimate when everyone is measured."""
    if spread.ndim == 3:
        return (mean**2).sum(axis=0) + (spread**2).sum(axis=(0, 1))
    return (mean**2).sum(axis=0) + spread.sum(axis=0)[np.equal(*np.triu_indices(PARAMETERS))]


def run(quick: bool) -> list[dict]:
    size, repeats = (10_000, 1) if quick else (100_000, 5)
    theta, cohort = make_cohort(size)
    model = jt.Model(log_density, theta)
    anticipated, ours = timed(
        lambda: jt.anticipate(model, cohort, design_model, draws=DRAWS, condition_on_outcome=True),
        repeats + 1,
    )
    peers = [
        ("NumPy, hand-derived scores", numpy_scores, 1.0),
        ("NumPy, moments worked out for this model", numpy_by_algebra, None),
    ]
    results = []
    for name, peer, target in peers:
        moments, theirs = timed(lambda peer=peer: peer(theta, cohort), repeats)
        difference = np.abs(variances(*moments) / np.diag(anticipated.covariance(1.0)) - 1).max()
        if difference > 0.01:
            raise RuntimeError(f"{name}: the variances differ by {difference:.1%}.")
        results.append(
            {
                "work": f"anticipate, logistic, N = {size:,}, {DRAWS} draws, p = {PARAMETERS}",
                "peer": name,
                "ours_s": min(ours[1:]),
                "peer_s": min(theirs),
                "first_call_s": ours[0],
                "target": target,
                "note": f"conditioned on the outcome; variances agree to {difference:.2%}",
            }
        )
    return results

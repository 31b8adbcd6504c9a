"""Models and cohorts that the tests share, so that each kernel compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jtwophase as jt

THETA = np.array([-0.5, 1.0, 0.3, -0.4])


def logistic(theta, unit):
    eta = theta[0] + theta[1] * unit["x"] + theta[2] * unit["a"] + theta[3] * unit["b"]
    return unit["y"] * eta - jnp.logaddexp(0.0, eta)


def noisy(key, unit):
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


MODEL = jt.Model(logistic, THETA, names=["intercept", "x", "a", "b"])
NORMAL = jt.conditional("x ~ z", coef=[0.0, 0.8], sd=0.6)
BINARY = jt.conditional("x ~ z", coef=[-1.0, 2.0], family="binomial")


def cohort(size=300, seed=0, binary=False):
    """A cohort in which `x` follows NORMAL or BINARY, and `y` follows MODEL."""
    rng = np.random.default_rng(seed)
    z, a, b, noise = rng.normal(size=(4, size))
    x = 1.0 * (rng.random(size) < expit(2 * z - 1)) if binary else 0.8 * z + 0.6 * noise
    y = 1.0 * (rng.random(size) < expit(THETA @ [np.ones(size), x, a, b]))
    return pd.DataFrame({"z": z, "a": a, "b": b, "x": x, "y": y})


def normal_grid(data, count=401):
    """Values of x under NORMAL as (N, count), and their probabilities."""
    grid = np.linspace(-8, 8, count)
    density = np.exp(-(grid**2) / 2)
    return 0.8 * data.z.to_numpy()[:, None] + 0.6 * grid, density / density.sum()


def binary_grid(data):
    """The two values of x under BINARY, and their probabilities."""
    share = expit(2 * data.z.to_numpy() - 1)
    return np.tile([0.0, 1.0], (len(data), 1)), np.column_stack([1 - share, share])


def by_hand(data, x, prior, conditioned, theta=THETA):
    """The mean and covariance of MODEL's influence functions, and the information."""
    y, a, b = (data[name].to_numpy()[:, None] for name in "yab")
    rows = np.stack(np.broadcast_arrays(1.0, x, a, b), axis=-1)
    risk = expit(rows @ theta)
    weights = prior * (np.where(y == 1, risk, 1 - risk) if conditioned else np.ones_like(x))
    weights /= weights.sum(axis=1, keepdims=True)
    return summarize(weights, (y - risk)[..., None] * rows, rows, risk * (1 - risk))


def summarize(weights, scores, rows, curvature):
    """The same for any generalized linear model, from its scores at weighted points."""
    information = np.einsum("kd,kdi,kdj->ij", weights * curvature, rows, rows)
    h = scores @ np.linalg.inv(information)
    mean = np.einsum("kd,kdi->ki", weights, h)
    centred = h - mean[:, None]
    return mean, (weights[..., None] * centred).swapaxes(1, 2) @ centred, information


def spread_of(anticipated):
    """Every unit's (p, p) covariance."""
    units, size = anticipated.mean.shape
    part = anticipated._covariance_part
    if part is None:
        return np.zeros((units, size, size))
    part = part.host
    if part.ndim == 3:
        return part[:units].swapaxes(1, 2) @ part[:units]
    spread, (i, j) = np.zeros((units, size, size)), np.triu_indices(size)
    spread[:, i, j] = spread[:, j, i] = part[:units]
    return spread


def assert_close(found, expected, tolerance):
    """Compare on the scale of the largest expected entry."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_moments(anticipated, expected, tolerance):
    found = (anticipated.mean, spread_of(anticipated), anticipated.information)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, tolerance)

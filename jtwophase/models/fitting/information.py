"""Checking and inverting an information matrix, whatever the scales of the parameters."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...core.types import Floats
from ...errors import InputError, listing

SINGULAR = 1e-13
"""With a unit diagonal, an eigenvalue below this share of the largest counts as zero."""
_NEARLY_PROPORTIONAL = 1e-3


def invert_information(information: Floats, names: Sequence[str]) -> Floats:
    """The inverse, on the host. Names the parameters involved unless it is positive definite."""
    information = np.asarray(information, dtype=np.float64)
    if not np.isfinite(information).all():
        involved = ~np.isfinite(information).all(axis=0)
        raise InputError(
            f"The information about {_named(names, involved)} is not finite. "
            "Check `theta`, and that the log-density has two derivatives there."
        )
    scale, values, vectors = host_spectrum(information)
    zero = SINGULAR * np.abs(values).max()
    if (flat := np.abs(values) <= zero).any():
        loadings = np.linalg.norm(vectors[:, flat], axis=1)
        raise unidentified(names, loadings, information / np.outer(scale, scale))
    if values[0] < 0:
        involved = np.linalg.norm(vectors[:, values < 0], axis=1) > 0.1
        raise InputError(
            f"The log-likelihood curves upward in {_named(names, involved)}, so `theta` is far "
            "from a maximum for these data. Give a better `theta`, and check that the function "
            "returns the log-density, not its negative."
        )
    root = vectors / np.sqrt(values) / scale[:, None]
    return root @ root.T


def invert_jacobian(information: Floats, names: Sequence[str]) -> Floats:
    """`invert_information` for equations, whose slope need be neither symmetric nor positive."""
    information = np.asarray(information, dtype=np.float64)
    if not np.isfinite(information).all():
        involved = ~np.isfinite(information).all(axis=1)
        raise InputError(
            f"The equations have no finite derivative in {_named(names, involved)}. Check `theta`."
        )
    rows, columns, balanced = equilibrated(information, np)
    left, values, right = np.linalg.svd(balanced)
    if (flat := values <= SINGULAR * values[0]).any():
        involved = np.linalg.norm(left[:, flat], axis=1) > 1e-4
        raise InputError(
            f"The equations cannot identify {_named(names, involved)}: their Jacobian is singular. "
            "Look for a parameter that no equation reads, an equation that follows from others, "
            "collinear columns, a constant instrument, and a binary variable that is predicted "
            "perfectly."
        )
    return (right.T / values) @ left.T / np.outer(columns, rows)


def equilibrated(matrix: Any, xp: ModuleType = jnp) -> tuple[Any, Any, Any]:
    """Scales r and c, and matrix / (r cᵀ), whose largest entry in each nonzero row is 1."""

    def largest(values: Any, axis: int) -> Any:
        found = xp.abs(values).max(axis=axis)
        return xp.where(found > 0, found, 1)

    # Half of each scale comes first, as it would for a symmetric matrix.
    rows = xp.sqrt(largest(matrix, 1))
    columns = largest(matrix / rows[:, None], 0)
    rows = largest(matrix / columns, 1)
    return rows, columns, matrix / xp.outer(rows, columns)


def unidentified(
    names: Sequence[str], loadings: Floats, correlations: Floats | None = None
) -> InputError:
    """The error for parameters that load on a direction in which the likelihood is flat."""
    involved = loadings > 1e-4 * loadings.max()
    # Far from zero, a variable is almost proportional to its square and to the constant.
    apart = 1 - np.abs(1.0 if correlations is None else correlations[np.ix_(involved, involved)])
    if involved.sum() == 1:
        reason = "the likelihood has no curvature in it. Remove it, or use data in which it matters"
    elif np.any((apart > SINGULAR) & (apart < _NEARLY_PROPORTIONAL)):
        reason = (
            "their columns are too nearly proportional, as when a variable lies far from zero "
            "beside its spread. Centre it wherever it occurs, as in "
            "center(year) + I(center(year)**2). If they are still redundant, remove one"
        )
    else:
        reason = (
            "the likelihood is flat along them, as with collinear columns, or a category or a "
            "combination of categories without units. Remove the redundant ones, and centre any "
            "variable that lies far from zero beside its spread"
        )
    return InputError(f"The data cannot identify {_named(names, involved)}: {reason}.")


def scaled_spectrum(information: Float[jax.Array, "p p"]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """s = √|diag I|, and the eigenvalues and eigenvectors of the (p, p) matrix I / (s sᵀ)."""
    diagonal = jnp.abs(jnp.diagonal(information))
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    values, vectors = jnp.linalg.eigh(information / jnp.outer(scale, scale))
    return scale, values, vectors


def host_spectrum(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """`scaled_spectrum` in NumPy, of an information or a covariance."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale, values, vectors


def traced_inverse(information: Float[jax.Array, "p p"]) -> Float[jax.Array, "p p"]:
    """The inverse inside compiled code, unchecked and differentiable."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(jax.lax.stop_gradient(information))))
    scale = jnp.where(scale > 0, scale, 1)  # an equation need not read the parameter in its place
    outer = jnp.outer(scale, scale)
    return jnp.linalg.inv(information / outer) / outer


def _named(names: Sequence[str], involved: ArrayLike) -> str:
    return listing(names[j] for j in np.flatnonzero(involved).tolist())

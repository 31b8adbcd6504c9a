"""Which variables of a hand-written log-density are its outcome, to judge by how they enter.

With all coefficients at zero, a covariate moves only the scores of its own coefficients, while
the outcome moves every score. The verdict words warnings, and never changes a result.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jtwophase.core.types import Bools

from ...backend.compilation import SMALL, compiled
from ...core.types import Columns, Floats
from ..estimating import Density

PROBED_UNITS = 16


def apparent_outcomes(density: Density, guess: Floats, units: Columns) -> tuple[str, ...]:
    """The outcomes among the columns of a few typical `units`; none if that cannot be told."""
    names = list(units)
    # Block 0 holds the units as they are. In block j + 1, each has its neighbour's variable j.
    blocks = {
        name: np.concatenate(
            [np.roll(units[name], int(name == moved), axis=0) for moved in (None, *names)]
        )
        for name in names
    }

    def at(theta: Floats) -> Floats:
        found = np.asarray(_value_and_score(density, theta, blocks))
        return found.reshape(len(names) + 1, -1, found.shape[-1])

    found = at(np.zeros_like(guess))
    if not np.isfinite(found).all():  # a scale or a rate cannot be zero
        theta = guess
        for zeroed in np.eye(len(guess), dtype=bool):
            theta = trial if np.isfinite(at(trial := np.where(zeroed, 0, theta))).all() else theta
        found = at(theta)
    moves = ~np.isclose(found[1:], found[0], rtol=1e-6, atol=0, equal_nan=True).all(axis=1)
    return _in_every_term(names, moves)


def _in_every_term(names: Sequence[str], moves: Bools) -> tuple[str, ...]:
    """`moves[j, t]` says whether variable j changes term t: the log-density, then each score."""
    moves = moves[:, moves.any(axis=0)]
    return tuple(name for name, row in zip(names, moves, strict=True) if row.size and row.all())


@compiled(small=SMALL)
def _value_and_score(density: Density, theta: jax.Array, units: Columns) -> jax.Array:
    both = jax.vmap(jax.value_and_grad(density.log_density), (None, 0))(theta, units)
    return jax.numpy.column_stack(both)

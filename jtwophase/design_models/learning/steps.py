"""A learned distribution for compiled code: tabulated for each unit, or worked out from draws."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.types import Columns, Floats, Ints
from ...core.variables import STATIC, Variable, pytree
from ...formulas.matrix import Row
from ..chain import Setting
from ..distribution import Tabulated
from .mixture import FOLDS, Learned, Mixture
from .predictors import Predictors

_BLOCK = 2**13


@pytree
class GivenDraws(Tabulated):
    """For predictors that earlier models draw. The unit's other predictors are under `key`."""

    mixture: Mixture
    rows: tuple[Row, ...]
    places: tuple[int, ...] = field(metadata=STATIC)
    """Where the rows' values go among the predictors."""

    @property
    def key(self) -> str:
        return f"(predictors of {self.name})"

    def _table(self, unit: Columns) -> tuple[Array, Array]:
        drawn = jnp.concatenate([row(unit) for row in self.rows])
        predictors = jnp.asarray(unit[self.key]).at[jnp.array(self.places)].set(drawn)
        points, probabilities = (part[0] for part in self.mixture.support(predictors[None], jnp))
        if self.levels is None:
            return points, probabilities
        return self.levels, probabilities[jnp.argsort(points)]


def as_step(
    name: str,
    variable: Variable,
    learned: Learned,
    predictors: Predictors,
    observed: Floats,
    folds: Ints,
    setting: Setting,
) -> tuple[Tabulated, dict[str, Floats]]:
    """The learned distribution for compiled code, and the columns that it reads."""
    count, levels = learned.held_out[0].shape[1], variable.points if variable.levels else None
    rows = np.arange(len(observed)) if setting.rows is None else setting.rows
    by_fold = setting.cross_fit or learned.learner is not None
    blocks = [
        (fold, block)
        for fold in range(FOLDS if by_fold else 1)
        for own in [rows[folds[rows] == fold] if by_fold else rows]
        for block in np.split(own, range(_BLOCK, len(own), _BLOCK))
        if block.size
    ]
    if predictors.drawn.any():
        functions, columns = predictors.rows(f"model of {name}")
        places = tuple(np.flatnonzero(predictors.drawn).tolist())
        chained = GivenDraws(name, count, levels, learned.distribution, functions, places)
        inputs = np.zeros((len(observed), len(learned.distribution.basis)))
        for fold, block in blocks:
            inputs[block] = learned.inputs(observed[block], block, fold)
        return chained, columns | {chained.key: inputs}
    mixtures = learned.without if setting.cross_fit else [learned.distribution] * FOLDS
    shared = None if mixtures[0].atoms.size else mixtures[0].parts[0].probabilities
    if shared is not None and any((m.parts[0].probabilities != shared).any() for m in mixtures):
        shared = None
    step = Tabulated(name, count, levels, probabilities=shared)
    table = [np.zeros((len(observed), count)) for _ in step.keys[: 2 if shared is None else 1]]

    def tabulate(fold: int, block: Ints) -> None:
        own = observed.T.take(block, axis=1).T
        found = mixtures[fold].support(learned.inputs(own, block, fold))
        for column, values in zip(table, found, strict=False):
            column[block] = values

    # NumPy lets threads run side by side, but a user's learner may not be safe in them.
    with ThreadPoolExecutor(1 if learned.learner else os.cpu_count()) as threads:
        list(threads.map(tabulate, *zip(*blocks, strict=True)))
    if levels is None:
        return step, dict(zip(step.keys, table, strict=False))
    return step, {step.keys[1]: table[1][:, np.argsort(learned.distribution.atoms)]}

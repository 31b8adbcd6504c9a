"""Many fits at once: each compiled call analyses a batch of samples."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.compilation import compiled
from ..core.devices import capacity, in_float64
from ..core.types import Ints
from ..estimation.batch import Outcome, Study, fit_sample
from ..estimation.variance import Drawn

BATCH = 16
_BATCH_BYTES = 2**25


class Job(NamedTuple):
    """One sample to be analysed in one way."""

    study: Study
    distance: str
    units: Ints
    drawn: Drawn
    seed: int


@in_float64
def fit_all(jobs: Sequence[Job], shared: bool) -> list[Outcome]:
    """The outcome of each job, as host arrays. `shared` says that they all have one study."""
    # Thousands of fits repay a tighter padding than a single one does.
    largest = max((job.units.size for job in jobs), default=0)
    rows = max(capacity(1), capacity(8 * largest) // 8)
    alike = defaultdict(list)
    for position, job in enumerate(jobs):
        alike[None if shared else _signature(job.study)].append(position)
    outcomes: dict[int, Outcome] = {}
    for positions in alike.values():
        study_bytes = sum(np.size(leaf) * 8 for leaf in jax.tree.leaves(jobs[positions[0]].study))
        width = int(np.clip(_BATCH_BYTES // study_bytes, 1, BATCH))
        for start in range(0, len(positions), width):
            batch = positions[start : start + width]
            # A short batch is filled with repeats, so that it needs no compiling of its own.
            found = _fit_batch([jobs[i] for i in np.resize(batch, width)], rows, shared)
            outcomes |= dict(zip(batch, map(Outcome._make, zip(*found, strict=True)), strict=False))
    return [outcomes[position] for position in range(len(jobs))]


def _signature(study: Study) -> Hashable:
    leaves, structure = jax.tree.flatten(study)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _fit_batch(jobs: Sequence[Job], rows: int, shared: bool) -> Outcome:
    def stacked(arrays: list[Any], fill: int) -> Any:
        padded = np.full((len(arrays), rows), fill, arrays[0].dtype)
        for row, array in zip(padded, arrays, strict=True):
            row[: array.size] = array
        return padded

    studies = [job.study for job in jobs]
    study = studies[0] if shared else jax.tree.map(lambda *leaves: np.stack(leaves), *studies)
    index = stacked([job.units for job in jobs], 0)
    weights = stacked([job.drawn.weights for job in jobs], 0)
    groups = stacked([job.drawn.groups for job in jobs], -1)
    seeds = np.array([job.seed for job in jobs])
    return jax.device_get(
        _mapped(study, index, Drawn(weights, groups), seeds, jobs[0].distance, shared)
    )


@compiled("distance", "shared")
def _mapped(
    study: Study, index: Any, drawn: Drawn, seeds: Any, distance: str, shared: bool
) -> Outcome:
    def one(study: Study, index: jax.Array, drawn: Drawn, seed: jax.Array) -> Outcome:
        return fit_sample(study, index, drawn, jax.random.key(seed), distance)

    return jax.vmap(one, (None if shared else 0, 0, 0, 0))(study, index, drawn, seeds)

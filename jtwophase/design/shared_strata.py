"""Drawing from strata whose units lie with several processes."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ..core.devices import from_each_process
from ..core.processes import exchanged, shared_groups
from ..core.types import Estimator, Floats, Ints
from ..sampling.draw import stream, within_strata
from ..sampling.sample import Sample


def draw_shared(
    pi: Floats,
    strata: NDArray[Any],
    allocation: Ints,
    previous: Sample | None,
    estimator: Estimator,
    seed: int,
) -> Sample:
    """This process's units of a simple random sample from each stratum. All must call this.

    How many each process has of a stratum's sample is hypergeometric, drawn with the first's seed.
    """
    _, codes = shared_groups(strata, "strata", len(pi))
    earlier, seeds = (
        (np.zeros(len(pi), int), ()) if previous is None else (previous.wave, previous.seeds)
    )
    seed_of_all, number = exchanged((seed, max(int(earlier.max()), len(seeds)) + 1))[0]
    codes = np.where(earlier > 0, len(allocation), codes)
    waiting = from_each_process(np.bincount(codes, minlength=len(allocation) + 1))
    common, me = stream(seed_of_all, number), jax.process_index()
    counts = [
        common.multivariate_hypergeometric(sizes, count)[me]
        for sizes, count in zip(waiting.T, [*allocation, 0], strict=True)
    ]
    wave = earlier + number * within_strata(codes, np.array(counts))(stream(seed, number, me))
    # One process's share of a stratum has no fixed size, so it is no stratified sample by itself.
    drawn = Sample(wave > 0, pi, strata, "conditional_poisson", wave=wave, seeds=(*seeds, seed))
    return replace(drawn, estimator=estimator, distributed=True)

"""How far an answer moves by chance: its Monte Carlo error, and the error of its quadrature.

A case is run again `REPEATS` times. Each time, what integrates, imputes or learns gets another
seed, and `anticipate` also gets another number of points, which moves the nodes of a quadrature.
The seeds of draws, of the bootstrap and of simulations stay. The largest change in each array is
its error. An array that does not move has none, and so is held exactly.
"""

import contextlib
from unittest import mock

import numpy as np

import jtwophase as jt

from . import program
from .summaries import TOLERANCE, differences

REPEATS = 6


@contextlib.contextmanager
def reseeded(shift):
    def shifted(function, applies=lambda options: True):
        def call(*arguments, **options):
            if applies(options):
                options["seed"] = options.get("seed", 0) + 100 * shift
            return function(*arguments, **options)

        return call

    def with_more_points(*arguments, **options):
        found = anticipate(*arguments, **options)
        if found.draws == 1:  # Every value was listed.
            return found
        return anticipate(*arguments, **options | {"draws": found.draws + 2 * shift})

    def run_with_seed(line):
        return run(f"{line} --seed {shift}" if "--learn" in line else line)

    anticipate, run = shifted(jt.anticipate), program.run
    changed = {name: shifted(getattr(jt, name)) for name in ("influence", "learn", "next_wave")}
    for name in ("fit", "mean", "total", "quantile"):
        changed[name] = shifted(getattr(jt, name), lambda options: "impute" in options)
    with (
        mock.patch.multiple(jt, anticipate=with_more_points, **changed),
        mock.patch.object(program, "run", run_with_seed),
    ):
        yield


def errors(usual, run):
    """The errors of the `usual` answers of `run()`, nested as they are."""
    others = []
    for shift in range(1, REPEATS + 1):
        with reseeded(shift):
            others.append(run())
        if not _largest_change(usual, others):
            break
    return _largest_change(usual, others)


def _largest_change(usual, others):
    if isinstance(usual, dict):
        found = {name: _largest_change(usual[name], [o[name] for o in others]) for name in usual}
        return {name: error for name, error in found.items() if error}
    if not any(list(differences(usual, other, TOLERANCE)) for other in others):
        return 0
    if np.asarray(usual).dtype.kind != "f":
        return "any"
    return float(f"{np.abs(np.subtract(others, usual)).max():.2g}")

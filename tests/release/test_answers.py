"""The calls in `cases/` give the answers that the release gave, compiled as users' code is."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

from .cases import AREAS, answers
from .record import ANSWERS, ERRORS
from .summaries import TOLERANCE, differences, summarize

# These solvers stop at a gap of 1e-6, which fixes the probabilities only to about its square root.
LOOSER = dict.fromkeys(("largest_eigenvalue", "targets", "constraints", "single_precision"), 1e-3)
# The release's derivative is itself 2e-8 from the exact one, by complex steps on the fixed point.
LOOSER["optimal_pi"] = 1e-7
CASES = [(area, name) for area in AREAS for name in AREAS[area]]


@pytest.fixture(scope="module")
def users_process():
    """A process that has not read conftest.py, which turns the compiler's optimizations down."""
    with (
        pytest.MonkeyPatch.context() as patch,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        patch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS", raising=False)
        assert not process.submit(optimizations_are_down).result()
        yield process


def optimizations_are_down():
    return jax.config.read("jax_disable_most_optimizations")


@pytest.mark.parametrize(("area", "name"), CASES)
def test_answers(area, name, users_process):
    released = json.loads((ANSWERS / f"{area}.json").read_text(encoding="utf-8"))[name]
    found = users_process.submit(answers, AREAS[area][name]).result()
    assert list(found) == list(released), "these calls have not been recorded"
    measured = ERRORS / f"{area}.json"
    errors = json.loads(measured.read_text(encoding="utf-8")).get(name) if measured.exists() else 0
    changes = list(differences(released, found, LOOSER.get(name, TOLERANCE), name, errors))
    assert not changes, "\n".join(changes)


LONG = np.linspace(1, 2, 400)
SWAPPED = np.r_[:200, 201, 200, 202:400]
FRAME = pd.DataFrame({"coef": [1.0, 2.0], "se": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("released", "found", "agree"),
    [
        (LONG, LONG * (1 + 1e-11), True),
        (LONG, LONG * (1 + 1e-8), False),
        (LONG, LONG[SWAPPED], False),
        (LONG, np.where(np.arange(400) == 7, np.nan, LONG), False),
        (np.arange(400) % 2 == 0, SWAPPED % 2 == 0, False),
        (1.0, np.nan, False),
        (1.0, [1.0], False),
        (3, 3.0, False),
        ({"n": 1}, {"n": 1, "new": 2}, True),
        ({"n": 1}, {"size": 1}, False),
        (FRAME, FRAME.assign(new=0), True),
        (FRAME, FRAME[["coef"]], False),
        (FRAME, FRAME[["se", "coef"]], False),
    ],
)
def test_additions_pass_and_changes_do_not(released, found, agree):
    assert agree == (not list(differences(summarize(released), summarize(found), TOLERANCE)))


@pytest.mark.parametrize(
    ("change", "agree"),
    [
        ({"se": 1.03}, True),
        ({"se": 1.05}, False),
        ({"coef": 2.000001}, False),
        ({"draws": 64}, True),
        ({"draws": None}, False),
    ],
)
def test_only_what_moves_by_chance_may_move(change, agree):
    released, error = {"coef": 2.0, "se": 1.0, "draws": 32}, {"se": 0.01, "draws": "any"}
    assert agree == (not list(differences(released, released | change, TOLERANCE, error=error)))

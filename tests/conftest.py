import gc
import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.manual_results")

# Compiling is nearly all of the time here. Tests that start a process run the optimized code.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    """Each compiled kernel holds memory maps, and XLA aborts at Linux's usual limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def nwts():
    """The National Wilms Tumor Study cohort of Chen and Lumley, which the project does not ship."""
    path = os.environ.get("JTWOPHASE_NWTS", "")
    if not Path(path).is_file():
        pytest.skip("set JTWOPHASE_NWTS to the path of nwts.txt")
    return pd.read_csv(path, sep=" ")

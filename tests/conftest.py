import os
from fnmatch import fnmatch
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

SLOW = (
    *("cli/*", "release/test_answers.py", "report/test_browser.py", "test_*.py"),
    *("*/test_processes.py", "*/test_devices.py", "*/test_large_cohorts.py", "*/test_coverage.py"),
    *("design/test_options.py", "design/test_optimum.py", "design/test_waves.py"),
)


def pytest_collection_modifyitems(items):
    for item in items:
        path = item.path.relative_to(Path(__file__).parent).as_posix()
        if any(fnmatch(path, pattern) for pattern in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def compilations():
    """The names of the programs that XLA is asked for during a test, in a list that grows."""
    names = []

    def listen(event, _seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def nwts():
    """The National Wilms Tumor Study cohort of Chen and Lumley, which the project does not ship."""
    path = os.environ.get("JTWOPHASE_NWTS", "")
    if not Path(path).is_file():
        pytest.skip("set JTWOPHASE_NWTS to the path of nwts.txt")
    return pd.read_csv(path, sep=" ")

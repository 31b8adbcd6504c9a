"""Time, memory, and whether the R peer is there."""

import resource
import shutil
import subprocess
import sys
import time


def timed(work, repeats):
    """The result, and the seconds of each run."""
    seconds = []
    for _ in range(repeats):
        result = None  # so that two results never count toward the peak
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return result, seconds


def has_survey():
    probe = ["Rscript", "-e", "library(survey)"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def peak_gigabytes():
    """The most host memory that this process has held, inputs and libraries included."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)

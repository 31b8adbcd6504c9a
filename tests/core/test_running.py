"""Progress, Ctrl-C, and leaving JAX's settings alone."""

import io
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.core import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress("Optimizing") as show:
        show("pass 3")
        for _ in range(600 if terminal else 6):
            if "pass 3" not in stream.getvalue():
                time.sleep(0.05)
    assert ("Optimizing: pass 3" in stream.getvalue()) if terminal else not stream.getvalue()


def test_ctrl_c_stops_a_solve():
    code = """
import contextlib, signal, numpy as np, jtwophase as jt
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
from jtwophase.solvers import solve
solve.progress = lambda title: contextlib.nullcontext(lambda text: print(text, flush=True))
h = np.random.default_rng(0).normal(size=(20_000, 200))
jt.optimize(jt.Anticipation.from_influence(h), 1000, criterion="E", tol=1e-30)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as job:
        assert job.stdout.readline().startswith("pass")
        job.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in job.communicate(timeout=120)[1]


def test_results_are_float64_and_the_global_setting_is_untouched():
    design = jt.optimize(jt.Anticipation.from_influence(np.eye(3, dtype=np.float32)), 2)
    assert design.pi.dtype == design.covariance.dtype == np.float64
    assert not jax.config.jax_enable_x64

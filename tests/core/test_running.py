"""Progress, Ctrl-C, JAX's settings, and devices other than a CPU."""

import io
import re
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.core import progress
from jtwophase.integration import row_sweep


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


def job():
    rng = np.random.default_rng(0)
    data = {"z": rng.normal(size=300), "y": rng.integers(2, size=300)}
    data["x"] = data["z"] + rng.normal(size=300)
    model, guess = jt.glm("y ~ x", "binomial"), jt.conditional("x ~ z", coef=[0, 1], sd=1)
    design = jt.optimize(jt.anticipate(model, data, guess, theta=[0, 1]), 100)
    fit = jt.fit(model, data, design.draw(1), estimator="raking", impute="x ~ z")
    pi = jt.optimal_pi(jt.influence(model, data, guess, theta=[0, 1], draws=4), 100, "A")
    rest = fit.predict({"x": [1]}).se, fit.transform(lambda theta: 2 * theta[1]).se
    return np.concatenate([design.pi, fit.confint().ravel(), pi, *rest])


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.set_mesh(jax.make_mesh((jax.device_count(),), ("batch",))),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
    ],
    ids=["mesh", "ranks", "types"],
)
def test_the_callers_settings_change_nothing(setting):
    expected = job()
    with setting():
        mesh = jax.sharding.get_abstract_mesh()
        np.testing.assert_allclose(job(), expected, rtol=1e-5)
        assert jax.sharding.get_abstract_mesh() == mesh


def test_no_gpu_may_round_a_product_in_float32(monkeypatch):
    programs, kernel = [], row_sweep.chunk_sums

    def lowered(function, *arguments):
        programs.append(jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module())

    monkeypatch.setattr(
        row_sweep, "chunk_sums", lambda *a: lowered(kernel.nested, *a) or kernel(*a)
    )
    data = dict(zip("yz", np.random.default_rng(0).normal(size=(2, 50)), strict=True))
    model, guess = jt.glm("y ~ x * z", dispersion=1), jt.conditional("x ~ z", coef=[0, 1], sd=1)
    options = {"theta": np.ones(4), "draws": 32, "condition_on_outcome": True}
    jt.anticipate(model, data, guess, precision="float32", **options)
    lowered(jax.jit(lambda: jt.optimal_pi(jt.influence(model, data, guess, **options), 10)))
    for program in programs:
        products = re.findall(r"dot_general.*xf32>", program)
        assert products and all("HIGHEST" in product for product in products)


def test_a_device_without_float64_is_named(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    for call in (lambda: jt.fit("y", {"y": [1, 2, 4]}), lambda: jt.optimal_pi(np.ones(3), 1)):
        with pytest.raises(jt.InputError, match=r"METAL.*JAX_PLATFORMS=cpu"):
            call()


def test_an_accelerators_tile_fits_a_small_cohort(monkeypatch):
    data = dict(zip("yz", np.random.default_rng(0).normal(size=(2, 2000)), strict=True))
    expected, shapes, kernel = jt.anticipate(jt.glm("y ~ z"), data), [], row_sweep.chunk_sums
    monkeypatch.setattr(row_sweep, "on_cpu", lambda mesh: False)
    monkeypatch.setattr(
        row_sweep, "chunk_sums", lambda *a: shapes.append(a[-1][1].shape) or kernel(*a)
    )
    np.testing.assert_allclose(jt.anticipate(jt.glm("y ~ z"), data).mean, expected.mean, atol=1e-14)
    assert set(shapes) == {(1, 4096)}

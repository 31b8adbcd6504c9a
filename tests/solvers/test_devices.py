"""Compiled code is reused, lowers for CUDA, and gives one design on any number of devices."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jtwophase as jt
from jtwophase.solvers import solve
from tests.peers import influence
from tests.solvers import spread_job


def anticipation(units, seed=0):
    return jt.Anticipation.from_influence(influence("normal", units, 3, seed))


@pytest.mark.parametrize("solver", ["dual", "auglag"])
@pytest.mark.parametrize("criterion", "DE")
def test_second_call_compiles_nothing(criterion, solver, caplog):
    jt.optimize(anticipation(500), 50, criterion=criterion, solver=solver).draw(1)
    changed = {"lower": np.linspace(0, 0.1, 510), "upper": 0.9, "tol": 1e-5}
    with jax.log_compiles():
        jt.optimize(anticipation(510, 1), 70, criterion=criterion, solver=solver, **changed).draw(2)
        assert not caplog.records
        jax.jit(lambda: 1)()
        assert caplog.records


@pytest.mark.parametrize(
    "options",
    [
        {"n": 50, "criterion": "D", "precision": "float32"},
        {"n": 50, "criterion": "E"},
        {"n": 50, "criterion": "E", "solver": "auglag"},
        {"target_se": 60},
    ],
)
def test_solvers_lower_for_cuda(options, monkeypatch):
    lowered = []

    def exporting(kernel):
        def run(*arguments):
            exported = jax.export.export(kernel.nested, platforms=["cuda"])(*arguments)
            lowered.append(exported.mlir_module())
            return kernel(*arguments)

        return run

    monkeypatch.setattr(solve, "_start", exporting(solve._start))
    monkeypatch.setattr(solve, "_advance", exporting(solve._advance))
    jt.optimize(anticipation(500), **options)
    assert "stablehlo.while" in lowered[-1]
    assert not any("lapack" in text or "callback" in text for text in lowered)


def launch(folder, devices, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, spread_job.__file__, str(folder), str(port), str(processes)]
    jobs = [subprocess.Popen([*command, str(i)], env=environment) for i in range(processes)]
    try:
        assert [job.wait(timeout=400) for job in jobs] == [0] * processes
    finally:
        for job in jobs:
            job.kill()
    return [np.load(folder / f"{i}.npy") for i in range(processes)]


@pytest.fixture(scope="module")
def on_one_device():
    return spread_job.designs(slice(None))


@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (1, 2)])
def test_spread_design_equals_the_one_device_design(devices, processes, on_one_device, tmp_path):
    spread = np.concatenate(launch(tmp_path, devices, processes), axis=1)
    np.testing.assert_allclose(spread, on_one_device, rtol=1e-6)

"""Work is held to the memory of the place where it runs, under every kind of limit."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest

import jtwophase as jt
from jtwophase.core import devices, memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@linux
@pytest.mark.parametrize(
    ("membership", "limited", "unlimited"),
    [
        ("0::/", "memory.max", "other/memory.max"),
        ("0::/job/step", "job/memory.max", "job/step/memory.max"),
        ("5:cpu:/\n4:memory:/job/step", "memory/job/step/memory.limit_in_bytes", "memory.max"),
        ("4:memory:/docker/outside", "memory/memory.limit_in_bytes", "memory.max"),
    ],
)
def test_control_groups(membership, limited, unlimited, tmp_path, monkeypatch):
    limit = psutil.Process().memory_info().rss + 10**8
    for name, text in {"own": membership, limited: limit, unlimited: "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.free_memory() == pytest.approx(1e8, rel=0.2)


@linux
def test_a_limit_on_address_space_is_a_refusal():
    code = """
import resource, numpy as np, psutil, jtwophase as jt
data, sample = {"y": np.arange(20_000.0)}, jt.draw(np.full(20_000, 0.3), 1)
jt.fit("y", data, sample)
limit = psutil.Process().memory_info().vms + 2 * 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
jt.fit("y", data, sample, variance="jackknife")
"""
    job = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "InputError" in job.stderr and "GB of memory" in job.stderr


def test_only_work_on_the_devices_is_held_to_their_memory(monkeypatch):
    def gpu(free):
        return SimpleNamespace(
            memory_stats=lambda: {"bytes_limit": 9000, "bytes_in_use": 9000 - free}
        )

    monkeypatch.setattr(jax, "local_devices", lambda: [gpu(500), gpu(300)])
    assert [devices._free_bytes(place) for place in ("device", "devices")] == [500, 600]
    y, sample = np.arange(100.0), jt.draw(np.full(100, 0.5), 1)
    found = jt.mean("y", {"y": y}, sample, variance="jackknife").for_cohort()
    assert found.se == pytest.approx(y[sample.selected].std(ddof=1) / 10)
    anticipated = jt.Anticipation.from_influence(y)
    with pytest.raises(jt.InputError, match="Optimizing over 100 units needs"):
        jt.optimize(anticipated, 10)

"""What crosses between host and devices: the cohort in, `pi` out, and nothing else per unit."""

import math
import os
import re
import subprocess
import sys

import numpy as np

from jtwophase.core.padding import capacity

SIZES = (140_000, 290_000)
# JAX logs what goes up. On a CPU it logs nothing that comes down, but an array that is spread
# over two devices can reach NumPy only through `_value`.
PROGRAM = """
import sys, jax, numpy as np, jtwophase as jt
from jtwophase.anticipation import subsample
from jtwophase.core.devices import spread_rows, unit_mesh
subsample._UNITS = 2000
jax.config.update("jax_transfer_guard_host_to_device", "log_explicit")
kind = type(jax.numpy.zeros(1))
fetch = kind._value.fget

def fetched(array):
    print(f"down {array.nbytes * (array._npy_value is None)}", file=sys.stderr, flush=True)
    return fetch(array)

kind._value = property(fetched)
print("next size", file=sys.stderr, flush=True)
spread_rows(np.ones(1000, bool), unit_mesh())
for size in map(int, sys.argv[1:]):
    print("next size", file=sys.stderr, flush=True)
    z = np.cos(np.arange(size))
    model = jt.Model(lambda theta, u: -((u["y"] - theta[0] - theta[1] * u["x"]) ** 2), [0.0, 1.0])
    guess = jt.conditional("x ~ z - 1", coef={"z": 1}, sd=1)
    anticipated = jt.anticipate(model, {"z": z, "y": z**3}, guess, condition_on_outcome=False)
    for n in (1000, 2000):
        jt.optimize(anticipated, n, of="theta[1]")
"""


def test_bytes_that_grow_with_the_cohort():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "TF_CPP_MIN_LOG_LEVEL": "0"}
    command = [sys.executable, "-c", PROGRAM, *map(str, SIZES)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-2000:]
    known, small, large = (_bytes(log) for log in done.stderr.split("next size")[1:])
    more_rows = 2 * np.ptp([capacity(size // 2) for size in SIZES])
    # Up go two columns and a flag for padding, and down comes the `pi` of each design.
    logged = [known[0] / 1000, 1]  # a transfer may be logged for each device
    np.testing.assert_allclose((large - small) / logged / more_rows, [8 + 8 + 1, 8 + 8], atol=0.2)


def _bytes(log):
    arrays = re.findall(r"host-to-device transfer: aval=ShapedArray\((\w+)\[([\d,]*)\]", log)
    up = [math.prod(map(int, re.findall(r"\d+", s))) * np.dtype(t).itemsize for t, s in arrays]
    return np.array([sum(up), sum(map(int, re.findall(r"down (\d+)", log)))])

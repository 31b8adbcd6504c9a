"""Two processes on this machine: a fault in one is raised in both, and neither hangs."""

import os
import socket
import subprocess
import sys

PROGRAM = """
import sys, jax, numpy as np
address, me = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, me, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jtwophase as jt
rows = {"x": np.arange(5.0 + me), "y": np.cos(np.arange(5.0 + me))}
gap = rows | {"x": np.where(rows["x"] == 5, np.nan, rows["x"])}
for formula, table, seed in [("y ~ x", gap, 0), ("y ~ center(x)", rows, 0), ("y ~ x", rows, me)]:
    try:
        jt.anticipate(jt.glm(formula), table, seed=seed)
    except jt.InputError as error:
        print("refused:", error)
"""


def test_faults_and_disagreements_are_raised_in_every_process():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM, address, me],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for me in "01"
    ]
    try:
        outputs = [process.communicate(timeout=120)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        missing, learnt, seeds = output.split("refused:")[1:]
        assert "'x' of `cohort` is missing in row 5" in missing
        assert "formula learnt from the rows" in learnt
        assert "`seed`" in seeds
    assert "In process 1" in outputs[0]

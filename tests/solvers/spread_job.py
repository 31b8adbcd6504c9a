"""One job, run on one device by the tests, and as a script on several devices or processes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jtwophase as jt

UNITS = 2003


def log_density(theta, unit):
    eta = theta[0] + theta[1] * unit["x"]
    return unit["y"] * eta - jnp.logaddexp(0.0, eta)


def design_model(key, unit):
    return {"x": 0.8 * unit["z"] + 0.6 * jax.random.normal(key)}


def designs(rows):
    rng = np.random.default_rng(0)
    z, cost = rng.normal(size=UNITS), rng.uniform(1, 2, UNITS)
    cohort = {"z": z[rows], "y": (rng.logistic(size=UNITS) < z)[rows]}
    model = jt.Model(log_density, [0.0, 1.0])
    anticipated = jt.anticipate(model, cohort, design_model, condition_on_outcome=True)
    found = [
        jt.optimize(anticipated, budget=900, cost=cost[rows], upper=0.5),
        jt.optimize(anticipated, 300, criterion="E"),
        jt.optimize(anticipated, 300, criterion="E", solver="auglag"),
    ]
    return np.stack([*(design.pi for design in found), found[0].risk * found[0].worst_efficiency])


if __name__ == "__main__":
    folder, (port, processes, index) = sys.argv[1], map(int, sys.argv[2:])
    jax.config.update("jax_disable_most_optimizations", True)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            processes,
            index,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    rows = slice(None) if processes == 1 else [slice(600), slice(600, None)][index]
    np.save(f"{folder}/{index}.npy", designs(rows))

"""One job, run on one device by the tests, and as a script on several devices or processes."""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jtwophase as jt
from jtwophase.core.processes import all_sum
from jtwophase.estimation import pipeline
from jtwophase.estimation.weighting.imputation_models import Imputer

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
    first = jt.Sample(np.arange(UNITS)[rows] % 10 == 0, 0.1, method="poisson")
    # The first process has no unit of the last stratum.
    strata = np.where(np.arange(UNITS) > 1800, "late", np.where(z > 0, "high", "low"))[rows]
    found += [
        jt.optimize(anticipated, budget=500, cost=cost[rows], upper=0.5, previous=first),
        jt.optimize(anticipated, 300, of="theta[1]", strata=strata, previous=first),
    ]
    with mock.patch("jtwophase.integration.sweep.LARGE", 100):
        guess = jt.conditional("x ~ z", coef={"Intercept": 0, "z": 0.8}, sd=0.6)
        resident = jt.anticipate(model, cohort, guess, condition_on_outcome=True, draws=8)
    assert resident._mean_part.on_device
    found.insert(1, jt.optimize(resident, budget=900, cost=cost[rows], upper=0.5))
    shared = found[-1].draw(seed=rows.start or 0)
    new = all_sum(
        np.array([(shared.wave[strata == h] == 2).sum() for h in ("high", "late", "low")])
    )
    assert new.tolist() == found[-1].by_stratum()["n"].tolist()
    assert np.isfinite(jt.mean("z", cohort, shared).se).all()
    risks = [design.risk * design.worst_efficiency for design in (found[0], found[-1])]
    return np.stack([*(design.pi for design in found), *risks, *fits(rows)])


def fits(rows):
    """Each unit's weight, and then the estimates and standard errors, repeated to fill the rows."""
    rng = np.random.default_rng(1)
    z = np.sort(rng.normal(size=UNITS))  # so that the processes' rows are unlike
    x, pi = z + rng.normal(size=UNITS), np.where(z > 1, 0.5, 0.15)
    y, selected = 1.0 * (rng.logistic(size=UNITS) < x), rng.random(UNITS) < pi
    cohort = {"z": z[rows], "y": y[rows], "x": np.where(selected, x, np.nan)[rows]}
    sample = jt.Sample(selected[rows], pi[rows], distributed=True)
    model, groups = jt.glm("y ~ x", "binomial"), np.digitize(z, [0, 1])[rows]
    results = [
        jt.fit(model, cohort, sample, estimator="raking", auxiliary="z * y"),
        jt.fit(model, cohort, sample, estimator="poststratified", auxiliary=groups),
    ]
    # Several processes score their imputed rows at the sample's estimate. Make one do so too.
    with mock.patch.object(pipeline, "Imputer", lambda *given: Imputer(*given[:-1], refit=False)):
        results.append(jt.fit(model, cohort, sample, estimator="raking", impute="x ~ z + y"))
    summaries = np.resize([[each.coef, each.se] for each in results], UNITS)[rows]
    return [*(each.weights for each in results), summaries]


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

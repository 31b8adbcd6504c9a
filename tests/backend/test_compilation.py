"""Compiled code is shared where only names and constants differ, and is bounded otherwise."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jtwophase as jt
from jtwophase.backend import compilation
from jtwophase.backend.compilation import compiled

random = np.random.default_rng(5)
AGE = random.normal(size=500)
MARKER = AGE + random.normal(size=500)
SAMPLE = jt.draw(np.full(500, 0.6), seed=2)
KNOWN = pd.DataFrame(
    {"age": AGE, "ill": 1 * (random.logistic(size=500) < MARKER), "years": random.random(500)}
)


def raked(model, name, table, **options):
    return jt.fit(model, table, SAMPLE, estimator="raking", impute=f"{name} ~ age", **options).coef


def designed(model, name, table):
    guess = jt.learn(f"{name} ~ age", table[SAMPLE.selected])
    return jt.optimize(jt.anticipate(model, KNOWN, guess), n=100).pi


JOBS = {
    "mean": lambda term, *given: raked(term, *given),
    "imputation": lambda term, *given: raked(jt.glm(f"ill ~ {term}"), *given, imputations=3),
    "cox": lambda term, *given: raked(jt.cox(term, "years", "ill"), *given),
    "design": lambda term, *given: designed(jt.glm(f"ill ~ {term}", "binomial"), *given),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_new_name_or_constant_compiles_nothing(job, compilations):
    def run(name, floor, shift):
        table = KNOWN.assign(**{name: np.where(SAMPLE.selected, MARKER + shift, np.nan)})
        return JOBS[job](f"I(np.maximum({name}, {floor}) - {shift})", name, table)

    first = run("crp", -0.5, 0.5)
    compilations.clear()
    # The same values again, shifted with the floor, and then another floor.
    np.testing.assert_allclose(run("Zinc", 1, 2), first, rtol=0.02 if job == "design" else 1e-6)
    assert not np.allclose(run("il6", 2, 2), first, rtol=0.02)
    assert not compilations


def test_a_shared_program_returns_each_callers_names(compilations):
    doubled = compiled()(lambda columns: {name: 2 * each for name, each in columns.items()})
    assert doubled({"a": np.float32(1)}) == {"a": 2}
    compilations.clear()
    assert doubled({"b": np.float32(3)}) == {"b": 6}
    assert not compilations


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x + np.arange(2000.0) * (np.arange(2000) == 1000) * k / 1000,
        lambda k: (
            lambda x: jax.pure_callback(
                lambda v: v + k * (np.arange(2000) == 1000).astype(v.dtype), x, x
            )
        ),
    ],
    ids=["array", "callback"],
)
def test_programs_that_only_look_alike_are_not_shared(make):
    apply = compiled("function")(lambda function, x: function(x))
    assert [float(apply(make(k), np.zeros(2000, np.float32)).sum()) for k in (1, 2)] == [1, 2]


def test_a_nested_call_keeps_its_own_rule_of_differentiation():
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, change: (x[0], slope * change[0]))
        return same

    apply = compiled("function")(lambda function, x: function(x))
    assert [jax.grad(apply, 1)(with_slope(slope), 1.0) for slope in (2.0, 3.0)] == [2, 3]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_memory_maps_level_off_and_the_users_code_stays(monkeypatch, compilations):
    monkeypatch.setattr(compilation, "_MOST_STEPS", 20)
    monkeypatch.setattr(compilation, "_OUTERMOST", compilation._Kept(shared=True))
    spread = compiled()(lambda x: jnp.cumsum(jnp.sin(x)).std())

    @jax.jit
    def own(x):
        return x + 1

    def maps_after(sizes):
        for size in sizes:
            spread(np.ones(size)).block_until_ready()
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    own(1.0)
    before = maps_after(range(2, 12))
    assert maps_after(range(12, 52)) < before + 40  # each program holds three or more
    own(1.0)
    assert compilations.count("jit(own)") == 1

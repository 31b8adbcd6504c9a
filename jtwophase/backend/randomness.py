"""Random numbers in a user's function that do not behave as their author meant.

JAX runs a function once to record it, so only numbers that follow from its key differ between
units and draws. Any others are frozen at whatever they were in that one run.
"""

import inspect
import re
from collections import defaultdict

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from ..core.types import Columns
from ..errors import listing
from .jaxprs import body, reached, variables_of
from .tracing import Recording, record
from .unit_functions import UnitFunction

# A frozen coin can fall the same way several times. A function that uses its key seldom has one.
_RUNS_WITHOUT_KEY, _RUNS_WITH_KEY = 16, 3
# Some samplers are primitives of their own, and which ones depends on the version of JAX.
_DRAW = re.compile(r"= random_(?!seed|split|fold_in|wrap|unwrap|clone)\w+")
_GENERATORS = {"random", "default_rng", "RandomState", "rvs"}
_FROZEN = (
    "The design model {name} takes random numbers that do not come from its `key`, such as "
    "NumPy's. They are drawn once, and every unit gets the same ones in every draw. Draw from "
    "the key instead, as in jax.random.normal(key)."
)


def warnings_about_draws(function: UnitFunction, unit: Columns, name: str) -> list[str]:
    """Warnings about a design model `(key, unit) -> dict`, given the shapes of one unit."""
    key = jax.eval_shape(lambda: jax.random.key(0))
    first = record(function, key, unit)
    jaxpr = body(first.program)
    from_key = reached(jaxpr, jaxpr.invars[:1])
    draws = [step for step in jaxpr.eqns if _DRAW.search(str(step))]
    own_key = any(from_key.isdisjoint(step.outvars) for step in draws)
    code = getattr(inspect.unwrap(function.function), "__code__", None)
    # A generator that is seeded inside the function gives the same numbers in every run.
    own_generator = not draws and not _GENERATORS.isdisjoint(getattr(code, "co_names", ()))
    runs = _RUNS_WITH_KEY if draws else _RUNS_WITHOUT_KEY
    known, again = _known(first), (_known(record(function, key, unit)) for _ in range(runs))
    if own_key or own_generator or any(other != known for other in again):
        return [_FROZEN.format(name=repr(name))]
    if shared := _sharing_a_key(jaxpr, draws, sorted(first.shapes)):
        return [
            f"The design model {name!r} draws {listing(shared)} with the same key, so their "
            "random parts are not independent. Give each its own: a, b = jax.random.split(key)."
        ]
    return []


def _known(recording: Recording) -> list[str | bytes]:
    # Of a constant that the caller is tracing there is no digest.
    return [part for part in recording.fingerprint if isinstance(part, str | bytes)]


def _sharing_a_key(jaxpr: Jaxpr, draws: list[JaxprEqn], names: list[str]) -> list[str]:
    """The results that rest on separate draws from one key.

    Draws that reach the very same results may be the branches of a `where`, which is sound.
    """
    results_by_key = defaultdict(set)
    for step in draws:
        later = reached(jaxpr, step.outvars)
        pairs = zip(names, jaxpr.outvars, strict=True)
        results = frozenset(name for name, var in pairs if later & {*variables_of([var])})
        for var in variables_of(step.invars):
            if results and jax.dtypes.issubdtype(var.aval.dtype, jax.dtypes.prng_key):  # type: ignore
                results_by_key[var].add(results)
    clashes = [sets for sets in results_by_key.values() if len(sets) > 1]
    return sorted(frozenset().union(*clashes[0])) if clashes else []

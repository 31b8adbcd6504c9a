"""`jax.jit`, with a bound on the code that it keeps, and options that halve the first wait.

Compiled code holds memory maps, and a process dies at the kernel's limit on those. So each program
has a `jit` of its own, which can be dropped without touching the user's. Calls that differ only in
names, such as those of their columns, trace to the same program and share it.
"""

import functools
import inspect
import itertools
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.tree_util import PyTreeDef

from .jaxprs import body, every_step, fingerprint_of, is_traced, operations_of

# The code of XLA's older CPU emitters runs as fast, and compiles sooner.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# On a CPU this compiles in a third of the time, and runs in up to three times as long.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}

SMALL = 2**15
"""So few numbers that a sweep over them takes about a millisecond, even in unoptimized code."""

_MOST_STEPS = 60_000
"""Of all the programs that are kept. Memory and maps grow with a program's length."""
_MOST_SIGNATURES = 512


@dataclass(unsafe_hash=True)
class _Call:
    """A call of flat arrays. All are equal for `jit`, which traces the one in hand if it must."""

    function: Callable[..., object] = field(compare=False)
    structure: PyTreeDef = field(compare=False)
    """Of the arguments by position and by name, with `None` for those that are `static`."""
    static: Mapping[int | str, Hashable] = field(compare=False)
    result: Any = field(compare=False, default=None)
    """The structure of what it returns, once it has been traced."""


class _Program:
    """A function traced for arrays of fixed shapes, and compiled when it first runs."""

    def __init__(self, call: _Call, leaves: list[object], kind: Hashable, **settings: Any) -> None:
        def flat(call: _Call, *leaves: object) -> list[object]:
            listed, named = call.structure.unflatten(leaves)
            for place, value in call.static.items():
                (named if isinstance(place, str) else listed)[place] = value
            results, call.result = jax.tree.flatten(call.function(*listed, **named))
            return results

        flat.__name__ = flat.__qualname__ = call.function.__name__
        self.kind, self.run = kind, jax.jit(flat, static_argnums=0, **settings)
        self._traced = self.run.trace(call, *leaves).jaxpr
        self.steps = sum(1 for _ in every_step(body(self._traced)))

    def is_like(self, other: "_Program") -> bool:
        alike = (self.kind, self.steps) == (other.kind, other.steps)
        return alike and self._fingerprint == other._fingerprint

    @functools.cached_property
    def _fingerprint(self) -> Hashable:
        # A program's text does not say what a function on the host computes.
        if any("callback" in name for name in operations_of(self._traced)):
            return object()
        return fingerprint_of(self._traced)


@dataclass
class _Entry:
    program: _Program
    result: PyTreeDef
    """The structure of what this signature's calls return."""
    used: int


class _Kept:
    """A least-recently-used cache of programs, by the signature of their call."""

    def __init__(self, *, shared: bool) -> None:
        # Signatures that differ in names hash alike, so an `OrderedDict` would be slow to go over.
        self._entries: dict[Hashable, _Entry] = {}
        self._shared, self._lock, self._clock = shared, threading.RLock(), itertools.count()

    def get(self, signature: Hashable) -> _Entry | None:
        if entry := self._entries.get(signature):
            entry.used = next(self._clock)
        return entry

    def add(self, signature: Hashable, program: _Program, result: PyTreeDef) -> _Entry:
        with self._lock:
            entries, others = self._entries, self._programs() if self._shared else ()
            program = next(filter(program.is_like, others), program)
            entries[signature] = entry = _Entry(program, result, next(self._clock))
            while len(entries) > _MOST_SIGNATURES or (
                len(entries) > 1 and sum(each.steps for each in self._programs()) > _MOST_STEPS
            ):
                del entries[min(entries.items(), key=lambda item: item[1].used)[0]]
        return entry

    def _programs(self) -> set[_Program]:
        return {entry.program for entry in self._entries.values()}


_OUTERMOST = _Kept(shared=True)
# These may yet be differentiated, by rules that a program's text does not show.
_NESTED = _Kept(shared=False)


class Compiled:
    """A function that is jitted on first use. Inside another `jit`, options are left to that."""

    def __init__(
        self,
        function: Callable[..., object],
        static: tuple[str, ...],
        donate: tuple[str, ...],
        hoist: bool,
        small: int,
        tuned: bool,
    ) -> None:
        functools.update_wrapper(self, function)
        names = list(inspect.signature(function).parameters)
        self._function, self._hoist, self._small = function, hoist, small
        self._tuned = tuned
        self._static = {names.index(name): name for name in static}
        self._donated = {names.index(name) for name in donate}

    @property
    def nested(self) -> Any:
        """A plain `jit` of the function, as `jax.export` needs it."""
        return jax.jit(self._function, static_argnums=tuple(self._static))

    def __call__(self, *arguments: object, **named: object) -> Any:
        listed = list(arguments)
        static: dict[int | str, Hashable] = {}
        for position, name in self._static.items():
            if position < len(listed):
                static[position], listed[position] = listed[position], None
            elif name in named:
                static[name], named[name] = named[name], None
        leaves, structure = jax.tree.flatten((listed, named))
        shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        nested = is_traced(leaves)
        kept = _NESTED if nested else _OUTERMOST
        kind: tuple[object, ...] = self, jax.dtypes.canonicalize_dtype(float), shapes
        signature = kind, structure, *static.items()
        call = _Call(self._function, structure, static)
        if (entry := kept.get(signature)) is None:
            owners = [k for k, each in enumerate(listed) for _ in jax.tree.leaves(each)]
            donated = [k for k, owner in enumerate(owners, 1) if owner in self._donated]
            options = self._options(leaves) if self._tuned and not nested else None
            program = _Program(call, leaves, kind, donate_argnums=donated, compiler_options=options)
            entry = kept.add(signature, program, call.result)
        return entry.result.unflatten(entry.program.run(call, *leaves))

    def _options(self, leaves: list[object]) -> dict[str, object] | None:
        options: dict[str, object] = {**_OLDER_EMITTERS, **({} if self._hoist else _NO_HOISTING)}
        # Shapes alone decide, so the same call always runs the same code and rounds alike.
        is_small = sum(getattr(leaf, "size", 1) for leaf in leaves) < self._small
        if is_small and jax.default_backend() == "cpu":
            options |= _UNOPTIMIZED
        return {name: value for name, value in options.items() if _is_accepted(name, value)} or None


def compiled(
    *static: str,
    donate: tuple[str, ...] = (),
    hoist: bool = True,
    small: int = 0,
    tuned: bool = True,
) -> Callable[[Callable[..., object]], Compiled]:
    """Like `jit`, given the names of the static arguments and of donated positional ones.

    `hoist=False` suits loops over long vectors, where XLA would write out each cheap invariant,
    even a broadcast scalar, and read it back in every step.

    On a CPU, arguments of fewer than `small` numbers get unoptimized code. That suits a function
    which makes a few sweeps over its arguments, and not one that is called for chunk after chunk.

    `tuned=False` gives the compiler no options. JAX refuses those under a user's own `jit`, which
    a function cannot detect if its arguments are constants there.
    """
    return functools.partial(
        Compiled, static=static, donate=donate, hoist=hoist, small=small, tuned=tuned
    )


@functools.cache
def _is_accepted(name: str, value: object) -> bool:
    """Options come and go between versions of XLA. Without one, code is only slower."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True

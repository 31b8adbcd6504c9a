"""`jax.jit` with the compiler options that halve the wait for a first result."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax

from .jaxprs import is_traced

# The code of XLA's older CPU emitters runs as fast, and compiles sooner.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# This compiles in a third of the time, and runs in up to three times as long.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}

SMALL = 2**15
"""So few numbers that a sweep over them takes about a millisecond, even in unoptimized code."""


class Compiled:
    """A function that is jitted on first use. Inside another `jit`, options are left to that."""

    def __init__(
        self, function: Callable[..., Any], hoist: bool, small: int, **settings: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self._options = _OLDER_EMITTERS if hoist else _OLDER_EMITTERS | _NO_HOISTING
        self._small = small
        self._jit = functools.partial(jax.jit, function, **settings)
        self.nested = self._jit()
        """The function without options, as other transformations and `jax.export` need it."""

    @functools.cached_property
    def outermost(self) -> Any:
        return self._with(self._options)

    @functools.cached_property
    def unoptimized(self) -> Any:
        return self._with(self._options | _UNOPTIMIZED)

    def _with(self, options: Mapping[str, object]) -> Any:
        accepted = {k: v for k, v in options.items() if _is_accepted(k, v)}
        return self._jit(compiler_options=accepted or None)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        leaves = jax.tree.leaves((arguments, named))
        if is_traced(leaves):
            return self.nested(*arguments, **named)
        # Shapes alone decide, so the same call always runs the same code and rounds alike.
        is_small = sum(getattr(leaf, "size", 1) for leaf in leaves) < self._small
        return (self.unoptimized if is_small else self.outermost)(*arguments, **named)


def compiled(
    *static: str, donate: tuple[str, ...] = (), hoist: bool = True, small: int = 0
) -> Callable[[Callable[..., Any]], Compiled]:
    """A decorator like `jit`, given the names of the static and the donated arguments.

    `hoist=False` suits loops over long vectors, where XLA would write out each cheap invariant,
    even a broadcast scalar, and read it back in every step.

    Arguments of fewer than `small` numbers get unoptimized code. That suits a function which makes
    a few sweeps over its arguments, and not one that is called for chunk after chunk.
    """
    return functools.partial(
        Compiled, hoist=hoist, small=small, static_argnames=static, donate_argnames=donate
    )


@functools.cache
def _is_accepted(name: str, value: object) -> bool:
    """Options come and go between versions of XLA. Without one, code is only slower."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True

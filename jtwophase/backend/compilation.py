"""`jax.jit` with the compiler options that halve the wait for a first result."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}


class Compiled:
    """A function that is jitted on first use. Inside another `jit`, options are left to that."""

    def __init__(self, function: Callable[..., Any], hoist: bool, **settings: Any) -> None:
        functools.update_wrapper(self, function)
        self._options = {} if hoist else _NO_HOISTING
        self._jit = functools.partial(jax.jit, function, **settings)
        self.nested = self._jit()
        """The function without options, as other transformations and `jax.export` need it."""

    @functools.cached_property
    def outermost(self) -> Any:
        return self._jit(compiler_options=options() | self._options)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        leaves = jax.tree.leaves((arguments, named))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (self.nested if traced else self.outermost)(*arguments, **named)


def compiled(
    *static: str, donate: tuple[str, ...] = (), hoist: bool = True
) -> Callable[[Any], Compiled]:
    """A decorator like `jit`, given the names of the static and the donated arguments.

    `hoist=False` suits loops over long vectors, where XLA would write out each cheap invariant,
    even a broadcast scalar, and read it back in every step.
    """
    return functools.partial(Compiled, hoist=hoist, static_argnames=static, donate_argnames=donate)


@functools.cache
def options() -> dict[str, Any]:
    """XLA's older CPU emitters, while it has them: their code runs as fast."""
    chosen = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=chosen).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return chosen

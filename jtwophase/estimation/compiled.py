"""`jax.jit` with the compiler options that halve the wait for a first result."""

import functools
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's older CPU emitters, while it has them: their code runs as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jit` with these static arguments. Options are left to any outer `jit`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(nested: bool) -> Callable[..., Any]:
            options = None if nested else _options()
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nested = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
            return jitted(nested)(*arguments)

        return call

    return decorate

"""`jax.jit` with the compiler options that halve the wait for a first result."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .jaxprs import is_traced

# The code of XLA's older CPU emitters runs as fast, and compiles sooner.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}


class Compiled:
    """A function that is jitted on first use. Inside another `jit`, options are left to that."""

    def __init__(self, function: Callable[..., Any], hoist: bool, **settings: Any) -> None:
        functools.update_wrapper(self, function)
        self._options = _OLDER_EMITTERS if hoist else _OLDER_EMITTERS | _NO_HOISTING
        self._jit = functools.partial(jax.jit, function, **settings)
        self.nested = self._jit()
        """The function without options, as other transformations and `jax.export` need it."""

    @functools.cached_property
    def outermost(self) -> Any:
        accepted = {k: v for k, v in self._options.items() if _is_accepted(k, v)}
        return self._jit(compiler_options=accepted or None)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        function = self.nested if is_traced((arguments, named)) else self.outermost
        return function(*arguments, **named)


def compiled(
    *static: str, donate: tuple[str, ...] = (), hoist: bool = True
) -> Callable[[Callable[..., Any]], Compiled]:
    """A decorator like `jit`, given the names of the static and the donated arguments.

    `hoist=False` suits loops over long vectors, where XLA would write out each cheap invariant,
    even a broadcast scalar, and read it back in every step.
    """
    return functools.partial(Compiled, hoist=hoist, static_argnames=static, donate_argnames=donate)


@functools.cache
def _is_accepted(name: str, value: object) -> bool:
    """Options come and go between versions of XLA. Without one, code is only slower."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True

"""The types in which a user's function gets its columns: floats, or else indices and flags."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from ..errors import warn

Casts = Mapping[str, type]


@dataclass(frozen=True)
class Trial:
    """A function's program under some casts, or the error that it raised."""

    casts: Casts
    asked: tuple[str, ...]
    """The columns in the order in which the function asked for them."""
    outcome: tuple[ClosedJaxpr, Any] | Exception

    @property
    def failed(self) -> bool:
        """Whether the function could not be traced."""
        return isinstance(self.outcome, Exception)

    @property
    def logic(self) -> tuple[int, int]:
        """How often it inverts a whole number's bits, and how often it takes an OR.

        `~` does the first to a flag given as an integer, and `+` the second to two booleans.
        """
        if isinstance(self.outcome, Exception):
            return 0, 0
        counts = Counter(_operations(self.outcome[0].jaxpr))
        return counts["not", False], counts["or", False] + counts["or", True]

    @property
    def flaws(self) -> tuple[bool, int, int]:
        """Less is better, among trials of one function."""
        return self.failed, *self.logic


def least_casts(
    attempt: Callable[[Casts], Trial],
    exact_types: Callable[[], Casts],
    is_flag: Callable[[str], bool],
    role: str,
) -> Trial:
    """Floats where they work, since an imputed mean may take the place of a whole number.

    `exact_types` are those of the columns read so far. A flag, however it is stored, becomes a
    boolean or an integer according to what the function does with it.
    """
    trials = [best := attempt({})]
    while best.failed:
        if (exact := exact_types()) != trials[-1].casts:
            trials.append(best := attempt(exact))
        elif not (mended := [t for t in map(attempt, _flips(exact, is_flag)) if not t.failed]):
            if exact_types() == exact:
                return best
        else:
            best = min(mended, key=lambda trial: trial.flaws)
    for name in list(best.casts):
        fewer = attempt({other: kind for other, kind in best.casts.items() if other != name})
        best = best if fewer.failed else fewer
    trials = [best]
    while best.casts and (best.logic[0] or (best.logic[1] and bool in best.casts.values())):
        trials += map(attempt, _flips(best.casts, is_flag))
        if (better := min(trials, key=lambda trial: trial.flaws)) is best:
            break
        best = better
    if best.logic[0] and int in best.casts.values():
        warn(
            f"{role} applies `~` to a whole number, which gives -1 for 0 and -2 for 1. "
            "Write `x == 0` in place of `~x`."
        )
    if any(not trial.failed and trial.logic[1] < best.logic[1] for trial in trials):
        warn(f"{role} adds flags, which JAX takes as their OR. To count them, write `1 * a + b`.")
    return best


def _flips(casts: Casts, is_flag: Callable[[str], bool]) -> Iterable[Casts]:
    """The casts with one flag, or all of them, changed between boolean and integer."""
    flags = [name for name in casts if is_flag(name)]
    changes: list[Casts] = [{name: int if casts[name] is bool else bool} for name in flags]
    changes += [dict.fromkeys(flags, kind) for kind in (bool, int) if len(flags) > 1]
    return [{**casts, **change} for change in changes]


def _operations(program: Jaxpr) -> Iterable[tuple[str, bool]]:
    """The name of each logical operation, and whether its result is boolean."""
    for equation in program.eqns:
        if equation.primitive.name in ("not", "or"):
            result: Any = equation.outvars[0].aval
            yield equation.primitive.name, result.dtype.kind == "b"
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)

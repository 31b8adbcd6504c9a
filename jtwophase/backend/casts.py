"""The types in which a user's function gets its columns: floats, or else indices and flags."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..errors import InputError, warn
from .jaxprs import body, every_step
from .tracing import Recording

Casts = Mapping[str, type]


class CastTrial(NamedTuple):
    """A function's program under some casts, or the error that it raised."""

    casts: Casts
    asked: tuple[str, ...]
    """The columns in the order in which the function asked for them."""
    outcome: Recording | InputError

    @property
    def failed(self) -> bool:
        """Whether the function could not be traced."""
        return isinstance(self.outcome, InputError)

    def uses(self, operation: str, kinds: str) -> int:
        """How often the program applies a logical operation to these kinds of dtype."""
        if isinstance(self.outcome, InputError):
            return 0
        steps = every_step(body(self.outcome.program))
        results: list[Any] = [s.outvars[0].aval for s in steps if s.primitive.name == operation]
        return sum(result.dtype.kind in kinds for result in results)

    @property
    def inversions(self) -> int:
        """`~` inverts the bits of a flag that is given as an integer."""
        return self.uses("not", "iu")

    @property
    def ors(self) -> int:
        """`+` takes the OR of flags that are given as booleans."""
        return self.uses("or", "biu")


def _flaws(trial: CastTrial) -> tuple[bool, int, int]:
    return trial.failed, trial.inversions, trial.ors


def least_casts(
    attempt: Callable[[Casts], CastTrial],
    exact_types: Callable[[], Casts],
    is_flag: Callable[[str], bool],
    role: str,
) -> CastTrial:
    """Floats where they work, since an imputed mean may take the place of a whole number.

    `exact_types` are those of the columns read so far. A flag, however it is stored, becomes a
    boolean or an integer according to what the function does with it.
    """

    def flipped(casts: Casts) -> list[CastTrial]:
        """Trials with one flag, or all of them, changed between boolean and integer."""
        flags = [name for name in casts if is_flag(name)]
        changes: list[Casts] = [{name: int if casts[name] is bool else bool} for name in flags]
        changes += [dict.fromkeys(flags, kind) for kind in (bool, int) if len(flags) > 1]
        return [attempt({**casts, **change}) for change in changes]

    best = attempt({})
    while best.failed:
        # Each attempt may get further, and so read more columns.
        if (exact := exact_types()) != best.casts:
            best = attempt(exact)
            continue
        best = min([best, *flipped(exact)], key=_flaws)
        if best.failed and exact_types() == exact:
            return best
    for name in list(best.casts):
        fewer = attempt({other: kind for other, kind in best.casts.items() if other != name})
        best = best if fewer.failed else fewer
    trials = [best]
    while best.casts and (best.inversions or (best.ors and bool in best.casts.values())):
        trials += flipped(best.casts)
        if (better := min(trials, key=_flaws)) is best:
            break
        best = better
    if best.inversions and int in best.casts.values():
        warn(
            f"{role} applies `~` to a whole number, which gives -1 for 0 and -2 for 1. "
            "Write `x == 0` in place of `~x`."
        )
    if any(not trial.failed and trial.ors < best.ors for trial in trials):
        warn(f"{role} adds flags, which JAX takes as their OR. To count them, write `1 * a + b`.")
    return best

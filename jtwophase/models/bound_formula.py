"""A formula model joined to a table."""

from collections.abc import Callable
from dataclasses import dataclass

from ..errors import InputError
from .bound import BoundModel
from .newton import CONVERGED, Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundFormula(BoundModel):
    """A bound model that knows the levels of its variables."""

    modelled: str | None
    """The level whose probability is modelled, if the outcome has levels."""
    warned: tuple[str, ...]
    """The warnings about that level, which binding has issued."""
    empty_cell: Callable[[], str | None]
    """Looks for a level, or a combination of levels, that none of the rows has."""

    def require_converged(self, solution: Solution, what: str = "The fit") -> None:
        if int(solution.status) != CONVERGED and (cell := self.empty_cell()):
            raise InputError(f"The data cannot identify {cell}")
        super().require_converged(solution, what)

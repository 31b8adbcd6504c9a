"""A formula model joined to a table."""

from dataclasses import dataclass

from .bound import BoundModel


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundFormula(BoundModel):
    """A bound model that knows the levels of its variables."""

    modelled: str | None
    """The level whose probability is modelled, if the outcome has levels."""
    warned: tuple[str, ...]
    """The warnings about that level, which binding has issued."""

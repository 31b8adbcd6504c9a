"""What a model offers so that its expectation over unmeasured variables can be taken.

Expectations are taken unit by unit. A model with terms that depend on the whole cohort, as Cox's
baseline hazard does, first settles them in a `Profile`. It does so through an `Integrator`, so that
the one step serves both `anticipate`, on the host, and `influence`, under a user's `jit`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

import jax
from jaxtyping import Array, Float, Scalar

from ..backend.split import Split, split
from ..core.types import Columns, Ints
from ..core.variables import pytree

State = TypeVar("State")


class Integrand:
    """One unit's term of the objective, as a pytree."""

    def __call__(self, theta: Array, unit: Columns) -> tuple[Scalar, Scalar]:
        """The value whose gradient is the unit's score, and the log-density of its outcome."""
        raise NotImplementedError

    def split(self, theta: Any, unit: Columns, drawn: Columns) -> Split:
        """Split where the draws enter, given the shapes of the arguments."""
        return split(self, theta, unit, drawn)

    def over_rows(
        self, function: Callable[[Columns], Any], columns: Columns, counted: Array
    ) -> Any:
        """`function` of whatever the integrand takes as a `unit`, with a result for each row."""
        return jax.vmap(function, axis_size=len(counted))(columns)

    def with_room_for(self, sizes: Sequence[Ints]) -> Self:
        """Ready for `over_rows` on any of several sets of units, which have these sizes."""
        return self


class LinkedIntegrand(Integrand):
    """An integrand that declares its links: the few numbers through which `theta` meets draws."""

    def links(self, theta: Array, unit: Columns) -> Float[Array, " links"]:
        """What no draw changes. `unit` lacks the drawn variables."""
        raise NotImplementedError

    def from_links(self, links: Float[Array, " links"], unit: Columns) -> tuple[Scalar, Scalar]:
        """The integrand, given the links."""
        raise NotImplementedError

    def __call__(self, theta: Array, unit: Columns) -> tuple[Scalar, Scalar]:
        return self.from_links(self.links(theta, unit), unit)

    def split(self, theta: Any, unit: Columns, drawn: Columns) -> Split:
        count = jax.eval_shape(self.links, theta, unit).size
        early, late = (self.links, self.from_links) if count < theta.size else (None, self)
        return Split.of(early, late, min(count, theta.size))


class Integrator(Protocol):
    """Expectations and sums over a cohort at one `theta`: in NumPy, or in traced JAX."""

    theta: Any
    conditioned: bool
    """Whether a unit's points are weighted by the density of its outcome."""
    xp: Any
    """The module that its arrays belong to."""

    def expect(self, integrand: Integrand, columns: Columns, conditioned: bool) -> tuple[Any, Any]:
        """Each unit's expected value and gradient. `columns` are added to the cohort's."""

    def total(self, local: Any) -> Any:
        """The sum over processes."""

    def group_totals(self, values: Any, groups: Any, count: int) -> Any:
        """The (count, k) sums over the whole cohort of (units, k) values, by group."""

    def settle(
        self, update: Callable[[State], State], state: State, watched: Callable[[State], Any]
    ) -> State:
        """Apply `update`: once, or under conditioning until `watched` stops changing."""


@pytree
class Profile:
    """A model as a sum over units, with the terms that depend on the whole cohort held fixed."""

    integrand: Integrand
    columns: dict[str, Any]
    """Those terms, for each unit."""

    def at(self, integrator: Integrator) -> Self:
        """With those terms found anew, for the integrator's `theta`."""
        return self

    def with_density(self, density: Integrand, theta: Any) -> Self:
        """With a working density for the outcome, if the model has none of its own."""
        raise NotImplementedError

    def extended_to(self, columns: Columns) -> "Profile | None":
        """For the cohort of which these units are a weighted part, if they can stand in for it."""
        return self

    def corrected_scores(self, scores: Any, rows: Any = slice(None)) -> Any:
        """The (..., units, p) gradients of the integrand, with any part that it leaves out."""
        return scores

    def add_nuisance_terms(self, objective: Any, information: Any) -> tuple[Any, Any]:
        """Likewise for the objective and the information of the whole cohort."""
        return objective, information

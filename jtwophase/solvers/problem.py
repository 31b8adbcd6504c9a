"""The problem that every solver takes, and the answer that every solver gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.contributions import Contributions

LEAST_LOWER = 1e-12
"""What `lower=0` means, as a share of the equal probability. It costs that share of the budget."""


class Constraints(NamedTuple):
    """floor ≤ function(π, covariances) ≤ ceiling. The function is a pytree, to pass through jit."""

    function: Callable[[Array, Array], Array]
    floor: Array
    ceiling: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Minimize the mean over S scenarios of the log criterion of L V(π) Lᵀ.

    Here V(π) = B + Σ A_k / π_k, subject to Σ cost_k π_k = budget and lower ≤ π ≤ upper. The
    criterion "cost" turns this round: minimize Σ cost_k π_k, subject to diag(L V Lᵀ) ≤ 1.
    A row of padding is a unit with no cost and no contribution, which sits at its upper bound.
    """

    contributions: tuple[Contributions, ...]
    offset: Array
    """B, of shape (S, p, p)."""
    combinations: Array
    """L, of shape (S, q, p)."""
    cost: Array
    lower: Array
    upper: Array
    budget: Array
    tol: Array
    criterion: str = field(metadata={"static": True})
    """"A", "D", "E", "cost" or "custom"."""
    custom: Callable[[Array], Array] | None = None
    """The logarithm of the user's criterion, as a pytree."""
    constraints: Constraints | None = None

    def weighted_sum(self, weights: Array) -> Array:
        return jnp.stack([each.weighted_sum(weights) for each in self.contributions])

    def covariance(self, pi: Array) -> Array:
        return self.offset + self.weighted_sum(1 / pi)

    def traces(self, sensitivity: Array) -> Array:
        """Σ_s tr(Z_s A_sk) for every unit k, where Z is a derivative with respect to V."""
        symmetric = (sensitivity + sensitivity.mT) / 2
        first, *others = map(Contributions.traces, self.contributions, symmetric)
        return sum(others, first)

    def focus(self, covariance: Array) -> Array:
        """L V Lᵀ."""
        return self.combinations @ covariance @ self.combinations.mT

    def unfocus(self, weights: Array) -> Array:
        """Lᵀ Z L, the transpose of `focus`."""
        return self.combinations.mT @ weights @ self.combinations

    def spending(self, pi: Array) -> Array:
        return jnp.sum(self.cost * pi)


class Candidate(NamedTuple):
    """A design, with the proof of how near the optimum it is."""

    pi: Array
    covariance: Array
    gap: Array
    """At least 1 − best value / value. Infinite if the design breaks a constraint."""
    shadow_price: Array
    """The fall in the log criterion that one more unit of budget would buy."""
    density: Array
    """For E: the Z ⪰ 0 of trace 1, for each scenario, whose tr(Z L V Lᵀ) gave the bound."""
    constraint_sensitivity: Array
    """The constraints' share of the Lagrangian's derivative in V; the proof needs it ⪰ 0."""


def no_candidate(problem: Problem) -> Candidate:
    """A placeholder that any feasible design beats."""
    zero = jnp.zeros((), problem.cost.dtype)
    pi, blank = jnp.zeros_like(problem.cost) + problem.upper, jnp.zeros_like(problem.offset)
    return Candidate(pi, blank, zero + jnp.inf, zero, problem.focus(blank), blank)


def better(incumbent: Candidate, challenger: Candidate) -> Candidate:
    """The one with the smaller gap; the newer one while neither is feasible."""
    wins = challenger.gap <= incumbent.gap
    return jax.tree.map(lambda old, new: jnp.where(wins, new, old), incumbent, challenger)

"""The problem that every solver takes, and the answer that every solver gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.contributions import Contributions

Scalar: TypeAlias = Float[Array, ""]
PerUnit: TypeAlias = Float[Array, " N"]
Draws: TypeAlias = Float[Array, "N draws p"]
PerRow: TypeAlias = Float[Array, " constraints"]
Covariances: TypeAlias = Float[Array, "scenarios p p"]
Focused: TypeAlias = Float[Array, "scenarios q q"]
Criterion: TypeAlias = Literal["A", "D", "E", "custom", "cost"]
_Tree = TypeVar("_Tree")

LEAST_LOWER = 1e-12
"""What `lower=0` means, as a share of the equal probability. It costs that share of the budget."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DesignProblem:
    """Minimize the mean over scenarios of the log criterion of L V(π) Lᵀ.

    Here V(π) = B + Σ A_k / π_k, subject to Σ cost_k π_k = budget and lower ≤ π ≤ upper. The
    criterion "cost" turns this round: minimize Σ cost_k π_k, subject to diag(L V Lᵀ) ≤ 1.
    A row of padding is a unit with no cost and no contribution, which sits at its upper bound.
    Functions are pytrees, so that they pass through `jit`.
    """

    contributions: tuple[Contributions, ...]
    offset: Covariances
    combinations: Float[Array, "scenarios q p"]
    cost: PerUnit
    lower: PerUnit | Scalar
    upper: PerUnit | Scalar
    budget: Scalar
    tol: Scalar
    criterion: Criterion = field(metadata={"static": True})
    custom: Callable[[Float[Array, "q q"]], Scalar] | None = None
    """The logarithm of the user's criterion."""
    constraints: tuple[Callable[[PerUnit, Covariances], PerRow], PerRow, PerRow] | None = None
    """The user's function, its floor and its ceiling."""
    basis: Covariances | None = None
    """After a change of parameters, the user's function is given basisᵀ V basis."""

    @property
    def has_budget(self) -> bool:
        """Whether the cost is fixed. If not, the cost is minimized subject to targets."""
        return self.criterion != "cost"

    @property
    def has_limits(self) -> bool:
        return not self.has_budget or self.constraints is not None

    def weighted_sum(self, weights: PerUnit) -> Covariances:
        return jnp.stack([each.weighted_sum(weights) for each in self.contributions])

    def covariance(self, pi: PerUnit) -> Covariances:
        """V(π) = B + Σ_k A_k / π_k."""
        return self.offset + self.weighted_sum(1 / pi)

    def traces(self, sensitivity: Covariances) -> PerUnit:
        """Σ_s tr(Z_s A_sk) for every unit k, where Z is a derivative with respect to V."""
        symmetric = (sensitivity + sensitivity.mT) / 2
        first, *others = map(Contributions.traces, self.contributions, symmetric)
        return sum(others, first)

    def focus(self, covariance: Covariances) -> Focused:
        """L V Lᵀ."""
        return self.combinations @ covariance @ self.combinations.mT

    def unfocus(self, weights: Focused) -> Covariances:
        """Lᵀ Z L, the transpose of `focus`."""
        return self.combinations.mT @ weights @ self.combinations

    def spending(self, pi: PerUnit) -> Scalar:
        return jnp.sum(self.cost * pi)

    def objective(self, pi: PerUnit, covariance: Covariances) -> Scalar:
        """The mean over scenarios of log(tr F / q), log det F / q or log λ_max(F), for F = L V Lᵀ.

        These are A, D and E. With targets it is log Σ cost_k π_k. Differences are relative losses.
        """
        focused = self.focus(covariance)
        if self.custom is not None:
            return jnp.mean(jnp.stack([self.custom(each) for each in focused]))
        match self.criterion:
            case "A":
                return jnp.mean(jnp.log(diagonal(focused).mean(axis=-1)))
            case "D":
                return 2 * jnp.mean(jnp.log(diagonal(jnp.linalg.cholesky(focused))))
            case "E":
                return jnp.mean(jnp.log(jnp.linalg.eigvalsh(focused)[:, -1]))
        return jnp.log(self.spending(pi))

    def minorant(self, pi: PerUnit, covariance: Covariances, density: Focused) -> Scalar:
        """A smooth function that is nowhere above the objective: for E, tr(Z V) ≤ λ_max(V)."""
        if self.criterion == "E":
            return jnp.mean(jnp.log(inner(density, self.focus(covariance))))
        return self.objective(pi, covariance)

    def limits(self, pi: PerUnit, covariance: Covariances) -> Float[Array, "3 constraints"]:
        """The value, floor and ceiling of each target and each of the user's constraints."""
        blocks = [jnp.zeros((3, 0))]
        if not self.has_budget:
            ratios = diagonal(self.focus(covariance)).ravel()
            blocks.append(jnp.stack(jnp.broadcast_arrays(ratios, -jnp.inf, 1)))
        if self.constraints is not None:
            function, floor, ceiling = self.constraints
            if self.basis is not None:
                covariance = self.basis.mT @ covariance @ self.basis
            blocks.append(jnp.stack([function(pi, covariance), floor, ceiling]))
        return jnp.hstack(blocks)


class Candidate(NamedTuple):
    """A design, with the proof of how near the optimum it is."""

    pi: PerUnit
    covariance: Covariances
    gap: Scalar
    """At least 1 − best value / value. Infinite if the design breaks a constraint."""
    shadow_price: Scalar
    """The fall in the log criterion that one more unit of budget would buy."""
    density: Focused
    """For E: the Z ⪰ 0 of trace 1, for each scenario, whose tr(Z L V Lᵀ) gave the bound."""
    constraint_sensitivity: Covariances
    """The constraints' share of the Lagrangian's derivative in V; the proof needs it ⪰ 0."""


def better(incumbent: Candidate, challenger: Candidate) -> Candidate:
    """The candidate with the smaller gap, or the newer one while neither is feasible."""
    return either(challenger.gap <= incumbent.gap, challenger, incumbent)


def either(condition: Array, if_true: _Tree, if_false: _Tree) -> _Tree:
    """A choice between like pytrees that, unlike `lax.cond`, needs no word from the host."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def diagonal(matrices: Focused) -> Float[Array, "scenarios q"]:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def inner(left: Focused, right: Focused) -> Float[Array, " scenarios"]:
    """tr(left right) for each scenario's pair of symmetric matrices."""
    return jnp.sum(left * right, axis=(-2, -1))

"""What is expected of each unit's influence function, before phase 2."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from ..backend.compilation import compiled
from ..backend.resident import Resident
from ..core.checks import (
    as_choice,
    as_floats,
    as_probabilities,
    index_of,
    require_each,
    require_same_order,
)
from ..core.contributions import pack
from ..core.devices import by_unit, in_float64, padded_length, require_memory, unit_mesh
from ..core.padding import LARGE, pad
from ..core.processes import all_sum
from ..core.survey import Survey
from ..core.types import Floats, Ints
from ..errors import InputError, listing
from ..integration.moments import is_packed

ESTIMATORS = ("ipw", "raking")


class SecondOpinion(NamedTuple):
    """The m_k and packed C_k of some `rows` under other assumptions. Each stands for `counts`."""

    rows: Ints
    counts: Floats
    mean: Floats
    conditional_covariance: Floats


class Scenario(NamedTuple):
    """An anticipation under one estimator, for which V(π) = offset + Σ A_k / π_k."""

    held: list[Resident]
    """Padded parts, whose sum is A_k. The properties below read them on the host."""
    has_mean: bool
    """Whether the first holds the m_k, which raking recovers from phase 1."""
    offset: Floats
    phase1: Floats
    """The covariance if everyone were measured."""
    units: int
    """Over all processes."""
    local_units: int
    row_labels: pd.Index | None
    """The cohort's, if it had any."""
    theta: Floats | None
    unflatten: Callable[[Any], Any] | None
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    second_opinion: SecondOpinion | None
    redundant: tuple[str, ...]
    """Parameters that follow from the others, which a determinant must leave out."""

    @property
    def parts(self) -> list[Floats]:
        return [part.host for part in self.held]

    @property
    def mean(self) -> Floats | None:
        return self.held[0].host if self.has_mean else None

    @property
    def spreads(self) -> list[Floats]:
        """The parts that hold conditional covariances C_k."""
        return [part.host for part in self.held[self.has_mean :]]


class Anticipation:
    """The mean m_k and covariance C_k of every unit's influence function, given phase 1.

    Made by `anticipate` or `Anticipation.from_influence`, and passed to `optimize`.

    Attributes:
        names: The parameters.
        mean: The (N, p) expected influence functions, of this process's units.
        information: The (p, p) information summed over the cohort, if there was a model.
        theta: The flat parameter at which the expectations were taken, if there was a model.
        draws: The number of draws or nodes for each unit.
        monte_carlo_error: The estimated share of a design's efficiency that is lost to the
            noise of the draws; 0 where the expectations are exact.
    """

    def __init__(
        self,
        mean: Floats | Resident,
        conditional_covariance: Floats | Resident | None,
        names: Sequence[str],
        *,
        units: int | None = None,
        information: Floats | None = None,
        theta: Floats | None = None,
        unflatten: Callable[[Any], Any] | None = None,
        draws: int | None = None,
        monte_carlo_error: float = 0.0,
        settings: Mapping[str, Any] | None = None,
        warnings: Sequence[str] = (),
        index: pd.Index | None = None,
        second_opinion: SecondOpinion | None = None,
        redundant: Sequence[str] = (),
        survey: Survey | None = None,
    ) -> None:
        # The one copy is padded, so that the solvers read it where it lies.
        self._units = mean.shape[0] if units is None else units
        length = padded_length(self._units, unit_mesh())
        self._mean_part = _held(mean if isinstance(mean, Resident) else mean[:, None], length)
        within = conditional_covariance
        self._covariance_part = None if within is None else _held(within, length)
        self._cohort_size = int(all_sum(self._units))
        self._unflatten, self._redundant = unflatten, tuple(redundant)
        self._index, self._second_opinion = index, second_opinion
        # What a survey's strata and clusters add to the variance of independent units, or save.
        self._survey_effect = np.zeros((len(names), len(names)))
        if survey is not None:
            totals = survey.cluster_totals(self.mean)
            self._survey_effect = survey.covariance(totals) - self.mean.T @ self.mean
        self._settings = dict(settings or {})
        self._warnings = tuple(warnings)
        self.names = tuple(names)
        self.information = information
        self.theta = theta
        self.draws = draws
        self.monte_carlo_error = monte_carlo_error

    @cached_property
    def mean(self) -> Floats:
        """The (N, p) expected influence functions, which are fetched when first read."""
        return self._mean_part.host[: self._units, 0]

    @classmethod
    def from_influence(cls, h: Any, names: Sequence[str] | None = None) -> Anticipation:
        """From influence functions: (N, p) if known, or (N, draws, p) equally likely draws.

        They are on the scale of the estimate, so that Σ h_k h_kᵀ is its covariance when everyone
        is measured. A frame's columns serve as names. A large JAX array stays on its device.
        """
        if names is None and isinstance(h, pd.DataFrame):
            names = [str(column) for column in h.columns]
        stays = isinstance(h, Array) and h.dtype.kind == "f" and h.ndim > 0 and len(h) > LARGE
        index, h = index_of(h), h if stays else as_floats(h, "h")
        h = h[:, None] if h.ndim == 1 else h
        if h.ndim not in (2, 3) or h.size == 0:
            raise InputError(f"`h` must have shape (N, p) or (N, draws, p), not {h.shape}.")
        units, size = len(h), h.shape[-1]
        draws = h.size // (units * size)
        covariance_numbers = 0 if draws == 1 else min(draws * size, size * (size + 1) // 2)
        require_memory(
            10.0 * units * (size + 2 * covariance_numbers),
            f"Holding {units:,} influence functions of {size} parameters",
            "Keep only the parameters of interest, or spread the rows over several machines.",
            "devices" if stays else "host",
        )
        labels = _checked_names(names, size)
        with np.errstate(invalid="ignore", over="ignore"):
            mean, within = _on_device(h) if stays else _moments(h.reshape(units, draws, size))
            settings = {"model": "influence functions", "draws": draws}
            anticipation = cls(
                mean, within, labels, units=units, draws=draws, settings=settings, index=index
            )
            # The sum is needed anyway, and shows any value that is not finite.
            if not np.isfinite(anticipation._phase1).all():
                raise _unusable(np.asarray(h))
        return anticipation

    def covariance(self, pi: Any, estimator: str = "ipw") -> Floats:
        """The anticipated (p, p) covariance over both phases, for inclusion probabilities `pi`."""
        require_same_order(cohort=self._index, pi=pi)
        pi = as_probabilities(pi, "pi", self._units)
        require_each(pi > 0, pi, "pi", "be positive, or the estimate is biased")
        odds = 1 / pi - 1
        return sum((part.summed(len(pi), odds) for part in self._parts(estimator)), self._phase1)

    def _parts(self, estimator: str) -> list[Resident]:
        """The A_k of V(π) = B + Σ A_k / π_k, padded, in the forms of `Contributions`."""
        within = [] if self._covariance_part is None else [self._covariance_part]
        raking = as_choice(estimator, "estimator", ESTIMATORS) == "raking"
        return within if raking else [self._mean_part, *within]

    def scenario(self, estimator: str) -> Scenario:
        """The package's own view, for `design/`. Raking recovers the m_k from phase 1."""
        raking = estimator == "raking"
        return Scenario(
            held=self._parts(estimator),
            has_mean=not raking,
            offset=self._sums[0] * raking + self._survey_effect,
            phase1=self._phase1,
            units=self._cohort_size,
            local_units=self._units,
            row_labels=self._index,
            theta=self.theta,
            unflatten=self._unflatten,
            settings=self._settings,
            warnings=self._warnings,
            second_opinion=self._second_opinion,
            redundant=self._redundant,
        )

    @cached_property
    def _sums(self) -> Floats:
        """Σ m_k m_kᵀ and, if there is one, Σ C_k, over all processes."""
        return np.stack([part.summed(self._units) for part in self._parts("ipw")])

    @property
    def _phase1(self) -> Floats:
        return self._sums.sum(axis=0) + self._survey_effect

    def __repr__(self) -> str:
        error = f", Monte Carlo error {self.monte_carlo_error:.1e}"
        error = error if self.monte_carlo_error > np.finfo(float).eps else ""
        return f"<Anticipation of {self._cohort_size:,} units: {listing(self.names)}{error}>"


def _held(part: Floats | Resident, length: int) -> Resident:
    return part if isinstance(part, Resident) else Resident(pad(part, length, fill=0))


def _checked_names(names: Sequence[str] | None, size: int) -> list[str]:
    if names is None:
        return [f"theta[{index}]" for index in range(size)]
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != size or len(set(labels)) != size:
        raise InputError(f"`names` must be {size} different names, but is {listing(labels)}.")
    return labels


@in_float64
def _on_device(h: Array) -> tuple[Resident, Resident | None]:
    mesh = unit_mesh()
    length, local = padded_length(len(h), mesh), mesh.local_mesh
    h = jax.device_put(h, jax.NamedSharding(local, jax.P())) if local.size > 1 else h
    mean, within = _padded_moments(local, length, h)
    return Resident(mean), None if within is None else Resident(within)


@compiled("mesh", "length")
def _padded_moments(mesh: Mesh, length: int, h: Array) -> tuple[Array, Array | None]:
    h = h.astype(float).reshape(len(h), -1, h.shape[-1])
    h = jnp.pad(h, ((0, length - len(h)), (0, 0), (0, 0)))
    h = jax.lax.with_sharding_constraint(h, by_unit(mesh))
    (_, draws, size), mean = h.shape, h.mean(axis=1, keepdims=True)
    factors = (h - mean) / np.sqrt(draws)
    within = pack(factors.mT @ factors) if is_packed(draws, size) else factors
    return jax.lax.with_sharding_constraint((mean, None if draws == 1 else within), by_unit(mesh))


def _moments(h: Floats) -> tuple[Floats, Floats | None]:
    """The mean of (N, draws, p) draws, and their covariance as factors or packed, if smaller."""
    units, draws, size = h.shape
    if draws == 1:
        return h[:, 0], None
    mean = h.mean(axis=1)
    if not is_packed(draws, size):
        return mean, (h - mean[:, None]) / np.sqrt(draws)
    packed = np.empty((units, size * (size + 1) // 2))
    rows = max(2**18 // h[0].size, 1)
    for start in range(0, units, rows):
        centred = h[start : start + rows] - mean[start : start + rows, None]
        packed[start : start + rows] = pack(centred.swapaxes(1, 2) @ centred) / draws
    return mean, packed


def _unusable(h: Floats) -> InputError:
    finite = np.isfinite(h).reshape(len(h), -1).all(axis=1)
    if finite.all():
        return InputError("`h` is too large to square, or is not finite in another process's rows.")
    return InputError(f"`h` must be finite, but row {np.argmin(finite)} is not.")

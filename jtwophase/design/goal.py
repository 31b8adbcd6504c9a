"""What a design is to make small: a criterion of some parameters' covariance, over scenarios."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..anticipation.result import ESTIMATORS, Anticipation
from ..checks import Floats, as_choice, as_number
from ..compilation import compiled
from ..errors import InputError, listing
from ..models.combinations import linearize
from ..models.information import SINGULAR
from ..models.parameters import positions
from .traced import Traced, call, trace


class Goal:
    """The arguments `anticipated`, `criterion`, `of` and `estimator`, checked.

    Covariances here have shape (scenarios, p, p).
    """

    def __init__(self, anticipated: Any, criterion: Any, of: Any, estimator: str) -> None:
        self.scenarios = _as_scenarios(anticipated)
        self.names = self.scenarios[0].names
        self.local_units = len(self.scenarios[0].mean)
        self.units = self.scenarios[0]._cohort_size
        self.estimator = as_choice(estimator, "estimator", ESTIMATORS)
        self.phase1 = np.stack([each._phase1 for each in self.scenarios])
        self.offset = np.stack([each._offset(estimator) for each in self.scenarios])
        self.of = of
        rows = [_combinations(each, of) for each in self.scenarios]
        self.combinations, self.labels = np.stack([row[0] for row in rows]), rows[0][1]
        if callable(criterion):
            self.function: Callable[[Any], Any] | None = criterion
            self.criterion = getattr(criterion, "__name__", "custom")
        else:
            self.function = None
            self.criterion = as_choice(criterion, "criterion", ("A", "D", "E"))

    @property
    def kind(self) -> str:
        """The criterion as the solvers know it. For one quantity all three are the same."""
        if self.function is not None:
            return "custom"
        return "A" if len(self.labels) == 1 else self.criterion

    def focus(self, covariance: Floats) -> Floats:
        return self.combinations @ covariance @ self.combinations.mT

    def covariance(self, pi: Floats) -> Floats:
        return np.stack([each.covariance(pi, self.estimator) for each in self.scenarios])

    def equal_covariance(self, fraction: float) -> Floats:
        return self.offset + (self.phase1 - self.offset) / fraction

    def values(self, covariance: Floats) -> Floats:
        """The criterion in each scenario."""
        focused = self.focus(covariance)
        if self.function is not None:
            return np.array([_value_and_slope(self._traced, each)[0] for each in focused])
        variances = np.diagonal(focused, axis1=1, axis2=2)
        if self.kind == "A":
            return variances.mean(axis=1)
        if self.kind == "E":
            return np.linalg.eigvalsh(focused)[:, -1]
        log_determinant = np.linalg.slogdet(_correlation(focused))[1]
        return np.exp(log_determinant / len(self.labels) + np.log(variances).mean(axis=1))

    def log_values(self, covariance: Floats) -> Floats:
        """`values` on the scale on which differences are relative losses."""
        values = self.values(covariance)
        return np.log(values) if self._log_unit is None else values / self._log_unit

    def value(self, covariance: Floats) -> float:
        mean = self.log_values(covariance).mean()
        return math.exp(mean) if self._log_unit is None else mean * self._log_unit

    def gradient_roots(self, covariance: Floats) -> list[Floats]:
        """For each scenario, R such that R Rᵀ is about the log criterion's gradient in V.

        For E, which has none at its optimum, that of a high power mean stands in.
        """
        roots = []
        for rows, focused in zip(self.combinations, self.focus(covariance), strict=True):
            if self.kind == "D":
                root = np.linalg.inv(np.linalg.cholesky(focused)).T
            else:
                slope = np.linalg.matrix_power(focused / focused.max(), 4 * (self.kind == "E"))
                if self.function is not None:
                    slope = np.asarray(_value_and_slope(self._traced, focused)[1])
                values, vectors = np.linalg.eigh(slope + slope.T)
                root = vectors * np.sqrt(np.maximum(values, 0))
            roots.append(rows.T @ root / np.sqrt(np.vdot(root, focused @ root)))
        return roots

    def log_criterion(self) -> Traced | None:
        """The user's criterion as the solver wants it."""
        if self.function is None:
            return None
        criterion, unit = self._traced, self._log_unit
        shape = (len(self.labels),) * 2
        return trace(
            lambda v: jnp.log(criterion(v)) if unit is None else criterion(v) / unit, shape
        )

    def is_certifiable(self, covariance: Floats, convex: bool, pooled: bool) -> bool:
        """Whether the certificate's premises hold for this criterion, at a design's covariance."""
        if self.function is None:
            return True
        if self._log_unit is not None or not (convex or self._traced.is_affine):
            return False
        for focused in self.focus(covariance):
            value, slope = _value_and_slope(self._traced, focused)
            # A mean of logarithms is convex only if the tangent is not negative at V = 0.
            logs_convex = value >= np.vdot(slope, focused) * (1 - 1e-9)
            if not is_semidefinite(slope, focused) or (pooled and not logs_convex):
                return False
        return True

    def require_informative(self) -> None:
        """Refuse a goal that no design can affect, or whose criterion is degenerate."""
        at_stake = np.diagonal(self.focus(self.phase1 - self.offset), axis1=1, axis2=2)
        if not (at_stake > 0).any(axis=1).all():
            if self.estimator == "raking" and self.focus(self.phase1).any():
                raise InputError(
                    f"Phase 1 already fixes every unit's influence on {listing(self.labels)}, so "
                    "under raking no design is better than another. Give `anticipate` a design "
                    'model for what phase 2 measures, or use estimator="ipw".'
                )
            raise InputError(
                f"Every unit's influence on {listing(self.labels)} is 0, so no design is better "
                "than another. Check the model, `theta` and `of`."
            )
        self.require_regular()

    def require_regular(self) -> None:
        if self.kind != "D":
            return
        for focused in _correlation(self.focus(self.phase1)):
            values, vectors = np.linalg.eigh(focused)
            loadings = np.linalg.norm(vectors[:, values <= SINGULAR * values[-1]], axis=1)
            if involved := [self.labels[j] for j in np.flatnonzero(loadings > 1e-4)]:
                raise InputError(
                    f"The influence functions of {listing(involved)} are zero or linearly "
                    "dependent, so the determinant is 0 for every design. Leave the redundant "
                    'ones out of `of`, or use criterion "A" or "E".'
                )

    def targets(self, target_se: Any) -> tuple[Floats, list[str], Floats]:
        """The combinations that have a target, with their names and standard errors."""
        if hasattr(target_se, "to_dict"):
            target_se = target_se.to_dict()
        if not isinstance(target_se, Mapping):
            target_se = dict.fromkeys(self.labels, target_se)
        if not target_se:
            raise InputError("`target_se` must name a parameter and its standard error.")
        identity = np.broadcast_to(np.eye(len(self.names)), self.phase1.shape)
        known = dict(zip(self.names, identity.swapaxes(0, 1), strict=True))
        known |= dict(zip(self.labels, self.combinations.swapaxes(0, 1), strict=True))
        labels, wanted = list(known), {}
        for name, se in target_se.items():
            se = as_number(se, f"target_se[{name!r}]", positive=True)
            for label in (labels[j] for j in positions(labels, name)):
                wanted[label] = min(se, wanted.get(label, se))
        rows = np.stack([known[label] for label in wanted], axis=1)
        return rows, list(wanted), np.array(list(wanted.values()))

    def settings(self) -> dict[str, Any]:
        """What was assumed and asked, as JSON values."""
        assumed = [each._settings for each in self.scenarios]
        settings = dict(assumed[0]) if len(assumed) == 1 else {"scenarios": assumed}
        if self.of is not None and set(self.labels) <= set(self.names):
            settings["of"] = list(self.labels)
        elif self.of is not None:
            rows = self.combinations.mean(axis=0).tolist()
            settings["combinations"] = dict(zip(self.labels, rows, strict=True))
        return settings

    @cached_property
    def _traced(self) -> Traced:
        def scalar(covariance: jax.Array) -> jax.Array:
            function: Any = self.function
            value = call(function, "`criterion`", "one argument, a covariance matrix", covariance)
            if value.size != 1:
                raise InputError(f"`criterion` must return one number, not shape {value.shape}.")
            return value.reshape(())

        return trace(scalar, (len(self.labels),) * 2)

    @cached_property
    def _log_unit(self) -> float | None:
        """For a criterion that is not positive, and so like a logarithm already: its slope.

        That is its change when every variance grows by a factor e, which for log det is q.
        """
        if self.function is None:
            return None
        focused = self.focus(self.phase1)
        values, slopes = zip(*(_value_and_slope(self._traced, v) for v in focused), strict=True)
        growth = float(np.vdot(slopes, focused)) / len(focused)
        if not (np.isfinite(values).all() and np.isfinite(growth)):
            raise InputError("`criterion` or its derivative is not finite at the covariance.")
        if growth <= 0:
            raise InputError("`criterion` is minimized, so it must grow with the variances.")
        return None if min(values) > 0 else growth


def is_semidefinite(slope: Floats, covariance: Floats) -> bool:
    """Whether a derivative with respect to `covariance` is ⪰ 0, whatever the parameters' scales."""
    se = np.sqrt(np.diag(covariance))
    values = np.linalg.eigvalsh((slope + slope.T) * np.outer(se, se))
    return bool(values[0] >= -1e-10 * abs(values[-1]))


@compiled()
def _value_and_slope(criterion: Traced, covariance: Any) -> tuple[Any, Any]:
    return jax.value_and_grad(criterion)(covariance)


def _correlation(covariances: Floats) -> Floats:
    se = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
    se = np.where(se > 0, se, 1)
    return covariances / se[:, :, None] / se[:, None, :]


def _as_scenarios(anticipated: Any) -> tuple[Anticipation, ...]:
    scenarios = tuple(anticipated) if isinstance(anticipated, list | tuple) else (anticipated,)
    if not scenarios or not all(isinstance(each, Anticipation) for each in scenarios):
        raise InputError(
            "`anticipated` must come from jt.anticipate or jt.Anticipation.from_influence, "
            "or be a list of such results."
        )
    first = scenarios[0]
    for index, other in enumerate(scenarios):
        if other.names != first.names or len(other.mean) != len(first.mean):
            raise InputError(
                f"Scenarios must share their units and parameters, but the first is {first!r} "
                f"and scenario {index} is {other!r}."
            )
    return scenarios


def _combinations(anticipation: Anticipation, of: Any) -> tuple[Floats, tuple[str, ...]]:
    names, theta = anticipation.names, anticipation.theta
    if of is None:
        return np.eye(len(names)), names
    if theta is None and callable(of):
        raise InputError(
            "`of` is a function, but influence functions come without a `theta` at which to "
            "differentiate it. Give its Jacobian as `of`."
        )
    at = np.zeros(len(names)) if theta is None else theta
    return linearize(of, names, at, anticipation._unflatten)[1:]

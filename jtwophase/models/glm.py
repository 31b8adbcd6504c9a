"""Generalized linear models from formulas."""

import functools
from dataclasses import field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.checks import as_choice, as_number
from ..core.cohort import Cohort
from ..core.types import Columns, Floats, Ints, Theta
from ..core.variables import STATIC, Supplied, pytree
from ..errors import InputError
from ..formulas.frame import ModelFrame
from ..formulas.matrix import Coding, Row, scalar
from ..formulas.nodes import Node
from ..formulas.terms import parse
from .bound import BoundModel, Wording
from .estimating import Density
from .families import FAMILIES, LINKS, FamilyName, LinkName
from .formula_model import FormulaModel, require_allowed
from .integrands import LinkedIntegrand
from .prediction import predict_mean


def glm(
    formula: str,
    family: FamilyName = "gaussian",
    theta: Theta | None = None,
    *,
    link: LinkName | None = None,
    dispersion: float | None = None,
) -> "GeneralizedLinearModel":
    """A generalized linear model, whose only parameters are its coefficients.

    Args:
        formula: `"y ~ x + z"`, with formulaic's syntax, names and coding. A term
            `offset(log(years))` has its coefficient fixed at 1. A binomial outcome with two
            levels models the probability of the second, which `Fit.modelled` names.
        family: `"gaussian"`, `"binomial"`, `"poisson"` or `"gamma"`.
        theta: The guess for design and the start for fitting: a list, or a dict by coefficient
            name. Without one, `anticipate` estimates it from the cohort.
        link: By default `"identity"` for Gaussian, `"logit"` for binomial and `"log"` for both
            Poisson and gamma. Others are `"probit"`, `"cloglog"` and `"inverse"`.
        dispersion: A guess at the residual variance (Gaussian) or the squared coefficient of
            variation (gamma). It changes no fit, only how an observed outcome weights the draws
            of a design model. Without one, `anticipate` estimates it.
    """
    return GeneralizedLinearModel(formula, family, theta, link, dispersion)


@pytree
class GlmDensity(LinkedIntegrand, Density):
    """The density of a `glm`. A log dispersion after the coefficients overrides `dispersion`."""

    row: Row
    outcome: Node
    dispersion: Any
    family: str = field(metadata=STATIC)
    link: str = field(metadata=STATIC)

    def links(self, theta: Array, unit: Columns) -> Array:
        size = len(self.row.fixed_positions) + len(self.row.varying)
        return jnp.append(self.row.links(theta[:size], unit), theta[size:])

    def from_links(self, links: Array, unit: Columns) -> tuple[Array, Array]:
        value = self._at(self.row.predictor(links, unit), links[1 + len(self.row.varying) :], unit)
        return value, value

    def log_density(self, theta: Array, unit: Columns) -> Array:
        size = len(self.row.fixed_positions) + len(self.row.varying)
        return self._at(self.row.linear_predictor(theta[:size], unit), theta[size:], unit)

    def _at(self, eta: Array, free: Array, unit: Columns) -> Array:
        dispersion = jnp.exp(free[-1]) if len(free) else self.dispersion
        y = scalar(self.outcome, unit)
        return FAMILIES[self.family].log_density(y, eta, LINKS[self.link], dispersion)


class GeneralizedLinearModel(FormulaModel):
    """The result of `glm`."""

    def __init__(
        self,
        formula: str,
        family: str,
        theta: Theta | None,
        link: str | None,
        dispersion: float | None,
    ) -> None:
        super().__init__(parse(formula, with_outcome=True), theta)
        self._family = as_choice(family, "family", FAMILIES)
        links = FAMILIES[family].links
        self._link = links[0] if link is None else as_choice(link, "link", links)
        if dispersion is not None:
            if not FAMILIES[family].has_dispersion:
                raise InputError(f"The {family} family has no `dispersion`. Leave it out.")
            dispersion = as_number(dispersion, "dispersion", positive=True)
        self._dispersion = dispersion

    def describe(self) -> dict[str, Any]:
        settings = {"family": self._family, "link": self._link, "dispersion": self._dispersion}
        return {"kind": "glm", "formula": self.formula, **settings}

    def wording(self) -> Wording:
        family = FAMILIES[self._family]
        plain = f"a {self._family} regression with the {self._link} link"
        return Wording(family.titles.get(self._link, plain), family.ratios.get(self._link))

    def _bind(
        self, table: Cohort, rows: Ints | None, supplied: Supplied, theta: Theta | None
    ) -> BoundModel:
        frame, family = ModelFrame(table, rows, supplied), FAMILIES[self._family]
        outcome = frame.learn(self._terms.response)
        y = outcome.numbers("The outcome", two_levels=family.takes_levels)
        requirement = f"{family.requirement} in a {self._family} model"
        require_allowed(outcome, frame, family.allows, requirement)
        y = y[np.isfinite(y)] if outcome.varies(frame) else outcome.columns(frame, True)[:, 0]
        coding = Coding(self._terms, frame)
        row, columns = coding.apply(frame, "matrix")
        node, needed = outcome.node(frame, True, "outcome")
        dispersion = self._dispersion or family.rough_dispersion(y)
        density = GlmDensity(row, node, np.float64(dispersion), self._family, self._link)
        start = null_start(row, columns, coding.names, y.mean(), self._link)
        bound = self._bound(frame, coding, [outcome], density, columns | needed, theta, start)
        is_open = family.has_dispersion and self._dispersion is None
        predict = functools.partial(predict_mean, coding, self._link)
        return replace(bound, predict=predict, open_dispersion=dispersion if is_open else None)


def null_start(
    row: Row, columns: Columns, names: tuple[str, ...], mean: float, link: str
) -> Floats:
    """Coefficients that give every unit about the same `mean`."""
    start = np.zeros(len(names))
    known = [node(columns) for node in row.offsets if getattr(node, "key", None) in columns]
    with np.errstate(all="ignore"):
        level = LINKS[link].start(np.float64(mean)) - sum(np.mean(offset) for offset in known)
    if not np.isfinite(level):
        return start
    if "Intercept" in names:
        start[names.index("Intercept")] = level
    elif row.fixed_positions and link != "logit":
        matrix = row.fixed(columns)
        start[list(row.fixed_positions)] = np.linalg.lstsq(matrix, np.full(len(matrix), level))[0]
    return start

"""A model and a design model joined to a cohort, and what follows for the outcome."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..core.checks import as_seed
from ..core.cohort import Cohort
from ..core.types import Floats
from ..design_models.binding import bind_design
from ..design_models.chain import BoundDesign
from ..design_models.gaps import keep_observed
from ..errors import InputError, listing
from ..models.bound import BaseModel, BoundModel, as_model
from .conditioning import Conditioning, choose_conditioning
from .quadrature import Rule, choose_rule


@dataclass(frozen=True, eq=False)
class JointModel:
    """All that an expectation needs but `theta` and the number of draws."""

    model: BoundModel
    design: BoundDesign
    columns: dict[str, Floats]
    rule: Rule
    conditioning: Conditioning
    doubts: tuple[str, ...]

    @property
    def conditioned(self) -> bool:
        """Whether points are weighted by the density of the outcome."""
        return self.conditioning.applied


def join(
    model: Any, cohort: Any, design_model: Any, theta: Any, seed: Any, condition_on_outcome: Any
) -> JointModel:
    """Check the arguments that `anticipate` and `influence` share, and join them."""
    model, seed, table = as_model(model), as_seed(seed), Cohort(cohort)
    design = bind_design(design_model, table)
    try:
        bound = model.bind(table, None, design.variables, theta)
    except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError):
        bound = _bind_unseen(model, table, design, theta)
    design = keep_observed(design, table, bound.reads)
    columns = design.columns | bound.columns
    conditioning = choose_conditioning(condition_on_outcome, bound, design)
    doubts = [*design.doubts, *conditioning.doubts]
    if design.steps and design.variables.keys().isdisjoint(bound.reads):
        doubts.append(
            f"The design model supplies {listing(design.variables)}, which the model does not "
            "read, so all of the model's variables count as observed. Check the names."
        )
    rule = choose_rule(design.steps, columns, seed)
    return JointModel(bound, design, columns, rule, conditioning, tuple(doubts))


def _bind_unseen(model: BaseModel, table: Cohort, design: BoundDesign, theta: Any) -> BoundModel:
    """Bind a formula when the design model is being traced, and so has no values to show it.

    Made-up values serve as well, provided that the formula learns nothing from them.
    """

    def bind(values: Floats) -> BoundModel:
        made_up = {
            name: replace(variable, examples=pd.Series(values).copy)
            for name, variable in design.variables.items()
            if variable.levels is None
        }
        return model.bind(table, None, design.variables | made_up, theta)

    first, second = bind(np.linspace(0.1, 0.9, 50)), bind(np.linspace(0.2, 0.6, 40))
    if (first.names, first.state) != (second.names, second.state):
        raise InputError(
            f"The formula takes levels, knots or a scale from {listing(design.variables)}, which "
            "a design model cannot show while it is traced. Put typical values in the cohort, "
            "in a column of that name; they serve for nothing else."
        )
    return first

"""A model and a design model joined to a cohort, and what follows for the outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax
import numpy as np
import pandas as pd

from ..core.checks import as_seed
from ..core.cohort import CohortTable, Values
from ..core.survey import WEIGHT
from ..core.types import Floats, Ints, TableLike, Theta
from ..core.units import Block, Units
from ..core.variables import measured_values, take_rows
from ..design_models.binding import (
    DesignModelLike,
    WithSample,
    bind_design,
    bind_provisionally,
    learns,
    parts_of,
)
from ..design_models.chain import BoundDesignModel, BuiltIn, Setting
from ..design_models.gaps import keep_observed
from ..errors import InputError, listing
from ..models.bound import BaseModel, BoundModel
from ..models.means import ModelLike, as_model
from ..models.subgroups import Subgroups
from .conditioning import Conditioning, choose_conditioning
from .quadrature import Rule, choose_rule


@dataclass(frozen=True, eq=False)
class JointModel:
    """All that an expectation needs but `theta` and the number of draws."""

    table: CohortTable
    model: BoundModel
    design_model: BoundDesignModel
    columns: dict[str, Floats]
    rule: Rule
    conditioning: Conditioning
    warnings: tuple[str, ...]
    second_opinion: "Callable[[Ints | None, bool], JointModel] | None" = None
    """`(units, apart)` gives this model with `learn` in place of each regression on a pilot.

    It predicts for those units only. If `apart`, they also make a cohort of their own.
    """

    @cached_property
    def units(self) -> tuple[Units, Ints]:
        """The units of the model's rows, and their numbers in this process's table."""
        return self.table.units.among(self.model.rows)

    def block(self, offset: int) -> Block:
        """All the model's units, where `offset` units of the cohort lie in earlier processes."""
        units, present = self.units
        weights = self.columns[WEIGHT][units.first] if WEIGHT in self.columns else None
        return Block(slice(None), units, offset + present, weights)

    @property
    def conditioned(self) -> bool:
        """Whether points are weighted by the density of the outcome."""
        return self.conditioning.applied


def join(
    model: ModelLike,
    cohort: TableLike,
    design_model: DesignModelLike | WithSample,
    theta: Theta | None,
    seed: int,
    condition_on_outcome: bool | None,
) -> JointModel:
    """Check the arguments that `anticipate` and `influence` share, and join them."""
    model, seed, table = as_model(model), as_seed(seed), CohortTable(cohort)
    if jax.process_count() > 1 and (table.roles or isinstance(model, Subgroups)):
        raise InputError("A jt.Cohort, `subset` and `by` need all units in one process.")
    design_model, sample = (
        design_model if isinstance(design_model, WithSample) else (design_model, None)
    )
    if sample is not None:
        table.note_sample(sample.selected, sample.pi)

    def bind(design: BoundDesignModel) -> BoundModel:
        try:
            return model.bind(table, None, design.variables, theta)
        except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError):
            return _bind_unseen(model, table, design, theta)

    parts = parts_of(design_model)
    design, setting = bind_provisionally(parts, table, Setting(sample), bind)
    if learns(parts):
        design = bind_design(parts, table, setting)
    opinions = [part.second_opinion() if isinstance(part, BuiltIn) else None for part in parts]
    others = [other or part for other, part in zip(opinions, parts, strict=True)]

    def second_opinion(rows: Ints | None, apart: bool) -> JointModel:
        if rows is not None and apart:
            alone = replace(joint.model.among(rows), rows=np.arange(len(rows)))
            few = table.of_rows(joint.model.rows[rows])
            bare = replace(setting, sample=None, model=alone)
            kept = [p.detached(table, setting) if isinstance(p, BuiltIn) else p for p in others]
            return _joined(few, bind_design(kept, few, bare), bare, seed, None)
        rows = None if rows is None else table.units.rows_of(joint.units[1][rows])
        design = bind_design(others, table, replace(setting, rows=rows))
        return _joined(table, design, setting, seed, None)

    joint = _joined(table, design, setting, seed, condition_on_outcome)
    return replace(joint, second_opinion=second_opinion) if any(opinions) else joint


def _joined(
    table: CohortTable,
    design: BoundDesignModel,
    setting: Setting,
    seed: int,
    condition_on_outcome: bool | None,
) -> JointModel:
    bound = cast(BoundModel, setting.model)
    drawn = None if setting.sample is None else setting.sample.selected
    design = keep_observed(design, table, bound.reads, drawn)
    if len(bound.rows) < table.n_rows:
        design = replace(design, columns=take_rows(design.columns, bound.rows))
    columns = design.columns | bound.columns
    if table.survey:
        weights = table.survey.weights[table.units.of(bound.rows)]
        columns[WEIGHT] = weights / weights.mean()
    conditioning = choose_conditioning(condition_on_outcome, bound, design)
    warnings = [*design.warnings, *conditioning.warnings]
    if design.steps and design.variables.keys().isdisjoint(bound.reads):
        warnings.append(
            f"The design model supplies {listing(design.variables)}, which the model does not "
            "read, so all of the model's variables count as observed. Check the names."
        )
    rule = choose_rule(design.steps, columns, seed, design.sharing)
    return JointModel(table, bound, design, columns, rule, conditioning, tuple(warnings))


def _bind_unseen(
    model: BaseModel, table: CohortTable, design: BoundDesignModel, theta: Theta | None
) -> BoundModel:
    """Bind a formula when the design model is being traced, and so has no values to show it.

    Made-up values serve as well, provided that the formula learns nothing from them.
    """

    def examples(name: str, values: Floats) -> Values:
        given = np.flatnonzero(~table.missing(name)) if name in table else np.arange(0)
        return measured_values(table, name, given) if given.size else pd.Series(values)

    def bind(values: Floats) -> BoundModel:
        made_up = {
            name: replace(variable, examples=examples(name, values).copy)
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

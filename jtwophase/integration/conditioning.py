"""Whether to weight a unit's points by the density of its outcome, and warnings of that choice."""

from typing import NamedTuple

import jax
import numpy as np

from ..design_models.chain import BoundDesignModel, example_draws
from ..errors import InputError, coded, listing
from ..models.bound import BoundModel
from ..models.estimating import Density
from ..models.hand_written.outcomes import PROBED_UNITS, apparent_outcomes


class Conditioning(NamedTuple):
    """What follows from the argument `condition_on_outcome`."""

    applied: bool
    ignores_outcome: bool
    """Whether the outcome is known to be observed, and to play no part in the design model."""
    warnings: tuple[str, ...] = ()
    if_it_matters: tuple[str, ...] = ()
    """Warnings to give unless conditioning turns out to change next to nothing."""


def choose_conditioning(
    asked: bool | None, model: BoundModel, design: BoundDesignModel
) -> Conditioning:
    """Follow `asked`. If it is `None`, condition where both models' formulas show the need."""
    if asked is not None and not isinstance(asked, bool | np.bool_):
        raise InputError(f"`condition_on_outcome` must be True, False or None, not {asked!r}.")
    if not design.steps:
        return Conditioning(False, False)
    if not (model.estimating_function.traits.has_density or model.working):
        if asked:
            raise InputError(
                "`condition_on_outcome=True` needs a density, which estimating equations lack. "
                "Let the design model read the outcome instead, as jt.learn does."
            )
        return Conditioning(False, False)
    declared = model.outcomes is not None
    outcomes = model.outcomes or (() if asked is False else _apparent(model, design))
    drawn = [name for name in outcomes if name in design.variables]
    read = [name for name in outcomes if any(name in names for names in design.reads)]
    ignored = bool(outcomes and not drawn and not read)
    built_in = all(step.n_normals is not None for step in design.steps)
    applied = declared and ignored and built_in if asked is None else bool(asked)

    if applied and drawn and declared:
        raise InputError(
            "`condition_on_outcome=True` needs an outcome that is observed, but the design "
            f"model draws {listing(drawn)}. "
            + coded("drop_conditioning", "Leave the argument out.")
        )
    choice = Conditioning(applied, applied or (declared and ignored))
    # Of a hand-written density, a covariate can pass for an outcome, so all must agree.
    if applied and (drawn or read) and (declared or {*drawn, *read} == set(outcomes)):
        warning: str = (
            f"The design model already {'draws' if drawn else 'reads'} the outcome "
            f"{listing(drawn or read)}, so `condition_on_outcome=True` counts it twice. "
            + coded("drop_conditioning", "Leave the argument out.")
        )
        return choice._replace(warnings=(warning,))
    if asked is None and ignored and not applied:
        warning = (
            f"The design model ignores the outcome {listing(outcomes)}, which is already observed "
            "and says something about what phase 2 would measure. The anticipated standard errors "
            "are then wrong. Give `condition_on_outcome=True`, or False to leave it as it is."
        )
        return choice._replace(if_it_matters=(warning,))
    return choice


def _apparent(model: BoundModel, design: BoundDesignModel) -> tuple[str, ...]:
    """The outcomes of a hand-written density, as far as a few units show them."""
    supplied = [name for name in model.reads if name in design.variables]
    if not supplied or not isinstance(model.estimating_function, Density):
        return ()
    typical = example_draws(design.steps, design.columns, len(model.rows))
    try:
        columns = {name: np.asarray(typical(name)) for name in supplied} | model.columns
        units = {name: _varied(column) for name, column in columns.items()}
        return apparent_outcomes(model.estimating_function, model.start, units)
    except jax.errors.JAXTypeError:  # Inside a user's `jit` or `grad`, there are no values to see.
        return ()


def _varied(column: np.ndarray) -> np.ndarray:
    """A few values that differ from their neighbours, even if nearly all of the column is 0."""
    first = column.reshape(len(column), -1)[:, 0]
    changes = np.flatnonzero(np.append(True, first[1:] != first[:-1]))
    return column[np.resize(changes, PROBED_UNITS)]

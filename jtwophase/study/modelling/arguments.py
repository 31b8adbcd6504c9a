"""The columns that the settings read, and the arguments that they give a design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import jtwophase as jt

from ...core.checks import require_each
from ...core.cohort import CohortTable
from ...core.types import TableLike
from ...errors import InputError, message_of
from ...io.joining import Keys
from ...io.tables.grid import Hints
from ...models.combinations import GivenNames
from .formulas import columns_behind, columns_in, columns_of, outcome_of
from .quantities import quantities
from .settings import FOLLOW_UP, SUBGROUPS, Settings, numbers, pairs
from .user_code import is_code, words_in


@dataclass(frozen=True)
class NeededColumns:
    """The columns that a command reads."""

    columns: tuple[str, ...] = ()
    """Those known by name."""
    imputed: tuple[str, ...] = ()
    """Those of `columns` that a design model supplies."""
    possible: tuple[str, ...] | None = None
    """If any column may be read, as by the user's code: the likely spellings."""

    def hints(self, keys: Keys, also: Iterable[str] = ()) -> Hints:
        """For reading those of these columns, and of `also`, that a file has."""
        names = dict.fromkeys(
            (*self.columns, *also, *(self.possible or ()), keys.row_id or keys.id)
        )
        # A column that is read only to be checked against the record need not be fit for a model.
        strict = (*self.columns, *(self.possible or ()))
        optional = tuple(name for name in names if name != keys.id)
        columns = () if self.possible is None else None
        return Hints(keys.id, columns, optional, strict, repeats=keys.repeats, row_id=keys.row_id)


def needs_of(settings: Settings) -> NeededColumns:
    """What the models, strata and bounds in `settings` read."""
    models = settings.models
    formulas = [text for text in models if not is_code(text)] + settings.learn_formulas
    imputed = [name for text in settings.fitted_formulas for name in outcome_of(text)]
    imputed += [variable for variable, _, _ in settings.predictions]
    values = [text for entry in settings.predictions for text in entry[1:] if text]
    formulas += [text for text in (settings.auxiliary, settings.nonresponse) if text is not None]
    per_unit = (settings.cost, settings.lower, settings.upper)
    named = [
        *(name for text in formulas for name in columns_of(text)),
        *(name for text in settings.chosen(*FOLLOW_UP).values() for name in columns_in(text)),
        *(
            columns_behind(settings.trials)
            if settings.trials and not numbers(settings.trials)
            else ()
        ),
        *(name for text in settings.mean for name in columns_behind(text)),
        *(name for text in values if numbers(text) is None for name in columns_behind(text)),
        *(variable for variable, _, _ in settings.predictions),
        *(columns_behind(settings.subset) if settings.subset else ()),
        *(settings.cases, *group_columns(settings), *settings.by, *settings.roles.values()),
        *(text for text in per_unit if text is not None and numbers(text) is None),
    ]
    code = [text for text in models if is_code(text)]
    possible = tuple(word for text in code for word in words_in(text)) if code else None
    return NeededColumns(tuple(dict.fromkeys(filter(None, named))), tuple(imputed), possible)


def model_needs(settings: Settings) -> NeededColumns:
    """What the model of interest reads."""
    return needs_of(settings.only("model", "trials", *FOLLOW_UP, "mean", *SUBGROUPS))


def declared(settings: Settings, frame: pd.DataFrame) -> TableLike:
    """The table, with the columns that say how its rows were collected."""
    try:
        return jt.Cohort(frame, **settings.roles) if settings.roles else frame
    except InputError as error:
        raise InputError(message_of(error).renaming({"table": "`cohort`"})) from None


def group_columns(settings: Settings) -> list[str]:
    """The columns from which strata are made."""
    return [*settings.strata, *_cuts(settings), *_quantiles(settings)]


def strata_of(settings: Settings, cohort: TableLike) -> NDArray[Any] | None:
    """A label per unit, or `None`."""
    if not group_columns(settings):
        return None
    for name in settings.strata:
        try:
            CohortTable(cohort).per_unit(name)
        except InputError as error:
            hint = f"`cuts='{name}=0'` sets apart the units whose mean is above 0."
            raise InputError(message_of(error) + f" {hint}") from None
    return jt.stratify(
        cohort, settings.strata, cuts=_cuts(settings), quantiles=_quantiles(settings)
    )


def cases_and_strata(column: str, settings: Settings, cohort: TableLike) -> dict[str, Any]:
    """Those arguments of `standard_design`. A unit is a case if any of its rows is."""
    table = CohortTable(cohort)
    cases: Any = table.column(column)
    if table.units.repeated:
        flags = table.numeric(column)
        require_each((flags == 0) | (flags == 1), flags, "cases", "be 0 or 1")
        cases = table.units.sums(flags) > 0
    # Controls are matched within strata, so the outcome cannot be one of their columns.
    others = tuple(name for name in settings.strata if name != column)
    return {"cases": cases, "strata": strata_of(replace(settings, strata=others), cohort)}


def goal_of(settings: Settings) -> dict[str, Any]:
    """The arguments of `optimize` that say what is to be precise."""
    goal = settings.chosen("criterion", "estimator")
    if settings.criterion is not None:
        goal["criterion"] = settings.criterion.upper()
    return goal | ({"of": GivenNames(partial(quantities, settings.of))} if settings.of else {})


def optimize_options(settings: Settings, cohort: TableLike) -> dict[str, Any]:
    """All the arguments of `optimize` that were given."""
    options = settings.chosen("n", "budget", "solver", "tol") | goal_of(settings)
    for name, text in settings.chosen("cost", "lower", "upper").items():
        values = numbers(text)
        if values is not None and len(values) > 1:
            raise InputError(f"`{name}` must be a column, or one number such as 0.5, not {text!r}.")
        options[name] = (
            np.asarray(CohortTable(cohort).per_unit(text)) if values is None else values[0]
        )
    if len(settings.target_se) == 1 and len(se := numbers(settings.target_se[0]) or []) == 1:
        options["target_se"] = se[0]
    elif settings.target_se:
        targets = pairs(settings.target_se, "--target-se", "age=0.1")
        options["target_se"] = {name: se[0] if len(se) == 1 else se for name, se in targets.items()}
    if settings.for_cohort:
        if not settings.target_se:
            raise InputError("In a design, `for_cohort` goes with `target_se`.")
        options["target"] = "cohort"
    if (strata := strata_of(settings, cohort)) is not None:
        options["strata"] = strata
    return options


def _cuts(settings: Settings) -> dict[str, list[float]]:
    return pairs(settings.cuts, "--cuts", "age=1,5")


def _quantiles(settings: Settings) -> dict[str, Any]:
    given = pairs(settings.quantiles, "--quantiles", "age=4 or age=0.2,0.8")
    return {name: cut[0] if len(cut) == 1 and cut[0] > 1 else cut for name, cut in given.items()}

"""The models of the phase-2 variables, from --impute and the options that go with it."""

from typing import Any

import pandas as pd

import jtwophase as jt

from ..core.checks import as_choice
from ..design_models.regression import KINDS, parse_regression
from ..design_models.regression_step import SLIGHT_RIDGE
from ..errors import InputError, suggestion, warn
from ..sampling.sample import Sample
from .formulas import columns_of, outcome_of
from .settings import Settings
from .user_code import is_code, load_object


def design_models(
    settings: Settings, table: pd.DataFrame | None = None, sample: Sample | None = None
) -> list[Any] | None:
    """The design models. Formulas are fitted to `table`: a pilot, or the cohort of `sample`."""
    families, ridge = impute_families(settings), settings.ridge
    steps: list[Any] = []
    for text in settings.impute:
        family = families.get(text)
        if is_code(text):
            loaded = load_object(text)
            steps += loaded if isinstance(loaded, list | tuple) else [loaded]
        elif table is None or (sample is not None and family is None and ridge is None):
            steps.append(text)  # The library fits a bare formula to the sample.
        elif sample is None:
            steps.append(jt.conditional(text, table, family, ridge=ridge))
        else:
            steps.append(_fitted_to_sample(text, family, ridge, table, sample))
    return steps or None


def impute_families(settings: Settings) -> dict[str, str]:
    """The family of each formula for which one was given."""
    formulas = [text for text in settings.impute if not is_code(text)]
    if not formulas and (unused := list(settings.chosen("impute_family", "ridge"))):
        raise InputError(f"`{unused[0]}` is for the formulas of `impute`, and there are none.")
    by_variable = {name: text for text in formulas for name in outcome_of(text)}
    families = {}
    for entry in settings.impute_family:
        name, _, family = (part.strip() for part in entry.rpartition("="))
        if not name:
            example = f"{next(iter(by_variable), 'x')}={family}"
            raise InputError(f"Name the variable too, as in `impute_family={example!r}`.")
        if name not in by_variable:
            raise InputError(
                f"No formula of `impute` predicts {name!r}. {suggestion(name, by_variable)}"
            )
        families[by_variable[name]] = as_choice(family, "impute_family", KINDS)
    for text, family in families.items():
        parse_regression(text, family)
    return families


def _fitted_to_sample(
    formula: str, family: str | None, ridge: float | None, cohort: pd.DataFrame, sample: Sample
) -> Any:
    known = cohort[columns_of(formula)].notna().all(axis="columns").to_numpy()
    measured = Sample(sample.selected & known, sample.pi)
    try:
        return jt.conditional(formula, cohort, family, sample=measured, ridge=ridge)
    except InputError as error:
        if ridge is not None:
            raise
        # A penalty settles the effect of a category that the sample missed. Other faults recur.
        fitted = jt.conditional(formula, cohort, family, sample=measured, ridge=SLIGHT_RIDGE)
        warn(f"{error} A slight penalty was used. Give `ridge` to choose it and end this warning.")
        return fitted

"""From settings to the library's models and arguments, and the columns that they read."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

import jtwophase as jt

from ..core.cohort import Cohort
from ..errors import InputError
from ..models.formula_model import FormulaModel
from .formulas import columns_in, columns_of, outcome_of
from .settings import Settings, numbers, pairs
from .user_code import is_code, load_object, words_in


@dataclass(frozen=True)
class Needs:
    """The columns that a command reads."""

    columns: tuple[str, ...] = ()
    """Those known by name."""
    imputed: tuple[str, ...] = ()
    """Those of `columns` that a formula predicts."""
    possible: tuple[str, ...] | None = None
    """If any column may be read, as by the user's code: the likely spellings."""


def needs_of(settings: Settings) -> Needs:
    """What the models, strata and bounds in `settings` read."""
    models = settings.models
    formulas = [text for text in models if not is_code(text)]
    imputed = [name for text in settings.impute if text in formulas for name in outcome_of(text)]
    formulas += [text for text in (settings.auxiliary, settings.nonresponse) if text is not None]
    per_unit = (settings.cost, settings.lower, settings.upper)
    named = [
        *(name for text in formulas for name in columns_of(text)),
        *(name for text in settings.chosen("time", "event").values() for name in columns_in(text)),
        *(settings.cases, *group_columns(settings)),
        *(text for text in per_unit if text is not None and numbers(text) is None),
    ]
    code = [text for text in models if is_code(text)]
    possible = tuple(word for text in code for word in words_in(text)) if code else None
    return Needs(tuple(dict.fromkeys(filter(None, named))), tuple(imputed), possible)


def model_of(settings: Settings) -> Any:
    """The model of interest."""
    text, theta = settings.model, _theta(settings.theta)
    if text is None:
        raise InputError("Give `model`: a formula such as 'y ~ x + age', or FILE.py:NAME.")
    if is_code(text):
        if settings.chosen("family", "time", "event"):
            raise InputError("`family`, `time` and `event` go with a formula, not with a file.")
        return _own_model(text, theta)
    if not settings.chosen("time", "event"):
        return jt.glm(text, settings.family or "gaussian", theta)
    if settings.time is None or settings.event is None or settings.family is not None:
        raise InputError("A Cox model takes both `time` and `event`, and no `family`.")
    return jt.cox(text, settings.time, settings.event, theta)


def describe_model(settings: Settings) -> str:
    """The model in a few words."""
    if settings.time is not None:
        return f"{settings.model} (Cox, time {settings.time}, event {settings.event})"
    family = "" if is_code(settings.model or "") else f" ({settings.family or 'gaussian'})"
    return f"{settings.model}{family}"


def modelled_in(settings: Settings, *tables: pd.DataFrame) -> str | None:
    """The level of a text outcome that is modelled, by the first of `tables` that shows it."""
    model = None if settings.model is None else model_of(settings)
    described = model.describe() if isinstance(model, FormulaModel) else {}
    if described.get("family") != "binomial":
        return None
    # The outcome alone is bound, since the covariates may be yet to be measured.
    formula, columns = f"{described['formula'].partition('~')[0]} ~ 1", outcome_of(model.formula)
    for table in (table for table in tables if set(columns) <= set(table)):
        with suppress(InputError):
            return jt.glm(formula, "binomial").bind(Cohort(table[columns].dropna())).modelled
    return None


def group_columns(settings: Settings) -> list[str]:
    """The columns from which strata are made."""
    return [*settings.strata, *_cuts(settings), *_quantiles(settings)]


def strata_of(settings: Settings, cohort: pd.DataFrame) -> Any:
    """A label per unit, or `None`."""
    if not group_columns(settings):
        return None
    return jt.stratify(
        cohort, settings.strata, cuts=_cuts(settings), quantiles=_quantiles(settings)
    )


def goal_of(settings: Settings) -> dict[str, Any]:
    """The arguments of `optimize` that say what is to be precise."""
    goal = settings.chosen("criterion", "estimator")
    if settings.criterion is not None:
        goal["criterion"] = settings.criterion.upper()
    return goal | ({"of": list(settings.of)} if settings.of else {})


def optimize_options(settings: Settings, cohort: pd.DataFrame) -> dict[str, Any]:
    """All the arguments of `optimize` that were given."""
    options = settings.chosen("n", "budget", "solver", "tol") | goal_of(settings)
    for name, text in settings.chosen("cost", "lower", "upper").items():
        values = numbers(text)
        if values is not None and len(values) > 1:
            raise InputError(f"`{name}` must be a column, or one number such as 0.5, not {text!r}.")
        options[name] = cohort[text] if values is None else values[0]
    if settings.target_se:
        targets = pairs(settings.target_se, "--target-se", "age=0.1")
        options["target_se"] = {name: se[0] if len(se) == 1 else se for name, se in targets.items()}
    if (strata := strata_of(settings, cohort)) is not None:
        options["strata"] = strata
    return options


def _cuts(settings: Settings) -> dict[str, list[float]]:
    return pairs(settings.cuts, "--cuts", "age=1,5")


def _quantiles(settings: Settings) -> dict[str, Any]:
    given = pairs(settings.quantiles, "--quantiles", "age=4 or age=0.2,0.8")
    return {name: cut[0] if len(cut) == 1 and cut[0] > 1 else cut for name, cut in given.items()}


def _theta(text: str | None) -> Any:
    if text is None or numbers(text) is not None:
        return text and numbers(text)
    # A comma ends a value only after a number, since a coefficient's name may hold commas.
    items = re.findall(r"[\s,]*(.+?=[-+\d.eE\s]+(?:,[-+\d.eE\s]+(?=,|$))*)(?=,|$)|(.+)", text)
    named = pairs([pair or rest for pair, rest in items], "--theta", "0,1.5 or a=0,b=1.5")
    return {name: values[0] if len(values) == 1 else values for name, values in named.items()}


def _own_model(text: str, theta: Any) -> Any:
    loaded = load_object(text)
    if not callable(loaded):
        if theta is not None:
            raise InputError(f"{text} is a whole model, so set its theta there, not with `theta`.")
        return loaded
    if theta is None:
        raise InputError(f"{text} is a log-density, so it needs `theta`, such as a=0,b=1.")
    return jt.Model(loaded, theta)

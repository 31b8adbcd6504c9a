"""The model of interest, from --model or --mean, and the design models."""

import re
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

import jtwophase as jt

from ...core.checks import as_choice
from ...core.cohort import CohortTable
from ...core.types import TableLike, Theta
from ...design.waves import regression_in_sample
from ...design_models.regression.binding import KINDS, parse_regression
from ...errors import InputError, suggestion, warn
from ...io.tables.reader import DataFile
from ...models.bound import BaseModel
from ...models.glm.families import FamilyName
from ...models.glm.model import GeneralizedLinearModel
from ...models.means import as_model
from ...models.subgroups import in_subgroups
from ...sampling.sample import Sample
from .arguments import needs_of
from .formulas import columns_of, outcome_of
from .settings import FOLLOW_UP, FORMULA, OF_FAMILY, OUTCOME, Settings, numbers, pairs
from .user_code import is_code, load_object


def model_of(settings: Settings) -> BaseModel:
    """The model of interest, in its subgroups."""
    if settings.by and settings.model is not None:
        raise InputError(
            f"`by` goes with `mean`. In a formula, write an interaction such as "
            f"C({settings.by[0]}) * x, or fit each group with `subset`."
        )
    return in_subgroups(_model(settings), settings.subset, settings.by or None)


def _model(settings: Settings) -> BaseModel:
    text, theta = settings.model, _theta(settings.theta)
    if settings.mean:
        if clash := list(settings.chosen(*FORMULA)):
            raise InputError(f"`mean`, or mean(...) in `of`, does not go with `{clash[0]}`.")
        if formulas := [mean for mean in settings.mean if re.search(r"[\w)`] *~", mean)]:
            raise InputError(f"{formulas[0]!r} is a formula. Give it as `model`, not as `mean`.")
        return as_model(list(settings.mean))
    if text is None:
        raise InputError(
            "Give `model`: a formula such as 'y ~ x + age', or FILE.py:NAME. Or give `mean`."
        )
    if is_code(text):
        if clash := list(settings.chosen(*OF_FAMILY, "q")):
            raise InputError(f"`{clash[0]}` goes with a formula, not with a file.")
        if settings.chosen("family", *FOLLOW_UP):
            raise InputError("`family`, `time` and `event` go with a formula, not with a file.")
        return _own_model(text, theta)
    if settings.q is not None:
        if clash := list(settings.chosen(*OUTCOME, *FOLLOW_UP)):
            raise InputError(f"`q` asks for a quantile regression, which has no `{clash[0]}`.")
        return jt.quantreg(text, settings.q, theta)
    if not settings.chosen(*FOLLOW_UP):
        options = settings.chosen(*OF_FAMILY)
        options["trials"] = _number_or_column(settings.trials)
        return jt.glm(text, cast(FamilyName, settings.family or "gaussian"), theta, **options)
    if clash := list(settings.chosen(*OF_FAMILY)):
        raise InputError(f"A Cox model has no `{clash[0]}`.")
    if settings.time is None or settings.event is None or settings.family is not None:
        raise InputError("A Cox model takes both `time` and `event`, and no `family`.")
    return jt.cox(text, settings.time, settings.event, theta, entry=settings.entry)


def describe_model(settings: Settings) -> str:
    """The model in a few words."""
    by = f", by {' and '.join(settings.by)}" * bool(settings.by)
    return _in_words(settings) + by + f", where {settings.subset}" * bool(settings.subset)


def _in_words(settings: Settings) -> str:
    if settings.mean:
        return f"Mean of {', '.join(settings.mean)}"
    if settings.q is not None:
        return f"{settings.model} (quantile {settings.q:g})"
    if settings.time is not None:
        times = ", ".join(f"{name} {text}" for name, text in settings.chosen(*FOLLOW_UP).items())
        return f"{settings.model} (Cox, {times})"
    more = "".join(f", {name} {text}" for name, text in settings.chosen(*OF_FAMILY).items())
    family = "" if is_code(settings.model or "") else f" ({settings.family or 'gaussian'}{more})"
    return f"{settings.model}{family}"


class ModelUsed(NamedTuple):
    """The model behind a result, and the level of a text outcome that it is for."""

    settings: Settings
    modelled: str | None


def modelled_in(settings: Settings, *files: DataFile | None) -> str | None:
    """The level of a text outcome that is modelled, by the first of `files` that shows it."""
    model = None if settings.model is None else _model(settings)
    if not isinstance(model, GeneralizedLinearModel):
        return None
    # The outcome alone is bound, since the covariates may be yet to be measured.
    columns = outcome_of(model.formula)
    for table in (file.frame for file in files if file and set(columns) <= set(file.frame)):
        with suppress(InputError):
            return model.modelled_in(CohortTable(table[columns].dropna()))
    return None


def _theta(text: str | None) -> Theta | None:
    if text is None or numbers(text) is not None:
        return None if text is None else numbers(text)
    # A comma ends a value only after a number, since a coefficient's name may hold commas.
    items = re.findall(r"[\s,]*(.+?=[-+\d.eE\s]+(?:,[-+\d.eE\s]+(?=,|$))*)(?=,|$)|(.+)", text)
    named = pairs([pair or rest for pair, rest in items], "--theta", "0,1.5 or a=0,b=1.5")
    return {name: values[0] if len(values) == 1 else values for name, values in named.items()}


def _own_model(text: str, theta: Theta | None) -> BaseModel:
    loaded = load_object(text)
    if not callable(loaded):
        if theta is not None:
            raise InputError(f"{text} is a whole model, so set its theta there, not with `theta`.")
        return loaded
    if theta is None:
        raise InputError(f"{text} is a log-density, so it needs `theta`, such as a=0,b=1.")
    return jt.Model(loaded, theta)


def design_models(
    settings: Settings, table: TableLike | None = None, sample: Sample | None = None
) -> list[Any] | None:
    """The design models. Formulas are fitted to `table`: a pilot, or the cohort of `sample`.

    Those of `predicted` come first. Those of `learn` come last, or just before the first formula
    that reads what they supply.
    """
    require_one_each(settings)
    families, ridge = impute_families(settings), settings.ridge
    pilot = table if sample is None else None
    steps: list[Any] = [
        jt.predicted(variable, column, sd=_number_or_column(sd))
        for variable, column, sd in settings.predictions
    ]
    waiting = [jt.learn(text, pilot, seed=settings.seed or 0) for text in settings.learn]
    learned = {name for text in settings.learn_formulas for name in outcome_of(text)}
    for text in settings.impute:
        if not is_code(text) and learned.intersection(columns_of(text)):
            steps, waiting = steps + waiting, []
        family = families.get(text)
        if is_code(text):
            loaded = load_object(text)
            steps += loaded if isinstance(loaded, list | tuple) else [loaded]
        elif table is None or (sample is not None and family is None and ridge is None):
            steps.append(text)  # The library fits a bare formula to the sample.
        elif sample is None:
            steps.append(jt.conditional(text, table, family, ridge=ridge))
        else:
            cohort = CohortTable(table)
            gaps = np.sum([cohort.missing(name) for name in columns_of(text)], axis=0)
            measured = Sample(sample.selected & (cohort.units.sums(gaps) == 0), sample.pi)
            steps.append(regression_in_sample(text, table, measured, ridge, warn, family))
    return steps + waiting or None


def _number_or_column(text: str | None) -> float | str | None:
    values = numbers(text or "") or []
    return values[0] if len(values) == 1 else text


def require_one_each(settings: Settings) -> None:
    """Refuse a variable that has two design models."""
    imputed = needs_of(settings).imputed
    for name in needs_of(settings.only("learn", "predicted")).imputed:
        if imputed.count(name) > 1:
            raise InputError(f"{name!r} has two design models. Keep one.")


def impute_families(settings: Settings) -> dict[str, str]:
    """The family of each formula for which one was given."""
    formulas = settings.impute_formulas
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

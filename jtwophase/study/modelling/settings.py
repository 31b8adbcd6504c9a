"""The options that describe a study, and how a record remembers them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self, get_args

from ...design_models.learning.learn import one_per_variable
from ...errors import InputError
from .formulas import LONGEST, is_column, is_plain, outcome_of
from .quantities import labelled, with_means_in
from .user_code import is_code

FOLLOW_UP = ("time", "event", "entry")
OF_FAMILY = ("link", "trials", "dispersion")
OUTCOME = ("family", *OF_FAMILY)
FORMULA = ("model", *OUTCOME, "q", *FOLLOW_UP, "theta")
DESIGN_MODELS = ("predicted", "learn", "impute")
QUANTITIES = ("of", "proportions")
GOAL = (*QUANTITIES, "criterion", "estimator", "condition_on_outcome", "draws")
SUBGROUPS = ("subset", "by")
ROLES = {"unit": "unit", "weights": "weights", "survey_strata": "strata", "cluster": "cluster"}
"""The argument of `jt.Cohort` that each option gives."""
_EVALUATED = ("model", "subset", "trials", *FOLLOW_UP, "mean", "sd", *DESIGN_MODELS)
GROUPS = ("strata", "cuts", "quantiles")


@dataclass(frozen=True)
class Settings:
    """Options as they were typed; `None` or empty where they were not."""

    model: str | None = None
    family: str | None = None
    link: str | None = None
    trials: str | None = None
    dispersion: float | None = None
    q: float | None = None
    time: str | None = None
    event: str | None = None
    entry: str | None = None
    theta: str | None = None
    mean: tuple[str, ...] = ()
    predicted: tuple[str, ...] = ()
    sd: tuple[str, ...] = ()
    learn: tuple[str, ...] = ()
    impute: tuple[str, ...] = ()
    impute_family: tuple[str, ...] = ()
    ridge: float | None = None
    condition_on_outcome: bool | None = None
    draws: int | None = None
    seed: int | None = None
    n: int | None = None
    budget: float | None = None
    cost: str | None = None
    target_se: tuple[str, ...] = ()
    for_cohort: bool | None = None
    of: tuple[str, ...] = ()
    proportions: bool | None = None
    criterion: str | None = None
    estimator: str | None = None
    lower: str | None = None
    upper: str | None = None
    solver: str | None = None
    tol: float | None = None
    strata: tuple[str, ...] = ()
    cuts: tuple[str, ...] = ()
    quantiles: tuple[str, ...] = ()
    allocation: str | None = None
    cases: str | None = None
    case_cohort: bool | None = None
    auxiliary: str | None = None
    nonresponse: str | None = None
    number_rows: bool | None = None
    unit: str | None = None
    weights: str | None = None
    survey_strata: str | None = None
    cluster: str | None = None
    subset: str | None = None
    by: tuple[str, ...] = ()
    whole_cohort: bool | None = None

    @classmethod
    def given(cls, options: Mapping[str, Any]) -> Self:
        """The settings among a command's options, or among what a record remembers."""
        known: dict[str, Any] = {}
        for setting in fields(cls):
            if (value := options.get(name := setting.name)) is None:
                continue
            repeatable = setting.default == ()
            if not isinstance(value, list if repeatable else get_args(setting.type)):
                raise InputError(f"The record is damaged: its setting {name!r} is {value!r}.")
            known[name] = tuple(map(str, value)) if repeatable else value
        return cls(**known)

    @property
    def has_model(self) -> bool:
        return self.model is not None or bool(self.mean)

    @property
    def roles(self) -> dict[str, str]:
        """The arguments of `jt.Cohort`."""
        return {ROLES[name]: column for name, column in self.chosen(*ROLES).items()}

    def with_roles(self, roles: Mapping[str, str]) -> Self:
        """These settings, with `roles` in place of their own."""
        columns: dict[str, Any] = {name: roles.get(role) for name, role in ROLES.items()}
        return replace(self, **columns)

    @property
    def predictions(self) -> list[tuple[str, str, str | None]]:
        """The variable, the column and the `sd` of each entry of `predicted`."""
        sides = [[side.strip() for side in text.split("=", 1)] for text in self.predicted]
        if not all(len(pair) == 2 and all(pair) for pair in sides):
            raise InputError("Write `predicted` as VARIABLE=COLUMN, such as label=score.")
        only = sides[0][0] if len(sides) == 1 else None
        sd = {name or only: value for name, value in map(labelled, self.sd)}
        if not sd.keys() <= {variable for variable, _ in sides}:
            raise InputError("Write `sd` as VARIABLE=SD, for a variable of `predicted`.")
        return [(variable, column, sd.get(variable)) for variable, column in sides]

    @property
    def models(self) -> list[str]:
        """What may be code: the model of interest, and the design models of `impute`."""
        return [text for text in (self.model, *self.impute) if text is not None]

    @property
    def impute_formulas(self) -> list[str]:
        """Those of `impute` that are not code."""
        return [text for text in self.impute if not is_code(text)]

    @property
    def learn_formulas(self) -> list[str]:
        """Those of `learn`, with one variable each."""
        return [one for text in self.learn for one in one_per_variable(text)]

    @property
    def fitted_formulas(self) -> list[str]:
        """The design models that need measurements."""
        return [*self.impute_formulas, *self.learn_formulas]

    def with_estimator(self) -> Self:
        """Predictions pay off in raking, so that is the analysis unless another is named."""
        usual = "raking" if self.learn or self.predicted else None
        return replace(self, estimator=self.estimator or usual)

    def with_means(self) -> Self:
        """These settings, with every mean that `of` speaks of."""
        return replace(self, mean=with_means_in(self.of, self.mean))

    def only(self, *names: str) -> Self:
        return type(self)(**self.chosen(*names))

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of `names`, or of all settings, that have a value."""
        values = asdict(self)
        return {name: values[name] for name in names or values if values[name] not in (None, ())}

    def completed(self, stored: Self, also: tuple[str, ...] = (), *, impute: bool = True) -> Self:
        """These settings, with the model and `also` taken from a record where not given."""
        names = {*FORMULA, *ROLES, *SUBGROUPS, "mean", "number_rows", *also}
        if self.whole_cohort:
            names -= {*SUBGROUPS}
        if self.model is not None:
            names -= {"by"}
        if self.by != stored.by and (self.by or self.whole_cohort):
            names -= {*QUANTITIES}  # They name the estimates of other groups.
        if impute and not self.chosen(*DESIGN_MODELS):
            names |= {*DESIGN_MODELS, "sd"}
        if self.with_means().mean and stored.model is not None:
            names -= {*FORMULA, *QUANTITIES}
        if self.model is not None and stored.mean:
            names -= {"mean", *QUANTITIES}
        names -= {*self.chosen(), *(QUANTITIES if self.of else ())}
        if self.time or self.event:
            names -= {*OUTCOME}
        if self.chosen(*OUTCOME, *FOLLOW_UP) or is_code(self.model or ""):
            names -= {"q", *(["theta"] if stored.q else [])}
        if self.q not in (None, stored.q):
            names -= {*OUTCOME, *FOLLOW_UP, "theta"}
        if self.family not in (None, stored.family or "gaussian"):
            names -= {*OF_FAMILY}
        if self.model is not None and self.model != stored.model:
            names -= {"theta", *OUTCOME} if is_code(self.model) else {"theta"}
            if is_code(self.model) or "~" in self.model.lstrip(" ~"):
                names -= {*FOLLOW_UP}
        taken = {name: value for name, value in stored.chosen().items() if name in names}
        type(self)(**taken).with_means()._require_harmless()
        return replace(self, **taken).with_means()._imputing_like(stored)

    def _imputing_like(self, stored: Self) -> Self:
        """A family stays with its variable while the left side of that formula is the same."""
        sides = {text.partition("~")[0].strip() for text in stored.impute}
        same = [text for text in self.impute_formulas if text.partition("~")[0].strip() in sides]
        names = {name for text in same for name in outcome_of(text)}
        kept = [item for item in stored.impute_family if item.rpartition("=")[0].strip() in names]
        ridge = stored.ridge if self.ridge is None and same else self.ridge
        return replace(self, impute_family=(*kept, *self.impute_family), ridge=ridge)

    def _require_harmless(self) -> None:
        count = sum(map(len, self.chosen(*DESIGN_MODELS).values()))
        for name, texts in self.chosen(*_EVALUATED).items():
            for text in (texts,) if isinstance(texts, str) else texts:
                if _is_harmless(text, name):
                    continue
                several = name in DESIGN_MODELS and count > 1
                others = f", with all {count} of the design models" if several else ""
                raise InputError(
                    f"The record gives --{name} as {text[:200]!r}. That would run code, which is "
                    f"never taken from a record. If you trust it, pass --{name} yourself{others}."
                )


def _is_harmless(text: str, name: str) -> bool:
    if name == "learn":
        return len(text) <= LONGEST and all(map(is_plain, one_per_variable(text)))
    if name in ("mean", "subset", "trials", "predicted", "sd"):
        values = {"predicted": text.partition("=")[2], "sd": labelled(text)[1]}
        return is_column(value := values.get(name, text).strip()) or is_plain(value, formula=False)
    return not is_code(text) and is_plain(text, formula=name in ("model", "impute"))


def pairs(items: tuple[str, ...] | list[str], flag: str, example: str) -> dict[str, list[float]]:
    """Options of the form NAME=1,2,3."""
    found = {}
    for item in items:
        name, _, values = item.rpartition("=")
        if not name.strip() or (parsed := numbers(values)) is None:
            raise InputError(f"{flag} cannot be {item!r}. Write it like {example}.")
        found[name.strip()] = parsed
    return found


def numbers(text: str) -> list[float] | None:
    """A list such as `0,1.5`, or `None` if it is something else."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return None

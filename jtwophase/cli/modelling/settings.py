"""The options that describe a study, and how a record remembers them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self, get_args

from ...design_models.learning.learn import one_per_variable
from ...errors import InputError
from .formulas import LONGEST, is_plain, outcome_of
from .user_code import is_code

_MODEL = ("model", "family", "time", "event", "theta")
DESIGN_MODELS = ("learn", "impute")
GOAL = ("of", "criterion", "estimator", "condition_on_outcome", "draws")
GROUPS = ("strata", "cuts", "quantiles")


@dataclass(frozen=True)
class Settings:
    """Options as they were typed; `None` or empty where they were not."""

    model: str | None = None
    family: str | None = None
    time: str | None = None
    event: str | None = None
    theta: str | None = None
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
    of: tuple[str, ...] = ()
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
    auxiliary: str | None = None
    nonresponse: str | None = None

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
        """What is learned pays off in raking, so that is the analysis unless another is named."""
        return replace(self, estimator=self.estimator or ("raking" if self.learn else None))

    def only(self, *names: str) -> Self:
        return type(self)(**self.chosen(*names))

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of `names`, or of all settings, that have a value."""
        values = asdict(self)
        return {name: values[name] for name in names or values if values[name] not in (None, ())}

    def completed(self, stored: Self, also: tuple[str, ...] = (), *, impute: bool = True) -> Self:
        """These settings, with the model and `also` taken from a record where not given."""
        names = {*_MODEL, *also} - set(self.chosen())
        if impute and not self.chosen(*DESIGN_MODELS):
            names |= {*DESIGN_MODELS}
        if self.time or self.event:
            names -= {"family"}
        if self.model is not None and self.model != stored.model:
            names -= {"theta", "family"} if is_code(self.model) else {"theta"}
            if is_code(self.model) or "~" in self.model.lstrip(" ~"):
                names -= {"time", "event"}
        taken = {name: value for name, value in stored.chosen().items() if name in names}
        type(self)(**taken)._require_harmless()
        return replace(self, **taken)._imputing_like(stored)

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
        for name, texts in self.chosen("model", "time", "event", *DESIGN_MODELS).items():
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

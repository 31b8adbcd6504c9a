"""The options that describe a study, and how a record remembers them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

from ..errors import InputError
from ..io.archive import Record
from .advice import quoted
from .formulas import is_plain, outcome_of
from .user_code import is_code

_MODEL = ("model", "family", "time", "event", "theta", "impute")
GOAL = ("of", "criterion", "estimator", "condition_on_outcome", "draws")
GROUPS = ("strata", "cuts", "quantiles")
_LISTS = ("impute", "impute_family", "of", "target_se", *GROUPS)
_NOT_TEXT = {"n": int, "seed": int, "draws": int, "condition_on_outcome": bool}
_NOT_TEXT |= dict.fromkeys(("budget", "tol", "ridge"), float)


@dataclass(frozen=True)
class Settings:
    """Options as they were typed; `None` or empty where they were not."""

    model: str | None = None
    family: str | None = None
    time: str | None = None
    event: str | None = None
    theta: str | None = None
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
        for name in (item.name for item in fields(cls)):
            if (value := options.get(name)) is None:
                continue
            if name in _LISTS and isinstance(value, list):
                known[name] = tuple(map(str, value))
            elif name not in _LISTS and isinstance(value, _NOT_TEXT.get(name, str)):
                known[name] = value
            else:
                raise InputError(f"The record is damaged: its setting {name!r} is {value!r}.")
        return cls(**known)

    @property
    def models(self) -> list[str]:
        """The model of interest and the design models."""
        return [text for text in (self.model, *self.impute) if text is not None]

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of `names`, or of all settings, that have a value."""
        values = asdict(self)
        return {name: values[name] for name in names or values if values[name] not in (None, ())}

    def completed(self, stored: Self, also: tuple[str, ...] = (), *, impute: bool = True) -> Self:
        """These settings, with the model and `also` taken from a record where not given."""
        names = {*_MODEL, *also} - set(self.chosen()) - (set() if impute else {"impute"})
        if self.time or self.event:
            names -= {"family"}
        if self.model is not None and self.model != stored.model:
            names -= {"theta", "family"} if is_code(self.model) else {"theta"}
            if is_code(self.model) or "~" in self.model.lstrip(" ~"):
                names -= {"time", "event"}
        taken = {name: value for name, value in stored.chosen().items() if name in names}
        for name in ("model", "time", "event", "impute"):
            texts = taken.get(name, ())
            _require_harmless((texts,) if isinstance(texts, str) else texts, name)
        return replace(self, **taken)._imputing_like(stored)

    def _imputing_like(self, stored: Self) -> Self:
        """A family stays with its variable while the left side of that formula is the same."""
        formulas = [text for text in self.impute if not is_code(text)]
        sides = {text.partition("~")[0].strip() for text in stored.impute}
        same = [text for text in formulas if text.partition("~")[0].strip() in sides]
        names = {name for text in same for name in outcome_of(text)}
        kept = [item for item in stored.impute_family if item.rpartition("=")[0].strip() in names]
        ridge = stored.ridge if self.ridge is None and same else self.ridge
        return replace(self, impute_family=(*kept, *self.impute_family), ridge=ridge)

    def flags(self, *names: str) -> str:
        """Those of `names` that have a value, as they would be typed."""
        return " ".join(f"--{name} {quoted(value)}" for name, value in self.chosen(*names).items())


def stored_settings(record: Record) -> Settings:
    """The options with which the command line made the latest design."""
    settings = record.command.get("settings")
    return Settings.given(settings if isinstance(settings, dict) else {})


def _require_harmless(texts: tuple[str, ...], name: str) -> None:
    for text in texts:
        if is_code(text) or not is_plain(text, formula=name in ("model", "impute")):
            others = f", with all {len(texts)} of its values" if len(texts) > 1 else ""
            raise InputError(
                f"The record gives --{name} as {text[:200]!r}. That would run code, which is never "
                f"taken from a record. If you trust it, pass --{name} yourself{others}."
            )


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

"""What other sizes or budgets would give, under a record's assumptions."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

import jtwophase as jt

from ...design.power import Effect, standard_errors_apart
from ...design.request.targets import AlreadyReached
from ...design.result import Design
from ...design.waves import anticipate_wave
from ...errors import InputError, Message, message_of
from ...io.results import write_table
from ...io.writing import require_ending
from ..inputs import about_files
from ..modelling.arguments import declared, needs_of, optimize_options
from ..modelling.models import ModelUsed, design_models, model_of
from ..modelling.settings import GOAL, GROUPS, Settings, numbers
from ..request import Request, action
from ..saved import SavedStudy, require_writable
from ..tables import StudyTables
from .design import EXPECTING, anticipation_of, require_phase_one

_KEPT = (*GOAL, *GROUPS, "seed", "cost", "lower", "upper", "solver", "tol")
_MULTIPLES = (0.25, 0.5, 1.5, 2, 3)


@dataclass(frozen=True)
class Alternatives:
    """A record's latest design, ready to be made again with more money or less."""

    design: Design
    anticipated: jt.Anticipation
    options: dict[str, Any]
    model: ModelUsed | None

    @classmethod
    def of(cls, call: Request, study: SavedStudy) -> Self:
        tables, design = StudyTables.of(study, call), study.design
        settings = Settings.given(call.options).completed(study.settings, _KEPT)
        settings = replace(settings, estimator=design.estimator)
        model, needs = model_of(settings), needs_of(settings)
        data, used = tables.read_cohort(needs), None
        if design.previous is None:
            require_phase_one(data, needs)
            pilot = call.options.get("pilot") or study.file("pilot")
            anticipated, used = anticipation_of(tables.inputs, settings, data, pilot, tables.keys)
        else:
            data = tables.with_measurements(data, call.options.get("lab") or study.labs(), needs)
            with about_files({"cohort": data, "data": data}, study.id):
                table = declared(settings, data.frame)
                guesses = design_models(settings, table, design.previous)
                expecting = settings.chosen(*EXPECTING)
                anticipated, _ = anticipate_wave(
                    model, table, design.previous, guesses, **expecting
                )
        options = optimize_options(settings, declared(settings, data.frame))
        return cls(design, anticipated, options | {"previous": design.previous}, used)

    def are_as_designed(self) -> bool:
        """Whether the assumptions are still those of the record."""
        design, anticipated = self.design, self.anticipated
        if anticipated.names != design.names:
            return False
        own = np.diag(anticipated.covariance(1.0, design.estimator))
        return np.allclose(own, np.diag(design.phase1), rtol=1e-3, atol=0) and math.isclose(
            float(design.efficiency_under(anticipated)), design.efficiency, rel_tol=1e-3
        )

    def curve(self, sizes: str | None, budgets: str | None, **test: Any) -> pd.DataFrame:
        """At the sizes or the budgets that were typed, or else around the design's own."""
        priced, options = "cost" in self.options, self.options | test
        if (sizes if priced else budgets) is not None:
            has, flag = ("has", "--budget") if priced else ("has no", "-n")
            raise InputError(f"This design {has} costs, so give {flag}.")
        name, typed = ("budget", budgets) if priced else ("n", sizes)

        def at(*amounts: float) -> pd.DataFrame:
            asked: dict[str, Any] = options | {name: amounts}
            return jt.precision_curve(self.anticipated, **asked)

        if typed is not None:
            if (amounts := numbers(typed)) is None:
                raise InputError(f"`{name}` takes numbers such as 100,200,400, not {typed!r}.")
            return at(*amounts)
        own = self.design.settings.get(name, self.design.cost)
        rows = [at(own)]
        around = {float(f"{own * multiple:.2g}") for multiple in _MULTIPLES}
        for amount in {each if priced else math.ceil(each) for each in around} - {own}:
            with suppress(InputError):  # The bounds, or the cohort's size, rule it out.
                rows.append(at(amount))
        return pd.concat(rows).sort_values("cost").drop_duplicates("cost").reset_index(drop=True)


def effect_of(texts: list[str] | None) -> Effect | None:
    """The values of --effect: 0.4, or log(1.5) for a ratio, with or without NAME= in front."""
    found: dict[str, float] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        ratio = re.fullmatch(r"log\((.*)\)", value)
        parsed = numbers(ratio[1] if ratio else value) or []
        if len(parsed) != 1 or (ratio and not parsed[0] > 0) or (not name and texts != [text]):
            raise InputError(f"`effect` cannot be {text!r}. Write it like age=0.4 or age=log(1.5).")
        found[name] = math.log(parsed[0]) if ratio else parsed[0]
    return found.get("", found or None)


class Needed(NamedTuple):
    """The cheapest design that detects `effect`, for which its standard error must be `se`."""

    effect: float
    se: float
    n: int | None = None
    cost: float | None = None
    detectable: float | None = None
    """If the cohort is too small: the effect that measuring everyone detects."""
    refusal: Message | None = None
    """If there is no such design for another reason."""


class Curve(NamedTuple):
    """Precision and power by size, and what each effect needs."""

    alternatives: Alternatives
    points: pd.DataFrame
    needed: dict[str, Needed]
    file: Path | None


@action
def curve_of(
    call: Request,
    path: Path,
    sizes: str | None,
    budgets: str | None,
    effects: list[str] | None,
    alpha: float,
    power: float,
    out: Path | None,
    overwrite: bool,
) -> Curve:
    """The precision and the power at each size, and the least size that has the power."""
    study, effect = SavedStudy.read(path), effect_of(effects)
    design, apart = study.design, standard_errors_apart(power, alpha)
    wanted = {} if effect is None else design.power(effect, alpha)["effect"].to_dict()
    if out is not None:
        require_writable(call, study, out, overwrite)
        require_ending(out, (".csv", ".xlsx"), "this output")
    alternatives = Alternatives.of(call, study)
    if not alternatives.are_as_designed():
        call.remarks.warn(
            "The models or the data differ from the design's. This curve follows the new."
        )
    curve = alternatives.curve(sizes, budgets, effect=effect, alpha=alpha)
    needed = {name: _needed(alternatives, name, size, apart) for name, size in wanted.items()}
    return Curve(alternatives, curve, needed, out and write_table(curve, out))


def _needed(alternatives: Alternatives, name: str, effect: float, apart: float) -> Needed:
    """The design is aimed at that effect alone."""
    se, best = abs(effect) / apart, alternatives.design._precision()["full_cohort_se"][name]
    if best > se:
        return Needed(effect, se, detectable=math.copysign(best * apart, effect))
    try:
        least = jt.optimize(alternatives.anticipated, target_se={name: se}, **alternatives.options)
    except AlreadyReached:
        return Needed(effect, se, 0, 0.0)
    except InputError as error:
        return Needed(effect, se, refusal=message_of(error))
    return Needed(effect, se, math.ceil(least.n), least.cost)

"""The `curve` command: what other sizes or budgets would give, under a record's assumptions."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

import jtwophase as jt

from ...core.text import figure
from ...design.power import Effect, standard_errors_apart
from ...design.request.targets import AlreadyReached
from ...design.result import Design
from ...design.risk.sentences import ratio_name
from ...design.waves import anticipate_wave
from ...errors import InputError
from ...io.results import write_table
from ...io.writing import require_ending
from ..inputs import naming_rows
from ..modelling.arguments import declared, needs_of, optimize_options
from ..modelling.models import design_models, model_of, show_target
from ..modelling.settings import GOAL, GROUPS, Settings, numbers
from ..output import Output
from ..running import Invocation
from ..saved_study import SavedStudy, require_writable
from ..study_tables import StudyTables
from .design import EXPECTING, anticipation_of, require_phase_one

_KEPT = (*GOAL, *GROUPS, "seed", "cost", "lower", "upper", "solver", "tol")
_COLUMNS = ("se", "equal se", "power", "equal power")
_MULTIPLES = (0.25, 0.5, 1.5, 2, 3)


@dataclass(frozen=True)
class Alternatives:
    """A record's latest design, ready to be made again with more money or less."""

    design: Design
    anticipated: jt.Anticipation
    options: dict[str, Any]

    @classmethod
    def of(cls, call: Invocation, study: SavedStudy) -> Self:
        tables, design = StudyTables.of(study, call), study.design
        settings = Settings.given(call.options).completed(study.settings, _KEPT)
        settings = replace(settings, estimator=design.estimator)
        model, needs = model_of(settings), needs_of(settings)
        data = tables.read_cohort(needs)
        if design.previous is None:
            require_phase_one(data, needs)
            pilot = call.options.get("pilot") or study.file("pilot")
            anticipated = anticipation_of(tables.inputs, settings, data, pilot, tables.keys)
        else:
            data = tables.with_measurements(data, call.options.get("lab") or study.labs(), needs)
            with naming_rows({"cohort": data, "data": data}, study.id):
                table = declared(settings, data.frame)
                guesses = design_models(settings, table, design.previous)
                expecting = settings.chosen(*EXPECTING)
                anticipated, _ = anticipate_wave(
                    model, table, design.previous, guesses, **expecting
                )
        options = optimize_options(settings, declared(settings, data.frame))
        return cls(design, anticipated, options | {"previous": design.previous})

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


def show_curve(
    call: Invocation,
    path: Path,
    sizes: str | None,
    budgets: str | None,
    effects: list[str] | None,
    alpha: float,
    power: float,
    out: Path | None,
    overwrite: bool,
) -> None:
    """Show the precision and the power at each size, and the least size that has the power."""
    study, output, effect = SavedStudy.read(path), call.output, effect_of(effects)
    design, apart, output.wraps = study.design, standard_errors_apart(power, alpha), True
    wanted = {} if effect is None else design.power(effect, alpha)["effect"].to_dict()
    if out is not None:
        require_writable(call, study, out, overwrite)
        require_ending(out, (".csv", ".xlsx"), "this output")
    alternatives = Alternatives.of(call, study)
    if not alternatives.are_as_designed():
        output.warn("The models or the data differ from the design's. This curve follows the new.")
    curve = alternatives.curve(sizes, budgets, effect=effect, alpha=alpha)
    names = list(dict.fromkeys([*wanted, *design._aims()])) or design.names
    first = ["cost", "n"] if "cost" in alternatives.options else ["n"]
    for name in names:
        shown = {f"{kind} {name}": kind.replace(" ", "_") for kind in _COLUMNS}
        table = curve.filter([*first, *shown]).rename(columns=shown).round({"n": 1})
        output.say(f"For {name}:")
        output.table("curve", table.set_index(first[0]))
    rival = "sample" if design.previous is None else "wave, on top of the earlier ones,"
    output.say(
        f"Each row is an optimal design; 'equal' is a random {rival} of the same cost."
        + f" The tests are two-sided, at the {100 * alpha:g}% level." * bool(wanted),
        curve=curve.to_dict("records"),
    )
    needed = [_needed(output, alternatives, name, wanted[name], apart, power) for name in wanted]
    output.say(None, needed=needed, alpha=alpha, power=power)
    show_target(output, "population", "Standard errors", design.pi.size)
    if out is not None:
        output.say(f"Saved {write_table(curve, out)}.", file=str(out))


def _with_ratio(design: Design, name: str, effect: float) -> str:
    """So that a ratio which was given in place of its logarithm shows."""
    if (ratio := ratio_name(design, name)) is None:
        return figure(effect)
    return f"{figure(effect)} ({ratio} {math.exp(effect) if effect < 700 else math.inf:.3g})"


def _needed(
    output: Output, alternatives: Alternatives, name: str, size: float, apart: float, power: float
) -> dict[str, Any]:
    """The cheapest design that detects an effect. It is aimed at that effect alone."""
    design, se = alternatives.design, abs(size) / apart
    found: dict[str, Any] = {"parameter": name, "effect": size, "n": None, "cost": None}
    start = f"For {100 * power:g}% power to detect {_with_ratio(design, name, size)} in {name}"
    if (best := design._precision()["full_cohort_se"][name]) > se:
        limit = _with_ratio(design, name, math.copysign(best * apart, size))
        output.say(f"{start}, the cohort is too small: measuring everyone detects {limit}.")
        return found
    try:
        least = jt.optimize(alternatives.anticipated, target_se={name: se}, **alternatives.options)
    except AlreadyReached:
        output.say(f"{start}, the earlier waves are enough: no more units are needed.")
        return found | {"n": 0, "cost": 0.0}
    except InputError as error:
        why = output.reworded(str(error).replace("`target_se`", "the target"))
        output.say(f"{start}, the se must be {se:.3g}. {why}")
        return found
    n, more = math.ceil(least.n), " more" * (design.previous is not None)
    cost = f", which cost {figure(least.cost)}" * ("cost" in alternatives.options)
    output.say(f"{start}, a design aimed at it needs {n:,}{more} units{cost}.")
    return found | {"n": n, "cost": least.cost}
